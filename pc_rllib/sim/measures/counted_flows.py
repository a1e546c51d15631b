"""The simulated flow at each count, from the times at which SUMO says that vehicles left each road."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from sumolib.miscutils import parseTime

from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.sumo_tools import output_elements
from pc_rllib.sim.measures.totals import Columns

ROUTE_OUTPUT = {
    "vehroute-output": "pc-rllib-routes.xml",
    "vehroute-output.exit-times": "true",
    "vehroute-output.last-route": "true",
    "vehroute-output.write-unfinished": "true",
    "device.vehroute.probability": "1",
}


def counted_flows(folder: Path, scenario: PreparedScenario, end_s: float) -> Columns:
    """In vehicles an hour of the counted period. `demand.scale` multiplies the counts, as it does the traffic."""
    targets = scenario.files.counts
    assert targets is not None
    by_first_road = defaultdict(list)
    for number, target in enumerate(targets.places):
        by_first_road[target.roads[:1]].append((number, target.roads))
    passed = np.zeros(len(targets.places))
    for route in output_elements(folder / ROUTE_OUTPUT["vehroute-output"], ("route",)):
        roads = tuple(route.attrib["edges"].split())
        for place, left_at in enumerate(route.get("exitTimes", "").split()):
            for number, way in by_first_road.get((roads[place],), ()):
                if roads[place : place + len(way)] == way and targets.begin_s <= parseTime(left_at) < targets.end_s:
                    passed[number] += 1
    return {
        "time_s": np.full(len(passed), end_s),
        "place": np.array([target.label for target in targets.places], dtype=str),
        "roads": np.array([" ".join(target.roads) for target in targets.places], dtype=str),
        "counted_veh_h": np.array([target.veh_h for target in targets.places]) * scenario.settings.demand.scale,
        "simulated_veh_h": passed * 3600 / (targets.end_s - targets.begin_s),
    }
