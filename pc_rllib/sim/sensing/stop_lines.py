"""The front of each leg's queue, where one waiting left turn can stop a whole lane."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pc_rllib.scenario.network import Network
from pc_rllib.sim.sensing.approaches import ApproachWatch
from pc_rllib.sim.snapshot import Floats, StopLines

_FRONT_M = 40
_LOOK_BACK_VEHICLES = 12  # a left turn further back does not reach the line within a decision


class StopLineWatch:
    def __init__(self, sumo: Any, network: Network, watches: Sequence[ApproachWatch]) -> None:
        self._count = sumo.lane.getLastStepVehicleNumber
        self._speed = sumo.vehicle.getSpeed
        self._watches = watches
        self._left_lanes = [leg.approach.width - 1 for leg in network.legs]
        self._left_links: list[set[str]] = [set() for _ in network.legs]
        self._waiting_lanes: list[list[str]] = [[] for _ in network.legs]
        for leg, movement in zip(network.movement_legs, network.movements, strict=True):
            if movement.turn in "lLt":
                self._left_links[leg].add(movement.to_link)
                self._waiting_lanes[leg] += [
                    inner_lane
                    for lane in dict(movement.connections)
                    for target, _, _, _, inner_lane, *_ in sumo.lane.getLinks(lane)
                    if inner_lane and sumo.lane.getEdgeID(target) == movement.to_link
                ]

    def _front(self, watch: ApproachWatch, lane: int) -> tuple[float, float, float]:
        vehicles = watch.within(lane, _FRONT_M) if watch.lane_queues[lane] else ()
        speed_m_s = sum(map(self._speed, vehicles)) / len(vehicles) if vehicles else 0
        return len(vehicles), speed_m_s, watch.lane_queues[lane]

    def _ahead_of_left_turn(self, watch: ApproachWatch, lane: int, links: set[str]) -> float:
        for place, link in enumerate(watch.next_links(lane, _LOOK_BACK_VEHICLES)):
            if link in links:
                return place
        return math.inf

    def read(self, phase_s: Floats) -> StopLines:
        """Call it after the watches have counted their queues."""
        legs = list(zip(self._watches, self._left_lanes, self._left_links, strict=True))
        fronts = np.array([(self._front(watch, 0), self._front(watch, left)) for watch, left, _ in legs], dtype=float)
        vehicles, speed_m_s, queue = fronts.T
        return StopLines(
            vehicles,
            speed_m_s,
            queue,
            ahead_of_left_turn=np.array([self._ahead_of_left_turn(*leg) for leg in legs], dtype=float),
            turning_left=np.array([sum(map(self._count, lanes)) for lanes in self._waiting_lanes], dtype=float),
            phase_s=phase_s,
        )
