"""What a plan's episodes say about it."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.sim.measures.delays import PUBLIC
from pc_rllib.sim.service import Service

PUBLIC_TRANSPORT, PEDESTRIANS = "public transport", "pedestrians"
MOST_HARM_PERCENT = 5
_TELEPORT_S = 300  # about the queue that a teleport skips
_UNFINISHED = 3.0  # a run that does not finish counts as this many times the delay of the worst that does


def _delay_s(row: Row) -> float:
    return float(row["delay_s"] + _TELEPORT_S * row["teleports"] / max(row["vehicles"], 1))


def standings(rows: Sequence[Sequence[Row]], own: Sequence[Row]) -> list[float]:
    """For each plan's rows, all on the same seeds, its delay over the best's. One that would win nothing is last."""
    finished_s = [_delay_s(row) for each in rows for row in each if row["status"] == "completed"]
    unfinished_s, theirs = _UNFINISHED * max(finished_s, default=1), Service.of(own)
    delays_s = np.array(
        [np.mean([_delay_s(row) if row["status"] == "completed" else unfinished_s for row in each]) for each in rows]
    )
    ratios = (delays_s + 1e-6) / (delays_s.min() + 1e-6)
    breaks_rules = [Service.of(each).violations > 0 >= theirs.violations for each in rows]
    return np.where(breaks_rules, math.inf, ratios).tolist()  # type: ignore[no-any-return, unused-ignore]


def lost_by(store: Store, rows: Sequence[Row], key: str = "signal", column: str = "lost_s") -> dict[str, float]:
    """By signal or by link, the mean over the finished episodes."""
    tables = [own for row in rows if row["status"] == "completed" and (own := store.columns(row, "approaches"))]
    totals = Counter[str]()
    for table in tables:
        for name, value in zip(table[key].tolist(), table[column].tolist(), strict=True):
            totals[name] += value / len(tables)
    return dict(totals)


def _group_delays_s(store: Store, rows: Sequence[Row]) -> Mapping[str, float]:
    sums = {PUBLIC_TRANSPORT: np.zeros(2), PEDESTRIANS: np.zeros(2)}
    for table in filter(None, (store.series(row, "modes") for row in rows)):
        for own in table.to_pylist():
            is_public = own["kind"] == "class" and own["group"] in PUBLIC
            if is_public or (own["kind"], own["group"]) == ("people", PEDESTRIANS):
                sums[PUBLIC_TRANSPORT if is_public else PEDESTRIANS] += own["trips"] * own["delay_s"], own["trips"]
    return {group: total_s / trips for group, (total_s, trips) in sums.items() if trips}


def paired(rows: Sequence[Row], own: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    """Both on the seeds that both finished."""
    seeds = set.intersection(*({row["seed"] for row in each if row["status"] == "completed"} for each in (rows, own)))
    return [row for row in rows if row["seed"] in seeds], [row for row in own if row["seed"] in seeds]


def costs_percent(store: Store, rows: Sequence[Row], own_store: Store, own: Sequence[Row]) -> dict[str, float]:
    """How much longer public transport and pedestrians are delayed, where the city has them."""
    rows, own = paired(rows, own)
    after_s, before_s = _group_delays_s(store, rows), _group_delays_s(own_store, own)
    return {group: 100 * (after_s[group] / s - 1) for group, s in before_s.items() if s and group in after_s}


def harms(costs_percent: Mapping[str, float]) -> dict[str, float]:
    """The costs that a verdict must own up to."""
    return {group: cost for group, cost in costs_percent.items() if cost > MOST_HARM_PERCENT}


def saving_percent(rows: Sequence[Row], own: Sequence[Row]) -> float | None:
    after_s, before_s = (sum(row["delay_s"] for row in each) for each in paired(rows, own))
    return 100 * (1 - after_s / before_s) if before_s else None
