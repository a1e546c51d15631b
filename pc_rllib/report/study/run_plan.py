"""Runs the study's recommended plan in plain SUMO, and prints the mean delay of a trip. Usage: python run.py [SEED]

SUMO itself runs the programs of programs.add.xml. `attach` drives the other signals that the plan changes.
"""

import contextlib
import json
import sys
import tempfile
import xml.etree.ElementTree as ET
from pathlib import Path

import pc_rllib

with contextlib.redirect_stdout(None):  # the import prints a harmless warning about pyarrow's version
    import libsumo as sumo

HERE = Path(__file__).resolve().parent


def withdraw_late_trips(names: set[str], end_s: float) -> None:
    for name in names.intersection(sumo.vehicle.getLoadedIDList()):
        departure_s = sumo.vehicle.getDeparture(name)
        if (departure_s if departure_s >= 0 else sumo.simulation.getTime()) - sumo.vehicle.getDepartDelay(
            name
        ) >= end_s:
            sumo.vehicle.remove(name)


def mean_delay_s(seed: str, trips: Path) -> float:
    plan = json.loads((HERE / "plan.json").read_text(encoding="utf-8"))
    sumo.start(["sumo", "-c", str(HERE / "plan.sumocfg"), "--seed", seed, "--tripinfo-output", str(trips), "-W"])
    pc_rllib.attach(sumo, HERE.parent / "scenario.yaml", plan["controller"])
    simulation = sumo.simulation
    end_s, last_s = simulation.getEndTime(), simulation.getTime() + plan["longest_s"]
    while (
        simulation.getMinExpectedNumber() and not 0 <= end_s <= simulation.getTime() and simulation.getTime() < last_s
    ):
        sumo.simulationStep()
    if plan["drain"] and end_s >= 0:  # no more trips start, and those that are due are served
        withdraw_late_trips(set(sumo.vehicle.getLoadedIDList()), end_s)
        simulation.setScale(0)
        while (sumo.vehicle.getIDCount() or simulation.getPendingVehicles()) and simulation.getTime() < last_s:
            sumo.simulationStep()
            withdraw_late_trips(set(simulation.getLoadedIDList()), end_s)
    sumo.close()
    ended = [trip for trip in ET.parse(trips).iter("tripinfo") if trip.get("vaporized") != "traci"]
    return sum(float(trip.attrib["timeLoss"]) + float(trip.attrib["departDelay"]) for trip in ended) / len(ended)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(f"Delay: {mean_delay_s([*sys.argv, '1'][1], Path(folder) / 'trips.xml'):.1f} s a trip")
