"""Learning curves: each method's mean over its training seeds, and their spread."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pc_rllib.experiments.training import Curve, evaluations
from pc_rllib.progress import counted
from pc_rllib.report.figures.style import panels

_MOST_POINTS = 20  # beyond which episodes are taken together, as each has other traffic

Points = dict[int, float]  # by episode. An evaluation that did not finish has NaN.


def _in_training(curve: Curve, key: str, block: int) -> Points:
    values = defaultdict(list)
    for entry in curve:
        if key in entry:
            block_end = -(-entry["episode"] // block) * block
            values[min(block_end, len(curve))].append(entry[key])
    return {episode: float(np.mean(of_block)) for episode, of_block in values.items()}


def _evaluated(curve: Curve) -> Points:
    found = evaluations(curve).items()
    return {at: means.get("delay_s", np.nan) for at, means in found if "delay_s" in means or means["unfinished"]}


def _draw(axes: Axes, runs: list[Points], colour: str, label: str) -> None:
    """The mean has a gap where any run lacks a value, since the rest would flatter it."""
    episodes = np.array(sorted({episode for run in runs for episode in run}))
    values = np.array([[run.get(episode, np.nan) for episode in episodes] for run in runs])
    axes.plot(episodes, values.mean(axis=0), "o-", color=colour, markersize=3, label=label)
    if len(runs) > 1:
        axes.fill_between(episodes, values.min(axis=0), values.max(axis=0), color=colour, alpha=0.18, linewidth=0)
        axes.plot(episodes, values.T, ".", color=colour, markersize=2.5, alpha=0.6)
    unfinished = sorted({episode for run in runs for episode, value in run.items() if np.isnan(value)})
    on_top = axes.get_xaxis_transform()
    axes.plot(unfinished, [1] * len(unfinished), "x", color=colour, transform=on_top, clip_on=False, in_layout=False)


def learning_curves(methods: Mapping[str, Sequence[Curve]]) -> Figure:
    """`methods` has the curves of each one's training seeds."""
    every_curve = [curve for curves in methods.values() for curve in curves]
    block = -(-max(map(len, every_curve)) // _MOST_POINTS) or 1
    kinds: dict[str, Callable[[Curve], Points]] = {
        "Delay in evaluation (s a trip)": _evaluated,
        "Delay in training (s a trip)": lambda curve: _in_training(curve, "delay_s", block),
        "Reward (a step and agent)": lambda curve: _in_training(curve, "reward", block),
    }
    kinds = {label: points for label, points in kinds.items() if any(map(points, every_curve))}
    figure, grid = panels(max(len(kinds), 1), 3, 2.8)
    for axes, (label, points) in zip(grid, kinds.items(), strict=False):
        for number, (name, curves) in enumerate(methods.items()):
            legend = ": ".join(filter(None, [name, counted(len(curves), "training seed")]))
            _draw(axes, list(map(points, curves)), f"C{number}", legend)
        axes.set(xlabel="Training episodes", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper left", ncols=3)
    return figure
