"""When control pays: EN-TTT against demand, from a sweep over `demand.scale`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pc_rllib.report.figures.style import colour, panels
from pc_rllib.report.statistics.comparability import why_not_comparable
from pc_rllib.report.statistics.estimates import Comparison, Entry

_KEY = "demand.scale="
_DASHES = ("-", "--", ":", "-.")

ByDemand = dict[float, Comparison]


def demand_sweeps(comparisons: Sequence[Comparison]) -> dict[str, ByDemand]:
    """The cases that differ in their demand alone, by what else they have in common."""
    sweeps: dict[str, ByDemand] = {}
    for comparison in comparisons:
        parts = comparison.case.split("; ")
        for scale in (part for part in parts if part.startswith(_KEY)):
            rest = "; ".join(part for part in parts if part != scale)
            sweeps.setdefault(rest, {})[float(scale.removeprefix(_KEY))] = comparison
    return {rest: dict(sorted(sweep.items())) for rest, sweep in sweeps.items() if len(sweep) > 1}


def against_demand(sweeps: dict[str, ByDemand]) -> Figure:
    figure, grid = panels(len(sweeps), 2, 3.8)
    keys: dict[str, Line2D] = {}
    for axes, (title, sweep) in zip(grid, sweeps.items(), strict=True):
        lines: dict[tuple[str, str], dict[float, Entry]] = {}
        for scale, comparison in sweep.items():
            for entry in comparison.entries:
                lines.setdefault((entry.controller, entry.label), {})[scale] = entry
            if why_not_comparable(comparison):
                keys["Not comparable"] = axes.axvline(scale, color="#f0d9a0", linewidth=8, zorder=0)
        for place, ((controller, label), entries) in enumerate(lines.items()):
            means = [mean.mean / 1e5 if (mean := entry.mean("en_ttt")) else np.nan for entry in entries.values()]
            dashes = _DASHES[sum(name == controller for name, _ in list(lines)[:place]) % len(_DASHES)]
            (keys[label],) = axes.plot(list(entries), means, dashes, marker="o", markersize=4, color=colour(controller))
            if locks := [scale for scale, entry in entries.items() if entry.unfinished]:
                heights = [1.03 + 0.045 * place] * len(locks)  # above the plot, as their totals have no end
                axes.plot(
                    locks, heights, "x", color=colour(controller), transform=axes.get_xaxis_transform(), clip_on=False
                )
                keys["Did not finish"] = Line2D([], [], marker="x", linestyle="", color="grey")
        case = f", with {title}" if title else ""
        axes.set(xlabel=f"Demand (demand.scale){case}", ylabel="EN-TTT (10⁵ veh·s)", ylim=0)
        axes.set_xticks(list(sweep))
    labels = sorted(keys, key=lambda label: label in ("Not comparable", "Did not finish"))
    figure.legend([keys[label] for label in labels], labels, loc="outside lower center", ncols=3 * min(len(sweeps), 2))
    return figure
