"""Each movement at close range: the front of its queue, its way through the junction, and the road beyond."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pc_rllib.scenario.network import Network
from pc_rllib.sim.sensing.approaches import ApproachWatch
from pc_rllib.sim.sensing.lanes import Lanes, Roads, length_m, receivers_of
from pc_rllib.sim.snapshot import Floats

_FRONT_M = 45
_LOOK_BACK_VEHICLES = 8  # those further back do not reach the line within a decision
_TIMED_VEHICLES = 2  # of each lane
_SLOW_M_S = 3


class FrontWatch:
    def __init__(
        self,
        sumo: Any,
        network: Network,
        watches: Sequence[ApproachWatch],
        turns: Sequence[tuple[int, str]],
        lanes: Lanes,
    ) -> None:
        """`turns` are each movement's leg and next link."""
        self._sumo = sumo
        self._lanes = lanes
        self._count = len(turns)
        movements: list[dict[str, int]] = [{} for _ in watches]  # by leg and next link
        for number, (leg, link) in enumerate(turns):
            movements[leg][link] = number
        self._front_lanes = [
            (watch, place, by_link)
            for watch, leg, by_link in zip(watches, network.legs, movements, strict=True)
            for place, lane in enumerate(leg.approach.lanes)
            if lane.to_stop_line_m < _FRONT_M
        ]
        self._inside_lanes = lanes.places(lane for movement in network.movements for lane in movement.inside_lanes)
        self._inside_owners = np.repeat(np.arange(self._count), [len(move.inside_lanes) for move in network.movements])
        receivers, self._receiver_of = receivers_of(network)
        self._ahead = Roads(receivers, lanes)
        self._ahead_from_m = [
            length_m(road) - lane.length_m - lane.to_stop_line_m for road in receivers for lane in road.lanes
        ]

    def _room_ahead_m(self) -> Floats:
        """How far a vehicle can go on each receiver before it meets the tail of a queue."""
        vehicle, lanes = self._sumo.vehicle, self._ahead.members
        room_m = np.full(len(lanes), math.inf)
        for place in np.flatnonzero(self._lanes.halted[lanes]).tolist():
            last = self._sumo.lane.getLastStepVehicleIDs(self._lanes.ids[lanes[place]])[0]
            if vehicle.getSpeed(last) < _SLOW_M_S:
                room_m[place] = self._ahead_from_m[place] + vehicle.getLanePosition(last)
        return self._ahead.combine(np.minimum, room_m)

    def read(self) -> dict[str, Floats]:
        """Those fields of `Fronts` that need a look at single vehicles. The watches must have counted their queues."""
        places = self._count + 1  # the last is for vehicles that take no movement
        near, leading, speeds, timed, behind, due_in_5_s, due_in_10_s = ([0.0] * places for _ in range(7))
        first_m = [math.inf] * places
        first_place = [math.inf] * places
        for watch, lane, by_link in self._front_lanes:
            queue = watch.lane_queues[lane]
            if not queue:
                continue
            in_front = len(watch.within(lane, _FRONT_M))
            seen = set()
            for place, (link, distance_m, speed_m_s) in enumerate(watch.first(lane, min(queue, _LOOK_BACK_VEHICLES))):
                movement = by_link.get(link, -1)
                if movement not in seen:
                    seen.add(movement)
                    first_place[movement] = min(first_place[movement], place)
                    behind[movement] += queue - place
                leading[movement] += len(seen) == 1
                if place < in_front:
                    near[movement] += 1
                    if place == 0:
                        first_m[movement] = min(first_m[movement], distance_m)
                    if place < _TIMED_VEHICLES:
                        speeds[movement] += speed_m_s
                        timed[movement] += 1
                due_in_s = distance_m / speed_m_s if speed_m_s else math.inf
                due_in_5_s[movement] += due_in_s <= 5
                due_in_10_s[movement] += due_in_s <= 10
        halted = self._lanes.halted
        fields = {
            "near": near,
            "leading": leading,
            "speed_m_s": np.divide(speeds, np.maximum(timed, 1)),
            "behind_first": behind,
            "first_m": first_m,
            "first_place": first_place,
            "due_in_5_s": due_in_5_s,
            "due_in_10_s": due_in_10_s,
            "halted_inside": np.bincount(self._inside_owners, halted[self._inside_lanes], self._count),
            "halted_ahead": self._ahead.total(halted)[self._receiver_of],
            "room_ahead_m": self._room_ahead_m()[self._receiver_of],
        }
        return {name: np.array(values, dtype=float)[: self._count] for name, values in fields.items()}
