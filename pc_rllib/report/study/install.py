"""`install/`: the recommended plan as SUMO files, a script that runs it, and a sheet for each signal that changes."""

import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

from pc_rllib.control.registry import cards, controller_class
from pc_rllib.policy.driving import teams_under
from pc_rllib.report.page.templates import sheet_name
from pc_rllib.report.results import INSTALLED_FILE, INSTALLED_FORMAT_VERSION, Results
from pc_rllib.report.study.sheets import sheet
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import DAY_S, UNTOUCHED
from pc_rllib.scenario.sumo_files import configuration_file
from pc_rllib.storage import Folder

_PROGRAMS = "programs.add.xml"
_AFTER_THE_END_S = 600  # for a vehicle that stays parked


def _programs(scenario: PreparedScenario, controller: str) -> dict[str, list[str]]:
    teams = (team for team in teams_under(scenario, controller) if team.controller in cards())
    kinds = ((controller_class(team.controller), team) for team in teams if cards()[team.controller].kind)
    return {name: own for kind, team in kinds for name, own in kind(scenario.for_team(team)).sumo_programs().items()}


def _additional_file(scenario: PreparedScenario, programs: Mapping[str, list[str]]) -> bytes:
    """A timetable would switch a signal back to its own programs, so only `attach` can give that one new ones."""
    root = ET.Element("additional")
    root.extend(ET.fromstring(own[0]) for name, own in programs.items() if not scenario.logics[name].timetable)
    ET.indent(root)
    return bytes(ET.tostring(root, encoding="utf-8")) + b"\n"


def _city(scenario: PreparedScenario) -> dict[str, bytes]:
    """A copy that writes no outputs, and its configuration with the new programs."""
    with tempfile.TemporaryDirectory() as name:
        options = scenario.files.options | scenario.episode_options(1, Path(name))
        files = scenario.files.contents | {path.name: path.read_bytes() for path in Path(name).iterdir()}
    inputs = {
        key
        for key, value in options.items()
        if all(own.rstrip("/") in files or f"{own}.keep" in files for own in value.split(","))
    }
    options |= {key: ",".join(f"city/{own}" for own in options[key].split(",")) for key in inputs}
    options = {key: value for key, value in options.items() if not value.startswith("outputs/")}
    options["additional-files"] = ",".join(filter(None, [options.get("additional-files"), _PROGRAMS]))
    return {f"city/{name}": content for name, content in files.items()} | {"plan.sumocfg": configuration_file(options)}


def write_install(out: Folder, scenario: PreparedScenario, results: Results) -> None:
    """Unless the verdict is to use the plan, it holds the city as it is."""
    assert results.verdict is not None
    folder, controller = out / "install", results.verdict["controller"]
    programs = _programs(scenario, controller)
    files = _city(scenario) | {_PROGRAMS: _additional_file(scenario, programs)}
    files["run.py"] = resources.files("pc_rllib.report.study").joinpath("run_plan.py").read_bytes()
    for team in teams_under(scenario, controller) if controller != UNTOUCHED else ():
        for signal in scenario.network.of(team.signals).signals:
            card = cards().get(team.controller)
            if signal.id in programs or team.controller not in ("retimed", "actuated"):
                meters = bool(card and card.meters and signal.id in scenario.network.cordon_ids)
                page = sheet(scenario, signal, team.controller, next(iter(programs.get(signal.id, ())), None), meters)
                files[f"signals/{sheet_name(signal.id)}"] = page.encode()
    for name in (folder / "signals").names():  # those of an earlier plan
        if name.endswith(".html") and f"signals/{name}" not in files:
            folder.delete(f"signals/{name}")
    for name, content in files.items():
        folder.write(name, content)
    longest_s = 2 * max((row["end_time"] or 0 for row in results.rows), default=DAY_S) + _AFTER_THE_END_S
    plan = {"controller": controller, "drain": scenario.settings.simulation.drain, "longest_s": longest_s}
    out.write_json(INSTALLED_FILE, {"format_version": INSTALLED_FORMAT_VERSION, **plan})
