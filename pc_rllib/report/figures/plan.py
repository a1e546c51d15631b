"""A study's plan: where each signal is, what it is to run and what it saves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from pc_rllib.report.figures.cordon_map import MOST_LABELS, place_labels
from pc_rllib.report.figures.style import WIDTH_IN, panels
from pc_rllib.report.study.options import kind_of
from pc_rllib.scenario.settings import OWN

Signals = Sequence[Mapping[str, Any]]

_COLOURS = {OWN: "#8a8a8a", "retimed": "#e69f00", "actuated": "#0072b2", "greedy": "#009e73", "max-pressure": "#cc79a7"}
_COLOURS["actuated-gating"] = "#1b2a6b"
_SMALLEST, _LARGEST = 30, 520  # a disc's area, in points


def colour_of(controller: str) -> str:
    return _COLOURS.get(controller, "#d55e00")


def plan_map(signals: Signals, drawing: Mapping[str, Any]) -> Figure:
    places = {signal["id"]: signal["position"] for signal in drawing["signals"]}
    signals = [signal for signal in signals if signal["signal"] in places]
    points = np.array([places[signal["signal"]] for signal in signals])
    centre, size = (points.min(0) + points.max(0)) / 2, np.maximum(np.ptp(points, axis=0) * 1.25, 500)
    size = np.maximum(size, (size[1] * 1.2, size[0] * 0.4))
    figure = Figure(figsize=(WIDTH_IN, WIDTH_IN * size[1] / size[0] + 0.7))
    axes = figure.subplots()
    axes.add_collection(LineCollection([link["shape"] for link in drawing["links"]], colors="#cfcfcf", linewidths=1))
    savings = np.array([signal["saving_veh_h"] or 0 for signal in signals])
    areas = _SMALLEST + _LARGEST * np.abs(savings) / max(np.abs(savings).max(), 1e-9)
    colours = [colour_of(signal["controller"]) for signal in signals]
    faces = [colour if saving >= 0 else "white" for colour, saving in zip(colours, savings, strict=True)]
    axes.scatter(points[:, 0], points[:, 1], areas, faces, edgecolors=colours, linewidths=1.6, alpha=0.9, zorder=3)
    (left, bottom), (right, top) = centre - size / 2, centre + size / 2
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    axes.set_axis_off()
    kinds = {kind_of(signal["controller"])[0]: colour_of(signal["controller"]) for signal in signals}
    keys = [
        Line2D([], [], marker="o", ms=9, ls="", color=colour, label=kind.capitalize()) for kind, colour in kinds.items()
    ]
    keys.append(
        Line2D([], [], marker="o", ms=9, ls="", color="grey", mfc="white", label="Hollow: more time is lost there")
    )
    figure.legend(handles=keys, loc="outside lower center", ncols=4)
    order = np.argsort(-np.abs(savings))[:MOST_LABELS]
    labels = [(f"{signals[n]['signal'][:10]}: {savings[n]:+z.1f}", points[n], "black") for n in order]
    place_labels(figure, axes, labels, points, np.sqrt(areas) / 2)
    return figure


def saving_by_signals(signals: Signals) -> Figure:
    changed = [signal for signal in signals if signal["controller"] != OWN]
    totals = np.cumsum([0, *(signal["saving_veh_h"] or 0 for signal in changed)])
    figure, (axes,) = panels(1, 1, 2.6)
    axes.plot(totals, color="#444444", linewidth=1, zorder=1)
    axes.scatter(range(1, len(totals)), totals[1:], 28, [colour_of(signal["controller"]) for signal in changed])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Signals changed, the most useful first", ylabel="Saving at those signals (veh·h)", xlim=0)
    return figure
