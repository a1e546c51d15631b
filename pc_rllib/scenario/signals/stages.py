"""A signal's own order: its stages, which may follow which, and how long each lasts."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from pc_rllib.scenario.network import ASSUMED_MINIMUM_S, Stage
from pc_rllib.scenario.signals.phases import steady
from pc_rllib.scenario.signals.programs import Logic, Program, reached_from, stated_minimum_s


def _stage_states(logic: Logic, greens: Collection[str]) -> dict[int, str]:
    """By phase, the stage that it shows."""
    states: dict[int, str] = {}
    # Some stages are only ever shown beside another link's yellow, or in a phase that the program has left behind.
    for numbers in (logic.order, range(len(logic.phases))):
        for read in (str, steady):
            missing = set(greens) - set(states.values())
            shown = {number: read(logic.phases[number].state) for number in numbers}
            states |= {number: state for number, state in shown.items() if state in missing}
    listed = dict.fromkeys([*logic.order, *states])
    return {number: states[number] for number in listed if number in states}


def _following(logic: Logic, runs: Sequence[list[int]]) -> list[list[int]]:
    """For each stage, the others that its program can come to next."""
    places = {number: place for place, run in enumerate(runs) for number in run}
    following = []
    for place, run in enumerate(runs):
        reached = reached_from(logic.after(run[-1]), lambda number: () if number in places else logic.after(number))
        later = dict.fromkeys(places[number] for number in reached if number in places)
        following.append([other for other in later if other != place])
    # A program may leave a stage for good, but a controller must be able to serve everybody.
    for place in range(len(runs)):
        listed_next = (place + 1) % len(runs)
        if listed_next not in reached_from([place], following.__getitem__):
            following[place].append(listed_next)
    return following


def timed_stage(state: str, phases: Program, elsewhere_s: float | None, given_s: float | None) -> Stage:
    """`elsewhere_s` is the minimum that these lights have in any of the signal's programs."""
    planned_s = sum(phase.duration_s for phase in phases)
    known_s = [seconds for seconds in (stated_minimum_s(phases), elsewhere_s, given_s) if seconds is not None]
    minimum_s = max(1, max(known_s, default=min(ASSUMED_MINIMUM_S, planned_s)))
    maximum_s = math.inf
    if any(phase.maximum_s is not None for phase in phases):
        maximum_s = max(minimum_s, sum(phase.maximum_s or phase.longest_s for phase in phases))
    return Stage(state, (), planned_s, minimum_s, maximum_s, is_minimum_assumed=not known_s)


def own_order(
    logic: Logic, greens: Collection[str], stated_s: Mapping[str, float], given_s: float | None
) -> tuple[Stage, ...]:
    """`greens` are the states that are stages, `stated_s` their programs' minimums, and `given_s` the user's."""
    states = _stage_states(logic, greens)
    runs = logic.alike(states)
    stages = []
    for run, following in zip(runs, _following(logic, runs), strict=True):
        state = states[run[0]]
        stage = timed_stage(state, tuple(logic.phases[number] for number in run), stated_s.get(state), given_s)
        stages.append(replace(stage, following=tuple(following)))
    return tuple(stages)
