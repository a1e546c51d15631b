"""The map of the driven signals, and of the regions with their gates."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from shapely import LineString

from pc_rllib.scenario.drawing import view

_KINDS = {
    "outside": ("Road", "#c8c8c8", 0.8),
    "protected": ("Protected network", "#4477aa", 1.6),
    "unmetered": ("Entry that is not metered", "#8a3ffc", 2.6),
    "gate": ("Gate", "#bb2233", 2.6),
}
_FURTHER_REGIONS = ("#228833", "#ccbb44", "#66ccee", "#ee6677")
_MOST_LABELS = 40
_MARKER_RADIUS_PT = 3.6
_DIRECTIONS = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1))
_ALIGNED = (("center", "left", "right"), ("center", "bottom", "top"))  # by a direction of 0, 1 or -1


def _draw_congestion(figure: Figure, axes: Axes, links: list[dict[str, Any]]) -> None:
    # Short links would otherwise outshine all others.
    hours_per_km = np.array([link["lost_s"] / 3600 / max(link["lane_m"], 100) * 1000 for link in links])
    order, top = np.argsort(hours_per_km), max(float(np.quantile(hours_per_km, 0.99)), 0.01)
    shades = LinearSegmentedColormap.from_list("lost", ["#ffffff00", "#fed976", "#fd8d3c"])
    glow = LineCollection([links[n]["shape"] for n in order], cmap=shades, linewidths=8, capstyle="round", zorder=0)
    glow.set(array=hours_per_km[order], clim=(0, top))
    label = "Time lost under the own programs (veh·h a lane-km)"
    figure.colorbar(axes.add_collection(glow), label=label, shrink=0.5, extend="max")


def _place_labels(figure: Figure, axes: Axes, labels: list[tuple[str, Any, str]], markers: np.ndarray) -> None:
    """Each takes the nearest free place around its point. One that finds none is left out."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    radius = _MARKER_RADIUS_PT * figure.dpi / 72
    taken = [Bbox([centre - radius, centre + radius]) for centre in axes.transData.transform(markers)]
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.6}
    for text, point, colour in labels:
        short = text if len(text) <= 18 else f"{text[:17]}…"
        label = axes.annotate(short, point, (0, 0), textcoords="offset points", size=7, color=colour, bbox=box)
        for distance, (right, up) in itertools.product((5, 13, 24), _DIRECTIONS):
            label.set(position=(distance * right, distance * up), ha=_ALIGNED[0][right], va=_ALIGNED[1][up])
            extent = label.get_window_extent().padded(1.5)
            if not extent.count_overlaps(taken) and axes.bbox.count_contains(extent.corners()) == 4:
                taken.append(extent)
                break
        else:
            label.remove()


def draw_map(cordon_map: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(8, 7.5))
    axes = figure.subplots()
    links, (centre, reach) = cordon_map["links"], view(cordon_map)
    if "lost_s" in links[0]:
        _draw_congestion(figure, axes, links)
    for kind, (label, colour, width) in _KINDS.items():
        of_kind = [link for link in links if link["kind"] == kind]
        names = sorted({link.get("region", "") for link in of_kind})
        for name, shade in zip(names, itertools.cycle((colour, *_FURTHER_REGIONS))):
            shapes = [link["shape"] for link in of_kind if link.get("region", "") == name]
            text = f"Region {name}" if name else label
            axes.add_collection(LineCollection(shapes, colors=shade, linewidths=width, label=text))
    positions = np.array([signal["position"] for signal in cordon_map["signals"]])
    axes.scatter(positions[:, 0], positions[:, 1], s=28, color="black", zorder=3, label="Signal")
    axes.set(xlim=(centre[0] - reach, centre[0] + reach), ylim=(centre[1] - reach, centre[1] + reach))
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    figure.legend(loc="outside lower center", ncols=5)
    lines = {link["id"]: LineString(link["shape"][::-1]) for link in links if link["kind"] == "gate"}
    labels = [(signal["id"], signal["position"], "black") for signal in cordon_map["signals"]]
    for gate in cordon_map["gates"]:
        if gate["id"] in lines:
            labels.append((gate["id"], lines[gate["id"]].interpolate(0.2 * reach).coords[0], _KINDS["gate"][1]))
    _place_labels(figure, axes, labels if len(positions) <= _MOST_LABELS else [], positions)
    return figure
