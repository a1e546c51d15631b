"""One signal's lights in SUMO: showing a state of our own, and giving the signal back to a program."""

from collections.abc import Iterable
from typing import Any

from pc_rllib.scenario.network import GREEN, Signal
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.scenario.signals.phases import steady
from pc_rllib.scenario.signals.programs import Logic

STATIC = 0  # TraCI's numbers for the types of program
TYPES = {"actuated": 3, "delay_based": 5}
ONLINE = "online"  # SUMO's name for the program of a signal whose lights are set from outside


def has_green(state: str) -> bool:
    return any(light in GREEN for light in state)


def is_stage(state: str) -> bool:
    """Something has green, and nothing is changing."""
    return has_green(state) and steady(state) == state


def stage_numbers(signal: Signal, logic: Logic) -> list[int]:
    """The phases in which the program can safely be joined: its stages, and if it can be helped no intergreen's."""
    stages = [number for number, phase in enumerate(logic.phases) if phase in logic.cycle and is_stage(phase.state)]
    return [number for number in stages if number not in signal.safety.clearing[logic.name]] or stages


class Head:
    def __init__(self, lights: Any, signal: str) -> None:
        self._lights = lights
        self._id = signal

    def programs(self) -> dict[str, Any]:
        return {logic.programID: logic for logic in self._lights.getAllProgramLogics(self._id)}

    def phases_of(self, program: str) -> list[Any]:
        return list(self.programs()[program].phases)

    def show(self, state: str) -> None:
        self._lights.setRedYellowGreenState(self._id, state)

    def release(self, program: str) -> None:
        self._lights.setProgram(self._id, program)


class TimetabledHead(Head):
    """A timetable switches programs inside SUMO's step, and would put their lights on at once.

    So the programs keep running, but every phase of each is painted over with the state that is to be shown.
    """

    def __init__(self, lights: Any, signal: str) -> None:
        super().__init__(lights, signal)
        programs = self.programs().items()
        self._phases = {name: list(logic.phases) for name, logic in programs if name not in ("off", ONLINE)}
        self._painted: dict[str, str | None] = dict.fromkeys(self._phases)

    def phases_of(self, program: str) -> list[Any]:
        return self._phases[program]

    def _paint(self, names: Iterable[str], state: str | None) -> None:
        """With no `state`, these programs get their own lights back."""
        names = [name for name in names if self._painted[name] != state]
        if not names:
            return
        lights = self._lights
        programs = self.programs()
        running = lights.getProgram(self._id)
        for name in names:
            phases = [
                lights.Phase(phase.duration, state or phase.state, phase.minDur, phase.maxDur, phase.next, phase.name)
                for phase in self._phases[name]
            ]
            logic = lights.Logic(name, programs[name].type, programs[name].currentPhaseIndex, phases)
            lights.setProgramLogic(self._id, logic)
            self._painted[name] = state
        lights.setProgram(self._id, running)  # each of the others has just set the lights

    def show(self, state: str) -> None:
        self._paint(self._phases, state)

    def guard(self, shown: str) -> None:
        """While an actuated twin runs: a switch to one of the city's programs then changes no light."""
        self._paint((name for name in self._phases if not name.startswith(TWIN_PREFIX)), shown)

    def unpaint(self) -> None:
        self._paint(self._phases, None)

    def release(self, program: str) -> None:
        self._paint([program] if program.startswith(TWIN_PREFIX) else self._phases, None)
        super().release(program)
