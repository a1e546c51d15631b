"""The programs that each signal runs, from the network and its additional files."""

import xml.etree.ElementTree as ET
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from sumolib.miscutils import parseTime

from pc_rllib.scenario.network import GREEN, ProgramPhase

Program = tuple[ProgramPhase, ...]


@dataclass(frozen=True)
class Logic:
    """One `tlLogic` of SUMO's."""

    kind: str  # SUMO's type, or `off`
    phases: Program = ()  # as listed. There are none if its states are not what the signal shows.
    first: int = 0  # the phase that the run starts in
    xml: str = ""
    name: str = "off"
    timetable: tuple["Logic", ...] = ()  # every program that a WAUT gives its signal

    @property
    def is_lit(self) -> bool:
        """Neither off nor flashing."""
        return any(light in GREEN for phase in self.phases for light in phase.state)

    @property
    def lit_programs(self) -> list["Logic"]:
        """Its signal's, this one first."""
        return [self, *(other for other in self.timetable if other.is_lit and other.name != self.name)]

    @property
    def cycle(self) -> Program:
        return tuple(self.phases[number] for number in running_order(self.phases, self.first))


def running_order(program: Sequence[ProgramPhase], first: int) -> list[int]:
    """The numbers of the phases that keep coming. `next` can skip a phase, or leave it behind after the start."""

    def reached_from(start: int) -> list[int]:
        found, waiting = [], [start]
        while waiting:
            number = waiting.pop()
            for later in reversed(program[number].following or ((number + 1) % len(program),)):
                if later not in found:
                    found.append(later)
                    waiting.append(later)
        return found

    if not any(phase.following for phase in program):
        return list(range(len(program)))
    lowest = min(number for number in reached_from(first) if number in reached_from(number))
    return list(dict.fromkeys([lowest, *reached_from(lowest)]))


def _phase(element: ET.Element, static: bool) -> ProgramPhase:
    duration_s = parseTime(element.attrib["duration"])
    shortest_s, longest_s = (
        duration_s if static or key not in element.attrib else parseTime(element.attrib[key])
        for key in ("minDur", "maxDur")
    )
    following = tuple(number for number in map(int, element.get("next", "").split()) if number >= 0)
    minimum_s = parseTime(element.get("minDur", "-1"))
    return ProgramPhase(
        element.attrib["state"],
        duration_s,
        shortest_s if shortest_s >= 0 else duration_s,  # below 0, a condition sets it
        longest_s if longest_s >= 0 else duration_s,
        following[:1] if static else following,
        None if minimum_s < 0 else min(minimum_s, duration_s) if static else minimum_s,
        element.get("name", ""),
    )


def read_phases(logic: ET.Element) -> Program:
    return tuple(_phase(phase, logic.get("type", "static") == "static") for phase in logic.iter("phase"))


def _elements(file: Path) -> Iterator[ET.Element]:
    for element in ET.parse(file).getroot().iter():
        if element.tag == "include":
            yield from _elements(file.parent / element.attrib["href"])
        else:
            yield element


def _logic(element: ET.Element | None, first: int = 0) -> Logic:
    if element is None:
        return Logic("off")
    kind, name = element.get("type", "static"), element.get("programID", "")
    if kind in ("off", "NEMA"):  # a NEMA program's phases run in pairs
        return Logic(kind, name=name)
    return Logic(kind, read_phases(element), first, ET.tostring(element, encoding="unicode"), name)


def read_programs(files: Iterable[Path], active: Mapping[str, tuple[str, int]] | None = None) -> dict[str, Logic]:
    """By signal, the program that it starts in, or if that is dark, the first lit one of its timetable.

    `active` is the program and phase that SUMO starts each signal in. Without it, the last one loaded runs.
    """
    elements: dict[tuple[str, str], ET.Element] = {}
    plans: dict[str, list[str]] = {}
    scheduled: dict[str, list[str]] = {}
    for element in (element for file in files for element in _elements(file)):
        # One with no phases only adjusts an earlier program.
        if element.tag == "tlLogic" and element.find("phase") is not None:
            elements[element.attrib["id"], element.get("programID", "")] = element
        elif element.tag == "WAUT":
            switches = (switch.attrib["to"] for switch in element.iter("wautSwitch"))
            plans[element.attrib["id"]] = [element.attrib["startProg"], *switches]
        elif element.tag == "wautJunction":
            scheduled.setdefault(element.attrib["junctionID"], []).extend(plans[element.attrib["wautID"]])
    if active is None:
        active = {signal: (name, 0) for signal, name in elements}
    last = {signal: element for (signal, _), element in elements.items()}
    logics = {}
    for signal, (name, first) in active.items():
        if signal not in last:  # a rail signal or a level crossing
            continue
        logic = _logic(None if name == "off" else elements.get((signal, name), last[signal]), first)
        if signal in scheduled:
            later = (_logic(elements.get((signal, own))) for own in dict.fromkeys(scheduled[signal]) if own != name)
            timetable = (logic, *later)
            logic = replace(next((own for own in timetable if own.is_lit), logic), timetable=timetable)
        logics[signal] = logic
    return logics
