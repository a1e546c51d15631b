"""The scenario file's whole schema, with each controller's section, and how a file becomes a scenario."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import create_model, model_validator

from pc_rllib.config.stored_scenarios import as_stored
from pc_rllib.control.registry import cards
from pc_rllib.files.locations import fetch_beside
from pc_rllib.files.settings import (
    flatten,
    is_built_in,
    locate,
    source_name,
    suggest,
    user_path,
    validate,
    with_overrides,
)
from pc_rllib.files.xml_file import root_tag
from pc_rllib.files.yaml_file import read_mapping
from pc_rllib.progress import warn
from pc_rllib.scenario.settings import OWN, SHIPPED, Control, Scenario, why_idle
from pc_rllib.scenario.sumo_tools import sumo_home

_SECTIONS: dict[str, Any] = {
    card.section: (card.settings, card.settings()) for card in cards().values() if card.settings
}
AllControl: Any = create_model("AllControl", __base__=Control, __module__=__name__, **_SECTIONS)


class ScenarioFile(Scenario):
    """A scenario, with what only the layers above it can check."""

    control: AllControl = AllControl()

    @model_validator(mode="after")
    def _drives_known_controllers(self) -> Self:
        known = (OWN, *cards())
        named = {"drive.others": self.drive.others}
        named |= {f"drive.by_signal: {signal}": name for signal, name in self.drive.by_signal.items()}
        for key, name in named.items():
            if name not in known:
                raise ValueError(f"{key}: unknown controller {name!r}; {suggest(name, known)}")
        return self


def file_paths(scenario: Scenario) -> dict[str, Path]:
    """The user's files that the scenario names, by dotted key."""
    paths = {"sumocfg": scenario.sumocfg, "net": scenario.net}
    regions = {"region": scenario.region} | {f"regions.{n}": region for n, region in enumerate(scenario.regions)}
    for key, region in regions.items():
        if region is not None:
            paths |= {f"{key}.polygon": region.polygon, f"{key}.edges": region.edges}
    paths |= {f"traffic.counts.{n}": path for n, path in enumerate(scenario.traffic.counts)}
    if scenario.policy not in SHIPPED:
        paths["policy"] = scenario.policy
    return {key: Path(path) for key, path in paths.items() if path is not None}


def network_key(path: str | Path) -> str | None:
    """`net` for a network or a map, `sumocfg` for other XML, and None for a scenario file."""
    if tag := root_tag(Path(path)):
        return "net" if tag in ("osm", "net") else "sumocfg"
    # One that is missing or damaged goes by its name, so that the right reader says what is wrong.
    name = str(path).lower().removesuffix(".gz").removesuffix(".bz2")
    if name.endswith((".osm", "osm.xml", ".pbf", "net.xml", ".net")):
        return "net"
    return "sumocfg" if name.endswith((".sumocfg", ".cfg", ".xml")) else None


def _name_of(path: Path) -> str:
    without_endings = re.sub(r"(?<=.)(\.net\.xml|\.osm\.xml)?(\.gz|\.bz2)?$", "", path.name, count=1)
    return Path(without_endings).stem


def with_whole_paths(scenario: Scenario, folder: Path, from_command_line: Collection[str]) -> Scenario:
    """A path is relative to the `folder` of the scenario's file, or if a flag gave its key, to the current one."""
    whole_paths = {}
    for key, path in file_paths(scenario).items():
        is_from_flag = key in from_command_line or any(
            key.startswith(f"{name}.") for name in ("regions", "traffic.counts") if name in from_command_line
        )
        base = Path() if is_from_flag else folder
        found = user_path(str(path).replace("${SUMO_HOME}", str(sumo_home())), base)
        fetch_beside(found, base)
        whole_paths[key] = str(found.resolve())
    return scenario.changed(whole_paths)


def load_scenario(
    name_or_path: str | Path,
    overrides: Mapping[str, Any] | None = None,
    base: Path = Path(),
    recorded: Mapping[str, Any] | None = None,
    by_recipe: Collection[str] = (),
) -> Scenario:
    """A built-in scenario, a YAML file, a SUMO configuration or a network, with the dotted keys of `overrides` set.

    A training that is resumed has `recorded` its scenario, and those values stand in for the defaults.
    `by_recipe` are the keys of `overrides` that a recipe's file gave, for the messages.
    """
    overrides = overrides or {}
    path = locate(name_or_path, "sumo_assets", "scenario", base)
    key = network_key(path)
    content = {key: path.name} if key else as_stored(path, read_mapping(path))
    content = {"name": _name_of(path)} | content
    if recorded and is_built_in(name_or_path, path) and recorded["name"] == name_or_path:
        content = dict(recorded)  # it may have been tuned since
    elif recorded:
        content = with_overrides(recorded, content)
    source = source_name(name_or_path, path)
    scenario = validate(ScenarioFile, with_overrides(content, overrides), source, overrides, by_recipe)
    for key in overrides.keys() - {"name", *by_recipe}:
        if cause := why_idle(scenario, key):
            warn(f"{key}: changes nothing in {source}, as {cause}")
    return with_whole_paths(scenario.read_from(source), path.parent, flatten(overrides))
