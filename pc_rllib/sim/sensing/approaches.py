"""Who is on a set of approaches, and where each vehicle is going."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pc_rllib.scenario.network import JAM_SPACING_M, Approach
from pc_rllib.sim.measures.trips import Trips
from pc_rllib.sim.snapshot import Floats, Integers

# About what reaches the stop line within a minimum green.
_NEAR_M = 100
_FASTEST_OVER_LIMIT = 1.3


def quickest_crossing_s(approach: Approach, limit_m_s: float) -> float:
    """From one end to the other. A vehicle that needs less than a step could pass unseen."""
    length_m = max(lane.length_m + lane.to_stop_line_m for lane in approach.lanes)
    return length_m / max(_FASTEST_OVER_LIMIT * limit_m_s, 0.1)


class ApproachWatch:
    """One approach. Each vehicle's next link is looked up once, as it joins."""

    def __init__(self, sumo: Any, approach: Approach, trips: Trips, lanes: "Lanes") -> None:
        self._trips, self._lanes, self._places = trips, lanes, lanes.places(lane.id for lane in approach.lanes).tolist()
        self.riders: dict[str, float] = {}  # by vehicle, of those that have any
        self._gone: set[str] = set()  # those that have been counted, and may still be in the junction
        self._vehicles_on = sumo.lane.getLastStepVehicleIDs
        self._vehicle = sumo.vehicle
        self._approach = approach
        self._lane_ids = [lane.id for lane in approach.lanes] + list(approach.inner_lanes)
        self._stop_line_m = [lane.length_m + lane.to_stop_line_m for lane in approach.lanes]
        self._next_link: dict[str, str] = {}
        self._by_lane: list[Sequence[str]] = []  # each from the lane's start to its end, as SUMO lists them
        self.bound_for: defaultdict[str, int] = defaultdict(int)
        self.passed: defaultdict[str, int] = defaultdict(int)
        self.halted: defaultdict[str, int] = defaultdict(int)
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
                self.passed[link] += vehicle not in self._trips.teleported
                self.riders.pop(vehicle, None)
                self.bound_for[link] -= 1
            else:
                link = self._next_link[vehicle] = self._look_up(vehicle)
                self.bound_for[link] += 1
                self.arrived += 1
                if riders := self._trips.riders(vehicle):
                    self.riders[vehicle] = riders

    def within(self, lane: int, distance_m: float) -> Sequence[str]:
        """The vehicles of the approach's lane with this number that are so close to the stop line."""
        vehicles, start_m = self._by_lane[lane], self._stop_line_m[lane] - distance_m
        if start_m <= 0 or self._approach.lanes[lane].to_stop_line_m > distance_m:
            return vehicles if start_m <= 0 else ()
        return vehicles[bisect_left(vehicles, start_m, key=self._vehicle.getLanePosition) :]

    def next_links(self, lane: int, most: int) -> Iterator[str]:
        """Of a lane's first vehicles, from the stop line back."""
        return map(self._next_link.__getitem__, self._by_lane[lane][: -most - 1 : -1])

    def seconds_to_line(self, lane: int, most: int) -> Iterator[float]:
        """Of a lane's first vehicles, at their present speed."""
        for vehicle in self._by_lane[lane][: -most - 1 : -1]:
            speed = self._vehicle.getSpeed(vehicle)
            yield (self._stop_line_m[lane] - self._vehicle.getLanePosition(vehicle)) / speed if speed else math.inf

    def count_near(self, distance_m: float) -> Counter[str]:
        """By next link."""
        lanes = (lane for lane in range(len(self._stop_line_m)) if self._by_lane[lane])
        return Counter(self._next_link[vehicle] for lane in lanes for vehicle in self.within(lane, distance_m))

    def count_queues(self) -> dict[str, int]:
        """The queued vehicles by next link. It also sets `lane_queues` and `halted`, which is by next link too."""
        queued: defaultdict[str, int] = defaultdict(int)
        self.lane_queues = [0] * len(self._stop_line_m)
        self.halted.clear()
        for lane, place in enumerate(self._places if self._next_link else ()):
            if self._by_lane[lane]:
                halted = self._lanes.halted_counts[place]
                count = self.lane_queues[lane] = max(len(self.within(lane, _NEAR_M)), halted)
                for number, link in enumerate(self.next_links(lane, count)):
                    queued[link] += 1
                    self.halted[link] += number < halted
        return queued

    def riders_by_link(self) -> Counter[str]:
        found = Counter[str]()
        for vehicle, riders in self.riders.items():
            found[self._next_link[vehicle]] += riders  # type: ignore[assignment]
        return found

    def riders_losing(self) -> float:
        """Time at a stop is not lost."""
        speed, limit = self._vehicle.getSpeed, self._vehicle.getAllowedSpeed
        moving = (name for name in self.riders if not self._vehicle.isStopped(name))
        return sum(self.riders[name] * max(1 - speed(name) / max(limit(name), 0.1), 0) for name in moving)


