"""The comparison as text, CSV, Markdown and LaTeX. Users' names stay text in each."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from tabulate import tabulate

from pc_rllib.control.registry import baselines
from pc_rllib.experiments.records.store import STATUSES
from pc_rllib.files.text import csv_bytes
from pc_rllib.progress import counted
from pc_rllib.report.results import Results
from pc_rllib.report.statistics.comparability import why_not_comparable
from pc_rllib.report.statistics.estimates import (
    DELAYS,
    MEASURES,
    Comparison,
    Entry,
    Estimate,
    Measure,
    best,
    estimate,
    over_runs,
    paired_difference,
)
from pc_rllib.report.statistics.modes import delays_by_mode

BRACKETS_NOTE = (
    "[In brackets]: over finished episodes only. That flatters a controller that did not always finish,"
    " so it has no mean and ranks after those that did."
)
RUNS_NOTE = (
    "Agents with several policies have the mean of them all, and none was picked."
    " Their intervals cover both the traffic's seeds and the training's."
)
_TRIPS = [("Trips completed", ""), ("Trips not completed", ""), ("Teleports", "")]
_WAITS = {"longest_red_s": "Longest wait at red", "longest_walker_red_s": "Longest for a walker"}
_MOST_MODES = 60

_Columns = dict[tuple[str, str], Sequence[str]]  # the cells, by name and unit


@dataclass(frozen=True)
class Table:
    title: str
    header: list[tuple[str, str]]  # name and unit
    rows: list[list[str]]
    is_by_controller: bool = True


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _with_interval(value: Estimate, scale: float, decimals: int, sign: str = "") -> str:
    interval = "" if value.half_width is None else f" ± {value.half_width / scale:.{decimals}f}"
    return f"{value.mean / scale:{sign}.{decimals}f}{interval}"


def _heading(measure: Measure) -> tuple[str, str]:
    return measure.name, f"1e{measure.exponent} {measure.unit}" if measure.exponent else measure.unit


def _mean_cells(comparison: Comparison, measure: Measure) -> list[str]:
    scale = 10.0**measure.exponent
    means = [entry.completed_mean(measure.column) for entry in comparison.entries]
    largest = max((mean.mean / scale for mean in means if mean), default=0) or 1
    decimals = min(max(2 - math.floor(math.log10(largest)), 1), 6)
    cells = ["-" if mean is None else _with_interval(mean, scale, decimals) for mean in means]
    return [
        f"[{cell}]" if entry.unfinished and cell != "-" else cell
        for entry, cell in zip(comparison.entries, cells, strict=True)
    ]


def _finished(entry: Entry) -> str:
    causes = ", ".join(f"{count} {status}" for status, count in sorted(entry.unfinished.items()))
    return f"{len(entry.rows) - entry.unfinished.total()}/{len(entry.rows)}" + (f" ({causes})" if causes else "")


def _trip_means(entry: Entry) -> dict[str, float | None]:
    """Over every episode that ran, finished or not."""
    rows = [row for row in entry.rows if row.get("arrived") is not None]
    counts = {
        "trips_completed": [row["arrived"] for row in rows],
        "trips_not_completed": [row["vehicles"] - row["arrived"] for row in rows],
        "teleports": [row["teleports"] for row in rows],
    }
    return {name: sum(values) / len(values) if values else None for name, values in counts.items()}


def trip_cells(entry: Entry) -> list[str]:
    """One decimal for a small mean, so that a single lost trip does not round to none."""
    means = _trip_means(entry).values()
    return ["-" if mean is None else f"{mean:,.{int(mean < 10 and mean % 1 > 0)}f}" for mean in means]


def _difference_cell(comparison: Comparison, entry: Entry, measure: Measure) -> str:
    if comparison.best_baseline(measure.column) is entry:
        return "baseline"
    difference = comparison.difference(entry, measure.column)
    if difference is None or difference.percent is None:
        return "-"
    cell = _with_interval(difference.percent, 1, 1, "+")
    return f"[{cell}, n={difference.percent.count}]" if difference.is_partial else cell


def case_title(results: Results, comparison: Comparison) -> str:
    return results.settings["name"] + (f" with {comparison.case}" if comparison.case else "")


def _violations(entry: Entry) -> str:
    return str(sum(row.get("violations") or 0 for row in entry.rows))


def _longest_s(entry: Entry, column: str) -> float | None:
    """Of every episode that ran, finished or not."""
    return max((row[column] for row in entry.rows if row.get(column) is not None), default=None)


def _wait_columns(entries: Sequence[Entry]) -> _Columns:
    """The walkers' is left out where none has waited."""
    columns: _Columns = {}
    for column, name in _WAITS.items():
        waits_s = [_longest_s(entry, column) for entry in entries]
        if any(waits_s) or not columns:
            columns[name, "s, any seed"] = ["-" if wait_s is None else f"{wait_s:.0f}" for wait_s in waits_s]
    return columns


