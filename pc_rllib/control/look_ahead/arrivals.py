"""Whom a signal plans for, compiled: those in sight, those whom its neighbours will send, and the usual flow."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from pc_rllib.control.look_ahead.playing import HEADWAY_S, QUEUE, VEHICLE
from pc_rllib.sim.snapshot import Flags, Floats, Integers, Records

NOBODY = -1  # in place of a leg
_GROUP_S = 4  # those who are not yet in sight come into it in groups, this far apart
_GROUPS = 13
_EXPECTED_SHARE = 0.8  # of them count, as a green cannot be timed for them
_TRUST = 0.8  # in a neighbour's plan, as against the usual flow
_TOLD_S = 40  # how much of its plan a neighbour tells
_CROSSING_S = 3  # from a stop line to the road beyond
_TIMELINE_S = 256  # after which a timeline starts again from its first column
_DRAIN_S = 5  # for a full road to make room for one more vehicle
_LONGEST_STUCK_S = 30
_ACCELERATION_M_S2 = 1.8
_RECALL_WEIGHT = 0.1  # of the vehicle that a silent leg might have
_BACKLOG_WEIGHT = 0.04  # more for each other vehicle in a queue, as a long one's delays reach beyond the horizon
_USUAL_FOR_S = 20  # of green at the usual headway, which count beside what was measured
_IN_TURN_S = 1e-3  # nobody overtakes in a queue


class Queueing(NamedTuple):
    """By way."""

    queue: Integers
    leg: Integers  # of the signal's, or `NOBODY`
    has_green: Flags  # in any stage


def timeline(legs: int) -> tuple[Floats, Floats]:
    """By leg: the vehicles that are sent onto it in each second, and from and until when that is known."""
    return np.zeros((legs, _TIMELINE_S)), np.zeros((legs, 2))


@njit(cache=True)
def tell(sent: Floats, told_s: Floats, vehicles: Records, next_legs: Integers, planned_at_s: float) -> None:
    """Write one signal's plan into the timeline, over what its earlier plans said of the same seconds."""
    first_s = int(planned_at_s) + _CROSSING_S
    for leg in next_legs:
        if leg != NOBODY:
            if told_s[leg, 1] < first_s:
                told_s[leg, 0] = first_s
            told_s[leg, 1] = first_s + _TOLD_S
            for second in range(first_s, first_s + _TOLD_S):
                sent[leg, second % _TIMELINE_S] = 0
    for vehicle in vehicles:
        if next_legs[vehicle.way] != NOBODY and vehicle.leaves_s < _TOLD_S:
            sent[next_legs[vehicle.way], (first_s + int(vehicle.leaves_s)) % _TIMELINE_S] += vehicle.size


