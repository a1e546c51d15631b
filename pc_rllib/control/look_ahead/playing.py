"""The search for a signal's best plan, compiled. In its model a queue lets a vehicle go at each headway of its green.

A plan's saving is the delay that it spares, against serving nobody until the horizon.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from pc_rllib.sim.snapshot import Flags, Floats, Records

HORIZON_S = 80
HEADWAY_S = 2.2  # at a protected green, as SUMO's mixed traffic keeps it
_START_S = 1  # from the start of a green until the first vehicle leaves
_YELLOW_S = 1  # of the yellow, which vehicles still use
_GAP_S = 4.5  # of a turn's green, that each vehicle with the right of way takes
_GAP_CARRIED_S = 2.5  # how much of that outlasts the step
_ROOM_INSIDE = 1.5  # vehicles
FOE_BITS = 64  # at a signal with more queues, some share a bit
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
        ("blocking_queue", int),  # which may stand in its lane
        ("blocked_until", int),  # that queue's `first` has come so far
        ("leaves_s", float),  # in the plan that was played last
    ]
)
QUEUE = np.dtype(
    [
        ("first", int),  # a place among the vehicles
        ("end", int),
        ("free_s", float),  # when its first can go
        ("slowness", float),  # a factor on its headways
        ("room_inside", float),  # for so many to wait for a gap in the junction, which they leave as the green ends
        ("passed", float),  # with the right of way, in the green that was played last
    ]
)
_PLAN = np.dtype(
    [
        ("saving", float),
        ("served", float),
        ("began_s", float),  # its last stage
        ("from_step", int),  # the plan that it goes on from
        ("from_stage", int),
        ("end_s", float),  # of the green that it adds to that
    ]
)


WAY_GREEN = np.dtype(  # what one way gets, in a change of stage and the green after it
    [
        ("headway_s", float),  # or 0 if it is red throughout
        ("starts_s", float),  # into the change, or -infinity if it has this green already
        ("ends_s", float),  # likewise, or infinity if it keeps it
        ("foes", np.uint64),  # a bit for each queue that it gives way to
        ("is_freed", bool),  # it had to give way, and now need not
    ]
)


class Stages(NamedTuple):
    """Those with their gates closed count too. Pairs are from one (rows) to another (columns)."""

    greens: Records  # by pair and way
    intergreens_s: Floats
    turns_s: Floats  # from one choice to the next
    maximums_s: Floats
    soonest_s: Floats  # by stage and way: from a choice until its green, by the order and at the minimums
    may_follow: Flags
    skips: Flags  # by pair and queue: whether a call there forbids the change


@njit(cache=True, inline="always")
def _wait_for_gaps(queues: Records, place: int, foes: np.uint64, now_s: float, until_s: float) -> None:
    """Each vehicle that has passed with the right of way takes some of the queue's green."""
    blocked_s = 0.0
    for other in range(len(queues)):
        if foes >> np.uint64(other % FOE_BITS) & np.uint64(1):
            blocked_s += _GAP_S * queues[other].passed
    if blocked_s:
        queue = queues[place]
        gap_s = min(max(queue.free_s, now_s + _YELLOW_S) + blocked_s, until_s + _GAP_CARRIED_S)
        queue.free_s = max(queue.free_s, gap_s)


@njit(cache=True, inline="always")
def _saving(vehicle: Any) -> float:
    no_stop_s = max(_STOP_S - (vehicle.leaves_s - vehicle.arrival_s), 0)
    not_overdue_s = max(HORIZON_S - max(vehicle.leaves_s, vehicle.limit_s), 0)
    return float(vehicle.weight * (HORIZON_S - vehicle.leaves_s + no_stop_s) + _OVERDUE * not_overdue_s)


@njit(cache=True)
def _serve(vehicles: Records, queues: Records, greens: Records, now_s: float, end_s: float) -> tuple[float, float]:
    """Move the queues on through a change and a green. Returns the saving, and the weight served."""
    for queue in queues:
        queue.passed = 0
        if queue.first < queue.end and greens[vehicles[queue.first].way].is_freed:
            queue.free_s = -math.inf
    saving = served = 0.0
    some_give_way = False
    for gaps_are_known in (False, True):  # those with the right of way go first
        for place in range(len(queues)):
            queue = queues[place]
            has_waited = False
            while queue.first < queue.end:
                vehicle = vehicles[queue.first]
                green = greens[vehicle.way]
                until_s = min(end_s, now_s + green.ends_s, HORIZON_S) + _YELLOW_S
                if not green.headway_s or vehicle.arrival_s > until_s:
                    break
                if queues[vehicle.blocking_queue].first < vehicle.blocked_until:
                    queue.free_s = max(queue.free_s, until_s + _START_S)
                    break
                if queue.free_s < now_s + green.starts_s + _START_S:
                    queue.free_s = now_s + green.starts_s + _START_S
                    queue.room_inside = _ROOM_INSIDE
                if green.foes and not gaps_are_known:
                    some_give_way = True
                    break
                if green.foes and vehicle.size > queue.room_inside and not has_waited:
                    has_waited = True
                    _wait_for_gaps(queues, place, green.foes, now_s, until_s)
                if max(vehicle.arrival_s, queue.free_s) > until_s:
                    break

                vehicle.leaves_s = max(vehicle.arrival_s, queue.free_s)
                saving += _saving(vehicle)
                served += vehicle.weight
                if green.foes:
                    queue.room_inside = max(queue.room_inside - vehicle.size, 0)
                else:
                    queue.passed += vehicle.size
                queue.free_s = vehicle.leaves_s + green.headway_s * queue.slowness * vehicle.size
                queue.first += 1
        if not some_give_way:
            break
    return saving, served