def _recovery(entry: Entry) -> str:
    """A run that never recovers has no time, and leaving it out would flatter its controller."""
    rows = [row for row in entry.rows if row["status"] != "failed"]
    if never := sum(row["recovery_s"] is None for row in rows):
        return f"never, on {never} of {counted(len(rows), 'seed')}"
    mean = estimate([row["recovery_s"] for row in rows])
    return _with_interval(mean, 60, 1) if mean else "-"


def _mode_cell(runs: list[dict[int, tuple[int, float]]]) -> str:
    """Each policy has the trips and their delay by seed."""
    seeds = dict.fromkeys(seed for run in runs for seed in run)
    by_seed = [fmean(run[seed][1] for run in runs if seed in run) for seed in seeds]
    mean = over_runs(by_seed, [fmean(delay_s for _, delay_s in run.values()) for run in runs])
    return "-" if mean is None else _with_interval(mean, 1, 1)


def _run_table(comparison: Comparison, title: str) -> list[Table]:
    """None unless a method has several policies."""
    runs = [(name, run) for entry in comparison.entries if len(entry.runs) > 1 for name, run in entry.runs.items()]
    measure = comparison.lead
    cells = _mean_cells(replace(comparison, entries=tuple(run for _, run in runs)), measure)
    rows = [[run.label, name, _finished(run), cell] for (name, run), cell in zip(runs, cells, strict=True)]
    header = [("Controller", ""), ("Policy", ""), ("Finished", ""), _heading(measure)]
    return [Table(f"{title}: each policy alone, mean over seeds ± 95% interval", header, rows, False)] if rows else []


def _mode_table(results: Results, comparison: Comparison, title: str) -> list[Table]:
    """None where there are only cars."""
    by_entry = [
        [delays_by_mode(results.store, run.rows) for run in entry.runs.values()] for entry in comparison.entries
    ]
    modes = list(dict.fromkeys(mode for by_run in by_entry for delays in by_run for mode in delays))
    rows = []
    for mode in modes[:_MOST_MODES]:
        runs_by_entry = [[delays[mode] for delays in by_run if mode in delays] for by_run in by_entry]
        trips = [count for runs in runs_by_entry for seeds in runs for count, _ in seeds.values()]
        cells = list(map(_mode_cell, runs_by_entry))
        rows.append([mode.label, f"{sum(trips) / len(trips):,.0f}", *cells])
    header = [("Who", ""), ("Trips", ""), *((entry.label, "s a trip") for entry in comparison.entries)]
    more = f" (the first {_MOST_MODES} of {len(modes)})" if len(modes) > _MOST_MODES else ""
    return [Table(f"{title}: delay by mode and line{more}", header, rows, False)] if len(modes) > 1 else []


