"""The general policy, the planner and the simple rules on the networks of the RESCO benchmark."""

from statistics import fmean

from reproduce.cells import Cells, on_every_seed

NETWORKS = ("grid4x4", "arterial4x4", "cologne1", "cologne3", "cologne8", "ingolstadt1", "ingolstadt7", "ingolstadt21")
_CONTROLLERS = ("fixed", "actuated", "max-pressure", "greedy", "look-ahead", "marl")
_COLUMNS = ("delay_s", "trip_time_s", "waiting_time_s")


def table() -> Cells:
    cells = [["Network", *(f"`{controller}`" for controller in _CONTROLLERS)]]
    for network in NETWORKS:
        entries = on_every_seed(f"general/resco/{network}")
        cells.append([f"`{network}`"])
        for controller in _CONTROLLERS:
            delay_s, trip_s, waiting_s = (fmean(row[column] for row in entries[controller].rows) for column in _COLUMNS)
            cells[-1].append(f"{delay_s:.1f} ({trip_s:.0f}; {waiting_s:.0f})")
    return cells
