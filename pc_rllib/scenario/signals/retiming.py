"""New splits, a common cycle and offsets for the fixed-time programs, by tlsCycleAdaptation and tlsCoordinator.

The tools would also change yellows and clearances. Only their greens and offsets are taken.
"""

import math
import xml.etree.ElementTree as ET
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sumolib.miscutils import parseTime

from pc_rllib.errors import InputError
from pc_rllib.files.seeds import FIRST_TUNING_SEED
from pc_rllib.files.xml_file import xml_bytes
from pc_rllib.scenario.city.survey import Trip, survey
from pc_rllib.scenario.network import Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.scenario.signals.programs import Logic
from pc_rllib.scenario.signals.twins import within_limits
from pc_rllib.scenario.sumo_tools import tool_output

_HOUR_S = 3600
_MOST_TRIPS = 4000  # of the busiest hour, as the tools are slow
_HEADWAY_S = 2
_CYCLES = "--min-cycle 40 --max-cycle 120"
_FILES = ("-n", "net.xml", "-r", "peak.xml", "-o", "out.xml")

Greens = dict[int, float]  # by phase


class Retiming(NamedTuple):
    programs: dict[str, str]  # by signal, a `tlLogic`
    notices: list[str]


_worked_out: dict[tuple[str, str, float], Retiming] = {}  # in this process, by all that each depends on


def _least_greens_s(signal: Signal, logic: Logic) -> Greens:
    """For the phases that may change: the longest of each stage, unless it is part of a clearance."""
    least_s = {}
    for action in (phase for phase in signal.phases if not phase.is_pc):
        stage = action.state
        places = [
            n for n, p in enumerate(logic.phases) if p.state == stage and n not in signal.safety.clearing[logic.name]
        ]
        if places:
            place = max(places, key=lambda n: logic.phases[n].duration_s)
            of_links_s = [s for (greens, n), s in signal.safety.link_minimums_s.items() if stage[n] in greens]
            least_s[place] = max(
                signal.minimum_s(action), min(max(of_links_s, default=0), logic.phases[place].duration_s)
            )
            if len(places) > 1:  # they share the minimum
                least_s[place] = min(least_s[place], logic.phases[place].duration_s)
    return least_s


def _peak(trips: Sequence[Trip]) -> tuple[bytes, float]:
    """A route file with a sample of the busiest hour, and how many vehicles an hour each of its trips stands for."""
    trips = sorted(trips)
    times_s = np.array([trip.depart_s for trip in trips])
    first = int(np.argmax(np.searchsorted(times_s, times_s + _HOUR_S) - np.arange(len(trips))))
    peak = [trip for trip in trips[first:] if trip.depart_s < times_s[first] + _HOUR_S]
    sample = peak[:: math.ceil(len(peak) / _MOST_TRIPS)]
    root = ET.Element("routes")
    for number, trip in enumerate(sample):
        depart = str((_HOUR_S - 1) * number / max(len(sample) - 1, 1))
        vehicle = ET.SubElement(root, "vehicle", id=str(number), depart=depart, type="car")
        ET.SubElement(vehicle, "route", edges=" ".join(trip.links))
    return xml_bytes(root), len(peak) / len(sample) * _HOUR_S / max(peak[-1].depart_s - peak[0].depart_s, 60)


def _tool_inputs(scenario: PreparedScenario, programs: Mapping[str, ET.Element], peak: bytes) -> dict[str, bytes]:
    """With one program for each signal: the one that runs. Other signals are plain junctions to the tools."""
    root = ET.fromstring(scenario.files.network)
    for link in root.iter("connection"):
        if link.get("tl") not in programs:
            link.attrib = {key: value for key, value in link.attrib.items() if key not in ("tl", "linkIndex")}
    root[:] = [*(element for element in root if element.tag != "tlLogic"), *programs.values()]
    return {"net.xml": ET.tostring(root), "peak.xml": peak}