def tables(results: Results, comparison: Comparison) -> list[Table]:
    name, entries, delays = case_title(results, comparison), comparison.entries, comparison.delays

    def means(title: str, measures: Sequence[Measure], more: _Columns) -> Table:
        columns = {
            ("Controller", ""): [entry.label for entry in entries],
            ("Finished", ""): list(map(_finished, entries)),
        }
        columns |= {_heading(measure): _mean_cells(comparison, measure) for measure in measures}
        cells = zip(*columns.values(), *more.values(), strict=True)
        return Table(f"{name}: {title} ± 95% interval", [*columns, *more], list(map(list, cells)))

    trips: _Columns = dict(zip(_TRIPS, zip(*map(trip_cells, entries), strict=True), strict=True))
    waits = _wait_columns(entries)
    if delays:
        violations: _Columns = {("Violations", "in all"): list(map(_violations, entries))}
        found = [means("mean over seeds", delays, waits | violations)]
        found.append(means("totals, mean over seeds", comparison.measures, trips))
    else:
        found = [means("totals, mean over seeds", comparison.measures, waits | trips)]
    if results.settings.get("events"):
        found.append(means("recovery from the events", [], {("Time to recover", "min"): list(map(_recovery, entries))}))
    has_rivals = len(entries) > 1 and comparison.best_baseline("en_ttt") and not why_not_comparable(comparison)
    if has_rivals and results.record.study is None:  # a study's verdict gives its saving, with a stricter interval
        compared = [*delays[:1], *comparison.measures]
        found.append(
            Table(
                f"{name}: difference from each measure's best baseline, paired by seed, ± 95% interval",
                [("Controller", ""), *((measure.name, "%") for measure in compared)],
                [[entry.label, *(_difference_cell(comparison, entry, m) for m in compared)] for entry in entries],
            )
        )
    return found + _run_table(comparison, name) + (_mode_table(results, comparison, name) if delays else [])


def _refusal(comparison: Comparison, drains: bool) -> str | None:
    cause = why_not_comparable(comparison, drains)
    return cause and f"These results are not comparable, so they name no winner. {cause}"


def verdict(comparison: Comparison, drains: bool = False) -> str:
    """Which controller is better, by how much, and how sure that is."""
    if refusal := _refusal(comparison, drains):
        return refusal
    # Means over other seeds cannot be ranked against each other.
    column = comparison.lead.column
    seeds = {entry.label: {row["seed"] for row in entry.rows} for entry in comparison.entries}
    most = max((seeds[entry.label] for entry in comparison.safe), key=len)
    field = [entry for entry in comparison.safe if seeds[entry.label] == most]
    winner = best(field, column)
    if winner is None:
        return (
            "No episode finished." if len(field) == len(comparison.entries) else "No winner: too few episodes finished."
        )
    conditions = {
        f"ran the same {counted(len(most), 'seed')}": len(field) < len(comparison.safe),
        "kept the safety rules": len(comparison.safe) < len(comparison.entries),
        "finished most often": len({entry.unfinished.total() for entry in field}) > 1,
    }
    lead = f"Lowest {'delay' if comparison.delays else 'EN-TTT'}: {winner.label}"
    if among := [condition for condition, narrows_the_field in conditions.items() if narrows_the_field]:
        lead += f" (of those that {' and '.join(among)})"
    if winner.unfinished:
        lead += ", on the seeds that all of those finished"
    rival, role = best((entry for entry in field if entry.controller in baselines()), column), "the best baseline"
    if rival is None or rival is winner:
        rival, role = best((entry for entry in field if entry is not winner), column), "the runner-up"
    difference = paired_difference(winner, rival, column) if rival else None
    if difference is None or difference.percent is None:
        return f"{lead}."
    percent = difference.percent
    lead += f", {percent.mean:+.1f}% against {role}, {difference.baseline.label}"
    if percent.half_width is None:
        return f"{lead}. One seed gives no interval."
    low, high = percent.mean - percent.half_width, percent.mean + percent.half_width
    sure = "so the gain is clear" if high < 0 else "so it may be chance: run more seeds"
    sure = "so it is the slower where both finish" if low > 0 else sure
    policies = max(len(winner.runs), len(difference.baseline.runs))
    over = f"{percent.count} seeds" + (f" and {policies} trained policies" if policies > 1 else "")
    return f"{lead}. The 95% interval over {over} is {low:+.1f}% to {high:+.1f}%, {sure}."


def footnotes(results: Results) -> list[str]:
    has_brackets = any(row["status"] != "completed" for row in results.rows)
    notes = [BRACKETS_NOTE] if has_brackets else []
    if any(len(entry.runs) > 1 for comparison in results.comparisons for entry in comparison.entries):
        notes.append(RUNS_NOTE)
    return notes + results.notes


