"""What a signal does when its controller stops answering, as in a user's own loop it may at any moment."""

from collections.abc import Collection, Sequence
from typing import Any

from pc_rllib.errors import InputError
from pc_rllib.scenario.network import Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import DAY_S, Timing
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.scenario.signals.phases import steady
from pc_rllib.scenario.signals.programs import Logic
from pc_rllib.sim.lights.changes import Changes
from pc_rllib.sim.lights.head import ONLINE, STATIC, TimetabledHead, is_stage, stage_numbers
from pc_rllib.sim.lights.installing import Programs
from pc_rllib.sim.lights.lights import Lights

# A NEMA program cannot be set to a phase. So its copy dwells in one stage in each cycle, until the two fall into step.
_DWELL_S = 15


def patience_s(timing: Timing) -> float:
    """For how long lights stay as they were set, if nobody sets them again."""
    return max(2 * timing.step_s, timing.usual_minimum_s)


class _Fallback:
    """A program that holds the lights for some seconds, changes safely to a stage, and then copies the own program.

    SUMO runs it with no help, through a long step or from a saved state. It has the name `online` because a
    SUMO that lacks a program of that name still loads the state, and stays on the own program.
    """

    def __init__(self, lights: Any, signal: Signal, logic: Logic, timing: Timing) -> None:
        self._lights = lights
        self._signal = signal
        self._programs = {program.name: program for program in logic.lit_programs}
        self._program = logic
        self._changes = Changes(signal, timing)
        self._hold_s = max(patience_s(timing), signal.yellow_s, signal.longest_minimum_s)
        self._installed: tuple[str, str] | None = None  # the state that it starts in, and the program that it copies
        self.running = ONLINE  # the program that it took the place of

    def _phases(self, shown: str) -> list[Any]:
        phase, program = self._lights.Phase, self._program.phases
        stage = stage_numbers(self._signal, self._program)[0]
        durations_s = [planned.duration_s for planned in program]
        if self._program.rings:
            stage = max(stage_numbers(self._signal, self._program), key=durations_s.__getitem__)
            durations_s[stage] = max(durations_s[stage], self._hold_s) + _DWELL_S
        ended = self._changes.all_just_ended(steady(shown), 0)
        lead_in = [(shown, self._hold_s), *self._changes.steps(steady(shown), program[stage].state, 0, ended)]
        steps = [(state, seconds, place + 1) for place, (state, seconds) in enumerate(lead_in)]
        steps[-1] = (*lead_in[-1], len(lead_in) + stage)
        for number, planned in enumerate(program):
            steps.append((planned.state, durations_s[number], len(lead_in) + self._program.after(number)[0]))
        return [phase(seconds, state, seconds, seconds, (following,)) for state, seconds, following in steps]

    def arm(self, shown: str) -> None:
        """Show these lights, and fall back unless `disarm` comes in time."""
        lights, signal = self._lights, self._signal.id
        self.running = lights.getProgram(signal)
        self._program = self._programs.get(self.running.removeprefix(TWIN_PREFIX), self._program)
        if self.running != ONLINE:
            lights.setRedYellowGreenState(signal, shown)
        if self._installed != (shown, self._program.name):
            self._installed = (shown, self._program.name)
            lights.setProgramLogic(signal, lights.Logic(ONLINE, STATIC, 0, self._phases(shown)))
        lights.setPhase(signal, 0)
        lights.setPhaseDuration(signal, self._hold_s)

    def disarm(self) -> None:
        if self._lights.getProgram(self._signal.id) == ONLINE:
            self._leave_for(self.running)

    def _leave_for(self, program: str) -> None:
        """It rests in its first phase, as that is the one which `setRedYellowGreenState` replaces."""
        if self._lights.getProgram(self._signal.id) == ONLINE:
            self._lights.setPhase(self._signal.id, 0)
            self._lights.setPhaseDuration(self._signal.id, DAY_S)
        if program != ONLINE:
            self._lights.setProgram(self._signal.id, program)

    def hand_back(self, is_fresh: bool) -> bool:
        """To the own program, once the lights show one of its stages. Returns whether that program now runs."""
        lights, signal = self._lights, self._signal.id
        running = lights.getProgram(signal)
        if running != ONLINE and not running.startswith(TWIN_PREFIX):
            return True
        program = self._programs.get(running.removeprefix(TWIN_PREFIX), self._program)
        if is_fresh:
            self._leave_for(program.name)
            return True
        shown = lights.getRedYellowGreenState(signal)
        if program.rings:
            return self._join_rings(shown)
        for stage in stage_numbers(self._signal, program):
            if program.phases[stage].state == shown:
                self._leave_for(program.name)
                lights.setPhase(signal, stage)
                return True
        return False

    def _join_rings(self, shown: str) -> bool:
        """They run on out of sight, and may end any green at once. Only switching to them shows their lights."""
        lights, signal = self._lights, self._signal.id
        if not is_stage(shown) or lights.getSpentDuration(signal) < self._signal.longest_minimum_s:
            return False
        lights.setProgram(signal, self._program.name)
        is_in_step = bool(lights.getRedYellowGreenState(signal) == shown)
        lights.setProgram(signal, ONLINE)
        if is_in_step:
            self._leave_for(self._program.name)
        return is_in_step


