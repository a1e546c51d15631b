"""The signals of a running simulation: what they show, and for how long they have shown it."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pc_rllib.scenario.network import GREEN, OPEN, Network, ProgramPhase
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.phases import steady
from pc_rllib.scenario.signals.programs import running_order
from pc_rllib.sim.lights.gate_timing import GateTiming
from pc_rllib.sim.lights.phase_timing import PhaseTiming
from pc_rllib.sim.snapshot import Flags

_OPEN_BYTES = np.isin(np.arange(256), list(OPEN.encode()))
_GREEN_BYTES = np.isin(np.arange(256), list(GREEN.encode()))


class _HeldProgram:
    """A program that SUMO keeps running out of sight, detectors and all, while its gates are metered."""

    def __init__(self, lights: Any, network: Network, number: int, timing: Timing, now_s: float) -> None:
        signal = network.signals[number]
        self._lights, self._signal_id = lights, signal.id
        self.id: str = lights.getProgram(signal.id)
        logic = self._logic()
        is_static = logic.type == 0
        listed = [
            ProgramPhase(phase.state, phase.duration, phase.duration, phase.duration, tuple(phase.next)[:1])
            if is_static
            else ProgramPhase(phase.state, phase.duration, phase.minDur, phase.maxDur, tuple(phase.next))
            for phase in logic.phases
        ]
        listed = [replace(phase, following=tuple(n for n in phase.following if n >= 0)) for phase in listed]
        # A phase that only the start passes through goes last.
        cycle = running_order(listed, logic.currentPhaseIndex)
        if [phase.state for phase in signal.program] == [phase.state for phase in listed]:
            cycle = list(range(len(listed)))
        self._order = list(dict.fromkeys([*cycle, *range(len(listed))]))
        program = tuple(listed[number] for number in self._order)
        indices = {index for gate in network.gates if gate.signal == number for index in gate.indices}
        self.timing = GateTiming(program, len(cycle), indices, signal.yellow_s, timing)
        self.program = program
        self.phase = self._order.index(logic.currentPhaseIndex)
        self.phase_from_s: float = now_s - lights.getSpentDuration(signal.id)

    def _logic(self) -> Any:
        logics = self._lights.getAllProgramLogics(self._signal_id)
        return next(logic for logic in logics if logic.programID == self.id)

    def follow(self, now_s: float) -> None:
        phase = self._order.index(self._logic().currentPhaseIndex)
        if phase != self.phase:
            self.phase, self.phase_from_s = phase, now_s


class Lights:
    def __init__(self, sumo: Any, network: Network, timing: Timing) -> None:
        self._lights = sumo.trafficlight
        self._network = network
        self._timing = timing
        self._ids = [signal.id for signal in network.signals]
        self._driven: dict[int, PhaseTiming] = {}
        self._held: dict[int, _HeldProgram] = {}
        self._closed: dict[int, Collection[int]] = {}
        self._shown = [self._lights.getRedYellowGreenState(name) for name in self._ids]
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
        return [self._ids[number] for number in self._driven]

    def request_phases(self, actions: Mapping[int, int], now_s: float) -> None:
        """A signal that is asked for a phase leaves its own program for good."""
        red_s, before, indices = self.red_s.tolist(), self.action.copy(), self._network.index_slices
        for number, action in actions.items():
            if number not in self._driven:
                self._driven[number] = PhaseTiming(self._network.signals[number], self._timing)
                self._shown[number], before[number] = "", action
            timing = self._driven[number]
            self.overridden[number] = not timing.request(action, now_s, red_s[indices[number]])
            self.action[number] = timing.action
        self.changed |= self.action != before
        self.changed_at_s[self.changed] = now_s

    def close(self, indices: Mapping[int, Collection[int]]) -> None:
        """By signal, the link indices to hold at red from now on."""
        self._closed = {number: own for number, own in (self._closed | dict(indices)).items() if own}

    def closed_gates(self) -> list[bool]:
        """Those that are being metered, and not merely waiting for their turn."""
        closed = []
        for gate in self._network.gates:
            phase = self._network.signals[gate.signal].phases[self.action[gate.signal]]
            parent = phase.parent if gate.signal in self._driven else None
            is_held = parent is not None and any(parent[index] in OPEN for index in gate.indices)
            closed.append(is_held or not {*gate.indices}.isdisjoint(self._closed.get(gate.signal, ())))
        return closed

    def set(self, now_s: float) -> None:
        for number, timing in self._driven.items():
            self._show(number, timing.state_at(now_s))
        for number in sorted({*self._closed, *self._held}):
            self._meter(number, now_s)

    def _show(self, number: int, state: str) -> None:
        if state != self._shown[number]:
            self._lights.setRedYellowGreenState(self._ids[number], state)
            self._shown[number] = state

    def _meter(self, number: int, now_s: float) -> None:
        shown, indices = self._shown[number], self._network.index_slices[number]
        if number not in self._held:
            self._held[number] = _HeldProgram(self._lights, self._network, number, self._timing, now_s)
            self._shown[number] = ""
        held = self._held[number]
        held.follow(now_s)
        closed = self._closed.get(number, ())
        spent_s = now_s - held.phase_from_s
        state = held.timing.next_state(
            now_s,
            held.phase,
            spent_s,
            shown,
            closed,
            self.green_s[indices].tolist(),
            self.red_s[indices].tolist(),
        )
        # Out of sight the program is read a second late. Handing back makes that up, so only a green may pay.
        if not closed and state == shown == held.program[held.phase].state and _is_green_phase(state):
            self._lights.setProgram(self._ids[number], held.id)
            del self._held[number]
        else:
            self._show(number, state)

    def count_time(self, elapsed_s: float, waiting: Flags) -> None:
        """Account for a tick, given the link indices at which someone was waiting."""
        self._shown = list(map(self._lights.getRedYellowGreenState, self._ids))
        if (states := "".join(self._shown)) != self._states:
            lights = np.frombuffer(states.encode(), dtype=np.uint8)
            self._states, self.open, self.green = states, _OPEN_BYTES[lights], _GREEN_BYTES[lights]
        self.green_s = (self.green_s + elapsed_s) * self.open
        self.red_s = (self.red_s + elapsed_s) * (waiting & ~self.open)


def _is_green_phase(state: str) -> bool:
    return steady(state) == state and "G" in state.upper()
