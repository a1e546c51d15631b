"""A quick mesoscopic run: which routes the traffic takes, and roughly how much time it spends."""

import itertools
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass
from typing import NamedTuple

from sumolib.miscutils import parseTime

from pc_rllib.errors import InputError
from pc_rllib.scenario.city.loading import Start
from pc_rllib.scenario.episode_files import episode_files
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.sumo_files import SumoFiles
from pc_rllib.scenario.sumo_tools import RUN_CONFIGURATION, tool_output

# The episodes run the same files, and tell of their warnings.
_OPTIONS = (
    "--vehroute-output out.xml --vehroute-output.last-route --vehroute-output.write-unfinished"
    " --vehroute-output.intended-depart --device.vehroute.probability 1 --time-to-teleport 300 --no-warnings"
)


class Trip(NamedTuple):
    depart_s: float  # when it was due
    links: tuple[str, ...]


@dataclass(frozen=True)
class Survey:
    entering: Counter[str]  # vehicles by the link that takes them into the protected network
    vehicle_seconds: float
    trips: list[Trip]


def survey(scenario: PreparedScenario, seed: int = 1) -> Survey:
    return survey_files(scenario.settings, scenario.files, scenario.start, scenario.cordon.protected_lanes, seed)


def survey_files(
    settings: Scenario, files: SumoFiles, start: Start, protected: Container[str] = (), seed: int = 1
) -> Survey:
    begin_s, end_s = settings.simulation.window_s or (start.begin_s, start.end_s)
    end_s = min(begin_s + settings.simulation.time_limit_s, end_s)
    inputs = episode_files(settings, files, seed).with_configuration
    arguments = [*RUN_CONFIGURATION, *_OPTIONS.split(), f"--end={end_s}"]
    source = settings.sumocfg or settings.name
    try:
        routes, _ = tool_output("sumo", inputs, [*arguments, "--mesosim", "--meso-junction-control"], source)
    except InputError:
        # Some scenarios need the microscopic model, so only its refusal counts.
        routes, _ = tool_output("sumo", inputs, arguments, source)

    entering = Counter[str]()
    vehicle_seconds = 0.0
    trips = []
    for vehicle in routes.iter("vehicle"):
        links = tuple(link for route in vehicle.iter("route") for link in route.attrib["edges"].split())
        steps = itertools.pairwise(links)
        entering.update(link for link, following in steps if following in protected and link not in protected)
        if vehicle.attrib["depart"][0].isdigit():
            depart_s = parseTime(vehicle.attrib["depart"])
            arrival_s = parseTime(vehicle.get("arrival", "-1"))
            trips.append(Trip(depart_s, links))
            vehicle_seconds += (arrival_s if arrival_s >= 0 else end_s) - depart_s
    return Survey(entering, vehicle_seconds, trips)
