"""A twin is a signal's own phases with other times. Here are the limits on any twin, and the actuated one."""

import math
import xml.etree.ElementTree as ET
from collections.abc import Mapping

from sumolib.miscutils import parseTime

from pc_rllib.scenario.network import CHANGING, Signal
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX, Actuation
from pc_rllib.scenario.signals.phases import green_phases
from pc_rllib.scenario.signals.programs import Logic
from pc_rllib.scenario.signals.stages import timed_stage

_SUMO_GAP_S = 3.0
_LONGEST_OVER_PLANNED = 1.5

Bounds = dict[int, tuple[float, float]]  # by phase, its shortest and longest time


def within_limits(wanted_s: Mapping[int, float], logic: Logic, signal: Signal, timing: Timing) -> dict[int, float]:
    """Each phase's longest time. What `wanted_s` adds to the program's is cut to its maximums and limits on red."""
    today_s = [phase.longest_s for phase in logic.phases]
    longest_s = dict(enumerate(today_s)) | dict(wanted_s)
    if timing.order == "own":
        longest_s = {n: min(time_s, logic.phases[n].maximum_s or math.inf) for n, time_s in longest_s.items()}
    limits_s = signal.safety.walkers_limits_s
    for index in range(len(logic.phases[0].state)):
        reds = logic.showing(index, "r" + CHANGING)
        own_reds_s = [sum(today_s[number] for number in red) for red in reds]
        allowed_s = max([limits_s.get(index, timing.max_red_s or math.inf), *own_reds_s])
        for red in reds:
            while sum(longest_s[number] for number in red) > allowed_s:
                most_grown = max(red, key=lambda number: longest_s[number] / today_s[number])
                longest_s[most_grown] = max(longest_s[most_grown] - 1, today_s[most_grown])
    return longest_s


def _stated_bounds_s(logic: Logic, settings: Actuation, given_s: float | None) -> Bounds:
    """No factor takes a green below the program's own minimum."""
    bounds = {}
    for number, phase in enumerate(logic.phases):
        stated_s = phase.shortest_s if phase.minimum_s is None else phase.minimum_s
        longest_s = phase.maximum_s or phase.longest_s
        if stated_s < longest_s:
            least_s = max(stated_s, given_s or 0)
            shortest_s = max(round(least_s * settings.min_green_factor), least_s)
            bounds[number] = (shortest_s, longest_s * settings.max_green_factor)
    return bounds


def _chosen_bounds_s(logic: Logic, signal: Signal, settings: Actuation, given_s: float | None) -> Bounds:
    """A range around each stage. A stage that is written as several phases has one minimum."""
    walks = {index for crossing in signal.crossings for index in crossing.indices}
    states = green_phases(logic.cycle, walks)
    bounds: Bounds = {}
    for run in logic.alike(logic.order):
        *earlier, last = run
        state = logic.phases[last].state
        if state in states:
            phases = tuple(logic.phases[number] for number in run)
            stage = timed_stage(state, phases, signal.safety.minimums_s.get(state), given_s)
            shortest_s = max(round(stage.minimum_s * settings.min_green_factor), stage.minimum_s)
            longest_s = _LONGEST_OVER_PLANNED * stage.planned_s * settings.max_green_factor
            # The earlier phases get a second each, and the last one the rest.
            bounds |= dict.fromkeys(earlier, (1, 1))
            bounds[last] = (max(shortest_s - len(earlier), 1), longest_s - len(earlier))
    return bounds


def _bounds_s(element: ET.Element, logic: Logic, signal: Signal, settings: Actuation, timing: Timing) -> Bounds:
    given_s = timing.given_minimum_s(signal.id)
    stated = _stated_bounds_s(logic, settings, given_s)
    is_fixed = logic.kind == "static" or not stated
    bounds = stated or _chosen_bounds_s(logic, signal, settings, given_s)
    for number, (phase, planned) in enumerate(zip(element.iter("phase"), logic.phases, strict=True)):
        is_dropped = parseTime(phase.attrib["duration"]) != planned.duration_s
        is_clearing = is_fixed and number in signal.safety.clearing[logic.name]
        if is_dropped or is_clearing:
            bounds[number] = (planned.duration_s, planned.duration_s)
    wanted_s = {}
    for number, (shortest_s, longest_s) in bounds.items():
        wanted_s[number] = max(shortest_s, round(longest_s, 0))
        if signal.safety.kept[logic.name]:  # a longer cycle would bring that stage less often
            wanted_s[number] = min(wanted_s[number], logic.phases[number].longest_s)
    allowed_s = within_limits(wanted_s, logic, signal, timing)
    for number, (shortest_s, _) in bounds.items():
        least_s = min(shortest_s, max(allowed_s[number], given_s or 0))
        bounds[number] = (least_s, max(least_s, allowed_s[number]))
    return bounds


def _actuated(logic: Logic, signal: Signal, settings: Actuation, timing: Timing) -> ET.Element:
    element = ET.fromstring(logic.xml)
    element.set("programID", TWIN_PREFIX + logic.name)
    bounds = _bounds_s(element, logic, signal, settings, timing)
    for number, (phase, planned) in enumerate(zip(element.iter("phase"), logic.phases, strict=True)):
        phase.attrib |= {"state": planned.state, "duration": f"{planned.duration_s:g}"}
        if number in bounds:
            shortest_s, longest_s = bounds[number]
            phase.set("minDur", f"{shortest_s:g}")
            if longest_s < math.inf:
                phase.set("maxDur", f"{longest_s:g}")
        if logic.kind == "static" and planned.following:  # a fixed-time program only ever takes the first
            phase.set("next", str(planned.following[0]))
    if logic.kind == "static":
        element.set("type", "actuated")
    if "max-gap" not in logic.parameters:
        ET.SubElement(element, "param", key="max-gap", value=str(_SUMO_GAP_S))
    for gap in element.iter("param"):
        if gap.attrib["key"].partition(":")[0] == "max-gap":
            gap.set("value", f"{float(gap.attrib['value']) * settings.gap_factor:g}")
    return element


def actuated_programs(logic: Logic, signal: Signal, settings: Actuation, timing: Timing) -> list[str]:
    """A `tlLogic` for each of the signal's programs, unless it runs as the settings ask, or by its own rules."""
    is_as_asked = settings == Actuation() and timing.given_minimum_s(signal.id) is None
    is_actuated = all(program.kind != "static" for program in logic.lit_programs)
    if logic.rings or logic.has_own_rules or (is_as_asked and is_actuated):
        return []
    twins = (_actuated(program, signal, settings, timing) for program in logic.lit_programs)
    return [ET.tostring(twin, encoding="unicode") for twin in twins]