@njit(cache=True)
def expect(sent: Floats, told_s: Floats, ways: Records, legs: Integers, now_s: float) -> Floats:
    """By way, the size of each group that will come into sight. What is sent splits as recent traffic did."""
    leg_rates = np.zeros(len(sent))
    for way, leg in enumerate(legs):
        if leg != NOBODY:
            leg_rates[leg] += ways[way].rate
    sizes = np.zeros((len(ways), _GROUPS))
    for way, leg in enumerate(legs):
        rate = ways[way].rate
        if leg == NOBODY or not rate:
            continue
        for ahead_s in range(_GROUPS * _GROUP_S):
            second = int(now_s + ahead_s - min(ways[way].unseen_s, _TIMELINE_S / 2))  # when they join the leg
            flow = rate
            if told_s[leg, 0] <= second < told_s[leg, 1]:
                flow += _TRUST * (sent[leg, second % _TIMELINE_S] * rate / leg_rates[leg] - rate)
            sizes[way, ahead_s // _GROUP_S] += _EXPECTED_SHARE * flow
    return sizes


@njit(cache=True)
def _due_s(seen: Any) -> float:
    """When it could be at the line, if it sped up from now on."""
    lacking_m_s = seen.free_m_s - seen.speed_m_s
    if lacking_m_s <= 0:
        return float(seen.arrival_s)
    distance_m = seen.arrival_s * seen.free_m_s
    speed_at_line_m_s = math.sqrt(seen.speed_m_s**2 + 2 * _ACCELERATION_M_S2 * distance_m)
    if speed_at_line_m_s < seen.free_m_s:
        return float(speed_at_line_m_s - seen.speed_m_s) / _ACCELERATION_M_S2
    return float(seen.arrival_s + lacking_m_s**2 / (2 * _ACCELERATION_M_S2 * seen.free_m_s))


@njit(cache=True)
def _join(
    vehicles: Records, queues: Records, place: int, way: int, arrival_s: float, size: float, weight: float
) -> None:
    queue = queues[place]
    vehicle = vehicles[queue.end]
    vehicle.way, vehicle.size, vehicle.weight = way, size, weight
    vehicle.arrival_s = arrival_s
    vehicle.limit_s = vehicle.leaves_s = math.inf
    if queue.end > queue.first:
        vehicle.arrival_s = max(arrival_s, vehicles[queue.end - 1].arrival_s + _IN_TURN_S)
    queue.end += 1


@njit(cache=True)
def line_up(
    sighted: Records, ways: Records, queueing: Queueing, expected: Floats, priority: float
) -> tuple[Records, Records]:
    """The vehicles and their queues. Each has those in sight, or else whoever has called, and then those expected."""
    queues = np.zeros(queueing.queue.max() + 1, QUEUE)
    vehicles = np.zeros(len(sighted) + len(queues) * (_GROUPS + 1), VEHICLE)
    sent_on = np.zeros(len(ways))
    places = np.full(len(sighted), NOBODY)  # among the vehicles
    count = 0
    for place, queue in enumerate(queues):
        queue.first = queue.end = count
        its_ways = [way for way in range(len(ways)) if queueing.queue[way] == place and queueing.has_green[way]]
        for number, seen in enumerate(sighted):
            if queueing.queue[seen.way] == place and queueing.has_green[seen.way]:
                places[number] = queue.end
                sent_on[seen.way] += 1
                has_room_s = (sent_on[seen.way] - ways[seen.way].room) * _DRAIN_S
                _join(vehicles, queues, place, seen.way, max(_due_s(seen), has_room_s), 1.0, 1 + priority * seen.riders)

        for way in its_ways:
            if ways[way].is_called and queue.end == queue.first:  # a walker, or a vehicle that is out of sight
                _join(vehicles, queues, place, way, 0.0, 1.0, 1.0)
        usual = NOBODY
        for way in its_ways:
            if ways[way].is_recalled and queue.end == queue.first:
                _join(vehicles, queues, place, way, 0.0, 1.0, _RECALL_WEIGHT)
            if ways[way].stuck_s:  # it is taken to stay stuck for a little longer than it has been
                queue.free_s = min(ways[way].stuck_s + 2, _LONGEST_STUCK_S)
            if usual == NOBODY or ways[way].rate > ways[usual].rate:
                usual = way
        if usual != NOBODY:
            queue.slowness = (ways[usual].busy_s + _USUAL_FOR_S) / (ways[usual].passed * HEADWAY_S + _USUAL_FOR_S)
        if queue.end > queue.first:
            vehicles[queue.first].limit_s = ways[vehicles[queue.first].way].limit_s

        backlog = queue.end - queue.first
        for group in range(_GROUPS):
            size = 0.0
            for way in its_ways:
                size += expected[way, group]
            if size > 0.005:
                _join(vehicles, queues, place, usual, ways[usual].sight_s + (group + 0.5) * _GROUP_S, size, size)
        for vehicle in vehicles[queue.first : queue.end]:
            vehicle.weight += vehicle.size * _BACKLOG_WEIGHT * max(backlog - 1, 0)
        count = queue.end

    for number, seen in enumerate(sighted):
        if seen.waits_for and places[number] != NOBODY:
            vehicle = vehicles[places[number]]
            vehicle.blocking_queue = queueing.queue[sighted[seen.waits_for - 1].way]
            vehicle.blocked_until = places[seen.waits_for - 1] + 1
    return vehicles[:count], queues