class Fallbacks:
    """Of one simulation. A later `attach` takes them over from the one before."""

    def __init__(self, lights: Any) -> None:
        self._lights = lights
        self._by_signal: dict[str, _Fallback] = {}
        self._armed: list[str] = []
        self._returning: list[str] = []  # those that may not be on their own programs yet
        self._twins: dict[str, Sequence[str]] = {}

    def add(self, scenario: PreparedScenario, signals: Collection[str], twins: Programs) -> None:
        """For the signals that are about to be driven. A saved state or other code may have left them set."""
        for name, programs in twins.items():
            if self._twins.setdefault(name, programs) != programs:
                raise InputError(
                    f"attach: an earlier attach gave signal {name!r} other programs, which SUMO cannot replace:"
                    " start or load the simulation anew"
                )
        for signal in scenario.network.of(signals).signals:
            fallback = _Fallback(self._lights, signal, scenario.logics[signal.id], scenario.settings.signals)
            self._by_signal.setdefault(signal.id, fallback)
        self._start_returning()

    def _start_returning(self) -> None:
        self._armed = []
        self._returning = []
        for signal, fallback in self._by_signal.items():
            running = self._lights.getProgram(signal)
            if running == ONLINE:
                fallback.arm(self._lights.getRedYellowGreenState(signal))
            if running == ONLINE or signal in self._twins:
                self._returning.append(signal)

    def arm(self, lights: Lights) -> None:
        """At each signal whose lights are ours."""
        for signal, cabinet in zip(lights.ids, lights.cabinets, strict=True):
            if cabinet.ordered:
                self._by_signal[signal].arm(cabinet.ordered)
                self._armed.append(signal)

    def disarm(self) -> None:
        for signal in self._armed:
            self._by_signal[signal].disarm()
        self._armed = []

    def have_lost_a_signal(self) -> bool:
        """Someone else has switched its program. A timetable may."""
        return any(
            self._by_signal[signal].running == ONLINE and self._lights.getProgram(signal) != ONLINE
            for signal in self._armed
        )

    def let_go(self, lights: Lights, is_fresh: bool) -> None:
        for signal, cabinet in zip(lights.ids, lights.cabinets, strict=True):
            if isinstance(cabinet.head, TimetabledHead) and signal in self._by_signal:
                shown = self._lights.getRedYellowGreenState(signal)
                cabinet.head.unpaint()
                if self._lights.getRedYellowGreenState(signal) != shown:
                    self._by_signal[signal].arm(shown)
        self._start_returning()
        self.hand_back(is_fresh)

    def hand_back(self, is_fresh: bool) -> bool:
        """Returns whether every signal is on its own program."""
        self._returning = [signal for signal in self._returning if not self._by_signal[signal].hand_back(is_fresh)]
        return not self._returning
