"""Tell a network that has locked, wholly or in part, from one that is only slow or being metered."""

from typing import Any

from pc_rllib.scenario.cordon import Cordon

_CHECK_EVERY_S = 30


class GridlockWatch:
    """A lock is a vehicle that has stood for `limit_s`, unless it may be queueing for a gate."""

    def __init__(self, sumo: Any, cordon: Cordon, limit_s: float) -> None:
        self._vehicle = sumo.vehicle
        self._limit_s = limit_s
        self._protected = cordon.protected_lanes.keys()
        self._gate_links = {link for gate in cordon.gates for link in cordon.legs[gate.leg].approach.links}
        # With teleporting on, SUMO itself breaks every lock.
        teleports = float(sumo.simulation.getOption("time-to-teleport")) > 0
        self._next_check_s = float("inf") if teleports else limit_s

    def check(self, time_s: float) -> str | None:
        """Where the network has locked, if it has."""
        if time_s < self._next_check_s:
            return None
        vehicles = self._vehicle.getIDList()
        waits_s = list(map(self._vehicle.getWaitingTime, vehicles))
        self._next_check_s = time_s + max(_CHECK_EVERY_S, self._limit_s - max(waits_s, default=0))
        standing = sorted(
            (
                (wait_s, self._vehicle.getRoute(vehicle)[self._vehicle.getRouteIndex(vehicle)])
                for vehicle, wait_s in zip(vehicles, waits_s, strict=True)
                if wait_s >= self._limit_s / 2
            ),
            reverse=True,
        )
        gates_are_held = any(link in self._gate_links for _, link in standing)
        nothing_moves = min(waits_s, default=0) >= self._limit_s
        for wait_s, link in standing:
            if wait_s >= self._limit_s and (link in self._protected or nothing_moves or not gates_are_held):
                return f"a vehicle stood for {wait_s:.0f} s on {link}"
        return None
