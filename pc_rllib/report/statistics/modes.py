"""Delay by vehicle class, by public transport line, and for people on foot or on board."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from pc_rllib.experiments.records.store import Row, Store

_KINDS = ("class", "people", "line")
_CLASSES = {"passenger": "cars", "bus": "buses", "bicycle": "cyclists", "truck": "lorries", "tram": "trams"}
_CLASSES |= {"delivery": "vans", "taxi": "taxis", "motorcycle": "motorcycles", "moped": "mopeds", "coach": "coaches"}
_CLASSES |= {"ignoring": "vehicles allowed on any lane"}


@dataclass(frozen=True)
class Mode:
    kind: str
    name: str

    @property
    def label(self) -> str:
        if self.kind == "class":
            return _CLASSES.get(self.name, f"class {self.name}")
        return self.name if self.kind == "people" else f"line {self.name}"

    @property
    def place(self) -> tuple[int, bool, str]:
        """Cars come first, and line 2 before line 10."""
        padded = re.sub(r"\d+", lambda number: number[0].zfill(9), self.name)
        return _KINDS.index(self.kind), self.name != "passenger", padded


def delays_by_mode(store: Store, rows: Iterable[Row]) -> dict[Mode, dict[int, tuple[int, float]]]:
    """By mode and finished seed: the trips, and their mean delay."""
    found: dict[Mode, dict[int, tuple[int, float]]] = defaultdict(dict)
    for row in rows:
        table = store.series(row, "modes") if row["status"] == "completed" else None
        for mode in table.to_pylist() if table else ():
            found[Mode(mode["kind"], mode["group"])][row["seed"]] = mode["trips"], mode["delay_s"]
    return {mode: found[mode] for mode in sorted(found, key=lambda mode: mode.place)}
