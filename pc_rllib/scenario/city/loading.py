"""Have SUMO load a city, and ask it what it made of the files. What it would refuse in mid-run, it refuses now."""

import json
import math
import sys
from dataclasses import dataclass, field

from pc_rllib.errors import InputError
from pc_rllib.scenario.city.routes import read_departures, with_sorted_routes
from pc_rllib.scenario.notices import warnings_in
from pc_rllib.scenario.sumo_files import SumoFiles
from pc_rllib.scenario.sumo_tools import RUN_CONFIGURATION, folder_with, run_command

# In a process of its own, since libsumo runs one simulation a process and this one may be in use.
_PROBE = """
import json, sys
sys.modules.update(numpy=None, pyproj=None)  # which sumolib can do without, and which take a third of the time
import libsumo as sumo
try:
    sumo.start(["sumo", *sys.argv[1:]])
except Exception as error:
    sys.exit(f"Error: {error}")
lights, simulation = sumo.trafficlight, sumo.simulation
active = {name: (lights.getProgram(name), lights.getPhase(name)) for name in lights.getIDList()}
has_traffic = bool(simulation.getMinExpectedNumber() or sumo.calibrator.getIDCount())
with open("start.json", "w") as file:
    json.dump([simulation.getTime(), simulation.getEndTime(), has_traffic, active], file)
sumo.close()
"""


@dataclass(frozen=True)
class Start:
    begin_s: float = 0
    end_s: float = math.inf
    has_traffic: bool = True
    programs: dict[str, tuple[str, int]] | None = None  # each signal's program and phase
    due_s: dict[str, float] = field(default_factory=dict)  # by name, when each vehicle that is in no flow should depart
    departures_s: tuple[float, float] | None = None  # the first and the last that the files allow, if that is known

    def check_has_traffic(self, sumocfg: str | None) -> None:
        if not self.has_traffic:
            raise InputError(f"{sumocfg}: route-files: there is no traffic, so no controller can act")


def _left_out(names: list[str], when: str) -> list[str]:
    if not names:
        return []
    return [
        f"Traffic that is due {when}, does not run. Trips and flows affected: {len(names):,}, such as {names[0]!r}."
    ]


def load_city(files: SumoFiles, source: str) -> tuple[SumoFiles, Start]:
    """The files come back with their routes in order, and with notices of what SUMO said and will leave out."""
    files = with_sorted_routes(files)
    arguments = [*RUN_CONFIGURATION, "--route-steps=0", "--device.ssm.file=NUL"]
    with folder_with(files.with_configuration) as folder:
        log = run_command([sys.executable, "-P", "-c", _PROBE, *arguments], "sumo", folder, source)
        begin_s, end_s, has_traffic, programs = json.loads((folder / "start.json").read_text())
    if end_s < 0:
        end_s = math.inf

    departures = read_departures(files)
    trips = [entry for entry in departures if not entry.is_timetable]  # which is usually that of a whole day
    notices = warnings_in(log)
    if "load-state" not in files.options:  # which brings the earlier traffic along
        early = [entry.name for entry in trips if entry.first_s < begin_s]
        notices += _left_out(early, f"before the configuration's `begin`, {begin_s:g} s")
    late = [entry.name for entry in trips if entry.first_s > end_s]
    notices += _left_out(late, f"after the configuration's `end`, {end_s:g} s")

    due_s = {entry.name: entry.first_s for entry in departures if entry.tag in ("vehicle", "trip")}
    last_s = max((entry.last_s for entry in departures), default=math.inf)
    span_s = (min(entry.first_s for entry in departures), last_s) if last_s < math.inf else None
    return files.with_notices(notices), Start(begin_s, end_s, has_traffic, programs, due_s, span_s)
