"""A signal's safety rules, read from its own programs. Where they differ, the strictest holds."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from sumolib.miscutils import parseTime

from pc_rllib.scenario.network import CHANGING, GREEN, PROTECTED, KeptStage, Link, Safety
from pc_rllib.scenario.signals.phases import green_phases, runs_s
from pc_rllib.scenario.signals.programs import Logic, stated_minimum_s

_ALWAYS_INTERGREEN_S = 10  # a gap this short is an intergreen, whatever is shown in it
_SHORTEST_STAGE_S = 5
_WALKERS_PATIENCE_S = 60


class _Way(NamedTuple):
    time_s: float
    phase: int
    through: tuple[int, ...]


def _quickest_ways(logic: Logic, start: int) -> Iterator[_Way]:
    """To the beginning of each phase, from that of `start`."""
    waiting, reached = [_Way(0, start, ())], set()
    while waiting:
        if (way := heapq.heappop(waiting)).phase not in reached:
            reached.add(way.phase)
            yield way
            phase = logic.phases[way.phase]
            for later in logic.after(way.phase):
                heapq.heappush(waiting, _Way(way.time_s + phase.shortest_s, later, (*way.through, way.phase)))


def _intergreens_s(
    logic: Logic, lights: str, stages: Collection[int], kept: Collection[int], clearing: set[int]
) -> np.ndarray:
    """From the end of one link's green (rows) to the start of another's, for two that are never green together.

    Where another stage lies between them, the first gets the time that it has before that stage.
    """
    green = np.array([[light in lights for light in phase.state] for phase in logic.phases])
    running = green[logic.order]
    conflicts = ~(running.T @ running)
    least_s, needed_s = np.full(conflicts.shape, np.inf), np.zeros(conflicts.shape)
    changes = [(before, after) for before in logic.order for after in logic.after(before)]
    for before, after in changes:
        if not (ending := green[before] & ~green[after]).any():
            continue
        for way in _quickest_ways(logic, after):
            pairs = conflicts & ending[:, None] & green[way.phase] & (way.time_s < least_s)
            if not pairs.any():
                continue
            between = [logic.phases[number] for number in way.through]
            planned_s = sum(min(phase.duration_s, phase.shortest_s) for phase in between)
            if not any(number in stages for number in way.through):
                time_s = way.time_s
            elif planned_s <= _ALWAYS_INTERGREEN_S:
                time_s = planned_s
            else:
                first = next(place for place, n in enumerate(way.through) if n in stages or n in kept)
                between = between[:first]
                time_s = sum(phase.shortest_s for phase in between)
            clearing.update(way.through[: len(between)])
            least_s[pairs], needed_s[pairs] = way.time_s, time_s
    return needed_s


def _minimums_s(logic: Logic) -> dict[str, float]:
    found = defaultdict(list)
    for numbers in logic.alike(logic.order):
        run = [logic.phases[number] for number in numbers]
        minimum_s = stated_minimum_s(run)
        if minimum_s is not None:
            found[run[0].state].append(minimum_s)
    return {state: min(times_s) for state, times_s in found.items()}


def _link_times_s(logics: Sequence[Logic], key: str, strictest: Callable[[float, float], float]) -> dict[Link, float]:
    found: dict[Link, float] = {}
    for logic in logics:
        for name, value in logic.parameters.items():
            stem, _, index = name.partition(":")
            if stem == key and index.isdecimal() and int(index) < len(logic.phases[0].state):
                link = (GREEN, int(index))
                found[link] = strictest(parseTime(value), found.get(link, parseTime(value)))
    return found


def walkers_limit_s(logics: Sequence[Logic], index: int) -> float:
    """A minute, or the longest red that the programs plan for this crossing."""
    reds_s = (max(runs_s(logic, index, "r" + CHANGING), default=0) for logic in logics)
    return max(_WALKERS_PATIENCE_S, min(reds_s))


def read_safety(
    logics: Sequence[Logic], kept: Mapping[str, tuple[KeptStage, ...]], crossings: Collection[int]
) -> Safety:
    indices = range(len(logics[0].phases[0].state))
    intergreens_s = {lights: np.zeros((len(indices),) * 2) for lights in (GREEN, PROTECTED)}
    minimums_s, clearing, yields = dict[str, float](), dict[str, frozenset[int]](), set[int]()
    for logic in logics:
        idle = {number for stage in kept[logic.name] for number in stage.phases}
        states, own = green_phases(logic.cycle, crossings), set(idle)
        planned_s = defaultdict[str, float](float)
        for phase in logic.cycle:
            planned_s[phase.state] += phase.duration_s
        stages = {
            n for n, p in enumerate(logic.phases) if p.state in states and planned_s[p.state] >= _SHORTEST_STAGE_S
        }
        for lights, strictest_s in intergreens_s.items():
            needed_s = _intergreens_s(logic, lights, stages, idle, own)
            np.maximum(strictest_s, needed_s[: len(indices), : len(indices)], out=strictest_s)
        clearing[logic.name] = frozenset(own)
        minimums_s |= {state: max(s, minimums_s.get(state, 0)) for state, s in _minimums_s(logic).items()}
        yields |= {index for old, new in logic.changes for index in indices if old[index] + new[index] == "Gg"}
    ambers_s = {n: max(min(runs_s(logic, n, "u"), default=0) for logic in logics) for n in indices}
    return Safety(
        intergreens_s={
            lights: {n: {old: s for old, s in enumerate(needed_s[:, n].tolist()) if s} for n in indices}
            for lights, needed_s in intergreens_s.items()
        },
        minimums_s=minimums_s,
        red_ambers_s={index: seconds for index, seconds in ambers_s.items() if seconds},
        yellow_before_yielding=frozenset(indices) - yields,
        kept=dict(kept),
        clearing=clearing,
        link_minimums_s=_link_times_s(logics, "linkMinDur", max),
        link_maximums_s=_link_times_s(logics, "linkMaxDur", min),
    )
