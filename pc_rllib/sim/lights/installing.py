"""Put signals on the actuated twins of their programs."""

import xml.etree.ElementTree as ET
from collections.abc import Mapping, Sequence
from typing import Any

from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.scenario.signals.programs import read_phases

_ACTUATED = 3  # TraCI's number for the type

Programs = Mapping[str, Sequence[str]]  # by signal, as XML


def install(lights: Any, programs: Programs) -> None:
    """In a running SUMO. A twin goes on from the phase that its signal is in, whose minimum starts anew."""
    for signal, texts in programs.items():
        running, place = lights.getProgram(signal), lights.getPhase(signal)
        elements = {element.attrib["programID"]: element for element in map(ET.fromstring, texts)}
        for name, element in elements.items():
            own, first = read_phases(element), place * (name == TWIN_PREFIX + running)
            # SUMO first looks at the detectors after the first phase's duration, whichever phase it starts in.
            durations_s = [own[first].shortest_s, *(phase.duration_s for phase in own[1:])]
            phases = [
                lights.Phase(duration_s, phase.state, phase.shortest_s, phase.longest_s, phase.following)
                for duration_s, phase in zip(durations_s, own, strict=True)
            ]
            logic = lights.Logic(name, _ACTUATED, first, phases)
            logic.subParameter = {param.attrib["key"]: param.attrib["value"] for param in element.iter("param")}
            lights.setProgramLogic(signal, logic)
        lights.setProgram(signal, TWIN_PREFIX + running if TWIN_PREFIX + running in elements else running)


def start_on_twins(lights: Any, scenario: PreparedScenario, signals: Programs) -> None:
    """SUMO starts a signal in the twin that it loaded last, or in the program of a saved state."""
    for signal in signals:
        logic, running = scenario.logics[signal], lights.getProgram(signal)
        first, place = next(iter(logic.timetable), logic), lights.getPhase(signal)
        if (wanted := TWIN_PREFIX * first.is_lit + first.name) != running:
            lights.setProgram(signal, wanted)
            if running == first.name:
                lights.setPhase(signal, place)
