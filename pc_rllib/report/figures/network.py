"""Figures of the network as a whole, and of the training."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pc_rllib.experiments.search.mfd import Mfd, is_loading, moving_mean
from pc_rllib.experiments.training import Curve
from pc_rllib.report.figures.style import colour, panels
from pc_rllib.report.figures.traces import Trace, Traces, padded_mean
from pc_rllib.report.statistics.estimates import Comparison
from pc_rllib.sim.measures.totals import of_region
from pc_rllib.sim.snapshot import Floats

_Column = tuple[str, float, str]  # of the rows, its scale and its label
_Series = Callable[[Trace], tuple[Floats, Floats]]  # times and values


def _by_seed(axes: Axes, comparison: Comparison, column: str, scale: float, label: str) -> None:
    for place, entry in enumerate(comparison.entries):
        shade = colour(entry.controller)
        if mean := entry.mean(column):
            error = mean.half_width and mean.half_width / scale
            axes.barh(place, mean.mean / scale, xerr=error, color=shade, alpha=0.45, error_kw={"ecolor": shade})
        for completed, marker in ((True, "o"), (False, "x")):
            values = [
                r[column] / scale
                for r in entry.rows
                if r[column] is not None and (r["status"] == "completed") == completed
            ]
            axes.plot(values, [place] * len(values), marker, color=shade, markersize=3.5 if completed else 6)
    axes.set_yticks(range(len(comparison.entries)), [entry.label for entry in comparison.entries])
    axes.set(xlabel=label, ylim=(len(comparison.entries) - 0.4, -0.6))
    axes.set_xlim(left=0)


def _bars(comparison: Comparison, *columns: _Column) -> Figure:
    figure, grid = panels(len(columns), len(columns), min(0.28 * len(comparison.entries) + 0.6, 30))
    for axes, column in zip(grid, columns, strict=True):
        _by_seed(axes, comparison, *column)
        axes.tick_params(labelleft=axes is grid[0])
    return figure


Regions = dict[str, float | None]  # each one's critical TTT, by its name


def totals(comparison: Comparison) -> Figure:
    columns: list[_Column] = [("delay_s", 1, "Delay (s a trip)")] if comparison.delays else []
    columns.append(("en_ttt", 1e5, "EN-TTT (10⁵ veh·s)"))
    if comparison.has_region:
        columns.append(("pn_ttt", 1e5, "PN-TTT (10⁵ veh·s)"))
    return _bars(comparison, *columns)


def fairness(comparison: Comparison) -> Figure:
    columns: list[_Column] = []
    if comparison.has_region:
        columns.append(("worst_gate_delay_s", 1, "Mean delay at the worst gate (s a vehicle)"))
    columns.append(("longest_red_s", 1, "Longest wait at red (s)"))
    if any(row.get("longest_walker_red_s") for entry in comparison.entries for row in entry.rows):
        columns.append(("longest_walker_red_s", 1, "Longest for a walker (s)"))
    return _bars(comparison, *columns)


def mfds(traces: list[Traces], regions: Regions, window_s: float) -> Figure:
    figure, grid = panels(len(traces) * len(regions), 4, 2.4, shared=True)
    pairs = itertools.product(traces, enumerate(regions.items()))
    for axes, (trace, (place, (name, critical_ttt))) in zip(grid, pairs, strict=True):
        for episode in trace.episodes:
            ttt, ttd = episode.mfd(window_s, place)
            loading = is_loading(ttt)
            axes.scatter(ttt[loading] / 1e3, ttd[loading] / 1e3, s=9, color=trace.colour, linewidths=0)
            axes.scatter(
                ttt[~loading] / 1e3,
                ttd[~loading] / 1e3,
                s=11,
                facecolors="none",
                edgecolors=trace.colour,
                linewidths=0.6,
            )
        if critical_ttt:
            axes.axvline(critical_ttt / 1e3, color="grey", linestyle="--", linewidth=0.8)
        axes.set_title(f"{trace.entry.label}, {name}" if name else trace.entry.label)
    grid[0].set_xlim(left=0)
    grid[0].set_ylim(bottom=0)
    figure.supxlabel(f"PN-TTT in {window_s:g} s (10³ veh·s)", size=9)
    figure.supylabel(f"PN-TTD in {window_s:g} s (10³ veh·m)", size=9)
    keys = [
        Line2D([], [], marker="o", linestyle="", color="grey", label="Loading"),
        Line2D([], [], marker="o", linestyle="", color="grey", markerfacecolor="none", label="Emptying"),
        Line2D([], [], linestyle="--", color="grey", label="Critical TTT"),
    ]
    figure.legend(handles=keys, loc="outside upper center", ncols=3)
    return figure


def fitted_mfds(mfds: dict[str, Mfd], window_s: float) -> Figure:
    figure, grid = panels(len(mfds), 2, 3.6)
    for axes, (name, mfd) in zip(grid, mfds.items(), strict=True):
        _draw_fit(axes, mfd, window_s)
        axes.set_title(name)
    return figure


def _draw_fit(axes: Axes, mfd: Mfd, window_s: float) -> None:
    ttt, ttd = np.transpose(mfd.points) / 1e3
    axes.scatter(
        ttt,
        ttd,
        s=10,
        color=colour("fixed"),
        alpha=0.5,
        linewidths=0,
        label="fixed, loading",
    )
    axes.plot(*np.transpose(mfd.curve) / 1e3, color="black", label="Fit")
    if mfd.saturates:
        axes.axvspan(mfd.top_from_ttt / 1e3, mfd.top_to_ttt / 1e3, color="grey", alpha=0.15, linewidth=0, label="Top")
        axes.axvline(mfd.critical_ttt / 1e3, color="grey", linestyle="--", label="Critical TTT")
    if mfd.no_return_ttt:
        axes.axvline(mfd.no_return_ttt / 1e3, color="#bb2233", linestyle=":", label="Stops recovering")
    axes.set(
        xlabel=f"PN-TTT in {window_s:g} s (10³ veh·s)",
        ylabel=f"PN-TTD in {window_s:g} s (10³ veh·m)",
        xlim=0,
        ylim=0,
    )
    axes.legend(loc="lower right")


def _lines(axes: Axes, traces: list[Traces], series: _Series, label: str, is_total: bool) -> None:
    for trace in traces:
        finished = [series(episode) for episode in trace.episodes if episode.completed]
        if finished:
            time_s = max((times for times, _ in finished), key=len)
            axes.plot(
                time_s / 60,
                padded_mean([values for _, values in finished], is_total),
                color=trace.colour,
                linewidth=1.3,
            )
        for time_s, values in (series(episode) for episode in trace.episodes if not episode.completed):
            axes.plot(time_s / 60, values, ":", color=trace.colour, linewidth=1, marker="x", markevery=[-1])
    axes.set(xlabel="Time (min)", ylabel=label)


def _legend(figure: Figure, traces: list[Traces]) -> None:
    keys = [Line2D([], [], color=trace.colour) for trace in traces]
    figure.legend(
        keys,
        [trace.entry.label for trace in traces],
        loc="outside upper center",
        ncols=min(len(keys), 8 if figure.get_figwidth() > 8 else 4),
    )


def over_time(traces: list[Traces], regions: Regions, window_s: float) -> Figure:
    def total(column: str, scale: float) -> _Series:
        return lambda episode: (episode.network["time_s"], episode.network[column] / scale)

    def load(place: int, episode: Trace) -> tuple[Floats, Floats]:
        network = of_region(episode.network, place)
        return network["time_s"], moving_mean(network["time_s"], network["ttt"]) / 1e3

    def queue(episode: Trace) -> tuple[Floats, Floats]:
        time_s = episode.network["time_s"]
        return time_s, moving_mean(
            time_s, np.diff(episode.network["cordon_queue"], prepend=0) / np.diff(time_s, prepend=0)
        )

    shown = [
        (total("en_ttt", 1e5), "Cumulative EN-TTT (10⁵ veh·s)", True),
        (total("arrived", 1), "Trips completed (veh)", True),
        (total("co2", 1e3), "Cumulative CO2 (kg)", True),
    ]
    if traces[0].episodes[0].gates:
        shown[:0] = [
            *(
                (partial(load, place), f"{name or 'PN'}-TTT in {window_s:g} s (10³ veh·s)", False)
                for place, name in enumerate(regions)
            ),
            (total("pn_ttd", 1e6), "Cumulative PN-TTD (10⁶ veh·m)", True),
            (queue, "Cordon queue (halted veh)", False),
        ]
    figure, grid = panels(len(shown), 3, 2.7)
    for axes, panel in zip(grid, shown, strict=True):
        _lines(axes, traces, *panel)
    for axes, critical_ttt in zip(grid, regions.values(), strict=False):
        if critical_ttt:
            axes.axhline(critical_ttt / 1e3, color="grey", linestyle="--", linewidth=0.8)
    _legend(figure, traces)
    return figure


def link_spread(traces: list[Traces]) -> Figure:
    def spread(episode: Trace) -> tuple[Floats, Floats]:
        return episode.by_link("time_s")[:, 0], episode.by_link("vehicles").std(axis=1)

    figure, (axes,) = panels(1, 1, 3.2)
    _lines(axes, traces, spread, "Standard deviation over PN links (veh)", False)
    _legend(figure, traces)
    return figure


def rewards(curve: Curve) -> Figure:
    evaluated = [entry for entry in curve if "en_ttt" in entry.get("evaluation", {})]
    figure, grid = panels(2 if evaluated else 1, 2, 2.8)
    played = [entry for entry in curve if "reward" in entry]
    episodes = [entry["episode"] for entry in played]
    grid[0].plot(episodes, [entry["reward"] for entry in played], color="black", label="total")
    for part in played[0]["reward_parts"]:
        values = [entry["reward_parts"][part] for entry in played]
        grid[0].plot(episodes, values, linewidth=0.9, label=part.replace("_", " "))
    grid[0].set(xlabel="Training episode (number)", ylabel="Mean reward (a step and agent)")
    figure.legend(loc="outside upper left", ncols=7 if evaluated else 3)
    if evaluated:
        for finished, style in ((True, "o-"), (False, "x")):
            points = [
                (entry["episode"], entry["evaluation"]["en_ttt"] / 1e5)
                for entry in evaluated
                if (entry["evaluation"]["unfinished"] == 0) == finished
            ]
            grid[1].plot(*np.reshape(points, (-1, 2)).T, style, color=colour("marl"))
        grid[1].set(
            xlabel="Training episode (number)",
            ylabel="Periodic evaluation: EN-TTT (10⁵ veh·s)",
            xlim=grid[0].get_xlim(),
        )
    return figure
