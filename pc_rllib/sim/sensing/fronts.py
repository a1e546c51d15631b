"""Each movement at close range: the front of its queue, its way through the junction, and the road beyond."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pc_rllib.scenario.network import Approach, Network
from pc_rllib.sim.sensing.approaches import ApproachWatch, Lanes
from pc_rllib.sim.snapshot import Floats, Fronts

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
        keys: Sequence[tuple[int, str]],
        lanes: Lanes,
    ) -> None:
        """`keys` are each movement's leg and next link."""
        self._lane, self._position, self._speed = sumo.lane, sumo.vehicle.getLanePosition, sumo.vehicle.getSpeed
        self._count, self._all_lanes, self._watches, self._keys = len(keys), lanes, watches, keys
        numbers: list[dict[str, int]] = [{} for _ in watches]
        for number, (leg, link) in enumerate(keys):
            numbers[leg][link] = number
        # Only the lanes that reach into the front.
        self._lanes = [
            (watch, place, lane.length_m + lane.to_stop_line_m, own)
            for watch, leg, own in zip(watches, network.legs, numbers, strict=True)
            for place, lane in enumerate(leg.approach.lanes)
            if lane.to_stop_line_m < _FRONT_M
        ]
        self._inside_lanes = lanes.places(lane for movement in network.movements for lane in movement.inside_lanes)
        self._inside_owners = np.repeat(np.arange(self._count), [len(move.inside_lanes) for move in network.movements])
        receivers = list(dict.fromkeys(movement.receiver for movement in network.movements))
        place = {receiver: number for number, receiver in enumerate(receivers)}
        self._receivers = np.array([place[movement.receiver] for movement in network.movements])
        self._ahead_lanes = [lane.id for receiver in receivers for lane in receiver.lanes]
        self._ahead_places = lanes.places(self._ahead_lanes)
        self._ahead_starts = np.cumsum([0] + [len(receiver.lanes) for receiver in receivers[:-1]])
        self._ahead_from_m = [from_m for receiver in receivers for from_m in _lane_starts_m(receiver)]

    def _room_m(self, halted: Floats) -> Floats:
        """How far a vehicle can go on each lane ahead before it meets the tail of a queue."""
        room_m = np.full(len(halted), math.inf)
        for place in np.flatnonzero(halted).tolist():
            last = self._lane.getLastStepVehicleIDs(self._ahead_lanes[place])[0]
            if self._speed(last) < _SLOW_M_S:
                room_m[place] = self._ahead_from_m[place] + self._position(last)
        return room_m

    def read(self, phase_s: Floats, green_s: Floats, red_s: Floats) -> Fronts:
        """Call it after the watches have counted their queues."""
        # One more place, for vehicles that take no movement.
        near, leading, speeds, timed, behind, due_5, due_10 = ([0.0] * (self._count + 1) for _ in range(7))
        first_m, first_place = [math.inf] * (self._count + 1), [math.inf] * (self._count + 1)
        for watch, lane, stop_line_m, numbers in self._lanes:
            if not (queue := watch.lane_queues[lane]):
                continue
            front = watch.within(lane, _FRONT_M)
            moves = [numbers.get(link, -1) for link in watch.next_links(lane, max(min(queue, _LOOK_BACK_VEHICLES), 1))]
            for place, move in enumerate(moves):
                near[move] += place < len(front)
                if moves.index(move) == place:
                    first_place[move] = min(first_place[move], place)
                    behind[move] += queue - place
            leading[moves[0]] += next((place for place, move in enumerate(moves) if move != moves[0]), len(moves))
            for vehicle, move in zip(front[: -_TIMED_VEHICLES - 1 : -1], moves, strict=False):
                speeds[move] += self._speed(vehicle)
                timed[move] += 1
            for move, seconds in zip(moves, watch.seconds_to_line(lane, len(moves)), strict=True):
                due_5[move] += seconds <= 5
                due_10[move] += seconds <= 10
            if front:
                first_m[moves[0]] = min(first_m[moves[0]], stop_line_m - self._position(front[-1]))
        values = np.array([near, leading, speeds, timed, behind, first_m, first_place, due_5, due_10])[:, :-1]
        halted_inside, halted_ahead = (self._all_lanes.halted[own] for own in (self._inside_lanes, self._ahead_places))
        riders = {leg: watch.riders_by_link() for leg, watch in enumerate(self._watches) if watch.riders}
        return Fronts(
            near=values[0],
            leading=values[1],
            speed_m_s=values[2] / np.maximum(values[3], 1),
            behind_first=values[4],
            first_m=values[5],
            first_place=values[6],
            halted_inside=np.bincount(self._inside_owners, halted_inside, self._count).astype(float),
            halted_ahead=np.add.reduceat(halted_ahead, self._ahead_starts)[self._receivers],
            room_ahead_m=np.minimum.reduceat(self._room_m(halted_ahead), self._ahead_starts)[self._receivers],
            green_s=green_s,
            red_s=red_s,
            phase_s=phase_s,
            halted=np.array([self._watches[leg].halted.get(link, 0) for leg, link in self._keys], dtype=float),
            riders=np.array([riders[leg][link] if leg in riders else 0 for leg, link in self._keys], dtype=float),
            due_in_5_s=values[7],
            due_in_10_s=values[8],
        )


def _lane_starts_m(receiver: Approach) -> list[float]:
    length_m = max(lane.length_m + lane.to_stop_line_m for lane in receiver.lanes)
    return [length_m - lane.length_m - lane.to_stop_line_m for lane in receiver.lanes]
