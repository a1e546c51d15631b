"""Where time is lost. A vehicle's loss counts at the signal that it comes to next, however far back it queues."""

from collections import Counter
from typing import Any

import numpy as np

from pc_rllib.scenario.network import Network
from pc_rllib.sim.measures.trips import Trips

_LOOK_EVERY_S = 15


class ApproachDelays:
    def __init__(self, sumo: Any, network: Network, trips: Trips) -> None:
        self._vehicle, self._simulation, self._network, self._trips = sumo.vehicle, sumo.simulation, network, trips
        self._legs = {leg.approach.links[0]: number for number, leg in enumerate(network.legs)}
        self._ahead: dict[str, list[int]] = {}  # by route: the next leg from each of its links, or -1 past the last
        self._seen: dict[str, tuple[int, float]] = {}  # by vehicle: its next leg, and its loss so far
        self._lost_s, self._public_lost_s = np.zeros((2, len(network.legs) + 1))
        self._routes = Counter[str]()
        self._time_s = 0.0

    def _route(self, name: str, is_waiting: bool = False) -> str:
        """A trip that waits to set off has only its ends so far, and its route may keep that name."""
        route = self._vehicle.getRouteID(name)
        if is_waiting:
            route += " waiting"
        if route not in self._ahead:
            links, legs = self._vehicle.getRoute(name), [-1]
            for link in reversed(links[:-1]):
                legs.append(self._legs.get(link, legs[-1]))
            self._ahead[route] = legs[::-1]
        return str(route)

    def _charge(self, name: str, leg: int, seconds: float) -> None:
        self._lost_s[leg] += seconds
        if name in self._trips.public:
            self._public_lost_s[leg] += seconds

    def look(self, time_s: float) -> None:
        if (elapsed_s := time_s - self._time_s) < _LOOK_EVERY_S:
            return
        vehicle, before, self._seen, self._time_s = self._vehicle, self._seen, {}, time_s
        for name in vehicle.getIDList():
            route, lost_s = self._route(name), vehicle.getTimeLoss(name)
            leg = self._ahead[route][min(vehicle.getRouteIndex(name), len(self._ahead[route]) - 1)]
            self._seen[name] = leg, lost_s
            self._routes[route] += name not in before
            # It lost that time on the way to the signal that was next at the last look.
            earlier, lost_before_s = before.get(name, (self._ahead[route][0], 0))
            if lost_s > lost_before_s:
                self._charge(name, earlier, lost_s - lost_before_s)
        for name in self._simulation.getPendingVehicles():
            self._charge(name, self._ahead[self._route(name, is_waiting=True)][0], elapsed_s)

    def series(self, end_s: float) -> dict[str, Any]:
        signals, vehicles = self._network.signals, np.zeros(len(self._lost_s))
        for route, count in self._routes.items():
            vehicles[list(set(self._ahead[route]))] += count
        return {
            "time_s": np.full(len(self._network.legs), end_s),
            "signal": np.array([signal.id for signal in signals for _ in signal.legs]),
            "link": np.array([leg.approach.links[0] for leg in self._network.legs]),
            "vehicles": vehicles[:-1],
            "lost_s": self._lost_s[:-1],
            "public_lost_s": self._public_lost_s[:-1],
        }
