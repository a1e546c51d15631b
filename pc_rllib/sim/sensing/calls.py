"""Who is waiting for a green, on foot or in a vehicle, and for how long."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from pc_rllib.scenario.network import OPEN, Crossing, Movement, Network, Signal, StopLine
from pc_rllib.scenario.settings import Timing
from pc_rllib.sim.lights.lights import Lights
from pc_rllib.sim.lights.stage_choice import Demand
from pc_rllib.sim.sensing.lanes import HALTED_M_S, Lanes
from pc_rllib.sim.sensing.silence import Silence
from pc_rllib.sim.snapshot import Flags, Floats, Integers

# Somebody who may be waiting unseen gets this on top of the limit on red, as most often nobody is there.
_UNSEEN_GRACE_S = 50
_AT_THE_LINE_M = 10


def _stop_lines(movement: Movement) -> list[StopLine]:
    return [(*movement.connections, *movement.waiting), *movement.onward]


def _stray_stop_lines(sumo: Any, signal: Signal) -> list[StopLine]:
    """Inside a joined signal, a stop line may be on no movement's path. Whoever stands there calls too."""
    known = {index for movement in signal.movements for _, index in itertools.chain(*_stop_lines(movement))}
    known.update(index for crossing in signal.crossings for index in crossing.indices)
    by_edge: dict[str, list[tuple[str, int]]] = {}
    for index, connections in enumerate(sumo.trafficlight.getControlledLinks(signal.id)):
        if index in known:
            continue
        for lane, _, _ in connections:
            by_edge.setdefault(sumo.lane.getEdgeID(lane), []).append((lane, index))
    return [tuple(stop_line) for stop_line in by_edge.values()]


def _waits(signal: Signal, stop_lines: list[StopLine]) -> Iterator[tuple[str, int]]:
    """Each lane where vehicles wait, and a link index that they wait for.

    A vehicle can change lanes as it stands, so lanes that always have the same light share their wait.
    """
    lights = list(zip(*(phase.state for phase in signal.phases), strict=True))
    for stop_line in stop_lines:
        for (lane, index), (_, beside) in itertools.product(stop_line, stop_line):
            if lights[index] == lights[beside]:
                yield lane, beside


def _permitted_turns(signal: Signal, strays: list[StopLine]) -> dict[int, list[str]]:
    """The lanes of each link index that one stage permits and another protects."""
    stop_lines = [stop_line for movement in signal.movements for stop_line in _stop_lines(movement)]
    lanes_of: dict[int, list[str]] = {}
    for lane, index in itertools.chain(*stop_lines, *strays):
        lanes_of.setdefault(index, []).append(lane)
    turns = {}
    for index, lanes in lanes_of.items():
        lights = {stage.state[index] for stage in signal.stages}
        if "G" in lights and lights.intersection("gs"):
            turns[index] = lanes
    return turns


