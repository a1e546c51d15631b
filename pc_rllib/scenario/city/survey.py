"""A quick mesoscopic run: which routes the traffic takes, and roughly how much time it spends."""

import itertools
import tempfile
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from sumolib.miscutils import parseTime

from pc_rllib.errors import InputError
from pc_rllib.scenario.city.loading import Start
from pc_rllib.scenario.episode_files import export_episode
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.sumo_files import SumoFiles
from pc_rllib.scenario.sumo_tools import output_elements, run_tool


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
    end_s = min(start.begin_s + settings.simulation.time_limit_s, start.end_s)
    entering, vehicle_seconds, trips = Counter[str](), 0.0, []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        arguments = [
            "-c",
            export_episode(settings, files, seed, folder).name,
            "--end",
            str(end_s),
            "--time-to-teleport",
            "300",
        ]
        arguments += ["--vehroute-output", "survey.out", "--vehroute-output.last-route"]
        arguments += [
            "--vehroute-output.write-unfinished",
            "--vehroute-output.intended-depart",
            "--no-warnings",
            "--no-step-log",
            "--xml-validation",
            "never",
        ]
        source = settings.sumocfg or settings.name
        try:
            run_tool("sumo", [*arguments, "--mesosim", "--meso-junction-control"], folder, source)
        except InputError:
            # Some scenarios need the microscopic model, so only its refusal counts.
            run_tool("sumo", arguments, folder, source)
        for element in output_elements(folder / "survey.out", ["vehicle"]):
            for route in element.iter("route"):
                steps = itertools.pairwise(links := tuple(route.attrib["edges"].split()))
                if element.attrib["depart"][0].isdigit():
                    trips.append(Trip(parseTime(element.attrib["depart"]), links))
                entering.update(link for link, following in steps if following in protected and link not in protected)
            if element.attrib["depart"][0].isdigit():
                arrival_s = parseTime(element.get("arrival", "-1"))
                vehicle_seconds += (arrival_s if arrival_s >= 0 else end_s) - parseTime(element.attrib["depart"])
    return Survey(entering, vehicle_seconds, trips)
