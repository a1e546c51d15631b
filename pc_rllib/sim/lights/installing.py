"""Put signals on the actuated or retimed twins of their programs."""

import xml.etree.ElementTree as ET
from collections.abc import Mapping, Sequence
from typing import Any

from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.scenario.signals.programs import read_phases
from pc_rllib.sim.lights.head import STATIC, TYPES

Programs = Mapping[str, Sequence[str]]  # by signal, as XML
_NO_END_S = 2147483  # SUMO's `maxDur` where none is given


def _install_fixed(lights: Any, signal: str, element: ET.Element, place: int, fresh_at_s: float | None) -> None:
    program = read_phases(element)
    spent_s = 0.0
    if fresh_at_s is not None:
        place = 0
        spent_s = (fresh_at_s - float(element.get("offset", 0))) % sum(phase.duration_s for phase in program)
        while spent_s >= program[place].duration_s:
            spent_s -= program[place].duration_s
            place += 1
    phases = [lights.Phase(phase.duration_s, phase.state) for phase in program]
    lights.setProgramLogic(signal, lights.Logic(element.attrib["programID"], STATIC, place, phases))
    lights.setPhaseDuration(signal, program[place].duration_s - spent_s)


def _install_actuated(lights: Any, signal: str, element: ET.Element, place: int) -> None:
    program = read_phases(element)
    phases = [
        lights.Phase(phase.duration_s, phase.state, phase.shortest_s, min(phase.longest_s, _NO_END_S), phase.following)
        for phase in program
    ]
    # SUMO first looks at the detectors after the first phase's duration, whichever phase it starts in.
    phases[0].duration = program[place].shortest_s
    logic = lights.Logic(element.attrib["programID"], TYPES[element.attrib["type"]], place, phases)
    logic.subParameter = {param.attrib["key"]: param.get("value", "") for param in element.iter("param")}
    lights.setProgramLogic(signal, logic)


def install(lights: Any, programs: Programs, fresh_at_s: float | None) -> None:
    """In a running SUMO. A twin goes on from the phase that its signal is in, whose minimum starts anew.

    `fresh_at_s` is the time if the run has yet to begin. Only then can a fixed plan jump to its offset.
    """
    for signal, texts in programs.items():
        running = lights.getProgram(signal)
        place = lights.getPhase(signal)
        loaded = {logic.programID for logic in lights.getAllProgramLogics(signal)}
        wanted = running
        for element in map(ET.fromstring, texts):
            name = element.attrib["programID"]
            if name == TWIN_PREFIX + running:
                wanted = name
            if name in loaded:
                continue
            first = place if name == wanted else 0
            if element.get("type", "static") == "static":
                _install_fixed(lights, signal, element, first, fresh_at_s)
            else:
                _install_actuated(lights, signal, element, first)
        if wanted != lights.getProgram(signal):
            lights.setProgram(signal, wanted)
        if wanted != running and wanted in loaded:  # it has been running out of sight
            lights.setPhase(signal, place)


def start_on_twins(lights: Any, scenario: PreparedScenario, signals: Programs) -> None:
    """SUMO starts a signal in the twin that it loaded last, or in the program of a saved state."""
    for signal in signals:
        logic = scenario.logics[signal]
        first = logic.timetable[0] if logic.timetable else logic
        wanted = TWIN_PREFIX + first.name if first.is_lit else first.name
        running = lights.getProgram(signal)
        place = lights.getPhase(signal)
        if wanted != running:
            lights.setProgram(signal, wanted)
            if running == first.name:
                lights.setPhase(signal, place)
