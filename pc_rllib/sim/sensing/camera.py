"""What cameras at the signals would sense: counts and queues by lane within 100 m, no routes, and one in ten missed."""

from bisect import bisect_left
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pc_rllib.scenario.network import JAM_SPACING_M, Approach, Network
from pc_rllib.sim.sensing.lanes import HALTED_M_S, length_m, receivers_of
from pc_rllib.sim.snapshot import Floats, Queues, SensedLane, Snapshot, StopLines, by_leg

REACH_M = 100
SEEN_SHARE = 0.9  # at each look
_CAR_M = 5
_CRUISING_M_S = 8

Zone = tuple[str, float, float]  # a lane, and the positions on it between which the camera sees


def room_in_sight(approach: Approach) -> float:
    """About how many cars can stand on the part of a leg that its camera sees."""
    return min(approach.room, approach.width * REACH_M / JAM_SPACING_M)


def zones_of(approach: Approach, is_ahead: bool) -> list[Zone]:
    """The last 100 m of a leg, or the first 100 m of the road beyond the junction."""
    nearest_m = max(length_m(approach) - REACH_M, 0) if is_ahead else 0
    zones = []
    for lane in approach.lanes:
        end_m = lane.length_m + lane.to_stop_line_m - nearest_m
        zones.append((lane.id, max(end_m - REACH_M, 0), min(end_m, lane.length_m)))
    return [(lane, from_m, to_m) for lane, from_m, to_m in zones if from_m < to_m]


