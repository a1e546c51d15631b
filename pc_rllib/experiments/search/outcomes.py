"""Where a candidate's episodes lost their time, and who lost it."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.sim.measures.delays import PUBLIC

PUBLIC_TRANSPORT = "public transport"
PEDESTRIANS = "pedestrians"
MOST_HARM_PERCENT = 5
MOST_HARM_S = 5
NOTICEABLE = 0.01  # of all the time lost

Lost = Mapping[str, float]  # seconds, by signal
Costs = dict[str, float]  # by the group that bears them


def totals(store: Store, rows: Sequence[Row], series: str, key: str, column: str) -> dict[str, float]:
    """A series' `column` summed by its `key`, as a mean over the finished episodes."""
    tables = [table for row in rows if row["status"] == "completed" and (table := store.columns(row, series))]
    sums = Counter[str]()
    for table in tables:
        for name, value in zip(table[key].tolist(), table[column].tolist(), strict=True):
            sums[name] += value / len(tables)
    return dict(sums)


def lost_by_signal(store: Store, rows: Sequence[Row], column: str = "lost_s") -> Lost:
    return totals(store, rows, "approaches", "signal", column)


def hand_backs(signals: Iterable[str], after_s: Lost, before_s: Lost) -> tuple[list[str], list[str]]:
    """Two sets of signals to give back to their own programs, the worst first.

    The first are those that lose. The second has also those that together gain next to nothing. That is the bolder
    step, as one of them may pass more traffic for the same loss.
    """
    gains_s = {signal: before_s[signal] - after_s[signal] for signal in signals if signal in after_s.keys() & before_s}
    worst_first = sorted(gains_s, key=lambda signal: gains_s[signal])
    spare_s = NOTICEABLE * sum(after_s.values())
    losers = [signal for signal in worst_first if gains_s[signal] < -spare_s]
    idlers = []
    for signal in worst_first:
        spare_s -= max(gains_s[signal], 0)
        if spare_s >= 0:
            idlers.append(signal)
    return losers, idlers


def paired(rows: Sequence[Row], own_rows: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    """Both on the seeds that both finished."""
    ours, theirs = ({row["seed"]: row for row in each if row["status"] == "completed"} for each in (rows, own_rows))
    seeds = sorted(ours.keys() & theirs.keys())
    return [ours[seed] for seed in seeds], [theirs[seed] for seed in seeds]


def saving_percent(rows: Sequence[Row], own_rows: Sequence[Row]) -> float | None:
    after_s, before_s = (sum(row["delay_s"] for row in each) for each in paired(rows, own_rows))
    return 100 * (1 - after_s / before_s) if before_s else None


def _group_delays_s(store: Store, rows: Sequence[Row]) -> dict[str, float]:
    groups = {("class", name): PUBLIC_TRANSPORT for name in PUBLIC} | {("people", PEDESTRIANS): PEDESTRIANS}
    trips = Counter[str]()
    total_s = Counter[str]()
    for table in filter(None, (store.series(row, "modes") for row in rows)):
        for mode in table.to_pylist():
            if group := groups.get((mode["kind"], mode["group"])):
                trips[group] += mode["trips"]
                total_s[group] += mode["trips"] * mode["delay_s"]
    return {group: total_s[group] / trips[group] for group in (PUBLIC_TRANSPORT, PEDESTRIANS) if trips[group]}


def costs(store: Store, rows: Sequence[Row], own_store: Store, own_rows: Sequence[Row]) -> tuple[Costs, Costs]:
    """How much longer public transport and pedestrians are delayed, in percent and in seconds a trip."""
    rows, own_rows = paired(rows, own_rows)
    after_s = _group_delays_s(store, rows)
    before_s = _group_delays_s(own_store, own_rows)
    more_s = {group: after_s[group] - before_s[group] for group in after_s if before_s.get(group)}
    return {group: 100 * more_s[group] / before_s[group] for group in more_s}, more_s


def is_harm(more_percent: float, more_s: float) -> bool:
    """Either alone misleads: a second can be many times a delay of next to nothing."""
    return more_percent > MOST_HARM_PERCENT and more_s > MOST_HARM_S


def harms(costs_percent: Mapping[str, float], costs_s: Mapping[str, float]) -> Costs:
    """The costs that a verdict must own up to, in percent. Earlier releases stored no seconds."""
    return {group: cost for group, cost in costs_percent.items() if is_harm(cost, costs_s.get(group, math.inf))}
