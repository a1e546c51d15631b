"""The time that walkers need to cross, which may be more than a signal's program gives them."""

import copy
import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import replace

from pc_rllib.scenario.network import OPEN, Crossing, Safety
from pc_rllib.scenario.signals import phases
from pc_rllib.scenario.signals.programs import Logic


def with_time_to_cross(
    safety: Safety, crossings: Sequence[Crossing], driven: Collection[int], walking_speed_m_s: float
) -> Safety:
    """No green for vehicles starts while somebody may still be crossing. `driven` are their link indices."""
    intergreens_s = copy.deepcopy(safety.intergreens_s)
    for crossing in crossings:
        walk_s = math.ceil(crossing.length_m / walking_speed_m_s)
        for by_starting, ended, starting in itertools.product(intergreens_s.values(), crossing.indices, driven):
            if starting != ended:
                by_starting[starting][ended] = max(walk_s, by_starting[starting].get(ended, 0))
    return replace(safety, intergreens_s=intergreens_s)


def shorter_walkers_stages(logic: Logic, crossings: Sequence[Crossing]) -> dict[str, str]:
    """The lights to show in place of each stage for walkers alone that would keep every road at red for too long.

    Such a stage is there for the crossings that no other serves. A longer one is left to its other stage, unless it
    goes on into the next stage, and so needs no clearing.
    """
    lengths_m = {index: one.length_m for one in crossings for index in set(one.indices) - one.with_vehicles}
    greens = phases.green_phases(logic.cycle, lengths_m)
    stages = [phase.state for phase in logic.cycle if phase.state in greens]
    found = {}
    for place, state in enumerate(stages):
        if logic.timetable or stages.count(state) > 1 or not phases.is_for_walkers(state, lengths_m):
            continue
        after = stages[(place + 1) % len(stages)]
        walks = {index for index in lengths_m if state[index] in OPEN}
        only_here = {index for index in walks if all(other[index] not in OPEN for other in set(stages) - {state})}
        needed_m = max((lengths_m[index] for index in only_here), default=math.inf)
        ending = {index for index in walks if after[index] not in OPEN}
        found[state] = phases.with_red(state, {index for index in ending if lengths_m[index] > needed_m})
    return found
