"""New splits, a common cycle and offsets for the fixed-time programs, by tlsCycleAdaptation and tlsCoordinator.

The tools would also change yellows and clearances. Only their greens and offsets are taken.
"""

import contextlib
import hashlib
import json
import math
import sys
import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pc_rllib import __version__
from pc_rllib.errors import InputError
from pc_rllib.inputs.seeds import FIRST_TUNING_SEED
from pc_rllib.scenario.city.survey import Trip, survey
from pc_rllib.scenario.network import Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.scenario.signals.programs import Logic
from pc_rllib.scenario.sumo_files import node_cache
from pc_rllib.scenario.sumo_tools import run_command, sumo_home

_HOUR_S = 3600
_MOST_TRIPS = 4000  # of the busiest hour, as the tools are slow
_HEADWAY_S = 2
_CYCLES_S = (40, 120)

Greens = dict[int, float]  # by phase


def _least_greens_s(signal: Signal, logic: Logic, min_green_s: float) -> Greens:
    """For the phases that may change: the longest of each stage, unless it is part of a clearance."""
    least_s = {}
    for stage in (phase.state for phase in signal.phases if not phase.is_pc):
        places = [
            n for n, p in enumerate(logic.phases) if p.state == stage and n not in signal.safety.clearing[logic.name]
        ]
        if places:
            own = logic.phases[place := max(places, key=lambda n: logic.phases[n].duration_s)]
            stated_s = signal.safety.minimums_s.get(stage, 0)
            least_s[place] = min(max(min_green_s, stated_s), own.duration_s)
    return least_s


def _write_peak(trips: Sequence[Trip], path: Path) -> float:
    """A sample of the busiest hour. Returns how many vehicles an hour each of its trips stands for."""
    trips = sorted(trips)
    times_s = np.array([trip.depart_s for trip in trips])
    first = int(np.argmax(np.searchsorted(times_s, times_s + _HOUR_S) - np.arange(len(trips))))
    peak = [trip for trip in trips[first:] if trip.depart_s < times_s[first] + _HOUR_S]
    sample, root = peak[:: math.ceil(len(peak) / _MOST_TRIPS)], ET.Element("routes")
    for number, trip in enumerate(sample):
        depart = str((_HOUR_S - 1) * number / max(len(sample) - 1, 1))
        vehicle = ET.SubElement(root, "vehicle", id=str(number), depart=depart, type="car")
        ET.SubElement(vehicle, "route", edges=" ".join(trip.links))
    ET.indent(root)
    ET.ElementTree(root).write(path, encoding="utf-8")
    return len(peak) / len(sample) * _HOUR_S / max(peak[-1].depart_s - peak[0].depart_s, 60)


def _write_network(scenario: PreparedScenario, programs: Mapping[str, ET.Element], path: Path) -> None:
    """With one program for each signal: the one that runs. Other signals are plain junctions to the tools."""
    root = ET.fromstring(scenario.files.contents[scenario.files.options["net-file"]])
    for link in root.iter("connection"):
        if link.get("tl") not in programs:
            link.attrib = {key: value for key, value in link.attrib.items() if key not in ("tl", "linkIndex")}
    root[:] = [*(element for element in root if element.tag != "tlLogic"), *programs.values()]
    ET.ElementTree(root).write(path, encoding="utf-8")


def _tool(name: str, options: str, folder: Path, source: str) -> list[ET.Element]:
    command = [sys.executable, str(sumo_home() / "tools" / f"{name}.py"), "-n", "net.xml", "-r", "peak.xml"]
    run_command([*command, "-o", "out.xml", *options.split()], name, folder, source)
    return list(ET.parse(folder / "out.xml").iter("tlLogic"))


