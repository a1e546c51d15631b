"""A signal's own phases under SUMO's gap-based actuation."""

import xml.etree.ElementTree as ET
from collections.abc import Mapping

from pydantic import Field
from sumolib.miscutils import parseTime

from pc_rllib.inputs.settings import Settings
from pc_rllib.scenario.signals.phases import green_phases
from pc_rllib.scenario.signals.programs import Logic

PROGRAM_ID = "pc-rllib-actuated"
_SUMO_GAP_S = 3.0
_LONGEST_OVER_PLANNED = 1.5


class Actuation(Settings):
    """Factors on each signal's own values, so that one setting suits signals of every size."""

    min_green_factor: float = Field(default=1, ge=0.1, le=10)
    max_green_factor: float = Field(default=1, ge=0.1, le=10)
    gap_factor: float = Field(default=1, ge=0.1, le=10)


def _own_bounds_s(element: ET.Element, logic: Logic, min_green_s: float) -> list[tuple[float, float]]:
    """Each phase's shortest and longest time: those that the program gives, or else a range around each green."""
    given = [
        (parseTime(phase.get("minDur", planned)), parseTime(phase.get("maxDur", planned)))
        for phase in element.iter("phase")
        for planned in [phase.attrib["duration"]]
    ]
    if any(0 <= shortest_s < longest_s for shortest_s, longest_s in given):
        return given
    stages = green_phases(logic.cycle, (), min_green_s)
    return [
        (min(phase.duration_s, min_green_s), _LONGEST_OVER_PLANNED * phase.duration_s)
        if phase.state in stages
        else (phase.duration_s, phase.duration_s)
        for phase in logic.phases
    ]


def _actuated(logic: Logic, settings: Actuation, min_green_s: float) -> ET.Element:
    element = ET.fromstring(logic.xml)
    element.set("programID", PROGRAM_ID)
    for phase, (shortest_s, longest_s) in zip(
        element.iter("phase"), _own_bounds_s(element, logic, min_green_s), strict=True
    ):
        if 0 <= shortest_s < longest_s:
            # Tuning may not take a green below the agents' minimum, unless the signal's own is below it.
            shortest_s = max(shortest_s * settings.min_green_factor, min(shortest_s, min_green_s))
            phase.set("minDur", f"{shortest_s:.0f}")
            phase.set("maxDur", f"{max(longest_s * settings.max_green_factor, shortest_s):.0f}")
    if logic.kind == "static":
        element.set("type", "actuated")
        for phase, own in zip(element.iter("phase"), logic.phases, strict=True):
            if own.following:  # a fixed-time program only ever takes the first
                phase.set("next", str(own.following[0]))
    gap = element.find("param[@key='max-gap']")
    if gap is None:
        gap = ET.SubElement(element, "param", key="max-gap", value=str(_SUMO_GAP_S))
    gap.set("value", f"{float(gap.attrib['value']) * settings.gap_factor:g}")
    return element


def actuated_programs(logics: Mapping[str, Logic], settings: Actuation, min_green_s: float) -> dict[str, str]:
    """A `tlLogic` for each signal that is not already running as the settings ask."""
    return {
        signal: ET.tostring(_actuated(logic, settings, min_green_s), encoding="unicode")
        for signal, logic in logics.items()
        if logic.kind == "static" or settings != Actuation()
    }