class Calls:
    """Link indices count through all the signals."""

    def __init__(self, sumo: Any, network: Network, timing: Timing, lanes: Lanes) -> None:
        self._sumo = sumo
        self._network = network
        self._max_red_s = timing.max_red_s or math.inf
        self._kerbs: dict[str, dict[str, list[int]]] = {}  # the link indices of each crossing that starts there
        self._is_crossing = np.zeros(network.index_slices[-1].stop, dtype=bool)
        self._limits_s = np.full(len(self._is_crossing), self._max_red_s)
        waits = []  # each lane where vehicles wait, the link index that they wait for, and their leg
        for signal, indices, legs in zip(network.signals, network.index_slices, network.leg_slices, strict=True):
            for movement in signal.movements:
                for lane, index in dict.fromkeys(_waits(signal, _stop_lines(movement))):
                    waits.append((*lanes.places([lane]), indices.start + index, legs.start + movement.leg))
            for crossing in signal.crossings:
                self._add_crossing(signal, crossing, indices.start)
        _, self._links, self._legs = np.transpose(waits)
        stop_lines = [wait[:2] for wait in waits]
        self._turns = []
        for signal, indices in zip(network.signals, network.index_slices, strict=True):
            strays = _stray_stop_lines(sumo, signal)
            for lane, index in _waits(signal, strays):
                stop_lines.append((*lanes.places([lane]), indices.start + index))
            self._turns.append(_permitted_turns(signal, strays) if timing.order == "own" else {})
        self._calling_lanes, self._called_links = np.transpose(stop_lines)
        self._silence = Silence(sumo, network, timing.step_s, lanes)
        self._unseen_s = np.zeros(len(self._is_crossing))  # for how long somebody may have waited
        self._has_failed = np.zeros_like(self._is_crossing)
        self._turns_called_s: list[dict[int, float]] = [{} for _ in network.signals]  # since when, by link index
        self._time_s = 0.0
        self._columns: list[list[Any]] = []  # by link index, what this step's demands are made of
        self._demands: dict[int, Demand] = {}  # by signal, of those that were asked for in this step

    def _add_crossing(self, signal: Signal, crossing: Crossing, first_index: int) -> None:
        links = [first_index + index for index in crossing.indices]
        self._is_crossing[links] = True
        for kerb in crossing.kerbs:
            self._kerbs.setdefault(kerb, {})[crossing.id] = links
        for index in crossing.indices:
            limit_s = signal.safety.walkers_limits_s[index]
            is_a_lanes_too = index in crossing.with_vehicles
            self._limits_s[first_index + index] = min(limit_s, self._max_red_s) if is_a_lanes_too else limit_s

    def longest_by_leg(self, by_link_s: Floats) -> Floats:
        longest_s = np.zeros(len(self._network.legs))
        np.maximum.at(longest_s, self._legs, by_link_s[self._links])
        return longest_s

    def lanes_at_red(self, lights: Lights) -> Integers:
        return np.compress(~lights.open[self._called_links], self._calling_lanes)

    def _links_of(self, legs: Flags) -> Flags:
        links = np.zeros_like(self._is_crossing)
        links[self._links[legs[self._legs]]] = True
        return links

    def tick(self, elapsed_s: float, lights: Lights, halted: Floats) -> None:
        """Given the halted vehicles by lane, it brings the lights' `red_s` and `owed_s` up to date."""
        is_waiting = np.zeros_like(self._is_crossing)
        is_waiting[self._called_links[halted[self._calling_lanes] > 0]] = True
        person = self._sumo.person
        if self._kerbs and person.getIDCount():
            # A call holds until it is served, like a push button's. SUMO's walkers change their minds
            # about which crossing to take, so each brings along the time already waited.
            for kerb, crossings in self._kerbs.items():
                for walker in self._sumo.edge.getLastStepPersonIDs(kerb):
                    links = crossings.get(person.getNextEdge(walker))
                    if links:
                        lights.red_s[links] = np.maximum(lights.red_s[links], person.getWaitingTime(walker))
            is_waiting |= self._is_crossing & (lights.red_s > 0)
        lights.red_s = (lights.red_s + elapsed_s) * (is_waiting & ~lights.open)
        self._unseen_s = (self._unseen_s + elapsed_s) * ~lights.open
        self._count_owed(lights)

    def _count_owed(self, lights: Lights) -> None:
        lights.owed_s = np.maximum(lights.red_s, self._unseen_s - _UNSEEN_GRACE_S * ~self._has_failed)

    def close_step(self, time_s: float, lights: Lights) -> None:
        """Once the lanes have been read."""
        self._time_s = time_s
        self._silence.update(time_s)
        self._unseen_s = np.where(self._links_of(self._silence.is_silent), self._unseen_s, lights.red_s)
        is_recalled = self._links_of(self._silence.is_recalled)
        has_failed = self._links_of(self._silence.has_failed)
        # The red that is running keeps its grace. To be overdue at once, it would push aside those who do wait.
        self._unseen_s = np.maximum(self._unseen_s - _UNSEEN_GRACE_S * (has_failed & ~self._has_failed), lights.red_s)
        self._has_failed = has_failed
        self._count_owed(lights)
        left_s = self._limits_s - lights.owed_s
        is_called = (lights.red_s > 0) | (is_recalled & ~lights.open)
        self._columns = [column.tolist() for column in (left_s, is_called, self._unseen_s, self._has_failed)]
        self._demands = {}

    def _stands_at(self, lane: str, index: int) -> bool:
        """Whether the lane's first vehicle stands at the line, to go by this link index."""
        vehicle = self._sumo.vehicle
        first = self._sumo.lane.getLastStepVehicleIDs(lane)[-1]
        if vehicle.getSpeed(first) >= HALTED_M_S:
            return False
        return any(link == index and ahead_m < _AT_THE_LINE_M for _, link, ahead_m, _ in vehicle.getNextTLS(first)[:1])

    def _turn_calls(self, number: int, shown: str) -> dict[int, float]:
        """A turn that stands at its permitted green calls its protected one, until that comes or its queue is gone."""
        called_s = self._turns_called_s[number]
        for index, lanes in self._turns[number].items():
            if shown[index] not in "gs" and index not in called_s:
                continue
            queued = [lane for lane in lanes if self._sumo.lane.getLastStepHaltingNumber(lane)]
            if shown[index] == "G" or not queued:
                called_s.pop(index, None)
            elif index not in called_s and any(self._stands_at(lane, index) for lane in queued):
                called_s[index] = self._time_s
        return called_s

    def _work_out_demand(self, number: int, shown: str) -> Demand:
        demand = Demand({}, {}, [])
        links = self._network.index_slices[number]
        by_link = zip(*(column[links] for column in self._columns), strict=True)
        for index, (left_s, is_called, unseen_s, has_failed) in enumerate(by_link):
            if is_called:
                demand.calls[OPEN, index] = left_s
            if unseen_s:
                demand.unseen[OPEN, index] = left_s
            if has_failed:
                demand.undetected.append(index)
                if index in self._turns[number] and shown[index] != "G":  # one unseen turner can block its whole lane
                    demand.calls["G", index] = math.inf
        for index, since_s in self._turn_calls(number, shown).items():
            demand.calls["G", index] = self._max_red_s - (self._time_s - since_s)
        return demand

    def demand(self, lights: Lights, number: int) -> Demand:
        """At one signal, when a step has closed and it is free to change."""
        if number not in self._demands:
            self._demands[number] = self._work_out_demand(number, lights.shown[number])
        return self._demands[number]
