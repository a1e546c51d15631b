"""What `pc-rllib cordon` says and writes about a city."""

import json
from pathlib import Path
from typing import Any

from pc_rllib.config.scenario_file import file_paths
from pc_rllib.config.writing import portable_path
from pc_rllib.scenario.city.survey import Survey
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Scenario


def cordon_summary(scenario: PreparedScenario, traffic: Survey) -> str:
    cordon, total = scenario.watched.of(scenario.network.cordon_ids), traffic.entering.total()

    def share(*links: str) -> str:
        return f"{sum(traffic.entering[link] for link in links) / max(total, 1):.1%}"

    lines = [
        f"Protected network: {len(cordon.protected_lanes)} links, {cordon.protected_lane_m / 1000:.1f} lane-km,"
        f" which the routes enter {total:,} times",
        f"{len(cordon.gates)} gates at {len(cordon.signals)} signals, in {len(cordon.configurations)} configurations",
    ]
    for number, signal in enumerate(cordon.signals):
        gates = ", ".join(f"{gate.id} ({share(gate.id)})" for gate in cordon.gates if gate.signal == number)
        lines.append(f"  signal {signal.id} [{signal.configuration}]: {gates}")
    entries = sorted(cordon.unmetered_entries, key=lambda link: -traffic.entering[link])
    lines.append(
        f"{len(entries)} entries have no signal and cannot be metered. They carry {share(*entries)} of the inflow"
    )
    lines += [f"  {link} ({share(link)})" for link in entries]
    return "\n".join(lines)


def yaml_value(value: Any) -> str:
    """JSON is YAML on one line, with its text quoted, so that an id such as 1e3 or 007 stays an id."""
    return json.dumps(value, ensure_ascii=False)


def _region_lines(settings: Scenario, paths: dict[str, str]) -> str:
    if settings.region is None:
        entries = (
            {"name": region.name, "edges": path, "critical_ttt": region.critical_ttt}
            for region, path in zip(settings.regions, paths.values(), strict=True)
        )
        return "\n".join(["regions:", *(f"  - {yaml_value(entry)}" for entry in entries)])
    key, shape = next(iter(paths.items()), ("region.box", settings.region.box))
    return f"""\
region:
  {key.removeprefix("region.")}: {yaml_value(shape)}
  add_edges: []     # to move the cordon, put single edges into the protected network
  remove_edges: []  # or take them out"""


def commented_file(scenario: PreparedScenario, folder: Path) -> str:
    settings, signals = scenario.settings, [signal.id for signal in scenario.cordon.signals]
    paths = {key: portable_path(path, folder) for key, path in file_paths(settings).items()}
    city_key = "net" if settings.net else "sumocfg"
    city = paths.pop(city_key)
    control, critical = settings.control, "From the run that found the region."
    if settings.regions:
        critical = "For a region that gives none of its own."
    elif control.critical_ttt is None:
        critical = f"Guessed at {scenario.critical_ttt:.0f} until `pc-rllib calibrate` measures it."
    return f"""\
# Made by `pc-rllib cordon`. Paths are relative to this file.
version: 2
name: {yaml_value(settings.name)}
{city_key}: {yaml_value(city)}
{_region_lines(settings, paths)}
drive:
  # The cordon's signals: {yaml_value(signals)}
  signals: cordon   # or region, all, or a list of ids
  by_signal: {{}}     # to leave a signal on its program: {yaml_value({signals[0]: "own"})}
cordon:
  phases: {{}}        # a signal's actions, by phase number in its program: {yaml_value({signals[0]: [0, 2]})}
demand:
  scale: 1          # above 1 to oversaturate a calm model
control:
  # Vehicle-seconds in 20 s. {critical}
  critical_ttt: {yaml_value(control.critical_ttt)}
"""
