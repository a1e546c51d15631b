"""Who is on a set of approaches, and where each vehicle is going."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pc_rllib.scenario.network import Approach
from pc_rllib.sim.measures.trips import Trips
from pc_rllib.sim.sensing.lanes import Lanes
from pc_rllib.sim.snapshot import SensedLane, SensedVehicle

# About what reaches the stop line within a minimum green.
_NEAR_M = 100


class ApproachWatch:
    """One approach. Each vehicle's next link is looked up once, as it joins."""

    def __init__(self, sumo: Any, approach: Approach, trips: Trips, lanes: Lanes) -> None:
        self._trips = trips
        self._lanes = lanes
        self._places = lanes.places(lane.id for lane in approach.lanes)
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
        approach = self._approach
        route = self._vehicle.getRoute(vehicle)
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
        before = self._by_lane
        self._by_lane = list(map(self._vehicles_on, self._lane_ids))
        if beyond:
            crossing = set().union(*map(self._vehicles_on, beyond))
            for vehicle in crossing.difference(self._gone, self._next_link):
                link = self._look_up(vehicle)
                self.passed[link] += 1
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
        vehicles = self._by_lane[lane]
        start_m = self._stop_line_m[lane] - distance_m
        if start_m <= 0:
            return vehicles
        if self._approach.lanes[lane].to_stop_line_m > distance_m:
            return ()
        return vehicles[bisect_left(vehicles, start_m, key=self._vehicle.getLanePosition) :]

    def next_links(self, lane: int, most: int) -> Iterator[str]:
        """Of a lane's first vehicles, from the stop line back."""
        return map(self._next_link.__getitem__, self._by_lane[lane][: -most - 1 : -1])

    def first(self, lane: int, most: int) -> Iterator[tuple[str, float, float]]:
        """For the same vehicles: the next link, the distance to the stop line, and the speed."""
        for vehicle in self._by_lane[lane][: -most - 1 : -1]:
            distance_m = self._stop_line_m[lane] - self._vehicle.getLanePosition(vehicle)
            yield self._next_link[vehicle], distance_m, self._vehicle.getSpeed(vehicle)

    def sensed_lanes(self, movements: Mapping[str, int]) -> tuple[SensedLane, ...]:
        """`movements` are the leg's, by their next link."""
        lanes = []
        for lane, names, stop_line_m in zip(self._approach.lanes, self._by_lane, self._stop_line_m, strict=False):
            vehicles = (
                SensedVehicle(
                    distance_m=stop_line_m - self._vehicle.getLanePosition(name),
                    speed_m_s=self._vehicle.getSpeed(name),
                    movement=movements.get(self._next_link[name]),
                    waited_s=self._vehicle.getWaitingTime(name),
                )
                for name in reversed(names)
            )
            lanes.append(SensedLane(lane.id, tuple(vehicles)))
        return tuple(lanes)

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
                halted = int(self._lanes.halted[place])
                count = self.lane_queues[lane] = max(len(self.within(lane, _NEAR_M)), halted)
                for number, link in enumerate(self.next_links(lane, count)):
                    queued[link] += 1
                    self.halted[link] += number < halted
        return queued

    def riders_by_link(self) -> dict[str, float]:
        found: dict[str, float] = defaultdict(float)
        for vehicle, riders in self.riders.items():
            found[self._next_link[vehicle]] += riders
        return found

    def riders_losing(self) -> float:
        """Time at a stop is not lost."""
        speed = self._vehicle.getSpeed
        limit = self._vehicle.getAllowedSpeed
        moving = (name for name in self.riders if not self._vehicle.isStopped(name))
        return sum(self.riders[name] * max(1 - speed(name) / max(limit(name), 0.1), 0) for name in moving)
