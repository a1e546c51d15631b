"""Every built-in controller on real cities and generated towns, judged by SUMO's own log of the lights.

All signals are driven, and the critical load is so low that the controllers which meter do so from the start.
The log is replayed against the rules that need no traffic. The monitor judges the others during the run, and its
verdict counts only if the log has the very lights that it saw. Then one approach's detection is dead for a whole run.
"""

import argparse
import math
import statistics
import sys
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from sumolib.miscutils import parseTime
from traci.step import StepListener

from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.control.registry import parse_controllers
from pc_rllib.errors import InputError
from pc_rllib.policy.choice import default_policy, fitted
from pc_rllib.policy.driving import Crew, at_agents_step, learned_signals, teams_under
from pc_rllib.scenario.prepared import PreparedScenario, prepare
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.sumo_files import OUTPUTS
from pc_rllib.sim.measures.checks.changes import oncoming_pairs
from pc_rllib.sim.measures.checks.signal_watch import SignalWatch, new_splits_s, read_card
from pc_rllib.sim.measures.totals import EpisodeResult
from pc_rllib.sim.simulation import Simulation

CITIES = {
    "bologna": "run.sumocfg",
    "hamburg": "run_simulation.sumocfg",
    "berlin": "all_modes.sumocfg",
    "chattanooga": "chattanooga.sumocfg",
    "wildau": "wildau.sumocfg",
    "lemgo": "lemgo.sumocfg",
}
_BOXES = {"bologna": [925, 825, 1945, 1785], "hamburg": [1095, 1075, 2905, 2715], "berlin": [1980, 600, 2480, 1030]}
TOWNS = [f"town-{seed}" for seed in range(1, 21)]
_CITY_S = 600
_TOWN_S = 300
_LONGEST_UNSEEN_S = 180
_WITH_DEAD_DETECTION = ("marl", "greedy", "max-pressure", "actuated", "actuated-gating")
_LOW_LOAD = {"control.critical_ttt": 10}
_LOG = "all-lights.xml"
_FAR_M = 100_000


class _Witness(StepListener):
    """It reads the lights when the monitor does, and times the waits at red on one road."""

    def __init__(self, sumo: Any, scenario: PreparedScenario, road: str) -> None:
        self._sumo = sumo
        self._signals = signals = list(scenario.network.numbers)
        self._road = road
        self.step_s = sumo.simulation.getDeltaT()
        self.begin_s = sumo.simulation.getTime()
        self.oncoming = {signal: oncoming_pairs(sumo, signal) for signal in signals}
        self.splits_s = {signal: new_splits_s(sumo, scenario, signal) for signal in signals}
        self.seen: dict[tuple[str, float], str] = {}  # by signal, and the time of the step
        self.longest_wait_s = 0.0

    def step(self, _: float = 0) -> bool:
        sumo = self._sumo
        time_s = round(sumo.simulation.getTime() - self.step_s, 2)
        for signal in self._signals:
            self.seen[signal, time_s] = sumo.trafficlight.getRedYellowGreenState(signal)
        for vehicle in sumo.edge.getLastStepVehicleIDs(self._road) if self._road else ():
            self.longest_wait_s = max(self.longest_wait_s, sumo.vehicle.getWaitingTime(vehicle))
        return True


def _log_faults(log: bytes, scenario: PreparedScenario, witness: _Witness) -> Iterator[str]:
    signals = {signal.id: signal for signal in scenario.network.signals}
    unconfirmed = dict(witness.seen)
    watches: dict[str, SignalWatch] = {}
    for entry in ET.fromstring(log):
        name, state, time_s = entry.attrib["id"], entry.attrib["state"], float(entry.attrib["time"])
        if name not in signals:
            continue
        if unconfirmed.get((name, time_s)) == state:
            del unconfirmed[name, time_s]
        logic = scenario.logics[name]
        if name not in watches:
            card = read_card(scenario, signals[name], witness.step_s, witness.splits_s[name])
            watches[name] = SignalWatch(card, witness.oncoming[name], state, lambda _: -math.inf)
        if state != watches[name].history.state:
            now_s = round(time_s - witness.begin_s, 3)
            is_own = any(own.name == entry.attrib["programID"] for own in logic.timetable or [logic])
            watches[name].set_charge(not is_own, False, now_s)
            yield from (f"log: signal {name} at {now_s:g} s: {fault}" for fault in watches[name].change(state, now_s))
    if unconfirmed:
        yield f"the log lacks {len(unconfirmed)} states that the monitor saw, first that of {min(unconfirmed)}"


