"""Have SUMO load a city, and ask it what it made of the files. What it would refuse in mid-run, it refuses now."""

import json
import math
import sys
from dataclasses import dataclass
from pathlib import Path

from pc_rllib.errors import InputError
from pc_rllib.scenario.sumo_files import CONFIGURATION
from pc_rllib.scenario.sumo_tools import run_command

# In a process of its own, since libsumo runs one simulation a process and this one may be in use.
_PROBE = """
import json, sys, libsumo as sumo
try:
    sumo.start(["sumo", *sys.argv[1:]])
except Exception as error:
    sys.exit(f"Error: {error}")
lights, simulation = sumo.trafficlight, sumo.simulation
active = {name: (lights.getProgram(name), lights.getPhase(name)) for name in lights.getIDList()}
has_traffic = bool(simulation.getMinExpectedNumber() or sumo.calibrator.getIDCount())
print(json.dumps([simulation.getTime(), simulation.getEndTime(), has_traffic, active]))
sumo.close()
"""


@dataclass(frozen=True)
class Start:
    begin_s: float = 0
    end_s: float = math.inf
    has_traffic: bool = True
    programs: dict[str, tuple[str, int]] | None = None  # each signal's program and phase

    def check_has_traffic(self, sumocfg: str | None) -> None:
        if not self.has_traffic:
            raise InputError(f"{sumocfg}: route-files: there is no traffic, so no controller can act")


def load_city(folder: Path, source: str) -> Start:
    options = ["--route-steps", "0", "--no-warnings", "--xml-validation", "never", "--device.ssm.file", "NUL"]
    output = run_command([sys.executable, "-P", "-c", _PROBE, "-c", CONFIGURATION, *options], "sumo", folder, source)
    begin_s, end_s, has_traffic, active = json.loads(next(line for line in output.splitlines() if line[:1] == "["))
    programs = {signal: (name, phase) for signal, (name, phase) in active.items()}
    return Start(begin_s, end_s if end_s >= 0 else math.inf, has_traffic, programs)
