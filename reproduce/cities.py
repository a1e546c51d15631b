"""The tables of the general policy, and of the baselines on the two cities."""

from collections.abc import Sequence

import numpy as np

from pc_rllib.control.registry import cards
from pc_rllib.report.statistics.estimates import Comparison, Entry, compare, paired_difference
from pc_rllib.report.tables import trip_cells
from reproduce.cells import (
    DEMANDS,
    Cells,
    change_cell,
    finished,
    kept_comparison,
    mean_cell,
    short_settings,
)
from reproduce.kept import kept_rows

CITIES = ("bologna", "hamburg")
_RIVALS = ("marl", "greedy", "max-pressure", "actuated")
_HARM = 1.02


def _comparisons(name: str) -> list[Comparison]:
    return compare(kept_rows(f"general/{name}-agents") + kept_rows(f"general/{name}-baselines"))


def _entries(comparison: Comparison) -> dict[str, Entry]:
    return {entry.label: entry for entry in comparison.entries}


def _by_city(case: str) -> list[dict[str, Entry]]:
    return [_entries(next(c for c in _comparisons(city) if c.case == case)) for city in CITIES]


def cities(case: str = "") -> Cells:
    """Every controller that ran on both."""
    found = _by_city(case)
    titles = ("EN-TTT", "Change (%)", "Trips completed", "Teleports")
    cells = [["Controller", *(f"{city.title()}: {t}" if t == titles[0] else t for city in CITIES for t in titles)]]
    for label in (label for label in found[0] if label in found[1]):
        cells.append([f"`{label}`"])
        for entries in found:
            entry = entries[label]
            cells[-1] += [
                mean_cell(entry, "en_ttt", 1e5),
                change_cell(entry, entries["fixed"]),
                *trip_cells(entry)[::2],
            ]
    return cells


def _ratios(comparisons: Sequence[Comparison], label: str) -> list[float]:
    """To the own programs, for each town in which both finished."""
    pairs = (paired_difference(entries[label], entries["fixed"], "en_ttt") for entries in map(_entries, comparisons))
    return [1 + pair.percent.mean / 100 for pair in pairs if pair and pair.percent]


def _towns(scale: str) -> list[Comparison]:
    return [c for c in _comparisons("towns") if f"demand.scale={scale}" in c.case.split("; ")]


def towns() -> Cells:
    cells = [["Demand", "Controller", "Finished", "Mean change (%)", "Median", "Best", "Worst", "Towns over 2% worse"]]
    for scale in ("1", "1.4"):
        comparisons = _towns(scale)
        for label in _RIVALS:
            ratios, rows = np.array(_ratios(comparisons, label)), [_entries(c)[label].rows for c in comparisons]
            changes = [f"{100 * (of(ratios) - 1):+.1f}" for of in (np.mean, np.median, np.min, np.max)]
            whole = Entry(label, "", sum(rows, ()))
            cells.append([scale, f"`{label}`", finished(whole), *changes, f"{(ratios > _HARM).sum()} of {len(ratios)}"])
    return cells


def grids() -> Cells:
    """Against the grid policy and the own programs, on the seeds that the general policy ran."""
    cells = [["Scenario", "Finished", "EN-TTT", "Against the grid policy (%)", "Against the own programs (%)"]]
    for demand in DEMANDS:
        (general,), others = kept_comparison(f"general/{demand}-agents").entries, _entries(kept_comparison(demand))
        changes = [change_cell(general, _on_seeds_of(general, others[label])) for label in ("marl", "fixed")]
        cells.append([f"`{demand}`", finished(general), mean_cell(general, "en_ttt", 1e5), *changes])
    return cells


def _on_seeds_of(entry: Entry, other: Entry) -> Entry:
    seeds = {row["seed"] for row in entry.rows}
    return Entry(other.controller, "", tuple(row for row in other.rows if row["seed"] in seeds))


def general_headline() -> Cells:
    cells = [["Demand", "Controller", *map(str.title, CITIES), f"Mean of {len(_towns('1'))} towns"]]
    for scale, case in (("1", ""), ("1.4", "demand.scale=1.4")):
        found, in_towns = _by_city(case), _towns(scale)
        for label in _RIVALS:
            in_cities = (change_cell(entries[label], entries["fixed"]) for entries in found)
            cells.append([scale, f"`{label}`", *in_cities, f"{100 * (np.mean(_ratios(in_towns, label)) - 1):+.1f}"])
    return cells


def city_tuning() -> Cells:
    """The range of each controller's trials, and the best one."""
    cells = [["City", "Controller", "Trials", "Lowest EN-TTT", "Highest", "The best settings"]]
    for city in CITIES:
        entries = [entry for comparison in compare(kept_rows(f"tuning/{city}")) for entry in comparison.entries]
        for name in (name for name in cards() if any(entry.controller == name for entry in entries)):
            trials = sorted((e for e in entries if e.controller == name), key=lambda entry: entry.rows[0]["en_ttt"])
            settings = "; ".join(p for p in trials[0].variant.split("; ") if f".{name.replace('-', '_')}." in p)
            totals = [mean_cell(entry, "en_ttt", 1e5) for entry in (trials[0], trials[-1])]
            cells.append([city.title(), f"`{name}`", str(len(trials)), *totals, short_settings(settings)])
    return cells
