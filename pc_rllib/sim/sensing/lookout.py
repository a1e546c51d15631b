"""Single vehicles on their way to a signal, read only when that signal is free to choose."""

import itertools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from pc_rllib.scenario.network import JAM_SPACING_M, OPEN, PERMITTED, PROTECTED, Movement, Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.lights.lights import Lights
from pc_rllib.sim.lights.stage_choice import Demand
from pc_rllib.sim.measures.trips import USUAL_RIDERS, Trips
from pc_rllib.sim.sensing.calls import Calls
from pc_rllib.sim.sensing.camera import REACH_M, SEEN_SHARE, zones_of
from pc_rllib.sim.sensing.discharge import Discharge
from pc_rllib.sim.snapshot import SIGHTED, WAY, Floats, Outlook, Records

_EXACT_REACH_M = 250
_MEMORY_S = 300  # of the arrival rates
_STANDING_M_S = 0.3
_QUEUEING_M_S = 1
_CRAWLING_M_S = 4
_OF_ALLOWED_SPEED = 0.92  # that a vehicle keeps up to the line
_GAP_S = 4  # a turn gives way to those who are so near
_STARTING_S = 4  # a vehicle that still stands so long into its green is stuck


class Way(NamedTuple):
    """From one queue over one light."""

    lane: str  # or a crossing
    link: int  # its link index
    movement: Movement | None = None  # but not for walkers, or inside a joined signal


def ways_of(signal: Signal) -> list[Way]:
    """Those that go straight on come first."""
    movements = sorted(signal.movements, key=lambda movement: movement.turn != "s")
    ways = [Way(*connection, movement) for movement in movements for connection in movement.connections]
    ways += [Way(*connection) for movement in movements for connection in itertools.chain(*movement.onward)]
    ways += [Way(crossing.id, index) for crossing in signal.crossings for index in crossing.indices]
    return list(dict.fromkeys(ways))


class _Lane(NamedTuple):
    line_m: float  # the position on it that the stop line would have
    limit_m_s: float
    ways: list[int]  # that its vehicles can take
    room_ahead: int = 0  # for a queue between its end and the stop line


class _Vehicle(NamedTuple):
    """What holds for as long as it is on one lane."""

    lane: str
    way: int | None
    free_m_s: float


class _Seen(NamedTuple):
    distance_m: float  # to the stop line
    way: int
    name: str
    speed_m_s: float
    lane: str
    free_m_s: float


