"""The time-space diagram of the busiest street with a common cycle, today beside new."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from pc_rllib.control.baselines.retimed import new_timings
from pc_rllib.control.retiming.flows import Demand, Passing, read_demands
from pc_rllib.control.retiming.search import layouts_of, usual_day
from pc_rllib.report.figures.style import panels
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.retiming import STOP_FIRST, Layout, Times
from pc_rllib.sim.snapshot import Flags

_RED_AND_GREEN = ListedColormap(["#b2182b", "#a6dba0"])  # which differ in brightness too
_DIRECTIONS = (("Up", -1, "#0072b2"), ("Down", 1, "#e69f00"))  # each with the side of a signal that it comes from
_HOUR_S = 3600
_CYCLES_SHOWN = 3

Street = tuple[Passing, ...]  # a stop line of each signal, in one direction


def _stretches(demand: Demand, cycles_s: Mapping[str, float]) -> dict[tuple[str, ...], Counter[Street]]:
    """By their signals, the parts of the routes that go straight on through signals which are in step."""
    found: dict[tuple[str, ...], Counter[Street]] = {}
    for route, trips in demand.routes.items():
        firsts = [next(passings) for _, passings in itertools.groupby(route, lambda passing: passing.turn.signal)]
        for start in range(len(firsts)):
            street: Street = ()
            for passing in firsts[start:]:
                signals = (*(earlier.turn.signal for earlier in street), passing.turn.signal)
                own_s = {cycles_s.get(signal, math.inf) for signal in signals}
                is_in_step = math.inf not in own_s and own_s <= {max(own_s), max(own_s) / 2}
                if not is_in_step or len(set(signals)) < len(signals):
                    break
                street += (passing,)
                found.setdefault(signals, Counter())[street] += trips
                if len(street) > 1 and passing.turn.ways[0].getDirection() in "lrtT":
                    break
    return found


def _busiest(streets: Counter[Street]) -> Street:
    """With the turns that most of its trips take at its ends."""
    trips = Counter[object]()
    for street, count in streets.items():
        trips.update(dict.fromkeys((passing.turn for passing in street), count))
    return max(streets, key=lambda street: sum(trips[passing.turn] for passing in street))


def _greens(passing: Passing, layout: Layout, times: Times) -> Flags:
    """By second, for an hour."""
    rights = layout.rights(times.durations_s[None], np.array([times.offset_s]), _HOUR_S)[0]
    return np.asarray(rights[:, [way.getTLLinkIndex() for way in passing.turn.ways]].max(1) > STOP_FIRST)


def _draw(axes: Axes, directions: Sequence[Street], timings: Mapping[str, tuple[Layout, Times]], span_s: int) -> None:
    heights_m = {passing.turn.signal: passing.distance_m - directions[0][0].distance_m for passing in directions[0]}
    length_m = max(heights_m.values())
    bar_m = length_m / 45
    for street, (name, side, colour) in zip(directions, _DIRECTIONS, strict=False):
        greens = [_greens(passing, *timings[passing.turn.signal]) for passing in street]
        street_m = [heights_m[passing.turn.signal] for passing in street]
        for green, height_m in zip(greens, street_m, strict=True):
            edges = range(span_s + 1), [height_m, height_m + side * bar_m]
            axes.pcolormesh(*edges, green[None, :span_s], cmap=_RED_AND_GREEN, vmin=0, vmax=1, zorder=2)
        # The seconds at which a vehicle can leave the first signal, and meet green at all the others.
        travel_s = np.array([round(passing.time_s - street[0].time_s) for passing in street])
        is_clear = np.all([np.roll(green, -seconds) for green, seconds in zip(greens, travel_s, strict=True)], axis=0)
        for first_s, last_s in np.flatnonzero(np.diff(is_clear[:span_s], prepend=False, append=False)).reshape(-1, 2):
            axes.fill_betweenx(street_m, first_s + travel_s, last_s + travel_s, color=colour, alpha=0.3, linewidth=0)
        # Of the whole hour, as a band comes and goes where the cycles differ.
        share = is_clear[: _HOUR_S - travel_s[-1]].mean()
        axes.plot(travel_s, street_m, "--", color=colour, label=f"{name}: a band for {share:.0%} of the time")
    axes.set_yticks(list(heights_m.values()), [f"{name[:16]} ({own_m:,.0f} m)" for name, own_m in heights_m.items()])
    axes.set(xlim=(0, span_s), ylim=(-2 * bar_m, length_m + 2 * bar_m), xlabel="Time (s)")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14))


def time_space(scenario: PreparedScenario, signals: Iterable[str]) -> Figure | None:
    """`signals` run `retimed`. It is None if none of them is in step with a neighbour.

    Below each signal is its green for the traffic that goes up, and above it for that which comes down.
    """
    changed = new_timings(scenario, signals)
    today = {name: (layout, layout.today) for name, layout in layouts_of(scenario).items() if layout.kind != "free"}
    new = {name: changed.get(name, timing) for name, timing in today.items()}
    cycles_s = {name: layout.cycle_s(times) for name, (layout, times) in new.items()}
    stretches = _stretches(read_demands(usual_day(scenario), [1])[0], cycles_s)
    chains = [chain for chain in stretches if len(chain) > 1 and changed.keys() & chain]
    if not chains:
        return None
    # Length counts for more than traffic, as few trips run the whole of a corridor.
    chain = max(chains, key=lambda chain: (len(chain) - 1) * stretches[chain].total() ** 0.3)
    directions = [_busiest(stretches[way]) for way in (chain, chain[::-1]) if way in stretches]
    span_s = min(round(_CYCLES_SHOWN * max(cycles_s[name] for name in chain)), _HOUR_S)
    figure, both = panels(2, 2, 4.4, shared=True)
    for axes, title, timings in zip(both, ("Today", "New timings"), (today, new), strict=True):
        _draw(axes, directions, timings, span_s)
        axes.set_title(title)
    return figure
