"""A signal's actions, and its change times, from its own program."""

import itertools
from collections.abc import Collection, Sequence

from pc_rllib.scenario.network import CHANGING, GREEN, OPEN, Phase
from pc_rllib.scenario.signals.programs import Logic, Program

_LONGEST_YELLOW_S = 10.0  # a longer one is a warning light
_LONGEST_TRANSITION_S = 10  # a longer phase that shows only a part of a stage is a stage itself
LONGEST_ALL_RED_S = 6.0  # a longer one is a stage of its own, such as one for pedestrians


def with_red(state: str, indices: Collection[int]) -> str:
    return "".join("r" if index in indices else light for index, light in enumerate(state))


def steady(state: str) -> str:
    return "".join("r" if light in CHANGING else light for light in state)


def is_part_of(part: str, whole: str) -> bool:
    rank = {"G": 2} | dict.fromkeys(OPEN[1:], 1)
    return part != whole and all(rank.get(a, 0) <= rank.get(b, 0) for a, b in zip(part, whole, strict=True))


def green_phases(program: Program, crossing_indices: Collection[int]) -> list[str]:
    """The program's stages, without the phases that only lead from one stage to the next."""
    durations_s: dict[str, float] = {}
    for phase in program:
        if steady(phase.state) == phase.state and any(light in GREEN for light in phase.state):
            durations_s[phase.state] = durations_s.get(phase.state, 0) + phase.duration_s

    def is_transition(state: str) -> bool:
        return any(
            durations_s[state] < _LONGEST_TRANSITION_S
            or with_red(state, crossing_indices) == with_red(other, crossing_indices)
            for other in durations_s
            if is_part_of(state, other)
        )

    stages = [state for state in durations_s if not is_transition(state)]
    # Some programs give a link its green only while another shows yellow.
    for phase in program:
        greens = [index for index, light in enumerate(phase.state) if light in GREEN]
        if any(all(stage[index] not in GREEN for stage in stages) for index in greens):
            stages.append(steady(phase.state))
    return stages


def actions(greens: Sequence[str], inflow_indices: Collection[int]) -> tuple[Phase, ...]:
    """The green phases, then each with its inflow closed, duplicates dropped."""
    phases = {state: Phase(state) for state in greens}
    for state in greens:
        closed = with_red(state, inflow_indices)
        phases.setdefault(closed, Phase(closed, parent=state))
    return tuple(phases.values())


def runs_s(logic: Logic, index: int, lights: str) -> list[float]:
    """How long the link shows one of `lights`, each time that it does."""
    return [sum(logic.phases[number].duration_s for number in run) for run in logic.showing(index, lights)]


def is_for_walkers(state: str, crossing_indices: Collection[int]) -> bool:
    return set(state) != {"r"} and set(with_red(state, crossing_indices)) == {"r"}


def own_change_times_s(logics: Sequence[Logic], crossing_indices: Collection[int]) -> tuple[float, float]:
    """The programs' longest yellow, and their longest all-red but for those that only clear crossings."""
    indices = range(len(logics[0].phases[0].state))
    yellows_s = [time_s for logic in logics for index in indices for time_s in runs_s(logic, index, "yY")]
    all_reds_s = [
        phase.duration_s
        for logic in logics
        for before, phase in itertools.pairwise([logic.cycle[-1], *logic.cycle])
        if set(phase.state) == {"r"} and not is_for_walkers(before.state, crossing_indices)
    ]
    return (
        max((time_s for time_s in yellows_s if time_s <= _LONGEST_YELLOW_S), default=0.0),
        max((time_s for time_s in all_reds_s if time_s <= LONGEST_ALL_RED_S), default=0.0),
    )