@njit(cache=True, inline="always")
def _copy(records: Records, into: Records) -> None:
    """A loop compiles far sooner than a slice."""
    for place in range(len(records)):
        into[place] = records[place]


@njit(cache=True, inline="always")
def _next_stages(
    vehicles: Records, queues: Records, stages: Stages, old: int, now_s: float, began_s: float, allowed: Flags
) -> None:
    """Fill in those that the order, the maximum and the limits on red allow."""
    for new in range(len(allowed)):
        allowed[new] = new == old or stages.may_follow[old, new]
    next_choice_s = now_s + stages.turns_s[old, old]
    for place, queue in enumerate(queues):
        if queue.first == queue.end:
            continue
        vehicle = vehicles[queue.first]
        if vehicle.arrival_s + _HALTING_S > now_s or vehicle.size < 0.5:
            continue
        for new in range(len(allowed)):
            allowed[new] &= new == old or not stages.skips[old, new, place]
        if not stages.greens[old, old, vehicle.way].headway_s:
            allowed[old] &= next_choice_s - began_s <= stages.maximums_s[old]
            allowed[old] &= next_choice_s + stages.soonest_s[old, vehicle.way] <= vehicle.limit_s


@njit(cache=True)
def _play_again(vehicles: Records, plans: Records, queues: Records, stages: Stages, last: int) -> None:
    """The plan that ends in this stage, green by green from its end, so that `leaves_s` is its own."""
    for vehicle in vehicles:
        vehicle.leaves_s = math.inf
    step, new = len(plans) - 1, last
    while step:
        plan = plans[step, new]
        step, old = plan.from_step, plan.from_stage
        _serve(vehicles, queues[step, old], stages.greens[old, new], step * stages.turns_s[0, 0], plan.end_s)
        new = old


@njit(cache=True)
def _best_saving(
    vehicles: Records, start: Records, stages: Stages, shown: int, shown_s: float, allowed: Flags, first: int
) -> float:
    """Of the plans that go to `first` now. For each step and stage, only the best plan that ends there is kept."""
    step_s = stages.turns_s[0, 0]
    steps = math.ceil(HORIZON_S / step_s)
    ranks = np.full((steps + 1, len(allowed)), -math.inf)
    plans = np.zeros(ranks.shape, _PLAN)
    queues = np.empty((*ranks.shape, len(start)), QUEUE)
    trial = np.empty(len(start), QUEUE)
    is_next = np.empty_like(allowed)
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
            _next_stages(vehicles, queues[step, old], stages, old, now_s, plan.began_s, is_next)
            for new in range(len(allowed)):
                # Older calls bind more than the model's do, and holding on will not lift them.
                is_barred = old == shown and plan.began_s <= 0 and not allowed[new]
                if new != first if step == 0 else is_barred or not is_next[new]:
                    continue
                end_s = now_s + stages.turns_s[old, new] + (step_s if new == old and now_s >= _FINE_S else 0)
                _copy(queues[step, old], trial)
                saving, served = _serve(vehicles, trial, stages.greens[old, new], now_s, end_s)
                saving += plan.saving
                served += plan.served
                best = max(best, saving)
                rank = saving - served * max(HORIZON_S - end_s - _LEFT_WAITING_S, 0)
                later = min(round(end_s / step_s), steps)
                if rank > ranks[later, new]:
                    ranks[later, new] = rank
                    longer = plans[later, new]
                    longer.saving, longer.served = saving, served
                    longer.began_s = plan.began_s if new == old else now_s + stages.intergreens_s[old, new]
                    longer.from_step, longer.from_stage = step, old
                    longer.end_s = end_s
                    _copy(trial, queues[later, new])
    if ranks[steps].max() > -math.inf:
        _play_again(vehicles, plans, queues, stages, ranks[steps].argmax())
    return best


@njit(cache=True)
def best_plans(
    vehicles: Records, start: Records, stages: Stages, shown: int, shown_s: float, allowed: Flags
) -> tuple[Floats, Records]:
    """By the stage that it goes to now: the best plan's saving, and the vehicles with when they leave in it."""
    savings = np.full(len(allowed), -math.inf)
    planned = np.empty((len(allowed), len(vehicles)), VEHICLE)
    for first in range(len(allowed)):
        if allowed[first]:
            savings[first] = _best_saving(vehicles, start, stages, shown, shown_s, allowed, first)
            _copy(vehicles, planned[first])
    return savings, planned
