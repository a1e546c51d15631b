"""`install/`: the recommended plan, and each option that saves time, as SUMO files, a script and sheets."""

import math
import xml.etree.ElementTree as ET
from collections.abc import Mapping
from dataclasses import replace
from importlib import resources

from pc_rllib.config.scenario_file import file_paths
from pc_rllib.config.writing import scenario_text
from pc_rllib.control.registry import cards
from pc_rllib.control.retiming.timings import timing_rows
from pc_rllib.experiments.records.scenario_file import SCENARIO_FILE, copy_file
from pc_rllib.experiments.study.ladder import ADAPTIVE, RETIMED, RUNGS, rung_of
from pc_rllib.files.storage import Folder, json_bytes
from pc_rllib.files.text import csv_bytes
from pc_rllib.files.xml_file import xml_bytes
from pc_rllib.policy.driving import at_agents_step, teams_under
from pc_rllib.policy.file import load_policy
from pc_rllib.report.figures.style import rendered, styled
from pc_rllib.report.figures.time_space import time_space
from pc_rllib.report.page.templates import sheet_name, template
from pc_rllib.report.results import (
    INSTALL,
    INSTALLED_FILE,
    INSTALLED_FORMAT_VERSION,
    REPORT_FILE,
    TIME_SPACE_FILE,
    Results,
)
from pc_rllib.report.study import checks
from pc_rllib.report.study.junction import shapes_of
from pc_rllib.report.study.options import NAMES, Tests
from pc_rllib.report.study.sheets import Context, sheet
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import DAY_S, GENERAL, UNTOUCHED
from pc_rllib.scenario.sumo_files import configuration_file

_CITY = "city"
_PROGRAMS = "programs.add.xml"
_TIMINGS = "timings.csv"
_AFTER_THE_END_S = 600  # for a vehicle that stays parked
_CONTENTS = {  # of an option's folder, but for its cover and its sheets
    _TIMINGS: "Each cycle, offset and split to key in, today beside new.",
    TIME_SPACE_FILE: "The time-space diagram of the main coordinated street.",
    _PROGRAMS: "Every retimed or actuated program, for SUMO's --additional-files.",
    "plan.sumocfg": "The city with those programs, for sumo or sumo-gui.",
    "run.py": "Runs this option in plain SUMO, and prints the delay of a trip.",
    SCENARIO_FILE: "This option as a scenario, for pc-rllib evaluate.",
    INSTALLED_FILE: "What run.py needs to know.",
}
_COVER = "index.html"


def _additional_file(scenario: PreparedScenario, programs: Mapping[str, list[str]]) -> bytes:
    """A timetable would switch a signal back to its own programs, so only `attach` can give that one new ones."""
    root = ET.Element("additional")
    root.extend(ET.fromstring(texts[0]) for signal, texts in programs.items() if not scenario.logics[signal].timetable)
    return xml_bytes(root)


def _configuration(scenario: PreparedScenario, city: str, longest_s: float) -> bytes:
    """Of the copy of the city in the folder `city`, with the new programs. It writes no outputs."""
    files = scenario.episode_files(1)
    options = {}
    for key, value in files.options.items():
        names = value.split(",")
        if all(name.rstrip("/") in files.contents or f"{name}.keep" in files.contents for name in names):
            options[key] = ",".join(f"{city}/{name}" for name in names)
        elif not value.startswith("outputs/"):
            options[key] = value
    options["additional-files"] = ",".join(filter(None, [options.get("additional-files"), _PROGRAMS]))
    start = scenario.start
    simulation = scenario.settings.simulation
    is_all_due = start.departures_s is not None and start.departures_s[1] <= start.end_s < math.inf
    if is_all_due and simulation.drain and not simulation.window_s and not files.takes_vehicles_off_the_road:
        options["end"] = f"{start.begin_s + longest_s:.0f}"  # so that SUMO by itself serves the last trips too
    return configuration_file(options)


def _diagram(scenario: PreparedScenario, signals: frozenset[str]) -> dict[str, bytes]:
    with styled():
        figure = time_space(scenario, signals)
        return {TIME_SPACE_FILE: rendered(figure, "png")} if figure else {}


