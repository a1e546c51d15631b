"""The parts of a program that serve no simulated vehicle. A controller would see no reason to show them."""

import itertools
from collections.abc import Collection
from dataclasses import replace

from pc_rllib.errors import InputError
from pc_rllib.scenario.network import GREEN, KeptStage
from pc_rllib.scenario.signals.phases import LONGEST_ALL_RED_S, is_part_of, steady
from pc_rllib.scenario.signals.programs import Logic

_LONGEST_STRETCHED_CYCLE_S = 120  # however long an actuated program's maximums are


def _neighbour_stage(seen: list[str], place: int, direction: int) -> str | None:
    """The nearest phase that opens more than this one, if all that this one opens stays open until then."""
    for step in range(1, len(seen)):
        other = seen[(place + direction * step) % len(seen)]
        if other != seen[place]:
            return other if is_part_of(seen[place], other) else None
    return None


def kept_stages(logic: Logic, used: Collection[int], usual_all_red_s: float) -> tuple[KeptStage, ...]:
    """`used` are the link indices of simulated vehicles. A turn that is green before and after serves nobody new."""
    order = logic.order
    cycle = [logic.phases[number] for number in order]
    seen = ["".join(light if n in used and light in GREEN else "r" for n, light in enumerate(p.state)) for p in cycle]
    around = [(_neighbour_stage(seen, place, -1), _neighbour_stage(seen, place, 1)) for place in range(len(cycle))]
    is_idle = [all(pair) and steady(phase.state) == phase.state for pair, phase in zip(around, cycle, strict=True)]
    cycle_s = sum(phase.duration_s for phase in cycle)
    longest_cycle_s = min(sum(phase.longest_s for phase in cycle), max(cycle_s, _LONGEST_STRETCHED_CYCLE_S))
    start, found = is_idle.index(False), []
    for idle, run in itertools.groupby([*range(start, len(cycle)), *range(start)], is_idle.__getitem__):
        places = list(run)
        if not idle:
            continue
        steps = tuple((cycle[place].state, cycle[place].shortest_s) for place in places)
        stage = KeptStage(steps, cycle_s, tuple(order[place] for place in places), longest_cycle_s)
        lets_others_go = any(
            now in GREEN and before not in GREEN
            for place in places
            for before, now in zip(cycle[places[0] - 1].state, cycle[place].state, strict=True)
        )
        is_mid_block = len(set(seen)) == 2  # the same vehicles go before and after it, so it clears nothing
        if lets_others_go or is_mid_block or stage.duration_s > max(LONGEST_ALL_RED_S, usual_all_red_s):
            found.append(stage)
    return tuple(found)


def without_stages(logic: Logic, stages: Collection[KeptStage], names: Collection[str]) -> tuple[Logic, set[str]]:
    """With a second of red in place of each stage that has a phase of one of these `names`, and the names found."""
    phases, found = list(logic.phases), set[str]()
    for stage in stages:
        if own := {name for n in stage.phases for name in (str(n), logic.phases[n].name)}.intersection(names):
            found |= own
            before = logic.cycle[logic.order.index(stage.phases[0]) - 1].state
            for n in stage.phases:
                lights = (
                    "r" if old not in GREEN and new in GREEN else new
                    for old, new in zip(before, phases[n].state, strict=True)
                )
                phases[n] = replace(
                    phases[n],
                    state="".join(lights),
                    duration_s=1,
                    shortest_s=1,
                    longest_s=1,
                    minimum_s=None,
                    maximum_s=None,
                )
    return replace(logic, phases=tuple(phases)), found


def refuse_unknown(signal: str, names: Collection[str], stages: Collection[KeptStage]) -> None:
    for name in sorted(names):
        known = ", ".join(str(stage.phases[0]) for stage in stages) or "none"
        raise InputError(
            f"signals.drop_stages.{signal}: {name!r} is no phase of a stage that serves no simulated vehicle."
            f" Its phases of that kind: {known}"
        )
