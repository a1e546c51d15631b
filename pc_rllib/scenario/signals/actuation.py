"""A signal's own phases under SUMO's gap-based actuation."""

import xml.etree.ElementTree as ET

from pydantic import Field
from sumolib.miscutils import parseTime

from pc_rllib.inputs.settings import Settings
from pc_rllib.scenario.network import Signal
from pc_rllib.scenario.signals.phases import green_phases
from pc_rllib.scenario.signals.programs import Logic, running_order
from pc_rllib.scenario.signals.safety import same_state_runs

TWIN_PREFIX = "pc-rllib-"  # before the name of the program that it is made from
_SUMO_GAP_S = 3.0
_LONGEST_OVER_PLANNED = 1.5


class Actuation(Settings):
    """Factors on each signal's own values, so that one setting suits signals of every size."""

    min_green_factor: float = Field(default=1, ge=0.1, le=10)
    max_green_factor: float = Field(default=1, ge=0.1, le=10)
    gap_factor: float = Field(default=1, ge=0.1, le=10)


Bounds = dict[int, tuple[float, float]]  # by phase, its shortest and longest time


def _stated_bounds_s(element: ET.Element, settings: Actuation) -> Bounds:
    """No factor takes a green below the program's own minimum."""
    bounds = {}
    for number, phase in enumerate(element.iter("phase")):
        shortest_s, longest_s = (parseTime(phase.get(key, phase.attrib["duration"])) for key in ("minDur", "maxDur"))
        if 0 <= shortest_s < longest_s:
            bounds[number] = (
                max(round(shortest_s * settings.min_green_factor), shortest_s),
                longest_s * settings.max_green_factor,
            )
    return bounds


def _chosen_bounds_s(logic: Logic, signal: Signal, settings: Actuation, min_green_s: float) -> Bounds:
    """A range around each stage. A stage that is written as several phases has one minimum."""
    walks = {index for crossing in signal.crossings for index in crossing.indices}
    stages, order = green_phases(logic.cycle, walks, min_green_s), running_order(logic.phases, logic.first)
    bounds: Bounds = {}
    for *earlier, last in ([order[place] for place in run] for run in same_state_runs(logic.cycle)):
        if logic.phases[last].state in stages:
            planned_s = sum(logic.phases[number].duration_s for number in (*earlier, last))
            shortest_s = min(planned_s, min_green_s) * settings.min_green_factor
            shortest_s = max(
                round(shortest_s),
                min(planned_s, min_green_s),
                signal.safety.minimums_s.get(logic.phases[last].state, 0),
            )
            bounds |= dict.fromkeys(earlier, (1, 1))
            bounds[last] = (
                max(shortest_s - len(earlier), 1),
                _LONGEST_OVER_PLANNED * planned_s * settings.max_green_factor - len(earlier),
            )
    return bounds


def _actuated(logic: Logic, signal: Signal, settings: Actuation, min_green_s: float) -> ET.Element:
    element = ET.fromstring(logic.xml)
    element.set("programID", TWIN_PREFIX + logic.name)
    bounds = _stated_bounds_s(element, settings) or _chosen_bounds_s(logic, signal, settings, min_green_s)
    for number, (phase, own) in enumerate(zip(element.iter("phase"), logic.phases, strict=True)):
        is_dropped = parseTime(phase.attrib["duration"]) != own.duration_s
        is_clearing = logic.kind == "static" and number in signal.safety.clearing[logic.name]
        if is_dropped or is_clearing:
            bounds[number] = own.duration_s, own.duration_s
            phase.attrib |= {"state": own.state, "duration": f"{own.duration_s:g}"}
        if number in bounds:
            shortest_s, longest_s = bounds[number]
            if signal.safety.kept[logic.name]:  # a longer cycle would bring that stage less often
                shortest_s, longest_s = min(shortest_s, own.longest_s), min(longest_s, own.longest_s)
            phase.attrib |= {"minDur": f"{shortest_s:g}", "maxDur": f"{max(round(longest_s), shortest_s):g}"}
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


def actuated_programs(logic: Logic, signal: Signal, settings: Actuation, min_green_s: float) -> list[str]:
    """A `tlLogic` for each of the signal's programs, unless it already runs as the settings ask."""
    if settings == Actuation() and all(own.kind != "static" for own in logic.lit_programs):
        return []
    twins = (_actuated(own, signal, settings, min_green_s) for own in logic.lit_programs)
    return [ET.tostring(twin, encoding="unicode") for twin in twins]
