"""Heat maps of what happens at each gate."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pc_rllib.report.figures.style import panels
from pc_rllib.report.figures.traces import Trace, Traces, padded_mean
from pc_rllib.sim.snapshot import Floats

_MOST_NAMED_GATES = 60
_BUSY_SHARE = 0.75


def _height_in(traces: list[Traces]) -> float:
    return 0.14 * min(len(traces[0].episodes[0].gate_names), _MOST_NAMED_GATES) + 0.9


def _name_gates(axes: Axes, traces: list[Traces]) -> None:
    names = traces[0].episodes[0].gate_names
    every = math.ceil(len(names) / _MOST_NAMED_GATES)
    axes.set_yticks(range(0, len(names), every), [name[:24] for name in names[::every]], size=7)


def queues(traces: list[Traces]) -> Figure:
    figure, grid = panels(len(traces), 4, _height_in(traces), shared=True)
    means = [
        padded_mean([e.by_gate("stopped_s") / e.by_gate("interval_s") for e in trace.episodes], False)
        for trace in traces
    ]
    ends_min = [max(episode.network["time_s"][-1] for episode in trace.episodes) / 60 for trace in traces]
    highest = max(mean.max() for mean in means) or 1
    for axes, trace, mean, end_min in zip(grid, traces, means, ends_min, strict=True):
        extent = (0, end_min, mean.shape[1] - 0.5, -0.5)
        image = axes.imshow(
            mean.T, cmap="Reds", vmin=0, vmax=highest, aspect="auto", extent=extent, interpolation="nearest"
        )
        axes.set_title(trace.entry.label, color=trace.colour)
    grid[0].set_xlim(0, max(ends_min))
    _name_gates(grid[0], traces)
    figure.supxlabel("Time (min)", size=9)
    figure.supylabel("Gate", size=9)
    figure.colorbar(image, ax=grid, label="Queue (halted veh)", aspect=40)
    return figure


def _gate_by_controller(
    axes: Axes, traces: list[Traces], value: Callable[[Trace], Floats], label: str, colours: str
) -> None:
    table = np.array([np.mean([value(episode) for episode in trace.episodes], axis=0) for trace in traces]).T
    image = axes.imshow(table, cmap=colours, vmin=0, vmax=table.max() or 1, aspect="auto")
    if len(table) <= _MOST_NAMED_GATES:
        for (gate, controller), number in np.ndenumerate(table):
            ink = "white" if number > 0.6 * table.max() else "black"
            axes.text(controller, gate, f"{number:.0f}", ha="center", va="center", size=6.5, color=ink)
    axes.set_xticks(range(len(traces)), [trace.entry.label for trace in traces], rotation=30, ha="right")
    for tick, trace in zip(axes.get_xticklabels(), traces, strict=True):
        tick.set_color(trace.colour)
    _name_gates(axes, traces)
    axes.set_ylabel("Gate")
    axes.figure.colorbar(image, ax=axes, label=label)


def delays(traces: list[Traces]) -> Figure:
    def delay_s(episode: Trace) -> Floats:
        return episode.by_gate("stopped_s").sum(0) / np.maximum(episode.by_gate("arrivals").sum(0), 1)

    figure, (axes,) = panels(1, 1, _height_in(traces) + 0.5)
    _gate_by_controller(axes, traces, delay_s, "Mean time halted (s a vehicle)", "Reds")
    return figure


def metering(traces: list[Traces], critical_ttt: float | None) -> Figure:
    def rate(column: str, scale: float) -> Callable[[Trace], Floats]:
        def while_busy(episode: Trace) -> Floats:
            ttt = np.interp(episode.by_gate("time_s")[:, 0], episode.network["time_s"], episode.network["ttt"])
            busy = ttt >= _BUSY_SHARE * min(critical_ttt or np.inf, ttt.max())
            return scale * episode.by_gate(column)[busy].sum(0) / episode.by_gate("interval_s")[busy].sum(0)

        return while_busy

    figure, (left, right) = panels(2, 2, _height_in(traces) + 0.5)
    _gate_by_controller(left, traces, rate("inflow", 3600), "Inflow (veh/h)", "Blues")
    _gate_by_controller(right, traces, rate("green_s", 100), "Green for the inflow (% of the time)", "Greens")
    return figure