class Lookout:
    """With cameras it sees 100 m, misses some vehicles at each look, knows no routes, and cannot count passengers."""

    def __init__(self, sumo: Any, scenario: PreparedScenario, number: int, trips: Trips) -> None:
        self._sumo = sumo
        self._trips = trips
        self._number = number
        self._signal = signal = scenario.watched.signals[number]
        self._links = scenario.watched.index_slices[number]
        self._is_camera = scenario.settings.sensing == "camera"
        self._reach_m = REACH_M if self._is_camera else _EXACT_REACH_M
        self._random = np.random.default_rng([int(sumo.simulation.getOption("seed")) % 2**32, 5, number])
        self._ways = ways_of(signal)
        self._lanes = self._find_lanes()
        self._empty = self._empty_ways()
        self._beyond = {movement.to_link: zones_of(movement.receiver, is_ahead=True) for movement in signal.movements}
        self._lanes_beyond = {road: [lane for lane, _, _ in zones] for road, zones in self._beyond.items()}
        self._ways_to: dict[str, list[int]] = defaultdict(list)  # by the road beyond
        self._ways_through: dict[str, list[int]] = defaultdict(list)  # by the lane inside the junction
        self._ways_by: dict[int, list[int]] = defaultdict(list)  # by link index
        for place, way in enumerate(self._ways):
            self._ways_by[way.link].append(place)
            if way.movement:
                self._ways_to[way.movement.to_link].append(place)
                for lane in way.movement.inside_lanes:
                    self._ways_through[lane].append(place)
        self._widths = np.array([len(way.movement.connections) if way.movement else 1 for way in self._ways])
        self._known: dict[str, _Vehicle] = {}  # at the last look
        self._gave_way_s = [0.0] * len(self._ways)  # when each last had to
        self._arrived = np.zeros(len(self._ways))  # fading with time
        self._watched_s = _MEMORY_S / 5  # so that the first vehicle is not taken for a stream
        self._time_s = 0.0
        self._discharge = Discharge([way.lane for way in self._ways], scenario.settings.signals.step_s)

    def _find_lanes(self) -> dict[str, _Lane]:
        lanes = self._sumo.lane
        found: dict[str, _Lane] = {}
        for place, leg in enumerate(self._signal.legs):
            ways = [number for number, way in enumerate(self._ways) if way.movement and way.movement.leg == place]
            line_m = {lane.id: lane.length_m + lane.to_stop_line_m for lane in leg.approach.lanes}
            for lane in leg.approach.inner_lanes:
                line_m[lane] = lanes.getLength(lane) + line_m.get(lanes.getLinks(lane)[0][0], math.inf)
            for lane in line_m:
                room = min(line_m[lane] - lanes.getLength(lane), self._reach_m) / JAM_SPACING_M
                found[lane] = _Lane(line_m[lane], max(lanes.getMaxSpeed(lane), 1), ways, round(room))
        crossings = {crossing.id for crossing in self._signal.crossings}
        for lane in sorted({way.lane for way in self._ways} - found.keys() - crossings):  # for cycles, or inside
            found[lane] = _Lane(lanes.getLength(lane), max(lanes.getMaxSpeed(lane), 1), self._ways_from(lane))
        return found

    def _empty_ways(self) -> Records:
        ways = np.zeros(len(self._ways), WAY)
        ways["limit_s"] = ways["room"] = math.inf
        for lane in self._lanes.values():
            sight_m = min(lane.line_m, self._reach_m)
            for field, distance_m in (("sight_s", sight_m), ("unseen_s", lane.line_m - sight_m)):
                if math.isfinite(distance_m):
                    ways[field][lane.ways] = np.maximum(ways[field][lane.ways], distance_m / lane.limit_m_s)
        return ways

    def _ways_from(self, lane: str) -> list[int]:
        return [number for number, way in enumerate(self._ways) if way.lane == lane]

    def _way_of(self, vehicle: str, lane: str) -> int | None:
        """None for a vehicle that will not reach the signal."""
        lights = self._sumo.vehicle.getNextTLS(vehicle)
        if not lights or lights[0][0] != self._signal.id:
            return None
        ways = [way for way in self._ways_by[lights[0][1]] if way in self._lanes[lane].ways]
        for way in ways:
            if self._ways[way].lane == lane:
                return way
        return ways[self._random.integers(len(ways))] if ways else None

    def _guessed_way(self, lane: str) -> int:
        """A camera takes a vehicle to go as straight as its lane does."""
        ways = self._lanes[lane].ways
        for way in ways:
            if self._ways[way].lane == lane:
                return way
        shares = self._arrived[ways] + 0.1  # before the turning lanes, it can only guess by where others went
        return int(self._random.choice(ways, p=shares / shares.sum()))

    def _count(self, before: _Vehicle | None, now: _Vehicle) -> None:
        """A vehicle counts for the way that it was last thought to take."""
        if before is not None and before.way is not None:
            self._arrived[before.way] = max(self._arrived[before.way] - 1, 0)
        if now.way is not None:
            self._arrived[now.way] += 1

    def _is_missed(self) -> bool:
        return self._is_camera and self._random.random() > SEEN_SHARE

    def _vehicles(self) -> list[_Seen]:
        """Nearest first."""
        sumo = self._sumo.vehicle
        vehicles_on = self._sumo.lane.getLastStepVehicleIDs
        before = self._known
        self._known = {}
        found = []
        for lane_id, lane in self._lanes.items():
            for name in reversed(vehicles_on(lane_id)):
                distance_m = lane.line_m - sumo.getLanePosition(name)
                if distance_m > self._reach_m:
                    break
                vehicle = before.get(name)
                if vehicle is None or vehicle.lane != lane_id:
                    free_m_s = max(sumo.getAllowedSpeed(name) * _OF_ALLOWED_SPEED, 1)
                    way = self._guessed_way(lane_id) if self._is_camera else self._way_of(name, lane_id)
                    vehicle = _Vehicle(lane_id, way, free_m_s)
                    self._count(before.get(name), vehicle)
                self._known[name] = vehicle
                if vehicle.way is not None and not self._is_missed():
                    found.append(_Seen(distance_m, vehicle.way, name, sumo.getSpeed(name), lane_id, vehicle.free_m_s))
        return sorted(found)

    def _waits_for(self, vehicles: list[_Seen]) -> list[int]:
        """See `SIGHTED`. A queue that outgrows a turning lane holds up the lane beside it, and the reverse."""
        found = [0] * len(vehicles)
        if self._is_camera:  # which does not know who will turn
            return found
        queues: dict[str, list[int]] = defaultdict(list)  # by the lane at the stop line
        blocks: dict[str, tuple[list[int], int]] = {}  # by lane: its last vehicle's queue, and who must go to move it
        for place, vehicle in enumerate(vehicles):
            queue = queues[self._ways[vehicle.way].lane]
            queue.append(place + 1)
            queue_ahead, first_to_go = blocks.get(vehicle.lane, (queue, 0))
            if queue_ahead is not queue:
                found[place] = first_to_go
            overflow = len(queue) - self._lanes[vehicle.lane].room_ahead
            is_in_the_way = overflow > 0 and vehicle.speed_m_s < _QUEUEING_M_S
            blocks[vehicle.lane] = queue, queue[overflow - 1] if is_in_the_way else 0
        return found

    def _room(self, road: str) -> float:
        """Within a camera's reach, and only if somebody stands there."""
        vehicle = self._sumo.vehicle
        zones = self._beyond[road]
        if not any(map(self._sumo.lane.getLastStepHaltingNumber, self._lanes_beyond[road])):
            return math.inf
        seen = [
            name
            for lane, _, end_m in zones
            for name in self._sumo.lane.getLastStepVehicleIDs(lane)
            if vehicle.getLanePosition(name) <= end_m and not self._is_missed()
        ]
        if all(vehicle.getSpeed(name) > _STANDING_M_S for name in seen):
            return math.inf
        return max(sum(end_m - start_m for _, start_m, end_m in zones) / JAM_SPACING_M - len(seen), 0)

    def _riders(self, vehicle: str) -> float:
        """Those of a bus at a stop gain nothing from a green."""
        riders = self._trips.riders(vehicle)
        if not riders or self._sumo.vehicle.isStopped(vehicle):
            return 0
        return USUAL_RIDERS if self._is_camera else riders

    def _stuck_s(self, vehicles: list[_Seen], lights: Lights) -> dict[int, float]:
        """By way. To give way is not to be stuck, as the planner foresees that."""
        green_s = lights.green_s[self._links]
        shown = lights.shown[self._number]
        near = (self._ways[seen.way].link for seen in vehicles if seen.distance_m < _GAP_S * seen.free_m_s)
        coming = {link for link in near if shown[link] in OPEN}
        firsts = {self._ways[seen.way].lane: seen for seen in reversed(vehicles)}
        stuck_s = {}
        for lane, first in firsts.items():
            link = self._ways[first.way].link
            if shown[link] in PERMITTED and not coming.isdisjoint(self._signal.safety.gives_way_to.get(link, ())):
                self._gave_way_s[first.way] = self._time_s
            if green_s[link] <= _STARTING_S or first.speed_m_s >= _STANDING_M_S:
                continue
            free_s = min(green_s[link], self._time_s - self._gave_way_s[first.way])
            if free_s > _STARTING_S:
                stuck_s[first.way] = min(free_s, self._sumo.vehicle.getWaitingTime(first.name))
            if self._is_camera:  # so it is probably waiting to turn, by the lane's worst light
                turn = min(self._ways_from(lane), key=lambda way: "sgG".find(shown[self._ways[way].link]))
                self._known[first.name] = self._known[first.name]._replace(way=turn)
        return stuck_s

    def _busy_queues(self, vehicles: list[_Seen], shown: str) -> dict[str, list[str]]:
        """By lane, the vehicles of each queue that has a protected green and has yet to clear."""
        queues: dict[str, list[_Seen]] = defaultdict(list)
        for seen in vehicles:
            queues[self._ways[seen.way].lane].append(seen)
        busy = {}
        for lane, queue in queues.items():
            crawling = sum(seen.speed_m_s < _CRAWLING_M_S for seen in queue)
            if crawling > 1 and shown[self._ways[queue[0].way].link] == PROTECTED:
                busy[lane] = [seen.name for seen in queue]
        return busy

    def read(self, now_s: float, lights: Lights, calls: Calls) -> Outlook | None:
        """None unless a controller drives the signal, and it is free to choose."""
        choice = lights.cabinets[self._number].driven
        if choice is None or now_s < choice.timing.free_from_s:
            return None
        fading = math.exp((self._time_s - now_s) / _MEMORY_S)
        self._arrived *= fading
        self._watched_s = self._watched_s * fading + now_s - self._time_s
        vehicles = self._vehicles()
        shown = lights.shown[self._number]
        self._discharge.count(now_s - self._time_s, fading, self._known, shown)
        self._discharge.busy = self._busy_queues(vehicles, shown)
        self._time_s = now_s
        demand = calls.demand(lights, self._number)
        sighted = [
            (distance_m / free_m_s, way, self._riders(name), speed_m_s, free_m_s, waits_for)
            for (distance_m, way, name, speed_m_s, _, free_m_s), waits_for in zip(
                vehicles, self._waits_for(vehicles), strict=True
            )
        ]
        ways = self._read_ways(demand, lights.red_s[self._links])
        for way, stuck_s in self._stuck_s(vehicles, lights).items():
            ways["stuck_s"][way] = stuck_s
        return Outlook(*choice.options(now_s, demand), np.array(sighted, SIGHTED), ways)

    def _read_ways(self, demand: Demand, red_s: Floats) -> Records:
        ways = self._empty.copy()
        ways["rate"] = self._arrived / self._watched_s
        ways["busy_s"] = self._discharge.busy_s
        ways["passed"] = self._discharge.passed
        for (wanted, index), left_s in demand.calls.items():
            is_recall = wanted == OPEN and not red_s[index] and index not in demand.undetected
            for place in self._ways_by[index]:
                ways["is_recalled" if is_recall else "is_called"][place] = True
                ways["limit_s"][place] = left_s
        for road, places in self._ways_to.items():
            room = self._room(road)
            if room < math.inf:
                ways["room"][places] = room / self._widths[places]
        halted_on = self._sumo.lane.getLastStepHaltingNumber
        for lane, places in self._ways_through.items():
            if halted := halted_on(lane):
                ways["halted_inside"][places] += halted
        return ways
