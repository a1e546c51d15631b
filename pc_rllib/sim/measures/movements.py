"""What an engineer checks at a signal: each movement's delay, queue and longest wait, and the greens that were shown.

It follows every vehicle closely, so an episode measures it only if its scenario `checks_movements`.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from pc_rllib.scenario.network import GREEN, Movement, Network

_LOOK_EVERY_S = 2
_QUEUE_INTERVAL_S = 120  # each gives its longest queue, and the percentile is over those
_QUEUE_GAP_M = 50  # a vehicle that stands further than this behind a queue is no part of it
_PAST_THE_LAST = -1


@dataclass
class _Passage:
    """One vehicle on its way through one movement."""

    movement: int
    lost_s: float  # on its whole trip, by the last look
    stood_s: float = 0


def _has_green(movement: Movement, state: str) -> bool:
    return any(state[index] in GREEN for index in movement.indices)


def _as_columns(rows: list[dict[str, Any]], end_s: float) -> dict[str, Any]:
    columns = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    return {"time_s": np.full(len(rows), end_s)} | columns


class MovementChecks:
    def __init__(self, sumo: Any, network: Network) -> None:
        self._vehicle = sumo.vehicle
        self._lights = sumo.trafficlight
        self._network = network
        self._legs = {leg.approach.links[0]: number for number, leg in enumerate(network.legs)}
        ends = zip(network.movement_legs, (movement.to_link for movement in network.movements), strict=True)
        self._movements = {pair: number for number, pair in enumerate(ends)}
        self._signal_of_leg = [signal.id for signal in network.signals for _ in signal.legs]
        self._ahead: dict[str, list[int]] = {}  # by route: the next movement from each of its links
        self._passages: dict[str, _Passage] = {}  # by vehicle
        self._vehicles, self._lost_s, self._longest_waits_s = np.zeros((3, len(network.movements) + 1))
        self._queue_ends_m: dict[int, float] = {}  # by leg, at the last look
        self._queues_m: list[dict[int, float]] = [{} for _ in self._lost_s]  # by movement and interval with traffic
        self._changes: dict[str, list[tuple[float, str]]] = {signal.id: [] for signal in network.signals}
        self._time_s = 0.0
        self._looked_s = 0.0

    def _next_movement(self, name: str) -> int:
        route = self._vehicle.getRouteID(name)
        if route not in self._ahead:
            ahead: list[int] = []
            leg = None
            for place, link in enumerate(self._vehicle.getRoute(name)):
                movement = self._movements.get((leg, link)) if leg is not None else None
                if movement is not None:
                    ahead += [movement] * (place - len(ahead))
                    leg = None
                leg = self._legs.get(link, leg)
            self._ahead[route] = [*ahead, _PAST_THE_LAST]
        return self._ahead[route][min(self._vehicle.getRouteIndex(name), len(self._ahead[route]) - 1)]

    def _follow(self, name: str) -> _Passage:
        """What it has lost since the last look goes to the movement that was then ahead of it."""
        movement = self._next_movement(name)
        lost_s = self._vehicle.getTimeLoss(name)
        passage = self._passages.get(name)
        if passage is None:
            self._lost_s[movement] += self._vehicle.getDepartDelay(name) + lost_s
        else:
            self._lost_s[passage.movement] += lost_s - passage.lost_s
        if passage is None or passage.movement != movement:
            passage = _Passage(movement, lost_s)
            self._vehicles[movement] += 1
        passage.lost_s = lost_s
        return passage

    def _measure_queue(self, leg: int, standing: list[str], interval: int) -> float:
        """Returns where it ends. Its back still stands while its front drives off, so it goes on from the last look."""
        places = []
        for name in standing:
            lines_m = (line[2] for line in self._vehicle.getNextTLS(name) if line[0] == self._signal_of_leg[leg])
            places.append((next(lines_m, 0) + self._vehicle.getLength(name), self._passages[name].movement))
        end_m = 0.0
        for back_m, movement in sorted(places):
            if back_m > max(end_m, self._queue_ends_m.get(leg, 0)) + _QUEUE_GAP_M:
                break
            end_m = back_m
            self._queues_m[movement][interval] = max(self._queues_m[movement][interval], back_m)
        return end_m

    def _look(self) -> None:
        elapsed_s = self._time_s - self._looked_s
        self._looked_s = self._time_s
        interval = int(self._time_s // _QUEUE_INTERVAL_S)
        self._passages = {name: self._follow(name) for name in self._vehicle.getIDList()}
        standing = defaultdict(list)  # by leg
        for name, passage in self._passages.items():
            if passage.movement == _PAST_THE_LAST:
                continue
            self._queues_m[passage.movement].setdefault(interval, 0)
            waiting_s = self._vehicle.getWaitingTime(name)
            if waiting_s:
                passage.stood_s += min(waiting_s, elapsed_s)
                self._longest_waits_s[passage.movement] = max(self._longest_waits_s[passage.movement], passage.stood_s)
                standing[self._network.movement_legs[passage.movement]].append(name)
        self._queue_ends_m = {leg: self._measure_queue(leg, names, interval) for leg, names in standing.items()}

    def tick(self, elapsed_s: float) -> None:
        for signal, changes in self._changes.items():
            state = self._lights.getRedYellowGreenState(signal)
            if not changes or state != changes[-1][1]:
                changes.append((self._time_s, state))
        self._time_s += elapsed_s
        if self._time_s - self._looked_s >= _LOOK_EVERY_S:
            self._look()

    def _greens(self, signal: str, is_green: Callable[[str], bool]) -> dict[str, float]:
        """But for those that the episode's start and end cut short."""
        runs = groupby(self._changes[signal], lambda change: is_green(change[1]))
        starts = [(next(changes)[0], has_green) for has_green, changes in runs][1:]
        greens_s = [end_s - start_s for (start_s, has_green), (end_s, _) in pairwise(starts) if has_green]
        shortest_s, median_s, longest_s = np.quantile(greens_s or [0], [0, 0.5, 1])
        return {"greens": len(greens_s), "shortest_s": shortest_s, "median_s": median_s, "longest_s": longest_s}

    def series(self, end_s: float) -> dict[str, dict[str, Any]]:
        movements: list[dict[str, Any]] = []
        stages = []
        for signal in self._network.signals:
            for movement in signal.movements:
                number = len(movements)
                leg = signal.legs[movement.leg]
                row = {
                    "signal": signal.id,
                    "link": leg.approach.links[0],
                    "to_link": movement.to_link,
                    "heading_deg": leg.heading_deg,
                    "turn": movement.true_turn,
                    "vehicles": self._vehicles[number],
                    "lost_s": self._lost_s[number],
                    "queue_p95_m": np.quantile(list(self._queues_m[number].values()) or [0], 0.95),
                    "longest_wait_s": self._longest_waits_s[number],
                }
                movements.append(row | self._greens(signal.id, partial(_has_green, movement)))
            for state in dict.fromkeys(phase.state for phase in signal.phases):
                stages.append({"signal": signal.id, "state": state} | self._greens(signal.id, state.__eq__))
        return {"movements": _as_columns(movements, end_s), "stages": _as_columns(stages, end_s)}
