"""The program that each signal runs at the start, from the network and its additional files."""

import xml.etree.ElementTree as ET
from collections.abc import Iterable, Iterator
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


def _elements(file: Path) -> Iterator[ET.Element]:
    for element in ET.parse(file).getroot().iter():
        if element.tag == "include":
            yield from _elements(file.parent / element.attrib["href"])
        else:
            yield element


def _scheduled(schedule: ET.Element, begin_s: float) -> str:
    """The program that a WAUT has switched to by the start."""
    now_s = begin_s - parseTime(schedule.get("refTime", "0"))
    if period_s := parseTime(schedule.get("period", "0")):
        now_s %= period_s
    past = [switch for switch in schedule.iter("wautSwitch") if parseTime(switch.attrib["time"]) <= now_s]
    return past[-1].attrib["to"] if past else schedule.attrib["startProg"]


def read_programs(files: Iterable[Path], begin: str) -> dict[str, Program]:
    """As in SUMO, the last program loaded is active unless a WAUT names one. A signal that is off has no phases."""
    programs: dict[tuple[str, str], Program] = {}
    active: dict[str, str] = {}
    schedules: dict[str, str] = {}
    for element in (element for file in files for element in _elements(file)):
        if element.tag == "tlLogic":
            signal, name = element.attrib["id"], element.get("programID", "")
            kind = element.get("type", "static")
            phases = tuple(_phase(phase, kind == "static") for phase in element.iter("phase"))
            # One with no phases only adjusts an earlier program.
            if phases or name == "off":
                # A NEMA program's phases run in pairs, so its states are not what the signal shows.
                programs[signal, name], active[signal] = () if kind == "NEMA" else phases, name
        elif element.tag == "WAUT":
            schedules[element.attrib["id"]] = _scheduled(element, parseTime(begin))
        elif element.tag == "wautJunction":
            active[element.attrib["junctionID"]] = schedules[element.attrib["wautID"]]
    return {signal: programs.get((signal, name), ()) for signal, name in active.items()}
