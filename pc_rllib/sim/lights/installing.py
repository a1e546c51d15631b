"""Give a running SUMO an actuated program, as if an additional file had held it."""

import xml.etree.ElementTree as ET
from typing import Any

from pc_rllib.scenario.signals.programs import read_phases

_ACTUATED = 3  # TraCI's number for the type


def install(lights: Any, signal: str, program: str) -> None:
    """It goes on from the phase that the signal is in, whose minimum starts anew."""
    element, place = ET.fromstring(program), lights.getPhase(signal)
    own = read_phases(element)
    # SUMO first looks at the detectors after the first phase's duration, whichever phase it starts in.
    durations_s = [own[place].shortest_s, *(phase.duration_s for phase in own[1:])]
    phases = [
        lights.Phase(duration_s, phase.state, phase.shortest_s, phase.longest_s, phase.following)
        for duration_s, phase in zip(durations_s, own, strict=True)
    ]
    logic = lights.Logic(element.attrib["programID"], _ACTUATED, place, phases)
    logic.subParameter = {param.attrib["key"]: param.attrib["value"] for param in element.iter("param")}
    lights.setProgramLogic(signal, logic)
