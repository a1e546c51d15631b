"""The delay of each trip, from SUMO's own trip output, and its sums by vehicle class, line and kind of person."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from sumolib.miscutils import parseTime

from pc_rllib.scenario.sumo_tools import output_elements

TRIP_OUTPUT = {"tripinfo-output.write-unfinished": "true", "tripinfo-output.write-undeparted": "true"}
PUBLIC = ("bus", "coach", "tram", "rail", "rail_urban", "rail_electric", "subway")

Group = tuple[str, str]  # its kind (class, line or people) and its name


def groups_of(vehicle: Any, name: str) -> tuple[Group, ...]:
    """A bus or tram with no `line` goes by its id, less the number that counts its departures."""
    kind, line = vehicle.getVehicleClass(name), vehicle.getLine(name)
    line = line or (re.sub(r"[._#-]\d+$", "", name) if kind in PUBLIC else "")
    return (("class", kind), ("line", line)) if line and kind != "taxi" else (("class", kind),)


@dataclass
class Delays:
    """A trip that has not ended, or not begun, counts with the delay that it has so far."""

    trips: list[tuple[float, float, float]] = field(default_factory=list)  # delay, wait to enter, and stops
    driven_s: list[tuple[float, float]] = field(default_factory=list)  # of those that set off: in all, and halted
    by_group: defaultdict[Group, list[float]] = field(default_factory=lambda: defaultdict(list))
    taken_off: Counter[str] = field(default_factory=Counter)  # by SUMO's word for the cause
    names: set[str] = field(default_factory=set)  # of the vehicles

    @classmethod
    def read(cls, path: Path, groups: Mapping[str, tuple[Group, ...]]) -> "Delays":
        """`groups` has the trips that count, by their vehicle."""
        delays = cls()
        for trip in output_elements(path, ("tripinfo", "personinfo")):
            if trip.tag == "personinfo":
                for stage, people in (("walk", "pedestrians"), ("ride", "passengers")):
                    losses_s = [parseTime(part.get("timeLoss", "-1")) for part in trip.iter(stage)]
                    known_s = [loss_s for loss_s in losses_s if loss_s >= 0]
                    if known_s:
                        delays.by_group["people", people].append(sum(known_s))
            elif trip.attrib["id"] in groups:
                wait_s = parseTime(trip.attrib["departDelay"])
                delay_s = parseTime(trip.attrib["timeLoss"]) + wait_s
                delays.names.add(trip.attrib["id"])
                delays.trips.append((delay_s, wait_s, int(trip.attrib["waitingCount"])))
                if parseTime(trip.attrib["depart"]) >= 0:
                    delays.driven_s.append((parseTime(trip.attrib["duration"]), parseTime(trip.attrib["waitingTime"])))
                delays.taken_off[trip.get("vaporized", "")] += 1
                for group in groups[trip.attrib["id"]]:
                    delays.by_group[group].append(delay_s)
        return delays

    def row(self) -> dict[str, float]:
        delays_s, waits_s, stops = np.array(self.trips or [(0, 0, 0)], dtype=float).T
        trip_s, halted_s = np.mean(self.driven_s or [(0, 0)], axis=0)
        return {
            "delay_s": float(delays_s.mean()),
            "delay_p95_s": float(np.quantile(delays_s, 0.95)),
            "delay_veh_h": float(delays_s.sum() / 3600),
            "entry_wait_s": float(waits_s.mean()),
            "stops": float(stops.mean()),
            "trip_time_s": float(trip_s),
            "waiting_time_s": float(halted_s),
        }

    def series(self, end_s: float) -> dict[str, Any]:
        groups = sorted(self.by_group)
        return {
            "time_s": np.full(len(groups), end_s),
            "kind": np.array([kind for kind, _ in groups], dtype=str),
            "group": np.array([name for _, name in groups], dtype=str),
            "trips": np.array([len(self.by_group[group]) for group in groups], dtype=np.int64),
            "delay_s": np.array([np.mean(self.by_group[group]) for group in groups], dtype=float),
        }
