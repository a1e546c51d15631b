"""The watched signals of a running simulation: what they show, and for how long they have shown it."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from sumolib.miscutils import parseTime

from pc_rllib.scenario.network import GREEN, OPEN, Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.lights.cabinet import Cabinet
from pc_rllib.sim.snapshot import Flags

_OPEN_BYTES = np.isin(np.arange(256), list(OPEN.encode()))
_GREEN_BYTES = np.isin(np.arange(256), list(GREEN.encode()))


def _actions_by_state(signal: Signal) -> dict[str, int]:
    """The action that the signal's own program shows, or is changing to, in each state that tells."""
    actions = {phase.state: place for place, phase in enumerate(signal.phases) if not phase.is_pc}
    found, coming = defaultdict[str, set[int]](set), None
    for phase in reversed(signal.program * 2):
        if (coming := actions.get(phase.state, coming)) is not None:
            found[phase.state].add(coming)
    return {state: own.pop() for state, own in found.items() if len(own) == 1}


def is_fresh(sumo: Any) -> bool:
    """Whether the run has yet to begin."""
    return sumo.simulation.getTime() == parseTime(sumo.simulation.getOption("begin")) and not sumo.vehicle.getIDCount()


class Lights:
    def __init__(self, sumo: Any, scenario: PreparedScenario) -> None:
        self._lights = sumo.trafficlight
        self._network = network = scenario.watched
        self._ids = [signal.id for signal in network.signals]
        fresh, gates = is_fresh(sumo), defaultdict[int, set[int]](set)
        for gate in network.gates:
            gates[gate.signal].update(gate.indices)
        self._cabinets = [
            Cabinet(self._lights, signal, scenario.logics[signal.id], gates[n], scenario.settings.signals, fresh)
            for n, signal in enumerate(network.signals)
        ]
        self._own_actions = list(map(_actions_by_state, network.signals))
        self.shown = list(map(self._lights.getRedYellowGreenState, self._ids))
        indices = network.index_slices[-1].stop
        self._states = ""  # all that `open` was read from
        self.open = np.zeros(indices, dtype=bool)
        self.green = np.zeros(indices, dtype=bool)  # not for a turn on red
        self.green_s = np.zeros(indices)
        self.red_s = np.zeros(indices)  # with someone waiting
        self.action = np.zeros(len(self._ids), dtype=np.int64)
        self.overridden = np.zeros(len(self._ids), dtype=bool)
        self.changed = np.zeros(len(self._ids), dtype=bool)
        self.changed_at_s = np.zeros(len(self._ids))

    @property
    def driven_ids(self) -> list[str]:
        return [name for name, cabinet in zip(self._ids, self._cabinets, strict=True) if cabinet.driven]

    def request_phases(self, actions: Mapping[int, int], now_s: float) -> None:
        """A signal that is asked for a phase leaves its own program for good."""
        red_s, indices = self.red_s.tolist(), self._network.index_slices
        for number, action in actions.items():
            cabinet = self._cabinets[number]
            before = cabinet.driven and cabinet.driven.action
            self.overridden[number] = not cabinet.request(action, now_s, self.shown[number], red_s[indices[number]])
            if cabinet.driven and cabinet.driven.action != before:
                self.action[number], self.changed_at_s[number] = cabinet.driven.action, now_s
                self.changed[number] = before is not None

    def close(self, indices: Mapping[int, Collection[int]]) -> None:
        """By signal, the link indices to hold at red from now on."""
        for number, own in indices.items():
            self._cabinets[number].closed = own

    def closed_gates(self) -> list[bool]:
        """Those that are being metered, and not merely waiting for their turn."""
        closed = []
        for gate in self._network.gates:
            cabinet = self._cabinets[gate.signal]
            parent = self._network.signals[gate.signal].phases[self.action[gate.signal]].parent
            is_held = parent is not None and any(parent[index] in OPEN for index in gate.indices)
            closed.append(is_held or not {*gate.indices}.isdisjoint(cabinet.closed))
        return closed

    def set(self, now_s: float) -> None:
        for cabinet, shown, own in zip(self._cabinets, self.shown, self._network.index_slices, strict=True):
            if cabinet.is_busy:
                cabinet.set_lights(now_s, shown, self.green_s, self.red_s, own)

    def count_time(self, elapsed_s: float) -> None:
        before, self.shown = self.shown, list(map(self._lights.getRedYellowGreenState, self._ids))
        if (states := "".join(self.shown)) != self._states:
            for number, (old, new) in enumerate(zip(before, self.shown, strict=True)):
                if (old != new or not self._states) and not self._cabinets[number].driven:
                    self.action[number] = self._own_actions[number].get(new, self.action[number])
            lights = np.frombuffer(states.encode(), dtype=np.uint8)
            self._states, self.open, self.green = states, _OPEN_BYTES[lights], _GREEN_BYTES[lights]
        self.green_s = (self.green_s + elapsed_s) * self.open

    def count_red(self, elapsed_s: float, waiting: Flags) -> None:
        """Given the link indices at which someone was waiting."""
        self.red_s = (self.red_s + elapsed_s) * (waiting & ~self.open)
