"""A program that SUMO keeps running out of sight, detectors and all, while its gates are metered."""

from collections.abc import Collection

from pc_rllib.scenario.network import GREEN, ProgramPhase, Signal
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.scenario.signals.phases import steady
from pc_rllib.scenario.signals.programs import running_order
from pc_rllib.sim.lights.gate_timing import GateTiming
from pc_rllib.sim.lights.head import Head

_STATIC = 0  # TraCI's number for the type


class HeldProgram:
    def __init__(
        self, head: Head, name: str, signal: Signal, gates: Collection[int], timing: Timing, phase_from_s: float
    ) -> None:
        self._head, self.name, self._safety = head, name, signal.safety
        logic, listed = head.programs()[name], []
        for phase in head.phases_of(name):
            following = tuple(number for number in phase.next if number >= 0)
            if logic.type == _STATIC:
                listed.append(ProgramPhase(phase.state, phase.duration, phase.duration, phase.duration, following[:1]))
            else:
                listed.append(ProgramPhase(phase.state, phase.duration, phase.minDur, phase.maxDur, following))
        cycle = running_order(listed, logic.currentPhaseIndex)
        self._order = list(dict.fromkeys([*cycle, *range(len(listed))]))  # a phase that only the start has goes last
        self._program = tuple(listed[number] for number in self._order)
        self.timing = GateTiming(self._program, len(cycle), gates, signal, timing)
        self.phase, self.phase_from_s = self._order.index(logic.currentPhaseIndex), phase_from_s

    def follow(self, now_s: float) -> None:
        phase = self._order.index(self._head.programs()[self.name].currentPhaseIndex)
        if phase != self.phase:
            self.phase, self.phase_from_s = phase, now_s

    def can_go_back(self, shown: str, now_s: float) -> bool:
        """Out of sight the program is read a second late. Handing back takes that second from a green."""
        phase = self._program[self.phase]
        is_clearing = self._order[self.phase] in self._safety.clearing.get(self.name.removeprefix(TWIN_PREFIX), ())
        can_spare = max(now_s - self.phase_from_s, phase.shortest_s - 1) >= self._safety.minimums_s.get(shown, 0)
        return (
            shown == phase.state == steady(shown) and any(c in GREEN for c in shown) and can_spare and not is_clearing
        )
