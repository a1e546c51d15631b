"""The tables that compare the controllers on the grids, over several seeds."""

from collections.abc import Iterable

from pc_rllib.control.registry import baselines
from pc_rllib.report.statistics.estimates import MEASURES, Entry, paired_difference
from reproduce.cells import (
    FULL_DEMANDS,
    SCENARIOS,
    Cells,
    change_cell,
    en_ttt,
    kept_comparison,
    mean_cell,
    on_every_seed,
)

_COSTS = [measure for measure in MEASURES if measure.column != "pn_ttd"]


def _outcome(entry: Entry) -> str:
    locks = entry.unfinished.total()
    mean = [mean_cell(entry, "en_ttt", 1e5)] * (locks < len(entry.rows))
    return ", ".join(mean + [f"{locks} locked"] * bool(locks))


def closest_baseline(marl: Entry, entries: Iterable[Entry]) -> Entry:
    """On the seeds that both finished. A lock must not hide a baseline that is otherwise the strongest."""
    changes = (paired_difference(marl, entry, "en_ttt") for entry in entries if entry.controller in baselines())
    percents = {change.percent.mean: change.baseline for change in changes if change and change.percent}
    return percents[max(percents)]


def headline() -> Cells:
    """At the full demand, in minutes a trip. A lock is counted, and is no part of a mean."""
    cells = [["Demand", "Agents with the penalty", "Agents without it", "Best other controller", "Saving against it"]]
    for number, name in enumerate(FULL_DEMANDS, 1):
        entries = on_every_seed(name)
        rival = closest_baseline(marl := entries["marl"], entries.values())
        change = paired_difference(marl, rival, "en_ttt")
        assert change and change.percent
        times = [_minutes_a_trip(entry) for entry in (marl, entries["marl-local"], rival)]
        saving = f"{-change.percent.mean:.0f}% ± {change.percent.half_width:.0f}"
        cells.append([str(number), *times[:2], f"{times[2]}, `{rival.controller}`", saving])
    return cells


def _minutes_a_trip(entry: Entry) -> str:
    rows = [row for row in entry.rows if row["status"] == "completed"]
    minutes = sum(row["en_ttt"] / row["arrived"] for row in rows) / len(rows) / 60
    return f"{minutes:.1f} min" + f" ({entry.unfinished.total()} locked)" * bool(entry.unfinished)


def every_baseline() -> Cells:
    found = [on_every_seed(name) for name in SCENARIOS]
    labels = [label for label in ("marl", "marl-local", *baselines()) if any(label in entries for entries in found)]
    return [
        ["Controller", *(f"`{name}`" for name in SCENARIOS)],
        *([f"`{label}`", *(_outcome(own[label]) if label in own else "-" for own in found)] for label in labels),
    ]


def worth_of_the_penalty() -> Cells:
    """The same agents with the penalty against those without, in percent."""
    cells = [["Scenario", *(f"{measure.name} (%)" for measure in _COSTS)]]
    for name in SCENARIOS:
        entries = on_every_seed(name)
        cells.append([f"`{name}`", *(change_cell(entries["marl"], entries["marl-local"], m.column) for m in _COSTS)])
    return cells


def auto_against_a_number() -> Cells:
    cells = [["Scenario", "Ks", "Its EN-TTT", "`auto` (%)"]]
    for name in SCENARIOS:
        entries = on_every_seed(name)
        for numbered in (entry for label, entry in entries.items() if label.startswith("marl (ks=")):
            ks = float(numbered.variant.partition("=")[2])
            cells.append([f"`{name}`", f"{ks:,.0f}", _outcome(numbered), change_cell(entries["marl"], numbered)])
    return cells


def locking() -> Cells:
    entries = kept_comparison("locking").entries
    return [
        ["Controller", *(f"Seed {row['seed']}" for row in entries[0].rows)],
        *([f"`{entry.label}`", *map(en_ttt, entry.rows)] for entry in entries),
    ]


def differences(name: str) -> Cells:
    """The agents against each measure's best baseline, in percent."""
    comparison = kept_comparison(name)
    rivals = {m.column: rival for m in _COSTS if (rival := comparison.best_baseline(m.column))}
    agents = (entry for entry in comparison.entries if entry.controller not in baselines())
    return [
        ["Controller", *(f"{measure.name} (%)" for measure in _COSTS)],
        *([f"`{e.label}`", *(change_cell(e, rival, column) for column, rival in rivals.items())] for e in agents),
        ["Against", *(f"`{rival.label}`" for rival in rivals.values())],
    ]
