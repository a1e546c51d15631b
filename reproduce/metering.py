"""The agents with the penalty against the other controllers, where a centre locks and where it does not."""

from collections.abc import Iterable
from statistics import fmean

from pc_rllib.control.registry import baselines
from pc_rllib.report.statistics.estimates import MEASURES, Difference, Entry, paired_difference
from reproduce.cells import Cells, change_cell, finished, mean_cell, on_every_seed

FULL_DEMANDS = ("paper-1-full", "paper-2-full")
_COSTS = [measure for measure in MEASURES if measure.column != "pn_ttd"]


def against_the_rest(name: str) -> Cells:
    entries = on_every_seed(f"metering/{name}")
    columns = {
        "Controller": lambda entry: f"`{entry.label}`",
        "Finished": finished,
        "Delay (s a trip)": lambda entry: mean_cell(entry, "delay_s", 1),
        "Teleports": lambda entry: f"{fmean(row['teleports'] for row in entry.rows):.0f}",
        "Longest wait at red (s)": lambda entry: f"{max(row['longest_red_s'] for row in entry.rows):.0f}",
        "EN-TTT (1e5 veh·s)": lambda entry: mean_cell(entry, "en_ttt", 1e5),
        "That of `marl` against it (%)": lambda entry: change_cell(entries["marl"], entry),
    }
    if not any(row["teleports"] for entry in entries.values() for row in entry.rows):
        del columns["Teleports"]
    return [list(columns), *([cell(entry) for cell in columns.values()] for entry in entries.values())]


def worth_of_the_penalty() -> Cells:
    """The same agents with the penalty against those without, in percent."""
    cells = [["Scenario", *(f"{measure.name} (%)" for measure in _COSTS)]]
    for name in FULL_DEMANDS:
        entries = on_every_seed(f"metering/{name}")
        cells.append([f"`{name}`", *(change_cell(entries["marl"], entries["marl-local"], m.column) for m in _COSTS)])
    return cells


def against_closest_baseline(marl: Entry, entries: Iterable[Entry]) -> Difference:
    """On the seeds that both finished. A lock must not hide a baseline that is otherwise the strongest."""
    changes = (paired_difference(marl, entry, "en_ttt") for entry in entries if entry.controller in baselines())
    percents = {change.percent.mean: change for change in changes if change and change.percent}
    return percents[max(percents)]


def _minutes_a_trip(entry: Entry) -> str:
    """A lock is counted, and is no part of the mean."""
    rows = [row for row in entry.rows if row["status"] == "completed"]
    if not rows:
        return "all locked"
    minutes = fmean(row["en_ttt"] / row["arrived"] for row in rows) / 60
    return f"{minutes:.1f} min" + f" ({entry.unfinished.total()} locked)" * bool(entry.unfinished)


def headline() -> Cells:
    cells = [["Scenario", "Agents with the penalty", "Agents without it", "Best other controller", "Saving against it"]]
    for name in (*FULL_DEMANDS, "twin"):
        entries = on_every_seed(f"metering/{name}")
        change = against_closest_baseline(entries["marl"], entries.values())
        assert change.percent
        rival = change.baseline
        times = [_minutes_a_trip(entry) for entry in (entries["marl"], entries["marl-local"], rival)]
        saving = f"{-change.percent.mean:.0f}% ± {change.percent.half_width:.0f}"
        cells.append([f"`{name}`", *times[:2], f"{times[2]}, `{rival.controller}`", saving])
    return cells
