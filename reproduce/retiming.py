"""`retimed` against the own programs, in the cities and the towns.

The result of each network goes into docs/data/retiming.json. `python -m reproduce page` then fills the table.
"""

import argparse
import json
from pathlib import Path
from statistics import fmean
from typing import Any

from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.control.baselines.retimed import new_timings
from pc_rllib.policy.driving import run_episode
from pc_rllib.scenario.prepared import prepare
from reproduce.cells import Cells
from reproduce.kept import DOCS

_KEPT = DOCS / "data" / "retiming.json"
_CITIES = {
    "Lemgo": "lemgo/lemgo.sumocfg",
    "Chattanooga-fixed": "chattanooga/stage.sumocfg",
    "Chattanooga": "chattanooga/chattanooga.sumocfg",
    "Berlin": "berlin/all_modes.sumocfg",
    "Wildau": "wildau/wildau.sumocfg",
    "Bologna": "bologna/run.sumocfg",
    "Hamburg": "hamburg/run_simulation.sumocfg",
}
_NETWORKS = [*_CITIES, *(f"Town-{seed}" for seed in range(1, 21))]
_CONTROLLERS = ("fixed", "retimed")
_SEEDS = (1, 2, 3)
_COLUMNS = ("seed", "status", "delay_s", "teleports", "violations")


def _measured(name: str, cities: Path) -> dict[str, Any]:
    overrides: dict[str, Any] = {"drive.signals": "all"}
    if name not in _CITIES:
        overrides["town.seed"] = int(name.removeprefix("Town-"))
    scenario = prepare(load_scenario(str(cities / _CITIES[name]) if name in _CITIES else "town", overrides))
    kinds = [scenario.logics[signal].kind for signal in scenario.network.numbers]
    changed = len(new_timings(scenario, scenario.network.numbers))

    def episodes(controller: str) -> dict[str, list[Any]]:
        rows = [run_episode(scenario, controller, seed).row | {"seed": seed} for seed in _SEEDS]
        return {column: [row[column] for row in rows] for column in _COLUMNS}

    fixed = episodes("fixed")
    retimed = episodes("retimed") if changed else fixed  # with no new timings it runs the own programs
    return {
        "signals": len(kinds),
        "fixed_time": kinds.count("static"),
        "changed": changed,
        "fixed": fixed,
        "retimed": retimed,
    }


def _kept() -> dict[str, dict[str, Any]]:
    return json.loads(_KEPT.read_text()) if _KEPT.exists() else {}


def _saving_percent(measured: dict[str, Any]) -> float:
    return 100 * (1 - fmean(measured["retimed"]["delay_s"]) / fmean(measured["fixed"]["delay_s"]))


def table() -> Cells:
    kept = _kept()
    cells = [["Network", "Signals (fixed-time)", "Changed", "`fixed`", "`retimed`", "Saving (%)", "Breaches"]]
    for name in filter(kept.get, _NETWORKS):
        own = kept[name]
        delays = []
        for rows in (own[controller] for controller in _CONTROLLERS):
            unfinished = sum(status != "completed" for status in rows["status"])
            delays.append(f"{fmean(rows['delay_s']):.1f} ({fmean(rows['teleports']):.0f})" + "†" * unfinished)
        signals = f"{own['signals']} ({own['fixed_time']})"
        breaches = sum(own["retimed"]["violations"])
        cells.append([name, signals, str(own["changed"]), *delays, f"{_saving_percent(own):z.1f}", str(breaches)])
    savings = [_saving_percent(own) for own in kept.values() if 2 * own["fixed_time"] > own["signals"]]
    cells.append(
        [f"Mean of the {len(savings)} that are mostly fixed-time", "", "", "", "", f"{fmean(savings):.1f}", ""]
    )
    if missing := [name for name in _NETWORKS if name not in kept]:
        cells.append([f"Not run: {', '.join(missing)}", *[""] * 6])
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m reproduce.retiming", description=__doc__)
    parser.add_argument("networks", nargs="*", metavar="NETWORK", help=f"by default all of {', '.join(_NETWORKS)}")
    parser.add_argument("--cities", type=Path, default=Path("cities"), help="the folder with a folder for each city")
    arguments = parser.parse_args()
    if unknown := set(arguments.networks).difference(_NETWORKS):
        parser.error(f"unknown network {min(unknown)!r}")
    for network in arguments.networks or _NETWORKS:
        result = _measured(network, arguments.cities)
        lines = [f"{json.dumps(name)}: {json.dumps(own)}" for name, own in (_kept() | {network: result}).items()]
        _KEPT.write_text("{\n" + ",\n".join(lines) + "\n}\n")
