"""One signal's lights in SUMO: showing a state of our own, and giving the signal back to a program."""

from typing import Any

from pc_rllib.scenario.signals.actuation import TWIN_PREFIX


class Head:
    def __init__(self, lights: Any, signal: str) -> None:
        self._lights, self._id = lights, signal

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
        self._own = {name: list(logic.phases) for name, logic in self.programs().items() if name != "off"}
        self._painted: dict[str, str | None] = dict.fromkeys(self._own)

    def phases_of(self, program: str) -> list[Any]:
        return self._own[program]

    def _paint(self, wanted: dict[str, str | None]) -> None:
        if not (changed := {name: state for name, state in wanted.items() if state != self._painted[name]}):
            return
        programs, running, lights = self.programs(), self._lights.getProgram(self._id), self._lights
        for name, state in changed.items():
            phases = [
                lights.Phase(phase.duration, state or phase.state, phase.minDur, phase.maxDur, phase.next, phase.name)
                for phase in self._own[name]
            ]
            logic = lights.Logic(name, programs[name].type, programs[name].currentPhaseIndex, phases)
            lights.setProgramLogic(self._id, logic)
        self._painted |= changed
        lights.setProgram(self._id, running)  # each of the others has just set the lights

    def show(self, state: str) -> None:
        self._paint(dict.fromkeys(self._own, state))

    def guard(self, shown: str) -> None:
        """While an actuated twin runs: a switch to one of the city's programs then changes no light."""
        self._paint({name: shown for name in self._own if not name.startswith(TWIN_PREFIX)})

    def release(self, program: str) -> None:
        self._paint({program: None} if program.startswith(TWIN_PREFIX) else dict.fromkeys(self._own))
        super().release(program)