def _run(scenario: PreparedScenario, controller: str, dead_road: str = "") -> tuple[EpisodeResult, list[str]]:
    """It prints a line, and returns the episode and its faults."""
    policy = None
    if signals := learned_signals(teams_under(scenario, controller)):
        policy = default_policy(scenario, signals)
        scenario = fitted(scenario, policy, signals)[0]
    scenario = at_agents_step(scenario, controller, policy)
    crew = Crew.under(scenario, controller, policy)
    event = f'<additional><timedEvent type="SaveTLSStates" dest="{OUTPUTS}/{_LOG}"/></additional>'
    files = scenario.files.with_file("additional-files", "log.add.xml", event.encode())
    scenario = replace(scenario, files=replace(files, contents=files.contents | {f"{OUTPUTS}/.keep": b""}))
    with Simulation(scenario, 1, detection=crew.detection, programs=crew.programs) as simulation:
        witness = _Witness(simulation.sumo, scenario, dead_road)
        simulation.sumo.addStepListener(witness)
        while simulation.status is None:
            crew.act(simulation.attachment)
            simulation.advance()
        simulation.sumo.removeStepListener(witness.getID())
        result = simulation.result()

    row = result.row
    faults = list(_log_faults(result.outputs[_LOG], scenario, witness))
    if row["violations"]:
        faults.insert(0, f"{row['violations']} by the monitor, first {row['first_violation']}")
    waits = f"longest red {row['longest_red_s']:.0f} s, for a walker {row['longest_walker_red_s']:.0f} s"
    if dead_road:
        waits += f", on the dead road {dead_road} {witness.longest_wait_s:.0f} s"
    if witness.longest_wait_s > _LONGEST_UNSEEN_S:
        faults.append("somebody waited too long on the dead road")
    print(f"  {controller:<22}{waits}: {'BREACH: ' + faults[0] if faults else 'no breach'}", flush=True)
    return result, faults


def _eastern_half(file: Path) -> list[float] | None:
    """A box around the middle signal and all that lies east of it. None where that gives no gate."""
    try:
        signals = prepare(load_scenario(file)).network.signals
        box = [statistics.median_low(signal.position[0] for signal in signals) - 30, -_FAR_M, _FAR_M, _FAR_M]
        prepare(load_scenario(file, {"region.box": box}))
    except InputError:
        return None
    return box


def _settings(name: str, cities: Path) -> Scenario:
    changes: dict[str, Any] = {"drive.signals": "all", "simulation.keep_outputs": True}
    if name in TOWNS:
        town = {"town.seed": TOWNS.index(name) + 1, "simulation.time_limit_s": _TOWN_S}
        return load_scenario("town", changes | town | _LOW_LOAD)
    file = cities / name / CITIES[name] if name in CITIES else Path(name)
    if box := _BOXES.get(name) or _eastern_half(file):
        changes |= {"region.box": box} | _LOW_LOAD
    return load_scenario(file, changes | {"simulation.time_limit_s": _CITY_S})


def _side_road(result: EpisodeResult) -> str:
    """Of the signal with most traffic, the approach in use that has least: the one most easily forgotten."""
    series = result.series["approaches"]
    used = [row for row in zip(series["vehicles"], series["signal"], series["link"], strict=True) if row[0] >= 3]
    busiest = max(used, key=lambda row: sum(count for count, signal, _ in used if signal == row[1]))[1]
    return str(min(row for row in used if row[1] == busiest)[2])


def check(name: str, cities: Path, controllers: str, steps: list[str]) -> int:
    """Returns the number of runs with a breach."""
    scenario = prepare(_settings(name, cities))
    print(f"{name}: {len(scenario.network.signals)} signals, {len(scenario.network.gates)} gates", flush=True)
    names = parse_controllers(controllers, bool(scenario.network.regions))
    result, faults = _run(scenario, "fixed")
    runs = [faults]
    if "rules" in steps:
        runs += [_run(scenario, controller)[1] for controller in names if controller != "fixed"]
    if "dead" in steps:
        road = _side_road(result)
        begin_s = parseTime(scenario.files.options.get("begin", "0"))
        outage = {"dead_detectors": [road], "begin_s": begin_s, "end_s": begin_s + _CITY_S}
        blinded = prepare(scenario.settings.changed({"events": [outage]}))
        runs += [_run(blinded, controller, road)[1] for controller in names if controller in _WITH_DEAD_DETECTION]
    return sum(map(bool, runs))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m reproduce.lights", description=__doc__)
    parser.add_argument("networks", nargs="*", help="cities, town-1 to town-20, or .sumocfg files (default: all 26)")
    parser.add_argument("--cities", type=Path, default=Path(), help=f"the folder that holds {', '.join(CITIES)}")
    parser.add_argument("--controllers", default="all")
    parser.add_argument("--steps", nargs="+", choices=["rules", "dead"], default=["rules", "dead"])
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # more only spin on such small batches
    try:
        networks = arguments.networks or [*CITIES, *TOWNS]
        breaches = sum(check(name, arguments.cities, arguments.controllers, arguments.steps) for name in networks)
    except InputError as error:
        sys.exit(str(error))
    print(f"Runs with a breach: {breaches}")
    sys.exit(breaches > 0)
