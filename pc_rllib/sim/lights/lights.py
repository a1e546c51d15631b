"""The watched signals of a running simulation: what they show, and for how long they have shown it."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from sumolib.miscutils import parseTime

from pc_rllib.scenario.network import GREEN, OPEN, Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.lights.cabinet import Cabinet
from pc_rllib.sim.lights.stage_choice import Demand

_OPEN_BYTES = np.isin(np.arange(256), list(OPEN.encode()))
_GREEN_BYTES = np.isin(np.arange(256), list(GREEN.encode()))


def _stages_by_state(signal: Signal) -> dict[str, int]:
    """The stage that the signal's own program shows, or is changing to, in each state that tells."""
    stages = {stage.state: place for place, stage in enumerate(signal.phases) if not stage.is_pc}
    leads_to = defaultdict(set)
    coming = None
    for phase in reversed(signal.program * 2):
        coming = stages.get(phase.state, coming)
        if coming is not None:
            leads_to[phase.state].add(coming)
    return {state: found.pop() for state, found in leads_to.items() if len(found) == 1}


def is_fresh(sumo: Any) -> bool:
    """Whether the run has yet to begin."""
    return sumo.simulation.getTime() == parseTime(sumo.simulation.getOption("begin")) and not sumo.vehicle.getIDCount()


class Lights:
    def __init__(self, sumo: Any, scenario: PreparedScenario) -> None:
        self._lights = sumo.trafficlight
        self._network = network = scenario.watched
        self.ids = [signal.id for signal in network.signals]
        fresh = is_fresh(sumo)
        self.cabinets = [
            Cabinet(self._lights, signal, scenario.logics[signal.id], scenario.settings.signals, fresh)
            for signal in network.signals
        ]
        self._program_stages = list(map(_stages_by_state, network.signals))
        self.shown = list(map(self._lights.getRedYellowGreenState, self.ids))
        indices = network.index_slices[-1].stop
        self._states = ""  # all that `open` was read from
        self.open = np.zeros(indices, dtype=bool)
        self.green = np.zeros(indices, dtype=bool)  # not for a turn on red
        self.green_s = np.zeros(indices)
        self.red_s = np.zeros(indices)  # with someone waiting, as `sensing.calls` counts it
        self.owed_s = np.zeros(indices)  # the same, or what counts for it where somebody may be waiting unseen
        self.action = np.zeros(len(self.ids), dtype=np.int64)
        self.overridden = np.zeros(len(self.ids), dtype=bool)
        self.changed = np.zeros(len(self.ids), dtype=bool)
        self.changed_at_s = np.zeros(len(self.ids))

    @property
    def driven_ids(self) -> list[str]:
        return [name for name, cabinet in zip(self.ids, self.cabinets, strict=True) if cabinet.driven]

    def request_phases(self, actions: Mapping[int, int], now_s: float, demand_at: Callable[[int], Demand]) -> None:
        """A signal that is asked for a phase leaves its own program for good."""
        for number, action in actions.items():
            cabinet = self.cabinets[number]
            before = cabinet.driven and cabinet.driven.action
            self.overridden[number] = not cabinet.request(action, now_s, self.shown[number], partial(demand_at, number))
            if cabinet.driven and cabinet.driven.action != before:
                self.action[number] = cabinet.driven.action
                self.changed_at_s[number] = now_s
                self.changed[number] = before is not None

    def closed_gates(self) -> list[bool]:
        """Those that are being metered, and not merely waiting for their turn."""
        closed = []
        for gate in self._network.gates:
            cabinet = self.cabinets[gate.signal]
            parent = self._network.signals[gate.signal].phases[self.action[gate.signal]].parent
            is_held = parent is not None and any(parent[index] in OPEN for index in gate.indices)
            closed.append(is_held or not cabinet.closed.isdisjoint(gate.indices))
        return closed

    def set(self, now_s: float) -> None:
        for cabinet, shown, links in zip(self.cabinets, self.shown, self._network.index_slices, strict=True):
            if cabinet.is_busy:
                cabinet.set_lights(now_s, shown, self.green_s[links], self.owed_s[links])

    def count_time(self, elapsed_s: float) -> None:
        self.shown = list(map(self._lights.getRedYellowGreenState, self.ids))
        states = "".join(self.shown)
        if states != self._states:
            for number, (cabinet, stages) in enumerate(zip(self.cabinets, self._program_stages, strict=True)):
                if not cabinet.driven and self.shown[number] in stages:
                    self.action[number] = stages[self.shown[number]]
            self._states = states
            lights = np.frombuffer(states.encode(), dtype=np.uint8)
            self.open = _OPEN_BYTES[lights]
            self.green = _GREEN_BYTES[lights]
        self.green_s = (self.green_s + elapsed_s) * self.open