def _websters(
    names: list[str], every: list[str], options: str, inputs: dict[str, bytes], notices: list[str]
) -> dict[str, list[float]]:
    """Each signal's durations. The tool stops at a program that it cannot read, so the others are tried without it."""
    arguments = [*_FILES, *options.split(), "--skip=" + ",".join(sorted(set(every) - set(names)))]
    try:
        output, warnings = tool_output("tlsCycleAdaptation.py", inputs, arguments, f"Signal {names[0]} is not retimed")
    except InputError as error:
        if len(names) == 1:
            notices.append(str(error))
            return {}
        first, second = names[: len(names) // 2], names[len(names) // 2 :]
        return _websters(first, every, options, inputs, notices) | _websters(second, every, options, inputs, notices)
    notices += warnings
    return {
        logic.attrib["id"]: [float(phase.attrib["duration"]) for phase in logic] for logic in output.iter("tlLogic")
    }


def _program(logic: Logic, durations_s: Greens, states: Sequence[str], begin_s: float) -> ET.Element:
    """With plain seconds for all its times, as the tools read no others."""
    program = ET.fromstring(logic.xml)
    offset = program.get("offset", "0")
    program.set("offset", f"{begin_s if offset == 'begin' else parseTime(offset):g}")
    for place, phase in enumerate(program.iter("phase")):
        phase.attrib |= {
            "duration": f"{durations_s.get(place, logic.phases[place].duration_s):g}",
            "state": states[place],
        }
        for key in phase.attrib.keys() & {"minDur", "maxDur"}:
            phase.set(key, f"{parseTime(phase.attrib[key]):g}")
    return program


def shared_out(total_s: float, weights: Greens, least_s: Greens) -> Greens:
    """Whole seconds in proportion to the weights, with none below its least."""
    greens_s = dict(least_s)
    for _ in range(int(total_s - sum(least_s.values()))):
        greens_s[max(greens_s, key=lambda place: weights[place] / (greens_s[place] + 0.5))] += 1
    return greens_s


def _retimed(scenario: PreparedScenario, cycle_factor: float) -> Retiming:
    logics = scenario.logics
    least_s: dict[str, Greens] = {}
    for signal in scenario.network.signals:
        logic = logics[signal.id]
        if logic.kind == "static" and not logic.timetable and logic.cycle == logic.phases:
            greens_s = _least_greens_s(signal, logic)
            if len(greens_s) > 1:
                least_s[signal.id] = greens_s
    trips = survey(scenario, FIRST_TUNING_SEED).trips if least_s else []
    if not trips:
        return Retiming({}, [])

    programs, fixed_s = {}, {}
    for name, stages in least_s.items():
        phases = logics[name].phases
        fixed_s[name] = sum(phase.duration_s for n, phase in enumerate(phases) if n not in stages)
        # The tool takes any phase with a green and no yellow for a stage.
        states = [phase.state if n in stages else "r" * len(phase.state) for n, phase in enumerate(phases)]
        programs[name] = _program(logics[name], {}, states, scenario.start.begin_s)
    peak, veh_h_a_trip = _peak(trips)
    lost_s = max(round(float(np.median([fixed_s[name] / len(least_s[name]) for name in least_s]))), 3)
    options = f"-b 0 -H {_HEADWAY_S * veh_h_a_trip} -l {lost_s} -y {lost_s} -g 1 {_CYCLES}"
    notices: list[str] = []
    websters_s = _websters(list(programs), list(programs), options, _tool_inputs(scenario, programs, peak), notices)
    if not websters_s:
        return Retiming({}, notices)

    wanted_s = [sum(durations_s[n] + lost_s for n in least_s[name]) for name, durations_s in websters_s.items()]
    common_s = round(cycle_factor * float(np.quantile(wanted_s, 0.75)))
    programs = {}
    for name, weights in websters_s.items():
        signal, phases = scenario.network.signals[scenario.network.numbers[name]], logics[name].phases
        # A longer cycle would bring a stage for pedestrians less often.
        cycle_s = min(common_s, signal.cycle_s) if any(signal.safety.kept.values()) else common_s
        # A stage that is written as several phases keeps the others as they are.
        others_s = {
            n: sum(phase.duration_s for phase in phases if phase.state == phases[n].state) - phases[n].duration_s
            for n in least_s[name]
        }
        wholes_s = shared_out(
            cycle_s - fixed_s[name] + sum(others_s.values()),
            dict(enumerate(weights)),
            {n: seconds + others_s[n] for n, seconds in least_s[name].items()},
        )
        greens_s = {n: seconds - others_s[n] for n, seconds in wholes_s.items()}
        allowed_s = within_limits(greens_s, logics[name], signal, scenario.settings.signals)
        greens_s = {n: max(allowed_s[n], least_s[name][n]) for n in greens_s}
        programs[name] = _program(logics[name], greens_s, [phase.state for phase in phases], scenario.start.begin_s)
        programs[name].set("programID", TWIN_PREFIX + logics[name].name)

    inputs = _tool_inputs(scenario, programs, peak)
    try:
        offsets, warnings = tool_output("tlsCoordinator.py", inputs, _FILES, "The retimed signals keep their offsets")
    except InputError as error:  # as for a route over a link that is never green
        offsets, warnings = ET.Element("additional"), [str(error)]
    for shifted in offsets.iter("tlLogic"):
        program = programs[shifted.attrib["id"]]
        cycle_s = sum(float(phase.attrib["duration"]) for phase in program.iter("phase"))
        program.set("offset", f"{round(float(shifted.attrib['offset'])) % cycle_s:g}")
    texts = {name: ET.tostring(program, encoding="unicode").strip() for name, program in programs.items()}
    return Retiming(texts, notices + warnings)


def retiming(scenario: PreparedScenario, cycle_factor: float) -> Retiming:
    """For each fixed-time signal that has traffic and stages to trade."""
    # A fixed plan is made for the usual day, and the whole of it.
    settings = scenario.settings.changed({"simulation.window_s": None})
    files = scenario.files.without_events
    key = files.fingerprint, settings.model_dump_json(exclude={"control", "drive"}), cycle_factor
    if key not in _worked_out:
        _worked_out[key] = _retimed(replace(scenario, settings=settings, files=files), cycle_factor)
    return _worked_out[key]


def retimed_programs(scenario: PreparedScenario, cycle_factor: float) -> dict[str, str]:
    return retiming(scenario, cycle_factor).programs