class Lanes:
    """Every lane that is sensed. Each is read once, however many approaches it is part of."""

    def __init__(self, sumo: Any) -> None:
        self._lane = sumo.lane
        self._places: dict[str, int] = {}
        self.ids: list[str] = []
        self.halted, self.occupancy, self.halted_counts = np.zeros(0), np.zeros(0), list[int]()
        self._measured = 0

    def places(self, ids: Iterable[str]) -> Integers:
        places = [self._places.setdefault(lane, len(self._places)) for lane in ids]
        self.ids += list(self._places)[len(self.ids) :] if len(self._places) > len(self.ids) else ()
        return np.array(places, dtype=np.int64)

    def end_of_roads(self) -> None:
        """The lanes that come later are inside junctions, where only halted vehicles count."""
        self._measured = len(self.ids)

    def refresh(self) -> None:
        self.occupancy = read(self._lane.getLastStepOccupancy, self.ids[: self._measured])
        self.halted = np.zeros(len(self.ids))
        used = np.concatenate([np.flatnonzero(self.occupancy), np.arange(self._measured, len(self.ids))])
        self.halted[used] = self.read(self._lane.getLastStepHaltingNumber, used)
        self.halted_counts = self.halted.astype(int).tolist()

    def read(self, getter: Any, places: Integers) -> Floats:
        return read(getter, list(map(self.ids.__getitem__, places.tolist())))

    def losing(self) -> Floats:
        """Each lane's vehicles, each counted by how far it is below the speed limit."""
        lane, used, losing = self._lane, np.flatnonzero(self.occupancy), np.zeros(len(self.ids))
        getters = lane.getLastStepVehicleNumber, lane.getLastStepMeanSpeed, lane.getMaxSpeed
        counts, speeds, limits = (self.read(getter, used) for getter in getters)
        losing[used] = counts * np.maximum(1 - speeds / np.maximum(limits, 0.1), 0)
        return losing


class LaneGroups:
    """From a value for each of all the lanes to one for each of several approaches."""

    def __init__(self, approaches: Sequence[Approach], lanes: Lanes) -> None:
        own = [lane for approach in approaches for lane in approach.lanes]
        self.places = lanes.places(lane.id for lane in own)
        self._starts = np.cumsum([0, *(len(approach.lanes) for approach in approaches)])[:-1]
        self._length_share = np.array([lane.length_m / one.lane_m for one in approaches for lane in one.lanes])
        self._room = np.array([lane.length_m / JAM_SPACING_M + 1 for lane in own])

    def total(self, by_lane: Floats) -> Floats:
        return np.add.reduceat(by_lane[self.places], self._starts)

    def mean(self, by_lane: Floats) -> Floats:
        return np.add.reduceat(by_lane[self.places] * self._length_share, self._starts)

    def spill(self, losing: Floats) -> Floats:
        """Squared, as a queue does no more than its own harm until it nears the junction behind it."""
        shares = np.minimum(losing[self.places] / self._room, 1)
        return np.add.reduceat(shares**2 * self._length_share, self._starts)


def read(getter: Any, names: Sequence[str]) -> Floats:
    return np.fromiter(map(getter, names), dtype=float, count=len(names))