def _websters(names: list[str], every: list[str], options: str, folder: Path) -> dict[str, list[float]]:
    """Each signal's durations. The tool stops at a program that it cannot read, so the others are tried without it."""
    skipped = ",".join(sorted(set(every) - set(names)))
    try:
        found = _tool("tlsCycleAdaptation", f"{options} --skip={skipped}", folder, "")
    except InputError:
        halves = (names[: len(names) // 2], names[len(names) // 2 :]) if len(names) > 1 else ()
        return {name: own for half in halves for name, own in _websters(half, every, options, folder).items()}
    return {own.attrib["id"]: [float(phase.attrib["duration"]) for phase in own] for own in found}


def shared_out(total_s: float, weights: Greens, least_s: Greens) -> Greens:
    """Whole seconds in proportion to the weights, with none below its least."""
    greens_s = dict(least_s)
    for _ in range(int(total_s - sum(least_s.values()))):
        greens_s[max(greens_s, key=lambda place: weights[place] / (greens_s[place] + 0.5))] += 1
    return greens_s


def _retimed(scenario: PreparedScenario, cycle_factor: float, folder: Path) -> dict[str, str]:
    logics, source = scenario.logics, scenario.settings.source
    least_s = {
        signal.id: own
        for signal in scenario.network.signals
        if (logic := logics[signal.id]).kind == "static" and not logic.timetable and logic.cycle == logic.phases
        if len(own := _least_greens_s(signal, logic, scenario.settings.signals.min_green_s)) > 1
    }
    if not least_s or not (trips := survey(scenario, FIRST_TUNING_SEED).trips):
        return {}
    programs = {name: ET.fromstring(logics[name].xml) for name in least_s}
    fixed_s = {
        name: sum(p.duration_s for n, p in enumerate(logics[name].phases) if n not in least_s[name]) for name in least_s
    }
    for name, program in programs.items():  # the tool takes any phase with a green and no yellow for a stage
        for place, phase in enumerate(program.iter("phase")):
            phase.set(
                "state",
                logics[name].phases[place].state if place in least_s[name] else "r" * len(phase.attrib["state"]),
            )
    _write_network(scenario, programs, folder / "net.xml")
    headway_s = _HEADWAY_S * _write_peak(trips, folder / "peak.xml")
    lost_s = max(round(float(np.median([fixed_s[name] / len(least_s[name]) for name in least_s]))), 3)
    options = f"-b 0 -H {headway_s} -l {lost_s} -y {lost_s} -g 1 --min-cycle {_CYCLES_S[0]} --max-cycle {_CYCLES_S[1]}"
    websters_s = _websters(list(programs), list(programs), options, folder)
    if not websters_s:
        return {}
    wanted_s = [sum(own[n] + lost_s for n in least_s[name]) for name, own in websters_s.items()]
    common_s = round(cycle_factor * float(np.quantile(wanted_s, 0.75)))
    programs = {name: ET.fromstring(logics[name].xml) for name in websters_s}
    for name, program in programs.items():
        signal = scenario.network.signals[scenario.network.numbers[name]]
        # A longer cycle would bring a stage for pedestrians less often.
        cycle_s = min(common_s, signal.cycle_s) if any(signal.safety.kept.values()) else common_s
        states, durations_s = zip(*((phase.state, phase.duration_s) for phase in logics[name].phases), strict=True)
        # A stage that is written as several phases keeps the others as they are.
        others_s = {
            n: sum(s for state, s in zip(states, durations_s, strict=True) if state == states[n]) - durations_s[n]
            for n in least_s[name]
        }
        wholes_s = shared_out(
            cycle_s - fixed_s[name] + sum(others_s.values()),
            dict(enumerate(websters_s[name])),
            {n: s + others_s[n] for n, s in least_s[name].items()},
        )
        greens_s = {n: s - others_s[n] for n, s in wholes_s.items()}
        for place, (phase, before) in enumerate(zip(program.iter("phase"), logics[name].phases, strict=True)):
            phase.attrib |= {"duration": f"{greens_s.get(place, before.duration_s):g}", "state": before.state}
        program.set("programID", TWIN_PREFIX + logics[name].name)
    _write_network(scenario, programs, folder / "net.xml")
    with contextlib.suppress(InputError):  # as for a route over a link that is never green: the offsets then stay
        for shifted in _tool("tlsCoordinator", "", folder, source):
            program = programs[shifted.attrib["id"]]
            cycle_s = sum(float(phase.attrib["duration"]) for phase in program.iter("phase"))
            program.set("offset", f"{round(float(shifted.attrib['offset'])) % cycle_s:g}")
    return {name: ET.tostring(program, encoding="unicode").strip() for name, program in programs.items()}


def retimed_programs(scenario: PreparedScenario, cycle_factor: float) -> dict[str, str]:
    """A `tlLogic` for each fixed-time signal that has traffic and stages to trade. Each node works them out once."""
    settings = scenario.settings.model_dump_json(include={"demand", "signals", "cordon", "grid"})
    key = f"{__version__} {scenario.files.without_events.fingerprint} {settings} {cycle_factor}"
    stored = node_cache() / f"retimed-{hashlib.sha256(key.encode()).hexdigest()[:20]}.json"
    if not stored.exists():
        # A fixed plan is made for the usual day, and the whole of it.
        usual = scenario.settings.changed({"simulation.window_s": None})
        with tempfile.TemporaryDirectory(dir=node_cache()) as name:
            found = _retimed(
                replace(scenario, settings=usual, files=scenario.files.without_events), cycle_factor, Path(name)
            )
            (draft := Path(name) / "programs.json").write_text(json.dumps(found))
            draft.replace(stored)
    return dict(json.loads(stored.read_text()))
