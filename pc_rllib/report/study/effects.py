"""Who gains and who loses by a plan: each mode and line, each signal, each approach and each gate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pc_rllib.experiments.records.store import Store
from pc_rllib.experiments.study.outcomes import lost_by, paired
from pc_rllib.report.statistics.estimates import Entry
from pc_rllib.report.statistics.modes import delays_by_mode
from pc_rllib.scenario.settings import OWN

LEAST_GATE_DELAY_S = 2
_LEAST_VEHICLES = 20  # of an approach, for its mean to say anything


def modes(store: Store, entry: Entry, own: Entry) -> list[dict[str, Any]]:
    after, found = delays_by_mode(store, entry), []
    for mode, before in delays_by_mode(store, own).items():
        if seeds := sorted(before.keys() & after.get(mode, {}).keys()):
            (trips, before_s), (_, after_s) = (np.mean([each[s] for s in seeds], 0) for each in (before, after[mode]))
            found.append(
                {"who": mode.label, "kind": mode.kind, "trips": trips, "before_s": before_s, "after_s": after_s}
                | {"change_percent": 100 * (after_s / before_s - 1) if before_s else None}
            )
    return found


def street_names(drawing: Mapping[str, Any] | None) -> dict[str, str]:
    return {link["id"]: link["name"] for link in (drawing or {}).get("links", ()) if "name" in link}


def _signal_of(store: Store, entry: Entry) -> dict[str, str]:
    """By the link of each approach."""
    table = next(filter(None, (store.columns(row, "approaches") for row in entry.rows)), None)
    return dict(zip(table["link"].tolist(), table["signal"].tolist(), strict=True)) if table else {}


def signals(
    store: Store, entry: Entry, own: Entry, runs: Mapping[str, str], names: Mapping[str, str]
) -> list[dict[str, Any]]:
    """The greatest saving first."""
    after_s, before_s = (lost_by(store, rows) for rows in paired(entry.rows, own.rows))
    streets: dict[str, dict[str, None]] = {}
    for link, signal in _signal_of(store, own).items():
        streets.setdefault(signal, {}).update(dict.fromkeys(filter(None, [names.get(link)])))
    found: list[dict[str, Any]] = [
        {"signal": signal, "streets": " / ".join(streets.get(signal, ())), "controller": runs.get(signal, OWN)}
        | {"saving_veh_h": (before_s[signal] - after_s[signal]) / 3600 if signal in before_s else None}
        for signal in before_s or runs
    ]
    return sorted(found, key=lambda own: -(own["saving_veh_h"] or 0))


def worst_approach(store: Store, entry: Entry, own: Entry, names: Mapping[str, str]) -> dict[str, Any] | None:
    """The one whose vehicles lose most more time each, if any do."""
    both = paired(entry.rows, own.rows)
    vehicles = lost_by(store, both[1], "link", "vehicles")
    after_s, before_s = (
        {
            link: s / vehicles[link]
            for link, s in lost_by(store, rows, "link").items()
            if vehicles[link] >= _LEAST_VEHICLES
        }
        for rows in both
    )
    link = max(before_s, key=lambda link: after_s[link] - before_s[link], default=None)
    if link is None or after_s[link] - before_s[link] < 1:
        return None
    place = {"link": link, "street": names.get(link), "signal": _signal_of(store, own)[link]}
    return place | {"vehicles": vehicles[link], "before_s": before_s[link], "after_s": after_s[link]}


def _gate_delays_s(store: Store, rows: list[dict[str, Any]]) -> dict[str, float]:
    sums: dict[str, np.ndarray] = {}
    for table in filter(None, (store.series(row, "gates") for row in rows)):
        for row in table.select(["gate", "stopped_s", "arrivals"]).to_pylist():
            sums[row["gate"]] = sums.get(row["gate"], 0) + np.array([row["stopped_s"], row["arrivals"]])
    return {gate: stopped_s / arrivals for gate, (stopped_s, arrivals) in sums.items() if arrivals}


def paying_gates(store: Store, entry: Entry, own: Entry) -> list[dict[str, Any]]:
    after, before = (_gate_delays_s(store, rows) for rows in paired(entry.rows, own.rows))
    gates = [gate for gate in after if after[gate] - before.get(gate, np.inf) >= LEAST_GATE_DELAY_S]
    gates.sort(key=lambda gate: before[gate] - after[gate])
    return [{"gate": gate, "wait_before_s": before[gate], "wait_after_s": after[gate]} for gate in gates]
