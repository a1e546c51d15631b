"""A study's plan: the colour of what each signal is to run, and how the saving adds up."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pc_rllib.report.figures.style import panels
from pc_rllib.scenario.settings import OWN

Signals = Sequence[Mapping[str, Any]]

# Each is dark enough for a white number.
_COLOURS = {OWN: "#707070", "retimed": "#8a6d00", "actuated": "#0072b2", "greedy": "#00815e", "max-pressure": "#a8487f"}
_COLOURS |= {"actuated-gating": "#1b2a6b", "look-ahead": "#007c89", "max-pressure-cyclic": "#5b3f99"}


def colour_of(controller: str) -> str:
    return _COLOURS.get(controller, "#c04f00")


def saving_by_signals(signals: Signals) -> Figure:
    changed = [signal for signal in signals if signal["controller"] != OWN]
    totals = np.cumsum([0, *(signal["saving_veh_h"] or 0 for signal in changed)])
    figure, (axes,) = panels(1, 1, 2.6)
    axes.plot(totals, color="#444444", linewidth=1, zorder=1)
    axes.scatter(range(1, len(totals)), totals[1:], 28, [colour_of(signal["controller"]) for signal in changed])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Signals changed, the most useful first", ylabel="Saving at those signals (veh·h)", xlim=0)
    return figure
