"""`install/`: the recommended plan as SUMO files, a script that runs it, and a sheet for each signal that changes."""

import xml.etree.ElementTree as ET
from collections.abc import Mapping
from importlib import resources

from pc_rllib.config.scenario_file import file_paths
from pc_rllib.config.writing import scenario_text
from pc_rllib.control.registry import cards
from pc_rllib.experiments.records.scenario_file import SCENARIO_FILE, copy_file
from pc_rllib.files.storage import Folder
from pc_rllib.files.xml_file import xml_bytes
from pc_rllib.policy.driving import teams_under
from pc_rllib.report.page.templates import sheet_name
from pc_rllib.report.results import INSTALLED_FILE, INSTALLED_FORMAT_VERSION, Results
from pc_rllib.report.study.sheets import sheet
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import DAY_S, UNTOUCHED
from pc_rllib.scenario.sumo_files import configuration_file

_CITY = "city"
_PROGRAMS = "programs.add.xml"
_AFTER_THE_END_S = 600  # for a vehicle that stays parked


def _additional_file(scenario: PreparedScenario, programs: Mapping[str, list[str]]) -> bytes:
    """A timetable would switch a signal back to its own programs, so only `attach` can give that one new ones."""
    root = ET.Element("additional")
    root.extend(ET.fromstring(texts[0]) for signal, texts in programs.items() if not scenario.logics[signal].timetable)
    return xml_bytes(root)


def _city(scenario: PreparedScenario) -> dict[str, bytes]:
    """A copy that writes no outputs, and its configuration with the new programs."""
    files = scenario.episode_files(1)
    options = {}
    for key, value in files.options.items():
        names = value.split(",")
        if all(name.rstrip("/") in files.contents or f"{name}.keep" in files.contents for name in names):
            options[key] = ",".join(f"{_CITY}/{name}" for name in names)
        elif not value.startswith("outputs/"):
            options[key] = value
    options["additional-files"] = ",".join(filter(None, [options.get("additional-files"), _PROGRAMS]))
    copies = {f"{_CITY}/{name}": content for name, content in files.contents.items()}
    return copies | {"plan.sumocfg": configuration_file(options)}


def write_install(out: Folder, scenario: PreparedScenario, results: Results) -> None:
    """It stands alone. Unless the verdict is to use the plan, it holds the city as it is."""
    assert results.verdict is not None
    folder = out / "install"
    controller = results.verdict["controller"]
    paths = {key: f"{_CITY}/{copy_file(scenario, key, out, folder / _CITY)}" for key in file_paths(scenario.settings)}
    files = _city(scenario)
    files[SCENARIO_FILE] = scenario_text(scenario.settings, paths, ["The plan, for run.py."]).encode()
    files["run.py"] = resources.files("pc_rllib.report.study").joinpath("run_plan.py").read_bytes()
    programs: dict[str, list[str]] = {}
    for team in teams_under(scenario, controller) if controller != UNTOUCHED else ():
        card = cards()[team.controller]
        if card.rule.kind:
            programs |= card(scenario.for_team(team)).sumo_programs()
        changed = team.signals if card.meters else team.signals & card.rule.changes(scenario)
        for signal in scenario.network.of(changed).signals:
            program = programs[signal.id][0] if signal.id in programs else None
            meters = card.meters and signal.id in scenario.network.cordon_ids
            files[f"signals/{sheet_name(signal.id)}"] = sheet(scenario, signal, card.name, program, meters).encode()
    files[_PROGRAMS] = _additional_file(scenario, programs)
    for name in (folder / "signals").names():  # those of an earlier plan
        if name.endswith(".html") and f"signals/{name}" not in files:
            folder.delete(f"signals/{name}")
    for name, content in files.items():
        folder.write(name, content)
    longest_s = 2 * max((row["end_time"] or 0 for row in results.rows), default=DAY_S) + _AFTER_THE_END_S
    plan = {"controller": controller, "drain": scenario.settings.simulation.drain, "longest_s": longest_s}
    out.write_json(INSTALLED_FILE, {"format_version": INSTALLED_FORMAT_VERSION, **plan})
