"""What cameras at the signals would sense: counts and queues by lane within 100 m, no routes, and one in ten missed."""

from bisect import bisect_left
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pc_rllib.scenario.network import JAM_SPACING_M, Approach, Network
from pc_rllib.sim.snapshot import Floats, Fronts, Queues, Snapshot, StopLines

_REACH_M = 100
_SEEN_SHARE = 0.9  # at each look
_HALTED_M_S = 0.1
_CAR_M = 5
_CRUISING_M_S = 8

Zone = tuple[str, float, float]  # a lane, and the positions on it between which the camera sees


def room_in_sight(approach: Approach) -> float:
    """About how many cars can stand on the part of a leg that its camera sees."""
    return min(approach.room, approach.width * _REACH_M / JAM_SPACING_M)


def _zones(approach: Approach, is_ahead: bool) -> list[Zone]:
    """The last 100 m of a leg, or the first 100 m of the road beyond the junction."""
    length_m = max(lane.length_m + lane.to_stop_line_m for lane in approach.lanes)
    nearest_m = max(length_m - _REACH_M, 0) if is_ahead else 0
    ends = ((lane, lane.length_m + lane.to_stop_line_m - nearest_m) for lane in approach.lanes)
    zones = ((lane.id, max(end_m - _REACH_M, 0), min(end_m, lane.length_m)) for lane, end_m in ends)
    return [zone for zone in zones if zone[1] < zone[2]]


class Camera:
    def __init__(self, sumo: Any, network: Network) -> None:
        self._lane, self._vehicle = sumo.lane, sumo.vehicle
        self._random = np.random.default_rng([int(sumo.simulation.getOption("seed")) % 2**32, 4])
        receivers = list(dict.fromkeys(move.receiver for move in network.movements))
        roads = [_zones(leg.approach, False) for leg in network.legs] + [_zones(own, True) for own in receivers]
        self._zones = [zone for own in roads for zone in own]
        self._roads = np.repeat(np.arange(len(roads)), list(map(len, roads)))
        place = {receiver: len(network.legs) + number for number, receiver in enumerate(receivers)}
        self._legs, self._ahead = (
            np.array(network.movement_legs),
            np.array([place[m.receiver] for m in network.movements]),
        )
        self._seen_m = np.bincount(self._roads, [end_m - start_m for _, start_m, end_m in self._zones], len(roads))
        self._widths = np.array([own.width for own in (*(leg.approach for leg in network.legs), *receivers)])
        self._shares, self._at_line = self._lane_shares(network, roads)
        self._before: list[set[str]] = [set() for _ in network.legs]
        self._last_zone: dict[str, int] = {}
        self._time_s = 0.0

    def _lane_shares(self, network: Network, roads: list[list[Zone]]) -> tuple[Any, Any]:
        """Movements by zones. A lane's vehicles are split evenly over its movements, and those further up over all."""
        starts, cells = np.cumsum([0, *map(len, roads)]).tolist(), []
        users = Counter(lane for move in network.movements for lane in dict(move.connections))
        counts = Counter(network.movement_legs)
        for row, (leg, move) in enumerate(zip(network.movement_legs, network.movements, strict=True)):
            for column, (lane, *_) in enumerate(roads[leg], starts[leg]):
                if lane in dict(move.connections) or lane not in users:
                    cells.append((row, column, 1 / (users.get(lane) or counts[leg]), lane in users))
        rows, columns, shares, at_line = np.array(cells).T
        shape, places = (len(network.movements), len(self._zones)), (rows.astype(int), columns.astype(int))
        return csr_array((shares, places), shape), csr_array((at_line, places), shape)

    def _seen(self, counts: Floats) -> Floats:
        return self._random.binomial(counts.astype(int), _SEEN_SHARE).astype(float)

    def _look(self) -> tuple[Floats, Floats, Floats, Floats]:
        """By zone its vehicles, the halted ones and those that have left it, and by leg those that have come."""
        vehicles, halted, left = np.zeros((3, len(self._zones)))
        position, now, zones = self._vehicle.getLanePosition, [set[str]() for _ in self._before], dict[str, int]()
        for number, (lane, start_m, end_m) in enumerate(self._zones):
            if own := self._lane.getLastStepVehicleIDs(lane):
                own = own[bisect_left(own, start_m, key=position) : bisect_left(own, end_m + 0.01, key=position)]
                vehicles[number] = len(own)
                halted[number] = sum(self._vehicle.getSpeed(name) < _HALTED_M_S for name in own)
                if (road := self._roads[number]) < len(now):
                    now[road].update(own)
                    zones |= {f"{road} {name}": number for name in own}
        np.add.at(left, [zone for key, zone in self._last_zone.items() if key not in zones], 1)
        come = np.array([len(own - before) for own, before in zip(now, self._before, strict=True)], dtype=float)
        self._before, self._last_zone = now, zones
        moving, halted, left, come = map(self._seen, (vehicles - halted, halted, left, come))
        return moving + halted, halted, left, come

    def sense(self, true: Snapshot) -> Snapshot:
        """The lights, their times and the regions' loads are known as they are. All else is estimated."""
        vehicles, halted, left, come = self._look()
        elapsed_s, self._time_s = true.time_s - self._time_s, true.time_s
        on_road, halted_on_road = (
            np.bincount(self._roads, own, len(self._seen_m)).astype(float) for own in (vehicles, halted)
        )
        legs, occupancy = slice(len(come)), on_road * _CAR_M / np.maximum(self._seen_m, _CAR_M)
        queue, waiting = self._shares @ vehicles, self._shares @ halted
        near = waiting + (queue - waiting) / 2  # where a moving vehicle is within the 100 m is not known
        speed_m_s = _CRUISING_M_S * (1 - waiting / np.maximum(queue, 1e-9)) * (queue > 0)
        room_m = (self._seen_m - halted_on_road * JAM_SPACING_M) / self._widths
        fronts = true.fronts and Fronts(
            near=np.minimum(near, 6 * np.maximum(self._at_line.sum(axis=1), 1)),
            leading=np.minimum(queue, 8 * np.maximum(self._at_line.sum(axis=1), 1)),
            speed_m_s=speed_m_s,
            behind_first=self._at_line @ vehicles,
            first_m=np.where(waiting > 0, 0, np.inf),
            first_place=np.where(queue > 0, 0, np.inf),
            halted_inside=self._seen(true.fronts.halted_inside),
            halted_ahead=halted_on_road[self._ahead],
            room_ahead_m=np.where(halted_on_road > 0, np.maximum(room_m, 0), np.inf)[self._ahead],
            green_s=true.fronts.green_s,
            red_s=true.fronts.red_s,
            phase_s=true.fronts.phase_s,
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
        return replace(
            true,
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
