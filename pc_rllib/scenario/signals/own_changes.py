"""The changes of stage that a program makes itself. An engineer timed them, so controllers make them the same way."""

import itertools
import math
from collections.abc import Collection, Iterator

from pc_rllib.scenario.network import GREEN, Steps
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.programs import Logic

Timeline = list[tuple[float, str]]  # when each state begins, from the old stage to the new


def _from_stage_to_stage(logic: Logic, stages: Collection[str], kept: Collection[int]) -> Iterator[list[int]]:
    """The phases of each change, with the stage at either end. It has no choice and no kept stage in it."""
    for first in logic.order:
        if logic.phases[first].state not in stages:
            continue
        for second in logic.after(first):
            way = [first, second]
            while logic.phases[way[-1]].state not in stages and len(way) <= len(logic.phases):
                if way[-1] in kept or len(logic.after(way[-1])) > 1:
                    break
                way += logic.after(way[-1])
            if logic.phases[way[-1]].state in stages:
                yield way


def _timeline(old: str, steps: Steps, new: str) -> Timeline:
    starts_s = itertools.accumulate((seconds for _, seconds in steps), initial=0.0)
    return [(-math.inf, old), *zip(starts_s, [*(state for state, _ in steps), new], strict=True)]


def _ends_s(timeline: Timeline, index: int, lights: str) -> list[float]:
    """When the link stops showing one of these lights."""
    changes = itertools.pairwise(timeline)
    return [time_s for (_, old), (time_s, new) in changes if old[index] in lights and new[index] not in lights]


def _next_green_s(timeline: Timeline, from_s: float) -> float:
    """When a green next starts, or else the change is over."""
    for (_, old), (time_s, new) in itertools.pairwise(timeline):
        is_starting = any(was not in GREEN and light in GREEN for was, light in zip(old, new, strict=True))
        if is_starting and time_s >= from_s:
            return time_s
    return timeline[-1][0]


def _has_yellow_and_all_red(timeline: Timeline, index: int, timing: Timing) -> bool:
    for green_end_s in _ends_s(timeline, index, GREEN):
        yellow_ends_s = [time_s for time_s in _ends_s(timeline, index, "yY") if time_s > green_end_s]
        if not yellow_ends_s or yellow_ends_s[0] - green_end_s < timing.yellow_s:
            return False
        all_red_s = _next_green_s(timeline, green_end_s) - yellow_ends_s[0]
        if timing.least_all_red_s and all_red_s < timing.least_all_red_s:
            return False
    return True


def own_changes(
    logic: Logic, stages: Collection[str], kept: Collection[int], driven: Collection[int], timing: Timing
) -> dict[tuple[str, str], Steps]:
    """By old and new stage, those that keep the scenario's times too. `driven` are the link indices of vehicles."""
    found = {}
    for way in _from_stage_to_stage(logic, stages, kept):
        first, *between, last = (logic.phases[number] for number in way)
        steps = [(phase.state, phase.shortest_s) for phase in between if phase.shortest_s]
        timeline = _timeline(first.state, steps, last.state)
        if first.state != last.state and all(_has_yellow_and_all_red(timeline, index, timing) for index in driven):
            found[first.state, last.state] = steps
    return found
