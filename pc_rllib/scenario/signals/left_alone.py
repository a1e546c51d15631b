"""Which signals no controller may touch, as a rule of their programs could not be kept."""

import re
import xml.etree.ElementTree as ET
from collections.abc import Container, Iterator, Sequence

from sumolib.net.connection import Connection

from pc_rllib.scenario.network import GREEN
from pc_rllib.scenario.signals.phases import runs_s
from pc_rllib.scenario.signals.programs import OWN_RULES, Logic
from pc_rllib.scenario.signals.roads import of_vehicles

_KINDS = ("static", "actuated", "delay_based", "NEMA")
_ATTRIBUTES = {
    "tlLogic": {"id", "type", "programID", "offset", "nodes", "pos"},
    "phase": {"duration", "state", "name", "next", "minDur", "maxDur", "vehext", *OWN_RULES},
    "param": {"key", "value"},
    # These three act only through a phase's attributes.
    "condition": {"id", "value"},
    "assignment": {"id", "check", "value"},
    "function": {"id", "nArgs"},
}
_NEMA_CLEARANCES = {"yellow", "red"}
_PARAMETERS = {  # without what follows a colon
    # Rules, which bind.
    *("linkMinDur", "linkMaxDur", "ring1", "ring2", "barrierPhases", "barrier2Phases", "coordinatePhases"),
    *("coordinate-mode", "minRecall", "maxRecall"),
    # How the program chooses its greens within the rules, which a controller does in its place.
    *("max-gap", "passing-time", "inactive-threshold", "jam-threshold", "minTimeLoss", "extendMaxDur", "coordinated"),
    *("cycleTime", "cycle-length", "total-cycle-length", "controllerType", "fixForceOff", "greenTransfer", "GSP"),
    # Its detectors.
    *("detector-gap", "detector-length", "detector-length-leftTurnLane", "detectorRange", "detector-range", "vTypes"),
    *("build-all-detectors", "extra-detectors", "latchingDetectors", "crossPhaseSwitching"),
    # Outputs, displays and notes.
    *("file", "freq", "whetherOutputState", "ignore-errors", "show-detectors", "show-conditions", "hide-conditions"),
    *("hotkeyAbort", "linkSignalID"),
}
_STRETCH = re.compile(r"B\d+\.(begin|end|factor)")  # where a timetable may lengthen the cycle as it switches
_FEW_CARS_S = 5
_PLATOON_S = 15


def _unknown(logic: Logic, lanes: Container[str]) -> Iterator[str]:
    """A parameter that is named after a lane gives that lane's detector."""
    if logic.kind not in _KINDS:
        yield f"the type `{logic.kind}`"
    for element in ET.fromstring(logic.xml).iter():
        known = _ATTRIBUTES.get(element.tag, set())
        if logic.kind == "NEMA":
            known = known | _NEMA_CLEARANCES
        yield from (f"`{name}` on a `{element.tag}`" for name in element.attrib if name not in known)
    for key in logic.parameters:
        if key.partition(":")[0] not in _PARAMETERS and key not in lanes and not _STRETCH.fullmatch(key):
            yield f"the parameter `{key}`"


def _is_meter(logic: Logic, links: Sequence[Connection]) -> bool:
    """It lets a few cars go at a time, or a platoon if it stops only one road. Its red is there to hold them back."""
    vehicles = of_vehicles(links)
    greens_s, stopped = [], set()
    for link in vehicles:
        of_link_s = runs_s(logic, link.getTLLinkIndex(), GREEN)
        if of_link_s:
            greens_s += of_link_s
            stopped.add(link.getFrom())
    if not stopped or len(vehicles) < len(links):
        return False
    if len(stopped) == 1:
        return max(greens_s) <= _PLATOON_S
    is_extended = any(phase.longest_s > phase.duration_s for phase in logic.cycle)
    return max(greens_s) <= _FEW_CARS_S and not is_extended


def _reasons(logic: Logic, links: Sequence[Connection]) -> Iterator[str]:
    lanes = {link.getFromLane().getID() for link in links}
    for program in logic.lit_programs:
        yield from (f"have a program with {what}, whose rule is not known" for what in _unknown(program, lanes))
        phases = list(ET.fromstring(program.xml).iter("phase"))
        if program.kind != "static" and any(
            p.get(key, "").startswith("-") for p in phases for key in ("minDur", "maxDur")
        ):
            yield "work out a `minDur` or a `maxDur` as they run"
        if program.kind != "NEMA":
            if _is_meter(program, links):
                yield "let only a few vehicles go at a time, as a ramp meter does"
        elif logic.timetable:
            yield "have a NEMA program in a timetable"
        elif program.rings is None:
            yield "have a NEMA ring that does not have one or two phases on each side of the barrier"
        elif not all(set(phase.state) & set(GREEN) for phase in program.rings.phases):
            yield "have a NEMA phase that shows nobody a green"


def checked(logic: Logic, links: Sequence[Connection]) -> Logic:
    """The same, or if its signal is to be left alone, one with no phases that says why."""
    reason = next(_reasons(logic, links), "") if logic.is_lit else ""
    return Logic(logic.kind, name=logic.name, left_alone=reason) if reason else logic