def _file_notes(results: Results) -> list[str]:
    """A table that is copied into a paper has no verdict beside it, so it carries its own warning."""
    refusals = ((comparison, _refusal(comparison, results.drains)) for comparison in results.comparisons)
    return [f"{case_title(results, c)}: {refusal}" for c, refusal in refusals if refusal] + footnotes(results)


def _all_tables(results: Results) -> list[Table]:
    return [table for comparison in results.comparisons for table in tables(results, comparison)]


def _laid_out(header: list[str], rows: list[list[str]], shape: str) -> str:
    alignment = ["left"] + ["right"] * (len(header) - 1)
    return tabulate(rows, header, tablefmt=shape, colalign=alignment, disable_numparse=True)


def text_table(results: Results) -> str:
    blocks = []
    for comparison in results.comparisons:
        for table in tables(results, comparison):
            header = [f"{printable(name)}\n{unit}" for name, unit in table.header]
            rows = [list(map(printable, row)) for row in table.rows]
            blocks.append(f"{printable(table.title)}\n{_laid_out(header, rows, 'simple')}")
        blocks.append(printable(verdict(comparison, results.drains)))
    return "\n\n".join([*blocks, *map(printable, footnotes(results))])


def markdown(results: Results) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~#!])", r"\\\1", printable(text))

    blocks = []
    for table in _all_tables(results):
        header = [escaped(f"{name} ({unit})" if unit else name) for name, unit in table.header]
        rows = [list(map(escaped, row)) for row in table.rows]
        blocks += [f"**{escaped(table.title.strip())}**", _laid_out(header, rows, "pipe")]
    return "\n\n".join([*blocks, *map(escaped, _file_notes(results))]) + "\n"


_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "±": r"$\pm$",
        "·": r"$\cdot$",
    }
)


def latex(results: Results) -> str:
    def escaped(text: str) -> str:
        return printable(text).translate(_LATEX)

    def line(cells: list[str]) -> str:
        return " & ".join(map(escaped, cells)) + r" \\"

    lines = [r"% Needs \usepackage{booktabs}."]
    for table in _all_tables(results):
        caption = ". ".join([table.title, " ".join(_file_notes(results))]).strip()
        lines += [
            r"\begin{table*}\centering\footnotesize",
            rf"\caption{{{escaped(caption)}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}\toprule",
            *(line(list(row)) for row in zip(*table.header, strict=True)),
            r"\midrule",
            *map(line, table.rows),
            r"\bottomrule\end{tabular}\end{table*}",
        ]
    return "\n".join(lines) + "\n"


def _csv_row(name: str, comparison: Comparison, entry: Entry, is_comparable: bool) -> dict[str, object]:
    row: dict[str, object] = {"scenario": name, "controller": entry.controller, "variant": entry.variant}
    row |= {"episodes": len(entry.rows)} | {s: sum(r["status"] == s for r in entry.rows) for s in STATUSES}
    for column in (measure.column for measure in (*MEASURES, *DELAYS)):
        mean, completed = entry.mean(column), entry.completed_mean(column)
        baseline, difference = comparison.best_baseline(column), comparison.difference(entry, column)
        if not is_comparable:
            baseline = difference = None
        row |= {
            f"{column}_mean": mean and mean.mean,
            f"{column}_ci95": mean and mean.half_width,
            f"{column}_mean_of_completed": completed and completed.mean,
            f"{column}_baseline": baseline and baseline.label,
            f"{column}_difference": difference and difference.absolute.mean,
            f"{column}_difference_ci95": difference and difference.absolute.half_width,
            f"{column}_pairs": difference and difference.absolute.count,
        }
    row |= _trip_means(entry) | {"comparable": is_comparable, "violations": _violations(entry)}
    return row | {column: _longest_s(entry, column) for column in _WAITS} | {"policy_runs": len(entry.runs)}


def csv_table(results: Results) -> str:
    """In base units, unrounded."""
    rows = []
    for comparison in results.comparisons:
        is_comparable = not why_not_comparable(comparison)
        rows += [_csv_row(results.settings["name"], comparison, entry, is_comparable) for entry in comparison.entries]
    return csv_bytes(rows).decode()
