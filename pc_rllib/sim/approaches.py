"""Who is on a set of approaches, and where each vehicle is going."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from pc_rllib.scenario.cordon import Approach, Lane
from pc_rllib.sim.snapshot import Floats

# About what reaches the stop line within a minimum green.
_NEAR_M = 100


class ApproachWatch:
    """One approach. Each vehicle's next link is looked up once, as it joins."""

    def __init__(self, sumo: Any, approach: Approach) -> None:
        self._lane, self._vehicle = sumo.lane, sumo.vehicle
        self._approach = approach
        self._next_link: dict[str, str] = {}
        self._by_lane: list[Sequence[str]] = []
        self.bound_for: Counter[str] = Counter()
        self.passed: Counter[str] = Counter()
        self.arrived = 0

    @property
    def vehicles(self) -> int:
        return len(self._next_link)

    def _look_up(self, vehicle: str) -> str:
        """The link after the approach, or nothing for a vehicle that ends its trip or turns off before."""
        route = self._vehicle.getRoute(vehicle)
        start = self._vehicle.getRouteIndex(vehicle)
        ahead = route[start : start + len(self._approach.links) + 1]
        last = self._approach.links[0]
        return ahead[ahead.index(last) + 1] if last in ahead[:-1] else ""

    def update(self) -> None:
        self._by_lane = [self._lane.getLastStepVehicleIDs(lane.id) for lane in self._approach.lanes]
        present = set().union(*self._by_lane)
        for inner_lane in self._approach.inner_lanes:
            present.update(self._lane.getLastStepVehicleIDs(inner_lane))
        self.passed.clear()
        for vehicle in self._next_link.keys() - present:
            link = self._next_link.pop(vehicle)
            self.passed[link] += 1
            self.bound_for[link] -= 1
        newcomers = present - self._next_link.keys()
        for vehicle in newcomers:
            link = self._next_link[vehicle] = self._look_up(vehicle)
            self.bound_for[link] += 1
        self.arrived = len(newcomers)

    def _near(self, lane: Lane, vehicles: Sequence[str]) -> int:
        # SUMO lists a lane's vehicles from its start to its end.
        start_m = lane.length_m + lane.to_stop_line_m - _NEAR_M
        return len(vehicles) - bisect_left(vehicles, start_m, key=self._vehicle.getLanePosition)

    def queues(self) -> Counter[str]:
        """The queued vehicles by next link."""
        queued: list[str] = []
        for lane, vehicles in zip(self._approach.lanes, self._by_lane, strict=True):
            if vehicles and (count := max(self._near(lane, vehicles), self._lane.getLastStepHaltingNumber(lane.id))):
                queued += vehicles[-count:]
        return Counter(map(self._next_link.__getitem__, queued))


class LaneGroups:
    """Sums of a lane value over each of several approaches."""

    def __init__(self, approaches: Sequence[Approach]) -> None:
        lanes = [lane for approach in approaches for lane in approach.lanes]
        self.lane_ids = [lane.id for lane in lanes]
        self._starts = np.cumsum([0] + [len(approach.lanes) for approach in approaches[:-1]])
        self._length_share = np.array(
            [lane.length_m / approach.lane_m for approach in approaches for lane in approach.lanes]
        )

    def total(self, by_lane: Floats) -> Floats:
        return np.add.reduceat(by_lane, self._starts)

    def occupancy(self, sumo: Any) -> Floats:
        return self.total(read(sumo.lane.getLastStepOccupancy, self.lane_ids) * self._length_share)


def read(getter: Any, names: Sequence[str]) -> Floats:
    return np.fromiter(map(getter, names), dtype=float, count=len(names))
