"""Helpers that several test files share."""

import contextlib
import dataclasses
import os
import signal
import subprocess
import sys
import time
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from pc_rllib import Resources
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.experiments.records.parts import Evaluation
from pc_rllib.experiments.records.record import Record
from pc_rllib.scenario.prepared import prepare
from pc_rllib.scenario.sumo_tools import run_tool
from pc_rllib.sim.attachment import Panel
from pc_rllib.sim.snapshot import Snapshot

ROOT = Path(__file__).parents[2]
REAL_CITIES = Path(os.environ.get("PC_RLLIB_CITIES", ROOT.parent / "shared" / "cities"))
COMMAND = [sys.executable, "-m", "pc_rllib"]
ONE = Resources(workers=1)  # where no cluster is open, a sweep's worker is then a fork, which imports nothing again


def prepared(name, changes=None):
    return prepare(load_scenario(name, changes))


def write_evaluation(folder, scenario, **more):
    """The record of an evaluation of this prepared scenario."""
    critical_ttts = {"": scenario.critical_ttt}
    part = Evaluation(scenario=scenario.settings.model_dump(mode="json"), critical_ttts=critical_ttts, **more)
    Record(evaluation=part).write(folder)


def snapshot(cordon, **values):
    """A snapshot of an empty network, but for `values`."""
    sizes = {"leg": cordon.legs, "movement": cordon.movements, "gate": cordon.gates}
    empty = {
        field.name: np.zeros(len(sizes[field.name.partition("_")[0]]))
        for field in dataclasses.fields(Snapshot)
        if field.name.partition("_")[0] in sizes
    }
    none = np.zeros(len(cordon.signals), dtype=int)
    empty |= {"time_s": 0, "ttt": 0, "action": none, "overridden": none > 0, "changed": none > 0}
    return Snapshot(**empty | {"region_ttts": (values.get("ttt", 0),)} | values)


def panel(simulation):
    """Of all the watched signals."""
    return Panel(simulation.attachment, simulation.attachment.scenario.watched)


@contextlib.contextmanager
def running(sumocfg, *options):
    """A user's own SUMO."""
    import libsumo

    libsumo.start(["sumo", "-c", str(sumocfg), "--seed", "1", "--no-warnings", *options])
    try:
        yield libsumo
    finally:
        libsumo.close()


def signal_number(cordon, name):
    return [signal.id for signal in cordon.signals].index(name)


def by_leg(cordon, values):
    """An array over the cordon's legs, from values by the link at the stop line."""
    return np.array([values.get(leg.approach.links[0], 0.0) for leg in cordon.legs])


def by_movement(cordon, values):
    """An array over the cordon's movements, from values by origin and destination link."""
    origins = [cordon.legs[leg].approach.links[0] for leg in cordon.movement_legs]
    return np.array(
        [values.get(ends, 0.0) for ends in zip(origins, (m.to_link for m in cordon.movements), strict=True)]
    )


def grid_city(folder, routes, options="", changes=None):
    """The tiny grid's network as a user's scenario, with hand-written routes."""
    folder.mkdir(exist_ok=True)
    (folder / "net.xml").write_bytes(prepared("tiny").files.contents["grid.net.xml"])
    (folder / "rou.xml").write_text(f'<routes><vType id="DEFAULT_VEHTYPE" sigma="0" speedDev="0"/>{routes}</routes>')
    (folder / "a.sumocfg").write_text(
        '<configuration><net-file value="net.xml"/><route-files value="rou.xml"/>'
        f'<time-to-teleport value="-1"/>{options}</configuration>'
    )
    (folder / "a.yaml").write_text(
        "sumocfg: a.sumocfg\nregion: {box: [190, 190, 510, 510]}\n"
        "signals: {max_red_s: null, order: free, step_s: 5, min_green_s: 10}"
    )
    return prepared(folder / "a.yaml", changes)


def plain_sumo_time(sumocfg, seed, folder, *arguments):
    """Vehicle-seconds on the road and waiting to get on it, by SUMO's own statistics. Run it on a copy."""
    run_tool(
        "sumo",
        [
            *("-c", str(sumocfg), "--seed", str(seed), "--statistic-output", "statistics.xml"),
            *("--tripinfo-output", "trips.xml", "--tripinfo-output.write-unfinished"),
            *("--tripinfo-output.write-undeparted", *arguments),
        ],
        folder,
        "plain SUMO",
    )
    trips = ET.parse(folder / "trips.xml").getroot().findall("tripinfo")
    return sum(max(float(trip.get("duration")), 0) + float(trip.get("departDelay")) for trip in trips)


def comparable_rows(out):
    return pq.read_table(out / "episodes.parquet").drop_columns("cpu_seconds").to_pylist()


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


def start_command(*words, **environment):
    """The command in a process group of its own, as a terminal would start it."""
    inherited = {name: value for name, value in os.environ.items() if name != "RAY_AUTH_TOKEN"}
    return subprocess.Popen(
        [*COMMAND, *map(str, words)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        process_group=0,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's background job ignores it
        env=inherited | environment,
    )


def corner_city(folder, period_s=4):
    """A grid of 5 x 5 whose traffic all goes round its north-western block, but for a trickle far away."""
    paths = ["north1 r1c1-r1c2 r1c2-r2c2 r2c2-r2c1 west2-out", "west2 r2c1-r2c2 r2c2-r1c2 r1c2-r1c1 north1-out"]
    paths += ["north2 r1c2-r1c1 r1c1-r2c1 west2-out", "west1 r1c1-r2c1 r2c1-r2c2 r2c2-r1c2 north2-out"]
    flows = [(path, period_s) for path in paths] + [("east5 r5c5-r5c4 south4-out", 60)]
    routes = "".join(
        f'<flow id="{n}" end="400" period="{period}" departLane="best"><route edges="{path}"/></flow>'
        for n, (path, period) in enumerate(flows)
    )
    folder.mkdir()
    (folder / "net.xml").write_bytes(
        prepared("tiny", {"grid": {"rows": 5, "columns": 5}}).files.contents["grid.net.xml"]
    )
    (folder / "rou.xml").write_text(f"<routes>{routes}</routes>")
    (folder / "a.sumocfg").write_text('<configuration><n value="net.xml"/><r value="rou.xml"/></configuration>')
    return folder / "a.sumocfg"
