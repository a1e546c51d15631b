"""Tell a network that has locked, wholly or in part, from one that is only slow or being metered."""

import math
from typing import Any

from sumolib.miscutils import parseTime

from pc_rllib.scenario.network import OPEN

_AT_STOP_LINE_M = 15
_ACROSS_JUNCTION_M = 60
_CRAWLING_M_S = 4
_SHUT_M_S = 0.1


class GridlockWatch:
    """A lock is a vehicle that has stood for `limit_s` with nothing ahead that could free it.

    A long wait alone proves nothing: behind a full link or a closed gate it can end after many minutes.
    So each standing vehicle's queue is followed to its front. It is alive if that front is traffic that
    still crawls, a signal that holds red, a vehicle at a timed stop or a closed road.
    It is locked if it closes on itself or ends in a standoff.
    """

    def __init__(self, sumo: Any, limit_s: float) -> None:
        self._vehicle, self._lane = sumo.vehicle, sumo.lane
        self._obstructed_s = -math.inf  # when a queue last waited for a stop or a closure to end
        self._limit_s = limit_s
        self.all_wait_at_red = False  # when nothing moves: a green would free every vehicle
        self._window_s = limit_s / 4
        self._saw_green_s: dict[str, float] = {}
        self._hopeless_from_s: dict[str, float] = {}
        # With teleporting on, SUMO itself breaks every lock.
        teleports = parseTime(sumo.simulation.getOption("time-to-teleport")) > 0
        self._next_check_s = math.inf if teleports else 0.0

    def _is_held(self, vehicle: str, time_s: float) -> bool:
        """At a signal that has shown it no green lately."""
        for _, _, distance_m, light in self._vehicle.getNextTLS(vehicle)[:1]:
            if distance_m <= _AT_STOP_LINE_M:
                if light in OPEN:
                    self._saw_green_s[vehicle] = time_s
                return time_s - self._saw_green_s.get(vehicle, -math.inf) > self._window_s
        return False

    def _faces_closure(self, vehicle: str) -> bool:
        """A lane of its link, or of the next, is shut to it or has no speed."""
        place, kind = self._vehicle.getRouteIndex(vehicle), self._vehicle.getVehicleClass(vehicle)
        own, ahead = self._vehicle.getLaneID(vehicle), self._vehicle.getRoute(vehicle)[place + 1 : place + 2]
        lanes = [link[0] for link in self._lane.getLinks(own) if self._lane.getEdgeID(link[0]) in ahead] if own else []

        def is_shut(lane: str) -> bool:
            return kind in self._lane.getDisallowed(lane) or self._lane.getMaxSpeed(lane) < _SHUT_M_S

        return bool(own) and (is_shut(own) or (bool(lanes) and all(map(is_shut, lanes))))

    def _will_set_off(self, vehicle: str) -> bool:
        return bool(self._vehicle.isStopped(vehicle) and not self._vehicle.isStoppedTriggered(vehicle))

    def _in_the_way(self, vehicle: str) -> str:
        """The vehicle ahead, or for one in the wrong lane, the first in the lane that it must get into."""
        leader, gap_m = self._vehicle.getLeader(vehicle, _ACROSS_JUNCTION_M) or ("", 0)
        if leader and gap_m <= _ACROSS_JUNCTION_M:
            return str(leader)
        own, lanes = self._vehicle.getLaneID(vehicle), self._vehicle.getBestLanes(vehicle)
        for place, (lane, _, _, offset, *_) in enumerate(lanes):
            if lane == own and offset:
                beside = self._lane.getLastStepVehicleIDs(lanes[place + (1 if offset > 0 else -1)][0])
                return str(beside[-1]) if beside else ""
        return ""

    def _hopeless(self, standing: dict[str, float], time_s: float) -> dict[str, str]:
        """The vehicles whose queue is not alive, and why."""
        causes: dict[str, str] = {}  # empty for a queue that is alive
        for vehicle in standing:
            chain: set[str] = set()
            while vehicle not in causes:
                leader = self._in_the_way(vehicle)
                chain.add(vehicle)
                if self._faces_closure(vehicle) or (leader and self._will_set_off(leader)):
                    causes[vehicle], self._obstructed_s = "", time_s
                elif self._is_held(vehicle, time_s):
                    causes[vehicle] = ""
                elif not leader:
                    causes[vehicle] = f"a standoff on {self._vehicle.getLaneID(vehicle)}"
                elif leader in chain:
                    causes[vehicle] = f"a ring of queues through {self._vehicle.getLaneID(vehicle)}"
                elif leader in standing:
                    vehicle = leader
                elif self._vehicle.getSpeed(leader) < _CRAWLING_M_S and not self._vehicle.isStopped(leader):
                    causes[vehicle] = ""
                else:
                    causes[vehicle] = f"a blockage on {self._vehicle.getLaneID(vehicle)}"
            causes |= dict.fromkeys(chain, causes[vehicle])
        return {vehicle: cause for vehicle, cause in causes.items() if cause}

    def check(self, time_s: float) -> str | None:
        """Where the network has locked, if it has."""
        if time_s < self._next_check_s:
            return None
        waits_s = {vehicle: self._vehicle.getWaitingTime(vehicle) for vehicle in self._vehicle.getIDList()}
        suspect_s = self._limit_s - self._window_s
        quiet_s = suspect_s - max(waits_s.values(), default=0)
        if quiet_s > 0:
            self._next_check_s = time_s + quiet_s
            self._saw_green_s, self._hopeless_from_s = {}, {}
            return None
        standing = {vehicle: wait_s for vehicle, wait_s in waits_s.items() if wait_s >= suspect_s}
        causes = self._hopeless(standing, time_s)
        self._hopeless_from_s = {vehicle: self._hopeless_from_s.get(vehicle, time_s) for vehicle in causes}
        for vehicle, from_s in self._hopeless_from_s.items():
            if time_s - from_s >= self._window_s:
                return f"{causes[vehicle]} held a vehicle for {waits_s[vehicle]:.0f} s"
        if min(*waits_s.values(), time_s - self._obstructed_s) >= self._limit_s:  # if only for a red that never ends
            self.all_wait_at_red = not causes
            return f"nothing moved for {min(waits_s.values()):.0f} s"
        return None
