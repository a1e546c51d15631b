"""Tell a network that has locked, wholly or in part, from one that is only slow or being metered."""

import math
from typing import Any

from pc_rllib.scenario.cordon import OPEN

_AT_STOP_LINE_M = 15
_ACROSS_JUNCTION_M = 60
_CRAWLING_M_S = 4


class GridlockWatch:
    """A lock is a vehicle that has stood for `limit_s` with nothing ahead that could free it.

    A long wait alone proves nothing: behind a full link or a closed gate it can end after many minutes.
    So each standing vehicle's queue is followed to its front. It is alive if that front is traffic that
    still crawls, or a signal that holds red. It is locked if it closes on itself or ends in a standoff.
    """

    def __init__(self, sumo: Any, limit_s: float) -> None:
        self._vehicle = sumo.vehicle
        self._limit_s = limit_s
        self._window_s = limit_s / 4
        self._saw_green_s: dict[str, float] = {}
        self._hopeless_from_s: dict[str, float] = {}
        # With teleporting on, SUMO itself breaks every lock.
        teleports = float(sumo.simulation.getOption("time-to-teleport")) > 0
        self._next_check_s = math.inf if teleports else 0.0

    def _is_held(self, vehicle: str, time_s: float) -> bool:
        """At a signal that has shown it no green lately."""
        for _, _, distance_m, light in self._vehicle.getNextTLS(vehicle)[:1]:
            if distance_m <= _AT_STOP_LINE_M:
                if light in OPEN:
                    self._saw_green_s[vehicle] = time_s
                return time_s - self._saw_green_s.get(vehicle, -math.inf) > self._window_s
        return False

    def _hopeless(self, standing: dict[str, float], time_s: float) -> list[str]:
        alive: dict[str, bool] = {}
        for vehicle in standing:
            chain: dict[str, None] = {}
            while vehicle not in alive and vehicle not in chain:
                chain[vehicle] = None
                leader, gap_m = self._vehicle.getLeader(vehicle, _ACROSS_JUNCTION_M) or ("", 0)
                if self._is_held(vehicle, time_s):
                    alive[vehicle] = True
                elif not leader or gap_m > _ACROSS_JUNCTION_M:
                    alive[vehicle] = False
                elif leader in standing:
                    vehicle = leader
                else:
                    crawls = self._vehicle.getSpeed(leader) < _CRAWLING_M_S
                    alive[vehicle] = crawls and not self._vehicle.isStopped(leader)
            alive |= dict.fromkeys(chain, alive.get(vehicle, False))
        return [vehicle for vehicle in standing if not alive[vehicle]]

    def check(self, time_s: float) -> str | None:
        """Where the network has locked, if it has."""
        if time_s < self._next_check_s:
            return None
        waits_s = {vehicle: self._vehicle.getWaitingTime(vehicle) for vehicle in self._vehicle.getIDList()}
        quiet_s = self._limit_s - 2 * self._window_s - max(waits_s.values(), default=0)
        if quiet_s > 0:
            self._next_check_s = time_s + quiet_s
            self._saw_green_s, self._hopeless_from_s = {}, {}
            return None
        standing = {vehicle: wait_s for vehicle, wait_s in waits_s.items() if wait_s >= self._window_s}
        self._hopeless_from_s = {
            vehicle: self._hopeless_from_s.get(vehicle, time_s)
            for vehicle in self._hopeless(standing, time_s)
        }
        locked = [
            vehicle for vehicle, from_s in self._hopeless_from_s.items() if time_s - from_s >= self._window_s
        ]
        if min(waits_s.values()) >= self._limit_s:  # nothing moves at all, if only for a red that never ends
            locked = list(waits_s)
        first = max(locked, key=waits_s.__getitem__, default=None)
        if first is None or waits_s[first] < self._limit_s:
            return None
        return f"a vehicle stood for {waits_s[first]:.0f} s on {self._vehicle.getRoadID(first)}"
