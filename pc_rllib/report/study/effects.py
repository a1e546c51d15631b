"""Who gains and who loses by a plan: each mode and line, each signal, each approach and each gate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.search.outcomes import lost_by_signal, paired, totals
from pc_rllib.report.statistics.estimates import Entry
from pc_rllib.report.statistics.modes import delays_by_mode
from pc_rllib.scenario.drawing import junction_name
from pc_rllib.scenario.settings import OWN

LEAST_GATE_DELAY_S = 2
_LEAST_VEHICLES = 20  # of an approach, for its mean to say anything


class Effects:
    """On the seeds that both the plan and the own programs finished."""

    def __init__(self, store: Store, entry: Entry, own: Entry, streets: Mapping[str, str]) -> None:
        self._store = store
        self._both = paired(entry.rows, own.rows)
        self._streets = streets
        table = next(filter(None, (store.columns(row, "approaches") for row in own.rows)), None)
        self._signal_of = dict(zip(table["link"].tolist(), table["signal"].tolist(), strict=True)) if table else {}

    def modes(self) -> list[dict[str, Any]]:
        after, before = (delays_by_mode(self._store, rows) for rows in self._both)
        found = []
        for mode in (mode for mode in before if mode in after):
            trips, before_s = np.mean(list(before[mode].values()), axis=0)
            _, after_s = np.mean(list(after[mode].values()), axis=0)
            change = 100 * (after_s / before_s - 1) if before_s else None
            delays = {"before_s": before_s, "after_s": after_s, "change_percent": change}
            found.append({"who": mode.label, "kind": mode.kind, "trips": trips} | delays)
        return found

    def longest_waits(self) -> dict[str, dict[str, float]]:
        """At one red, on any seed, for those who waited at all."""
        found = {}
        for who, column in (("vehicle", "longest_red_s"), ("pedestrian", "longest_walker_red_s")):
            after_s, before_s = (max((row[column] or 0 for row in rows), default=0) for rows in self._both)
            if after_s or before_s:
                found[who] = {"before_s": before_s, "after_s": after_s}
        return found

    def signals(self, runs: Mapping[str, str]) -> list[dict[str, Any]]:
        """The greatest saving first."""
        after_s, before_s = (lost_by_signal(self._store, rows) for rows in self._both)
        found: list[dict[str, Any]] = []
        for signal in before_s or runs:
            approaches = [link for link in self._signal_of if self._signal_of[link] == signal]
            found.append(
                {
                    "signal": signal,
                    "streets": junction_name(approaches, self._streets),
                    "controller": runs.get(signal, OWN),
                    "saving_veh_h": (before_s[signal] - after_s[signal]) / 3600 if before_s else None,
                }
            )
        return sorted(found, key=lambda signal: -(signal["saving_veh_h"] or 0))

    def _each_s(self, rows: list[Row], series: str, key: str, time: str, count: str, least: float) -> dict[str, float]:
        """For each vehicle, by the runs' own counts: trips may take other routes under a plan."""
        total_s, vehicles = (totals(self._store, rows, series, key, column) for column in (time, count))
        return {place: total_s[place] / vehicles[place] for place in total_s if vehicles[place] > least}

    def worst_approach(self) -> dict[str, Any] | None:
        """The one whose vehicles lose most more time each, if any do."""
        after_s, before_s = (
            self._each_s(rows, "approaches", "link", "lost_s", "vehicles", _LEAST_VEHICLES - 0.5) for rows in self._both
        )
        more_s = {link: after_s[link] - before_s[link] for link in before_s if link in after_s}
        link = max(more_s, key=lambda link: more_s[link], default=None)
        if link is None or more_s[link] < 1:
            return None
        vehicles = totals(self._store, self._both[1], "approaches", "link", "vehicles")[link]
        place = {"link": link, "street": self._streets.get(link), "signal": self._signal_of[link]}
        return place | {"vehicles": vehicles, "before_s": before_s[link], "after_s": after_s[link]}

    def paying_gates(self) -> list[dict[str, Any]]:
        after_s, before_s = (self._each_s(rows, "gates", "gate", "stopped_s", "arrivals", 0) for rows in self._both)
        gates = [gate for gate in after_s if after_s[gate] - before_s.get(gate, np.inf) >= LEAST_GATE_DELAY_S]
        gates.sort(key=lambda gate: before_s[gate] - after_s[gate])
        return [{"gate": gate, "wait_before_s": before_s[gate], "wait_after_s": after_s[gate]} for gate in gates]
