"""Everybody who is losing time, by the signal that they lose it to. No detector could tell, so it is for rewards."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.measures.trips import PEOPLE_A_CAR, Trips
from pc_rllib.sim.snapshot import Snapshot

_JUST_PASSED_S = 10  # to get back up to speed, or to meet the queue beyond
_NONE = -1  # a signal or a leg; the sums have a last place for it


@dataclass(slots=True)
class _Trip:
    place: int = -1  # in its route, when the next two were found
    signal: int = _NONE  # the next
    later_leg: int = _NONE  # at the signal after that
    passed: int = _NONE
    passed_s: float = -math.inf
    lost_s: float = 0


class DelayWatch:
    def __init__(self, sumo: Any, scenario: PreparedScenario, trips: Trips) -> None:
        self._sumo = sumo
        self._trips = trips
        self._priority = scenario.settings.control.priority
        self._network = network = scenario.watched
        self._legs = {leg.approach.links[0]: number for number, leg in enumerate(network.legs)}
        self._signals: dict[str, int] = {}  # by each link that ends at one of its stop lines
        self._kerbs: dict[str, int] = {}
        for number, signal in enumerate(network.signals):
            self._signals |= {link: number for leg in signal.legs for link in leg.approach.through}
            self._signals |= {leg.approach.links[0]: number for leg in signal.legs}
            self._kerbs |= {kerb: number for crossing in signal.crossings for kerb in crossing.kerbs}
        self._known: dict[str, _Trip] = {}
        self._time_s = 0.0

    def _find_signals(self, name: str, trip: _Trip, place: int) -> None:
        ahead = [link for link in self._sumo.vehicle.getRoute(name)[place:-1] if link in self._signals]
        signal = self._signals[ahead[0]] if ahead else _NONE
        if signal != trip.signal:
            trip.passed, trip.passed_s = trip.signal, self._time_s
        trip.place, trip.signal = place, signal
        trip.later_leg = next((self._legs[link] for link in ahead[1:] if link in self._legs), _NONE)

    def added_to(self, snapshot: Snapshot) -> Snapshot:
        """Once a step. A vehicle counts by the share of the step that it lost."""
        time_s = snapshot.time_s
        vehicle = self._sumo.vehicle
        step_s = time_s - self._time_s or 1
        self._time_s = time_s
        by_signal = [0.0] * (len(self._network.signals) + 1)
        by_leg = [0.0] * (len(self._network.legs) + 1)
        before, self._known = self._known, {}
        waiting_to_enter = dict.fromkeys(self._sumo.simulation.getPendingVehicles())
        for name in (*vehicle.getIDList(), *waiting_to_enter):
            trip = self._known[name] = before.get(name) or _Trip()
            place, share = 0, 1.0
            if name not in waiting_to_enter:
                place, lost_s = vehicle.getRouteIndex(name), vehicle.getTimeLoss(name)
                share = min((lost_s - trip.lost_s) / step_s, 1)
                trip.lost_s = lost_s
            if place != trip.place:
                self._find_signals(name, trip, place)
            people = share
            if name in self._trips.public:
                people *= 1 + self._priority * self._trips.riders(name)
            by_signal[trip.signal] += people
            by_leg[trip.later_leg] += people
            if time_s - trip.passed_s < _JUST_PASSED_S:
                by_signal[trip.passed] += people
        for kerb, number in self._kerbs.items():
            waits_s = map(self._sumo.person.getWaitingTime, self._sumo.edge.getLastStepPersonIDs(kerb))
            by_signal[number] += sum(wait_s > 0 for wait_s in waits_s) / PEOPLE_A_CAR
        return replace(snapshot, signal_delayed=np.array(by_signal[:-1]), leg_delayed_behind=np.array(by_leg[:-1]))
