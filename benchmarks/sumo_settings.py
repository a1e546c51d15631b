"""Ways to make SUMO itself cheaper, and whether each leaves every trip as it was."""

import ctypes.util
import os
import subprocess
import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from pathlib import Path

import psutil

from benchmarks.common import SEED, Row, full_size
from pc_rllib.scenario.sumo_tools import binary, sumo_environment

_SECONDS = 600
_OURS = {"no-step-log": "true", "no-warnings": "true", "xml-validation": "never"}
_TRIED = {
    "SUMO's own logs and checks": dict.fromkeys(["no-step-log", "no-warnings"], "false")
    | {"xml-validation": "local", "collision.action": "warn"},
    "waiting-time-memory 1": {"waiting-time-memory": "1"},
    "routing speeds updated every 10 s": {"device.rerouting.adaptation-interval": "10"},
    "no-internal-links": {"no-internal-links": "true"},
}


def _side_by_side(sumocfg: Path, options: dict[str, str], environment: dict[str, str]) -> tuple[float, bool]:
    """The CPU of a changed run over the usual one's, and whether their trips agree.

    They take turns on one core, so that whatever slows the machine slows both.
    """
    runs, core = [], psutil.Process().cpu_affinity()[:1]
    for number, (own, variables) in enumerate([({}, {}), (options, environment)]):
        trips = sumocfg.with_name(f"trips{number}.xml")
        given = _OURS | own | {"end": _SECONDS, "tripinfo-output": trips, "tripinfo-output.write-unfinished": "true"}
        run = subprocess.Popen(
            [binary("sumo"), "-c", str(sumocfg), *(f"--{name}={value}" for name, value in given.items())],
            env=os.environ | sumo_environment() | variables,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        psutil.Process(run.pid).cpu_affinity(core)
        runs.append((run, trips))
    seconds, all_trips = [], []
    for run, trips in runs:
        _, run.returncode, usage = os.wait4(run.pid, 0)
        if run.returncode:
            raise RuntimeError(f"SUMO failed: {run.args!r}")
        seconds.append(usage.ru_utime + usage.ru_stime)
        all_trips.append([trip.attrib for trip in ET.parse(trips).getroot()])
    return seconds[1] / seconds[0], all_trips[0] == all_trips[1]


def sumo_settings(_: float) -> Iterator[Row]:
    tried: list[tuple[str, dict[str, str], dict[str, str]]] = [(name, options, {}) for name, options in _TRIED.items()]
    if allocator := ctypes.util.find_library("tcmalloc_minimal"):
        tried.append(("tcmalloc preloaded", {}, {"LD_PRELOAD": allocator}))
    with tempfile.TemporaryDirectory() as folder:
        sumocfg = full_size(_SECONDS).export(SEED, Path(folder))
        for name, options, environment in tried:
            ratio, same = _side_by_side(sumocfg, options, environment)
            yield Row(f"SUMO with {name} / as we run it", ratio, detail="same trips" if same else "OTHER TRAFFIC")
