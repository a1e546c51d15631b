"""Runs this folder's plan in plain SUMO, and prints the mean delay of a trip. Usage: python run.py [SEED]

SUMO itself runs the programs of programs.add.xml. `attach` drives any other signals that the plan changes.
"""

import contextlib
import json
import re
import sys
import tempfile
from pathlib import Path

with contextlib.redirect_stdout(None):  # the import prints a harmless warning about pyarrow's version
    import libsumo as sumo

HERE = Path(__file__).resolve().parent


def withdraw_late_trips(names: set[str], end_s: float) -> None:
    for name in names.intersection(sumo.vehicle.getLoadedIDList()):
        departure_s = sumo.vehicle.getDeparture(name)
        if departure_s < 0:  # it is still waiting
            departure_s = sumo.simulation.getTime()
        if departure_s - sumo.vehicle.getDepartDelay(name) >= end_s:
            sumo.vehicle.remove(name)


def mean_delay_s(seed: str, trips: Path) -> float:
    plan = json.loads((HERE / "plan.json").read_text(encoding="utf-8"))
    sumo.start(["sumo", "-c", str(HERE / "plan.sumocfg"), "--seed", seed, "--tripinfo-output", str(trips), "-W"])
    if plan["attaches"]:
        import pc_rllib

        pc_rllib.attach(sumo, HERE / "scenario.yaml", plan["controller"])
    simulation = sumo.simulation
    end_s = simulation.getEndTime()
    last_s = simulation.getTime() + plan["longest_s"]
    stop_s = min(end_s, last_s) if end_s >= 0 else last_s
    while simulation.getMinExpectedNumber() and simulation.getTime() < stop_s:
        sumo.simulationStep()
    if plan["drain"] and end_s >= 0:  # no more trips start, and those that are due are served
        withdraw_late_trips(set(sumo.vehicle.getLoadedIDList()), end_s)
        simulation.setScale(0)
        while (sumo.vehicle.getIDCount() or simulation.getPendingVehicles()) and simulation.getTime() < last_s:
            sumo.simulationStep()
            withdraw_late_trips(set(simulation.getLoadedIDList()), end_s)
    sumo.close()
    # SUMO does not escape the ids in its outputs, so an XML parser could refuse them.
    lines = [line for line in trips.read_text("utf-8").splitlines() if "<tripinfo " in line]
    served = [line for line in lines if 'vaporized="traci"' not in line]
    return sum(map(float, re.findall(r' (?:timeLoss|departDelay)="(.*?)"', "".join(served)))) / len(served)


if __name__ == "__main__":
    seed = sys.argv[1] if len(sys.argv) > 1 else "1"
    with tempfile.TemporaryDirectory() as folder:
        print(f"Delay: {mean_delay_s(seed, Path(folder) / 'trips.xml'):.1f} s a trip")
