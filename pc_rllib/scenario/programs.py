"""The program that each signal runs at the start, from the network and its additional files."""

import xml.etree.ElementTree as ET
from collections.abc import Iterable
from pathlib import Path

from sumolib.miscutils import parseTime

from pc_rllib.scenario.cordon import ProgramPhase

Program = tuple[ProgramPhase, ...]


def _phase(element: ET.Element, static: bool) -> ProgramPhase:
    duration_s = parseTime(element.attrib["duration"])
    shortest_s, longest_s = (
        duration_s if static or key not in element.attrib else parseTime(element.attrib[key])
        for key in ("minDur", "maxDur")
    )
    return ProgramPhase(element.attrib["state"], duration_s, shortest_s, longest_s)


def read_programs(files: Iterable[Path]) -> dict[str, Program]:
    """As in SUMO, the last program loaded is the active one. A signal that is off has no phases."""
    programs: dict[str, Program] = {}
    for file in files:
        for logic in ET.parse(file).getroot().iter("tlLogic"):
            static = logic.get("type", "static") == "static"
            phases = tuple(_phase(phase, static) for phase in logic.iter("phase"))
            # One with no phases only adjusts an earlier program.
            if phases or logic.get("programID") == "off":
                programs[logic.attrib["id"]] = phases
    return programs