class Camera:
    def __init__(self, sumo: Any, network: Network) -> None:
        self._lane = sumo.lane
        self._vehicle = sumo.vehicle
        self._random = np.random.default_rng([int(sumo.simulation.getOption("seed")) % 2**32, 4])
        (self._random_of_single,) = self._random.spawn(1)  # so that asking for single vehicles changes no count
        approaches = [leg.approach for leg in network.legs]
        receivers, receiver_of = receivers_of(network)
        # Arrays by road have the legs first, and then the roads beyond the junctions.
        roads = [zones_of(road, is_ahead=False) for road in approaches]
        roads += [zones_of(road, is_ahead=True) for road in receivers]
        self._zones = [zone for zones in roads for zone in zones]
        self._roads = np.repeat(np.arange(len(roads)), list(map(len, roads)))
        self._legs = np.array(network.movement_legs)
        self._ahead = len(approaches) + receiver_of
        self._seen_m = np.bincount(self._roads, [end_m - start_m for _, start_m, end_m in self._zones], len(roads))
        self._widths = np.array([road.width for road in approaches + receivers])
        self._shares, self._at_line = self._lane_shares(network, roads)
        self._zone_of: dict[tuple[int, str], int] = {}  # by leg and vehicle, at the last look
        self._leg_count = len(approaches)
        self._time_s = 0.0

    def _lane_shares(self, network: Network, roads: list[list[Zone]]) -> tuple[Any, Any]:
        """Movements by zones. A lane's vehicles are split evenly over its movements, and those further up over all."""
        starts = np.cumsum([0, *map(len, roads)]).tolist()
        cells = []
        users = Counter(lane for move in network.movements for lane in dict(move.connections))
        counts = Counter(network.movement_legs)
        for row, (leg, move) in enumerate(zip(network.movement_legs, network.movements, strict=True)):
            for column, (lane, *_) in enumerate(roads[leg], starts[leg]):
                if lane in dict(move.connections) or lane not in users:
                    cells.append((row, column, 1 / (users.get(lane) or counts[leg]), lane in users))
        rows, columns, shares, at_line = np.array(cells).T
        shape = len(network.movements), len(self._zones)
        places = rows.astype(int), columns.astype(int)
        return csr_array((shares, places), shape), csr_array((at_line, places), shape)

    def _seen(self, counts: Floats) -> Floats:
        return self._random.binomial(counts.astype(int), SEEN_SHARE).astype(float)

    def _look(self) -> tuple[Floats, Floats, Floats, Floats]:
        """By zone its vehicles, the halted ones and those that have left it, and by leg those that have come."""
        vehicles, halted, left = np.zeros((3, len(self._zones)))
        come = np.zeros(self._leg_count)
        position = self._vehicle.getLanePosition
        zone_of: dict[tuple[int, str], int] = {}
        for zone, (lane, start_m, end_m) in enumerate(self._zones):
            if names := self._lane.getLastStepVehicleIDs(lane):
                seen = names[bisect_left(names, start_m, key=position) : bisect_left(names, end_m + 0.01, key=position)]
                vehicles[zone] = len(seen)
                halted[zone] = sum(self._vehicle.getSpeed(name) < HALTED_M_S for name in seen)
                if self._roads[zone] < self._leg_count:
                    zone_of |= {(self._roads[zone], name): zone for name in seen}
        for gone in self._zone_of.keys() - zone_of.keys():
            left[self._zone_of[gone]] += 1
        for leg, _ in zone_of.keys() - self._zone_of.keys():
            come[leg] += 1
        self._zone_of = zone_of
        moving, halted, left, come = map(self._seen, (vehicles - halted, halted, left, come))
        return moving + halted, halted, left, come

    def _in_sight(self, lane: SensedLane) -> SensedLane:
        near = [vehicle for vehicle in lane.vehicles if vehicle.distance_m <= REACH_M]
        seen = [vehicle for vehicle in near if self._random_of_single.random() < SEEN_SHARE]
        return SensedLane(lane.id, tuple(vehicle._replace(movement=None) for vehicle in seen))

    def sense(self, true: Snapshot) -> Snapshot:
        """The lights, their times and the regions' loads are known as they are. All else is estimated."""
        vehicles, halted, left, come = self._look()
        elapsed_s = true.time_s - self._time_s
        self._time_s = true.time_s
        on_road = np.bincount(self._roads, vehicles, len(self._seen_m)).astype(float)
        halted_on_road = np.bincount(self._roads, halted, len(self._seen_m)).astype(float)
        occupancy = on_road * _CAR_M / np.maximum(self._seen_m, _CAR_M)
        legs = slice(self._leg_count)
        queue = self._shares @ vehicles
        waiting = self._shares @ halted
        lanes = np.maximum(self._at_line.sum(axis=1), 1)
        near = waiting + (queue - waiting) / 2  # where a moving vehicle is within the 100 m is not known
        speed_m_s = _CRUISING_M_S * (1 - waiting / np.maximum(queue, 1e-9)) * (queue > 0)
        room_m = (self._seen_m - halted_on_road * JAM_SPACING_M) / self._widths
        fronts = true.fronts and replace(
            true.fronts,
            near=np.minimum(near, 6 * lanes),
            leading=np.minimum(queue, 8 * lanes),
            speed_m_s=speed_m_s,
            behind_first=self._at_line @ vehicles,
            first_m=np.where(waiting > 0, 0, np.inf),
            first_place=np.where(queue > 0, 0, np.inf),
            halted_inside=self._seen(true.fronts.halted_inside),
            halted_ahead=halted_on_road[self._ahead],
            room_ahead_m=np.where(halted_on_road > 0, np.maximum(room_m, 0), np.inf)[self._ahead],
            halted=waiting,
            riders=np.zeros(len(queue)),
            due_in_5_s=np.zeros(len(queue)),
            due_in_10_s=np.zeros(len(queue)),
        )
        by_lane = np.tile(on_road[legs] / self._widths[legs], (2, 1))
        stop_lines = true.stop_lines and StopLines(
            np.minimum(by_lane, 6),
            np.tile(_CRUISING_M_S * (on_road - halted_on_road)[legs] / np.maximum(on_road[legs], 1), (2, 1)),
            by_lane,
            np.full(len(come), np.inf),
            np.zeros(len(come)),
            true.stop_lines.phase_s,
        )
        ahead = (on_road / self._widths)[self._ahead], occupancy[self._ahead]
        lanes_in_sight = None
        if true.leg_lanes is not None:
            lanes_in_sight = by_leg([tuple(map(self._in_sight, leg)) for leg in true.leg_lanes])
        return replace(
            true,
            leg_lanes=lanes_in_sight,
            leg_vehicles=on_road[legs],
            leg_occupancy=occupancy[legs],
            leg_halted=halted_on_road[legs],
            leg_stopped_s=halted_on_road[legs] * elapsed_s,
            leg_arrived=come,
            movement_vehicles=queue,
            movement_occupancy=queue * (occupancy / np.maximum(on_road, 1))[self._legs],
            movement_passed=self._shares @ left,
            movement_near=None if true.movement_near is None else near,
            queues=true.queues and Queues(on_road[legs], queue, *ahead),
            fronts=fronts,
            stop_lines=stop_lines,
            leg_losing=None,
            losses=None,
        )