def _context(results: Results, scenario: PreparedScenario, role: str, report: str) -> Context:
    assert results.verdict is not None and results.record.study is not None
    tests = Tests(results.store, results.rows, results.record.study)
    runs = tests.of(role)
    return Context(
        shapes_of(scenario),
        report,
        checks.movements(runs, tests.own, results.streets),
        checks.stage_greens_s(runs, tests.own),
        results.verdict["options"].get(ADAPTIVE, {}).get("dead_detection"),
    )


def _files(results: Results, scenario: PreparedScenario, role: str, controller: str, up: str) -> dict[str, bytes]:
    """Those of one folder, by name. `up` leads from it to `install`, where the copy of the city goes."""
    out = results.store.folder
    city = out / INSTALL / _CITY
    paths = {key: f"{up}{_CITY}/{copy_file(scenario, key, out, city)}" for key in file_paths(scenario.settings)}
    files = {SCENARIO_FILE: scenario_text(scenario.settings, paths, ["The plan, for run.py."]).encode()}
    files["run.py"] = resources.files("pc_rllib.report.study").joinpath("run_plan.py").read_bytes()
    context = _context(results, scenario, role, f"{up}../../{REPORT_FILE}")
    teams = [team for team in teams_under(scenario, controller) if team.signals and controller != UNTOUCHED]
    if teams:  # so that the sheets say how often it really decides
        policy = load_policy(city / "policy" if "policy" in paths else scenario.settings.policy or GENERAL)
        scenario = at_agents_step(scenario, controller, policy)
    programs: dict[str, list[str]] = {}
    for team in teams:
        card = cards()[team.controller]
        if card.rule.kind:
            programs |= card(scenario.for_team(team)).sumo_programs()
        changed = team.signals if card.meters else team.signals & card.rule.changes(scenario)
        if team.controller == RETIMED and changed:
            context = replace(context, timings=timing_rows(scenario, team.signals))
            files |= {_TIMINGS: csv_bytes(context.timings)} | _diagram(scenario, team.signals)
        for signal in scenario.network.of(changed).signals:
            program = programs[signal.id][0] if signal.id in programs else None
            meters = card.meters and signal.id in scenario.network.cordon_ids
            page = sheet(scenario, signal, card.name, program, meters, context)
            files[f"signals/{sheet_name(signal.id)}"] = page.encode()
    files[_PROGRAMS] = _additional_file(scenario, programs)
    longest_s = 2 * max((row["end_time"] or 0 for row in results.rows), default=DAY_S) + _AFTER_THE_END_S
    files["plan.sumocfg"] = _configuration(scenario, f"{up}{_CITY}", longest_s)
    is_adaptive = rung_of(team.controller for team in teams) == ADAPTIVE
    assert results.record.study is not None
    files[INSTALLED_FILE] = json_bytes(
        {
            "format_version": INSTALLED_FORMAT_VERSION,
            "controller": controller,
            "option": results.record.study.options[role].candidate.episode(0).key,
            "attaches": is_adaptive or any(scenario.logics[signal].timetable for signal in programs),
            "drain": scenario.settings.simulation.drain,
            "longest_s": longest_s,
        }
    )
    return files


def _replace(folder: Folder, files: Mapping[str, bytes]) -> None:
    """What an earlier plan left there goes, and whatever else the user has put there stays."""
    sheets = [f"signals/{name}" for name in (folder / "signals").names() if name.endswith(".html")]
    for name in {_COVER, *_CONTENTS, *sheets} - files.keys():
        folder.delete(name)
    for name, content in files.items():
        folder.write(name, content)


def write_install(scenarios: Mapping[str, PreparedScenario], results: Results) -> None:
    """`scenarios` are the options', by role. Unless the verdict is to use the plan, the top has the city as it is."""
    assert results.verdict is not None
    folder = results.store.folder / INSTALL
    for name, content in scenarios["plan"].episode_files(1).contents.items():
        folder.write(f"{_CITY}/{name}", content)
    for rung in RUNGS:
        option = results.verdict["options"].get(rung)
        files = {}
        if option and option["saves_time"]:
            files = _files(results, scenarios[rung], rung, option["controller"], up="../")
            cover = template("study/index.html.j2")
            words = {"name": NAMES[rung], "option": option, "contents": _CONTENTS, "report": f"../../{REPORT_FILE}"}
            files[_COVER] = cover.render(files=files, doubt=results.verdict["model"]["doubt"], **words).encode()
        _replace(folder / rung, files)
    _replace(folder, _files(results, scenarios["plan"], "plan", results.verdict["controller"], up=""))
