"""Put signals on the actuated or retimed twins of their programs."""

import xml.etree.ElementTree as ET
from collections.abc import Mapping, Sequence
from typing import Any

from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.scenario.signals.programs import read_phases

_STATIC, _ACTUATED = 0, 3  # TraCI's numbers for the types

Programs = Mapping[str, Sequence[str]]  # by signal, as XML


def _install_fixed(lights: Any, signal: str, element: ET.Element, place: int, fresh_at_s: float | None) -> None:
    own, spent_s = read_phases(element), 0.0
    if fresh_at_s is not None:
        place, spent_s = 0, (fresh_at_s - float(element.get("offset", 0))) % sum(phase.duration_s for phase in own)
        while spent_s >= own[place].duration_s:
            place, spent_s = place + 1, spent_s - own[place].duration_s
    phases = [lights.Phase(phase.duration_s, phase.state) for phase in own]
    lights.setProgramLogic(signal, lights.Logic(element.attrib["programID"], _STATIC, place, phases))
    lights.setPhaseDuration(signal, own[place].duration_s - spent_s)


def install(lights: Any, programs: Programs, fresh_at_s: float | None) -> None:
    """In a running SUMO. A twin goes on from the phase that its signal is in, whose minimum starts anew.

    `fresh_at_s` is the time if the run has yet to begin. Only then can a fixed plan jump to its offset.
    """
    for signal, texts in programs.items():
        running, place = lights.getProgram(signal), lights.getPhase(signal)
        elements = {element.attrib["programID"]: element for element in map(ET.fromstring, texts)}
        loaded = {logic.programID for logic in lights.getAllProgramLogics(signal)}
        for name, element in ((name, element) for name, element in elements.items() if name not in loaded):
            own, first = read_phases(element), place * (name == TWIN_PREFIX + running)
            if element.get("type", "static") == "static":
                _install_fixed(lights, signal, element, first, fresh_at_s)
                continue
            # SUMO first looks at the detectors after the first phase's duration, whichever phase it starts in.
            durations_s = [own[first].shortest_s, *(phase.duration_s for phase in own[1:])]
            phases = [
                lights.Phase(duration_s, phase.state, phase.shortest_s, phase.longest_s, phase.following)
                for duration_s, phase in zip(durations_s, own, strict=True)
            ]
            logic = lights.Logic(name, _ACTUATED, first, phases)
            logic.subParameter = {param.attrib["key"]: param.attrib["value"] for param in element.iter("param")}
            lights.setProgramLogic(signal, logic)
        if (wanted := TWIN_PREFIX + running if TWIN_PREFIX + running in elements else running) != lights.getProgram(
            signal
        ):
            lights.setProgram(signal, wanted)


def start_on_twins(lights: Any, scenario: PreparedScenario, signals: Programs) -> None:
    """SUMO starts a signal in the twin that it loaded last, or in the program of a saved state."""
    for signal in signals:
        logic, running = scenario.logics[signal], lights.getProgram(signal)
        first, place = next(iter(logic.timetable), logic), lights.getPhase(signal)
        if (wanted := TWIN_PREFIX * first.is_lit + first.name) != running:
            lights.setProgram(signal, wanted)
            if running == first.name:
                lights.setPhase(signal, place)
