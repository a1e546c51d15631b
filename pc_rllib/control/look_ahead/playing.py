"""The search for a signal's best plan, compiled. In its model a queue lets a vehicle go at each headway of its green.

A plan's saving is the delay that it spares, against serving nobody until the horizon.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from pc_rllib.sim.snapshot import Flags, Floats, Records

HORIZON_S = 80
_START_S = 1  # from the start of a green until the first vehicle leaves
_YELLOW_S = 1  # of the yellow, which vehicles still use
_STOP_S = 4  # a wait counts double for so long, as the price of a stop
_OVERDUE = 2  # the further weight of each second beyond the limit on red
_HALTING_S = 2  # after it is due at the line, a vehicle has halted, and so calls
_LEFT_WAITING_S = 30  # how much longer those whom an unfinished plan has not served are taken to wait
_BEAM = 3  # the plans that are carried on from each step
_FINE_S = 12  # after this, greens grow by two steps at a time

VEHICLE = np.dtype(
    [
        ("arrival_s", float),  # at the line, if nothing held it up
        ("way", int),
        ("size", float),  # 1, or a fraction for those that are only expected
        ("weight", float),  # of each second of its delay
        ("limit_s", float),  # when the limit on red runs out
        ("leaves_s", float),  # in the plan that was played last
    ]
)
QUEUE = np.dtype([("first", int), ("end", int), ("free_s", float)])  # places among the vehicles, and when one can go
_PLAN = np.dtype(
    [
        ("saving", float),
        ("served", float),
        ("began_s", float),  # its last stage
        ("from_step", int),  # the plan that it goes on from
        ("from_stage", int),
        ("start_s", float),  # of the green that it adds to that
        ("end_s", float),
    ]
)


class Stages(NamedTuple):
    """Those with their gates closed count too. Pairs are from one (rows) to another (columns)."""

    headways_s: Floats  # by stage and way, or 0 at red
    intergreens_s: Floats
    turns_s: Floats  # from one choice to the next
    maximums_s: Floats
    may_follow: Flags
    skips: Flags  # by pair and queue: whether a call there forbids the change


@njit(cache=True, inline="always")
def _serve(vehicles: Records, queues: Records, old: Floats, new: Floats, start_s: float, end_s: float) -> Any:
    """Move the queues on through a green, given the old and new headways. Returns the saving, and the weight served."""
    saving = served = 0.0
    for queue in queues:
        if queue.first < queue.end and 0 < new[vehicles[queue.first].way] < old[vehicles[queue.first].way]:
            queue.free_s = min(queue.free_s, start_s + _START_S)  # a turn that was stuck now has the right of way
        while queue.first < queue.end and new[vehicles[queue.first].way]:
            vehicle = vehicles[queue.first]
            if not old[vehicle.way]:
                queue.free_s = max(queue.free_s, start_s + _START_S)
            leaves_s = max(vehicle.arrival_s, queue.free_s)
            if leaves_s > min(end_s + _YELLOW_S, HORIZON_S):
                break
            saving += vehicle.weight * (HORIZON_S - leaves_s + max(_STOP_S - (leaves_s - vehicle.arrival_s), 0))
            saving += _OVERDUE * max(HORIZON_S - max(leaves_s, vehicle.limit_s), 0)
            served += vehicle.weight
            vehicle.leaves_s = leaves_s
            queue.free_s = leaves_s + new[vehicle.way] * vehicle.size
            queue.first += 1
    return saving, served


@njit(cache=True, inline="always")
def _copy(queues: Records, into: Records) -> None:
    """A loop compiles far sooner than a slice."""
    for place in range(len(queues)):
        into[place] = queues[place]


@njit(cache=True, inline="always")
def _next_stages(vehicles: Records, queues: Records, stages: Stages, old: int, now_s: float, began_s: float) -> Flags:
    """Those that the order and the maximum allow."""
    allowed = stages.may_follow[old].copy()
    allowed[old] = True
    for place, queue in enumerate(queues):
        if queue.first < queue.end:
            vehicle = vehicles[queue.first]
            if vehicle.arrival_s + _HALTING_S <= now_s and vehicle.size >= 0.5:
                for new in range(len(allowed)):
                    allowed[new] &= new == old or not stages.skips[old, new, place]
                if not stages.headways_s[old, vehicle.way]:
                    allowed[old] = now_s + stages.turns_s[old, old] - began_s <= stages.maximums_s[old]
    return allowed


@njit(cache=True)
def _play_again(vehicles: Records, plans: Records, queues: Records, stages: Stages, last: int) -> None:
    """The plan that ends in this stage, green by green from its end, so that `leaves_s` is its own."""
    for vehicle in vehicles:
        vehicle.leaves_s = math.inf
    step, new = len(plans) - 1, last
    while step:
        plan = plans[step, new]
        step, old = plan.from_step, plan.from_stage
        _serve(vehicles, queues[step, old], stages.headways_s[old], stages.headways_s[new], plan.start_s, plan.end_s)
        new = old


@njit(cache=True)
def best_saving(
    vehicles: Records, start: Records, stages: Stages, shown: int, shown_s: float, allowed: Flags, first: int
) -> float:
    """Of the plans that go to `first` now. For each step and stage, only the best plan that ends there is kept."""
    step_s = stages.turns_s[0, 0]
    steps = math.ceil(HORIZON_S / step_s)
    ranks = np.full((steps + 1, len(allowed)), -math.inf)
    plans = np.zeros(ranks.shape, _PLAN)
    queues = np.empty((*ranks.shape, len(start)), QUEUE)
    trial = np.empty(len(start), QUEUE)
    ranks[0, shown] = 0
    plans[0, shown].began_s = -shown_s
    _copy(start, queues[0, shown])
    best = 0.0
    for step in range(steps):
        now_s = step * step_s
        for _ in range(_BEAM):
            old = ranks[step].argmax()
            if ranks[step, old] == -math.inf:
                break
            ranks[step, old] = -math.inf
            plan = plans[step, old]
            is_next = _next_stages(vehicles, queues[step, old], stages, old, now_s, plan.began_s)
            for new in range(len(allowed)):
                # Older calls bind more than the model's do, and holding on will not lift them.
                is_barred = old == shown and plan.began_s <= 0 and not allowed[new]
                if new != first if step == 0 else is_barred or not is_next[new]:
                    continue
                start_s = now_s + stages.intergreens_s[old, new]
                end_s = now_s + stages.turns_s[old, new] + (step_s if new == old and now_s >= _FINE_S else 0)
                _copy(queues[step, old], trial)
                saving, served = _serve(vehicles, trial, stages.headways_s[old], stages.headways_s[new], start_s, end_s)
                saving += plan.saving
                served += plan.served
                best = max(best, saving)
                rank = saving - served * max(HORIZON_S - end_s - _LEFT_WAITING_S, 0)
                later = min(round(end_s / step_s), steps)
                if rank > ranks[later, new]:
                    ranks[later, new] = rank
                    longer = plans[later, new]
                    longer.saving, longer.served = saving, served
                    longer.began_s = plan.began_s if new == old else start_s
                    longer.from_step, longer.from_stage = step, old
                    longer.start_s, longer.end_s = start_s, end_s
                    _copy(trial, queues[later, new])
    if ranks[steps].max() > -math.inf:
        _play_again(vehicles, plans, queues, stages, ranks[steps].argmax())
    return best
