"""Who is on a set of approaches, and where each vehicle is going."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Sequence
from typing import Any

import numpy as np

from pc_rllib.scenario.network import Approach
from pc_rllib.sim.snapshot import Floats

# About what reaches the stop line within a minimum green.
_NEAR_M = 100
_FASTEST_OVER_LIMIT = 1.3


def quickest_crossing_s(approach: Approach, limit_m_s: float) -> float:
    """From one end to the other. A vehicle that needs less than a step could pass unseen."""
    length_m = max(lane.length_m + lane.to_stop_line_m for lane in approach.lanes)
    return length_m / max(_FASTEST_OVER_LIMIT * limit_m_s, 0.1)


class ApproachWatch:
    """One approach. Each vehicle's next link is looked up once, as it joins."""

    def __init__(self, sumo: Any, approach: Approach, teleported: Container[str]) -> None:
        self._teleported = teleported
        self._gone: set[str] = set()  # those that have been counted, and may still be in the junction
        self._vehicles_on, self._halted_on = sumo.lane.getLastStepVehicleIDs, sumo.lane.getLastStepHaltingNumber
        self._vehicle = sumo.vehicle
        self._approach = approach
        self._lane_ids = [lane.id for lane in approach.lanes] + list(approach.inner_lanes)
        self._stop_line_m = [lane.length_m + lane.to_stop_line_m for lane in approach.lanes]
        self._next_link: dict[str, str] = {}
        self._by_lane: list[Sequence[str]] = []  # each from the lane's start to its end, as SUMO lists them
        self.bound_for: defaultdict[str, int] = defaultdict(int)
        self.passed: defaultdict[str, int] = defaultdict(int)
        self.arrived = 0
        self.lane_queues: list[int] = []

    @property
    def vehicles(self) -> int:
        return len(self._next_link)

    def _look_up(self, vehicle: str) -> str:
        """The link after the approach and its signal, or nothing for a vehicle that ends or turns off before."""
        route, approach = self._vehicle.getRoute(vehicle), self._approach
        start = self._vehicle.getRouteIndex(vehicle)
        ahead = route[start : start + len(approach.links) + 1]
        if approach.links[0] not in ahead[:-1]:
            return ""
        place = start + ahead.index(approach.links[0]) + 1
        while route[place] in approach.through and place + 1 < len(route):
            place += 1
        return str(route[place])

    def start_step(self) -> None:
        self.passed.clear()
        self.arrived = 0

    def update(self, beyond: Sequence[str] = ()) -> None:
        """`beyond` are the lanes past the stop line, for a leg that can be crossed between two looks."""
        before, self._by_lane = self._by_lane, list(map(self._vehicles_on, self._lane_ids))
        if beyond:
            crossing = set().union(*map(self._vehicles_on, beyond))
            for vehicle in crossing.difference(self._gone, self._next_link):
                self.passed[link := self._look_up(vehicle)] += 1
                self.arrived += bool(link)
            self._gone = crossing
        if self._by_lane == before:
            return
        for vehicle in set().union(*self._by_lane).symmetric_difference(self._next_link):
            if vehicle in self._next_link:
                link = self._next_link.pop(vehicle)
                self.passed[link] += vehicle not in self._teleported
                self.bound_for[link] -= 1
            else:
                link = self._next_link[vehicle] = self._look_up(vehicle)
                self.bound_for[link] += 1
                self.arrived += 1

    def within(self, lane: int, distance_m: float) -> Sequence[str]:
        """The vehicles of the approach's lane with this number that are so close to the stop line."""
        vehicles, start_m = self._by_lane[lane], self._stop_line_m[lane] - distance_m
        return vehicles[bisect_left(vehicles, start_m, key=self._vehicle.getLanePosition) :]

    def next_links(self, lane: int, most: int) -> Iterator[str]:
        """Of a lane's first vehicles, from the stop line back."""
        return map(self._next_link.__getitem__, self._by_lane[lane][: -most - 1 : -1])

    def count_near(self, distance_m: float) -> Counter[str]:
        """By next link."""
        lanes = (lane for lane in range(len(self._stop_line_m)) if self._by_lane[lane])
        return Counter(self._next_link[vehicle] for lane in lanes for vehicle in self.within(lane, distance_m))

    def count_queues(self) -> dict[str, int]:
        """The queued vehicles by next link. It also sets `lane_queues`."""
        queued: defaultdict[str, int] = defaultdict(int)
        self.lane_queues = [0] * len(self._stop_line_m)
        for lane in range(len(self._stop_line_m)):
            if self._by_lane[lane]:
                count = max(len(self.within(lane, _NEAR_M)), self._halted_on(self._lane_ids[lane]))
                self.lane_queues[lane] = count
                for link in self.next_links(lane, count):
                    queued[link] += 1
        return queued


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

    def losing(self, sumo: Any) -> Floats:
        """The vehicles, each counted by how far it is below the speed limit."""
        lane = sumo.lane
        counts, speeds, limits = (
            read(getter, self.lane_ids)
            for getter in (lane.getLastStepVehicleNumber, lane.getLastStepMeanSpeed, lane.getMaxSpeed)
        )
        return self.total(counts * np.maximum(1 - speeds / np.maximum(limits, 0.1), 0))

    def occupancy(self, sumo: Any) -> Floats:
        return self.total(read(sumo.lane.getLastStepOccupancy, self.lane_ids) * self._length_share)


def read(getter: Any, names: Sequence[str]) -> Floats:
    return np.fromiter(map(getter, names), dtype=float, count=len(names))
