"""A conflict monitor. It watches the lights that SUMO shows and the traffic that is truly there.

It learns what is allowed from the city's raw programs, and shares no logic with the code that times the lights.
"""

import math
from collections.abc import Collection
from functools import partial
from typing import Any

from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.measures.checks.changes import oncoming_pairs
from pc_rllib.sim.measures.checks.signal_watch import SignalWatch, new_splits_s, read_card
from pc_rllib.sim.measures.checks.waiting import Waiter, Waiting

# Of the traffic. Each vehicle knows how long it has stood, so a wait that is longer than this is exact.
_LOOK_EVERY_S = 8


class Monitor:
    """Counts each moment at which a signal breaks a rule, and measures the longest waits at red."""

    def __init__(self, sumo: Any, scenario: PreparedScenario) -> None:
        self._sumo = sumo
        self._lights = sumo.trafficlight
        self._scenario = scenario
        self._begin_s = sumo.simulation.getTime()
        self._outages = [event for event in scenario.settings.events if event.dead_detectors]
        self._waiting = Waiting(sumo, scenario.network.numbers)
        self._watches: dict[str, SignalWatch] = {}
        self._now_s = 0.0
        self._next_look_s = 0.0
        self._violations = 0
        self._first_violation = ""

    def _start_watching(self) -> None:
        scenario = self._scenario
        for signal in scenario.network.signals:
            splits_s = new_splits_s(self._sumo, scenario, signal.id)
            card = read_card(scenario, signal, self._sumo.simulation.getDeltaT(), splits_s)
            state = self._lights.getRedYellowGreenState(signal.id)
            unseen = partial(self._unseen_until_s, signal.id)
            self._watches[signal.id] = SignalWatch(card, oncoming_pairs(self._sumo, signal.id), state, unseen)

    def _is_ours(self, signal: str, program: str, state: str) -> bool:
        """Whether the lights are anything but the city's own program."""
        logic = self._scenario.logics[signal]
        for own in logic.timetable or [logic]:
            if own.name == program:
                # Under a timetable, our lights are painted over the program's phases.
                is_paintable = logic.timetable and own.is_lit and own.kind != "NEMA"
                return bool(is_paintable) and state != own.phases[self._lights.getPhase(signal)].state
        return True

    def _unseen_until_s(self, signal: str, waiter: Waiter) -> float:
        """When the detectors of its road came back, or will."""
        until_s = -math.inf
        for event in self._outages:
            origins = (origin for origin, _, _ in self._lights.getControlledLinks(signal)[waiter.link])
            roads = {waiter.road, *map(self._sumo.lane.getEdgeID, origins)}
            if event.begin_s - self._begin_s <= self._now_s and roads.intersection(event.dead_detectors):
                until_s = max(until_s, event.end_s - self._begin_s)
        return until_s

    def _note(self, signal: str, time_s: float, faults: list[str]) -> None:
        if faults:
            self._violations += 1
            self._first_violation = self._first_violation or f"signal {signal} at {time_s:g} s: {faults[0]}"

    def watch(self, since_s: float, chosen: Collection[str]) -> None:
        """After each tick, when SUMO gives the lights that it has shown since the one before.

        `chosen` are the signals whose stages a controller chooses.
        """
        if not self._watches:
            self._start_watching()
        self._now_s = now_s = round(self._sumo.simulation.getTime() - self._begin_s, 3)
        is_look_due = now_s >= self._next_look_s
        waiters: dict[str, list[Waiter]] = {}
        if is_look_due:
            self._next_look_s = now_s + _LOOK_EVERY_S
            waiters = self._waiting.by_signal(now_s)
        shown = self._lights.getRedYellowGreenState
        for signal, watch in self._watches.items():
            state = shown(signal)
            has_changed = state != watch.history.state
            if not has_changed and not is_look_due:
                continue
            program = self._lights.getProgram(signal)
            is_chosen = signal in chosen
            watch.set_charge(is_chosen or self._is_ours(signal, program, state), is_chosen, since_s)
            if has_changed:
                self._note(signal, since_s, watch.change(state, since_s))
            if is_look_due or watch.suspects_a_skip(now_s):
                waiters = waiters or self._waiting.by_signal(now_s)
                self._note(signal, now_s, watch.look(waiters.get(signal, []), program, now_s))

    def row(self) -> dict[str, Any]:
        watches = self._watches.values()
        for watch in watches:
            watch.measure_waits(self._now_s)
        return {
            "violations": self._violations,
            "first_violation": self._first_violation,
            "longest_red_s": max((watch.longest_waits_s[False] for watch in watches), default=0.0),
            "longest_walker_red_s": max((watch.longest_waits_s[True] for watch in watches), default=0.0),
        }
