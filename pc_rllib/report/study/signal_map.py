"""The plan's map, for an SVG that is 100 wide: the roads, and a labelled disc for each signal."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pc_rllib.sim.snapshot import Floats

_WIDTH = 100
_LEAST_RADIUS = 2.6  # a phone can still show its number
_MOST_AT_FULL_SIZE = 50  # signals
_LEAST_SPAN_M = (600, 300)  # across, and up
_NUDGES = 200
_LONGEST_LABEL = 4


def _apart(centres: Floats, radii: Floats, size: Floats) -> Floats:
    """Discs that overlap push each other away, within the picture."""
    centres = centres + np.random.default_rng(0).normal(0, 0.01, centres.shape)  # two may be at one point
    for _ in range(_NUDGES):
        first, second = KDTree(centres).query_pairs(2 * radii.max(), output_type="ndarray").T
        between = centres[second] - centres[first]
        distances = np.linalg.norm(between, axis=1)
        overlaps = np.maximum(radii[first] + radii[second] - distances, 0)
        if overlaps.max(initial=0) < 0.01:
            break
        pushes = between * (0.55 * overlaps / np.maximum(distances, 0.01))[:, None]
        np.add.at(centres, first, -pushes)
        np.add.at(centres, second, pushes)
        centres = np.clip(centres, radii[:, None] + 0.5, size - radii[:, None] - 0.5)
    return centres


def signal_map(signals: Sequence[Mapping[str, Any]], drawing: Mapping[str, Any]) -> dict[str, Any]:
    """A disc grows with the time saved or lost there. If any id is too long for it, all are numbered in their order."""
    positions = {signal["id"]: signal["position"] for signal in drawing["signals"]}
    is_numbered = any(len(signal["signal"]) > _LONGEST_LABEL for signal in signals)
    drawn = []
    for number, signal in enumerate(signals, 1):
        if signal["signal"] in positions:
            drawn.append({"label": str(number) if is_numbered else signal["signal"], **signal})
    points = np.array([positions[signal["signal"]] for signal in drawn])
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    across_m, up_m = np.maximum(np.ptp(points, axis=0) * 1.25, _LEAST_SPAN_M)
    scale = _WIDTH / max(across_m, up_m * 1.2)
    size = np.array([_WIDTH, max(up_m * scale, _WIDTH / 3)])

    def on_the_map(coordinates: Any) -> Floats:
        return np.asarray((coordinates - middle) * (scale, -scale) + size / 2)

    roads = []
    for link in drawing["links"]:
        shape = on_the_map(link["shape"])
        if (shape.max(axis=0) > 0).all() and (shape.min(axis=0) < size).all():
            roads.append("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in shape))
    savings = np.abs([signal["saving_veh_h"] or 0 for signal in drawn])
    radii = _LEAST_RADIUS * np.sqrt(1 + 1.5 * savings / max(savings.max(), 1e-9))
    radii *= min(np.sqrt(_MOST_AT_FULL_SIZE / len(drawn) * size[1] / _WIDTH), 1)
    places = on_the_map(points)
    for signal, place, centre, radius in zip(drawn, places, _apart(places, radii, size), radii, strict=True):
        signal |= {"place": place.round(1), "centre": centre.round(2), "radius": round(radius, 2)}
    return {"height": round(size[1], 1), "roads": "".join(roads), "discs": drawn, "is_numbered": is_numbered}
