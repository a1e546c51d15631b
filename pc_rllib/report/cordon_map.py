"""The map of a cordon."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from shapely import LineString

_KINDS = {
    "outside": ("Outside", "#c8c8c8", 0.8),
    "protected": ("Protected network", "#4477aa", 1.6),
    "unmetered": ("Entry that is not metered", "#ddaa33", 2.6),
    "gate": ("Gate", "#bb2233", 2.6),
}
_MOST_LABELS = 40


def draw_map(cordon_map: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(8, 7.5))
    axes = figure.subplots()
    links = cordon_map["links"]
    for kind, (label, colour, width) in _KINDS.items():
        if shapes := [link["shape"] for link in links if link["kind"] == kind]:
            axes.add_collection(LineCollection(shapes, colors=colour, linewidths=width, label=label))
    positions = np.array([signal["position"] for signal in cordon_map["signals"]])
    axes.scatter(positions[:, 0], positions[:, 1], s=28, color="black", zorder=3, label="Cordon signal")
    points = np.array([point for link in links if link["kind"] == "protected" for point in link["shape"]])
    centre, reach = (points.min(0) + points.max(0)) / 2, 0.8 * np.ptp(points, axis=0).max()
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.6}
    lines = {link["id"]: LineString(link["shape"][::-1]) for link in links if link["kind"] == "gate"}
    labels = [(signal["id"], signal["position"], "black", 5) for signal in cordon_map["signals"]]
    for gate in cordon_map["gates"]:
        if gate["id"] in lines:
            labels.append((gate["id"], lines[gate["id"]].interpolate(0.27 * reach).coords[0], _KINDS["gate"][1], -3))
    for text, point, colour, lift in labels if len(cordon_map["signals"]) <= _MOST_LABELS else ():
        short = text if len(text) <= 18 else f"{text[:17]}…"
        axes.annotate(short, point, (0, lift), textcoords="offset points", ha="center", size=7, color=colour, bbox=box)
    axes.set(xlim=(centre[0] - reach, centre[0] + reach), ylim=(centre[1] - reach, centre[1] + reach))
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    figure.legend(loc="outside lower center", ncols=5)
    return figure
