"""The general policy against the planner and the city's own control, on all the signals of the cities and the towns."""

import csv
from collections import defaultdict
from pathlib import Path
from statistics import fmean, median

from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.files.storage import open_folder
from pc_rllib.report.statistics.estimates import compare
from pc_rllib.report.statistics.modes import delays_by_mode
from reproduce.cells import Cells, change_cell, finished, kept_comparison, mean_cell
from reproduce.kept import DOCS, kept_rows

CITIES = ("bologna", "hamburg", "berlin", "chattanooga", "wildau", "lemgo")
_LINES = DOCS / "data" / "general" / "lines.csv"
_LINE_KEY = ("city", "line", "controller", "seed")

Run = tuple[str, str]  # the step of general.sh, and the controller
FIXED, ACTUATED, PLANNER, AGENTS = (("own", name) for name in ("fixed", "actuated", "look-ahead", "marl"))
_IN_OWN_ORDER = FIXED, ACTUATED, PLANNER, AGENTS
FREE_PLANNER, FREE_AGENTS = ("free", "look-ahead"), ("free", "marl")
_COLUMNS = {
    FIXED: "`fixed`",
    ACTUATED: "`actuated`",
    PLANNER: "`look-ahead`",
    AGENTS: "Agents",
    FREE_PLANNER: "`look-ahead`, any order",
    FREE_AGENTS: "Agents, any order",
}

Episodes = dict[Run, list[Row]]  # of one network


def _networks(name: str, *runs: Run) -> list[Episodes]:
    """A city, or each of the towns, on the seeds that all these runs have. No episode is left out for its result."""
    found: dict[str, dict[Run, dict[int, Row]]] = defaultdict(lambda: {run: {} for run in runs})
    for step, controller in runs:
        for row in kept_rows(f"general/{step}/{name}"):
            if row["controller"] == controller:
                found[row["case"]][step, controller][row["seed"]] = row
    networks = []
    for by_run in found.values():
        if seeds := sorted(set.intersection(*map(set, by_run.values()))):
            networks.append({run: [rows[seed] for seed in seeds] for run, rows in by_run.items()})
    return networks


def _mean(rows: list[Row], column: str = "delay_s") -> float:
    return fmean(row[column] for row in rows)


def _change(episodes: Episodes, run: Run, *others: Run) -> float:
    """Its delay against that of the best of the others, in percent."""
    return 100 * (_mean(episodes[run]) / min(_mean(episodes[other]) for other in others) - 1)


def _groups(*runs: Run) -> dict[str, list[Episodes]]:
    """Each city, all the towns, and the town where the agents do worst against the own control."""
    groups = {city.title(): _networks(city, *runs) for city in CITIES}
    if towns := _networks("towns", *runs):
        groups[f"Mean of {len(towns)} generated towns"] = towns
        groups["The worst town"] = [max(towns, key=lambda town: _change(town, AGENTS, FIXED, ACTUATED))]
    return {name: networks for name, networks in groups.items() if networks}


def _rows(networks: list[Episodes], run: Run) -> list[Row]:
    return [row for episodes in networks for row in episodes[run]]


def _cell(rows: list[Row]) -> str:
    longest_s = max(row["longest_red_s"] for row in rows)
    cell = f"{_mean(rows):.1f} ({round(_mean(rows, 'teleports'), 1):g}; {longest_s:.0f})"
    unfinished = sum(row["status"] != "completed" for row in rows)
    return f"{cell}, {unfinished} unfinished" if unfinished else cell


def general() -> Cells:
    """A run in any order that lacks one of the seeds is left out."""
    cells = [["Network", "Seeds", *_COLUMNS.values()]]
    with_run = {run: _groups(*_IN_OWN_ORDER, run) for run in _COLUMNS}
    for name, networks in with_run[AGENTS].items():
        cells.append([name, str(len(networks[0][AGENTS]))])
        for run, groups in with_run.items():
            rows = _rows(groups.get(name, []), run)
            cells[-1].append(_cell(rows) if len(rows) == len(_rows(networks, AGENTS)) else "-")
    return cells


def headline() -> Cells:
    """In the own order, and in whole seconds."""
    cells = [["Network", "Own programs", "Actuated", "Planner", "Agents", "Agents against the better of the first two"]]
    for name, networks in _groups(*_IN_OWN_ORDER).items():
        change = fmean(_change(episodes, AGENTS, FIXED, ACTUATED) for episodes in networks)
        delays = (f"{_mean(_rows(networks, run)):.0f} s" for run in _IN_OWN_ORDER)
        cells.append([name, *delays, f"{change:+z.0f}%"])
    return cells


def changes() -> Cells:
    """The agents' delay against each rival's, in percent."""
    rivals = {
        "The better of `fixed` and `actuated`": (AGENTS, FIXED, ACTUATED),
        "`look-ahead`": (AGENTS, PLANNER),
        "`look-ahead`, both in any order": (FREE_AGENTS, FREE_PLANNER),
        "The policy of release 0.3, both in any order": (FREE_AGENTS, ("earlier", "marl")),
        "Their own with exact sensing, when they have cameras": (("camera", "marl"), AGENTS),
    }
    cells = [["The agents' delay against", "Cities", "Their mean", "The worst", "Mean of the towns", "The worst"]]
    for rival, runs in rivals.items():
        cities = [_change(episodes, *runs) for city in CITIES for episodes in _networks(city, *runs)]
        towns = [_change(episodes, *runs) for episodes in _networks("towns", *runs)]
        figures = [f"{of(found):+z.1f}%" if found else "-" for found in (cities, towns) for of in (fmean, max)]
        if cities or towns:
            cells.append([rival, str(len(cities)), *figures])
    return cells


def on_the_grid() -> Cells:
    """The general policy against the one that was trained there, both with the penalty."""
    general, grid = kept_comparison("general/grid").entries
    cells = [["Policy", "Finished", "EN-TTT (1e5 veh·s)", "Against the grid's (%)"]]
    for name, entry in (("General", general), ("The grid's", grid)):
        cells.append([name, finished(entry), mean_cell(entry, "en_ttt", 1e5), change_cell(entry, grid)])
    return cells


def _kept_lines() -> dict[tuple[str, ...], str]:
    if not _LINES.exists():
        return {}
    with _LINES.open(newline="", encoding="utf-8") as file:
        return {tuple(row[key] for key in _LINE_KEY): row["delay_s"] for row in csv.DictReader(file)}


def keep_lines(folder: Path, city: str) -> None:
    """The delay of each bus and tram line, which a row lacks."""
    kept = _kept_lines()
    store = Store(open_folder(folder))
    (comparison,) = compare(store.rows().values())
    for entry in comparison.entries:
        for mode, by_seed in delays_by_mode(store, entry.rows).items():
            if mode.kind == "line" and entry.controller in ("fixed", "marl"):
                for seed, (_, delay_s) in by_seed.items():
                    kept[city, mode.name, entry.controller, str(seed)] = f"{delay_s:.1f}"
    with _LINES.open("w", newline="", encoding="utf-8") as file:
        rows = [(*key, delay_s) for key, delay_s in sorted(kept.items())]
        csv.writer(file, lineterminator="\n").writerows([(*_LINE_KEY, "delay_s"), *rows])


def lines() -> Cells:
    kept = _kept_lines()
    pairs: dict[str, dict[str, list[tuple[float, float]]]] = defaultdict(lambda: defaultdict(list))
    for (city, line, controller, seed), delay_s in kept.items():
        if controller == "marl" and (before_s := kept.get((city, line, "fixed", seed))):
            pairs[city][line].append((float(before_s), float(delay_s)))
    cells = [["City", "Lines", "That lose over 10 s and 5%", "The greatest loss (s)", "The median change (s)"]]
    for city, by_line in pairs.items():
        means_s = [list(map(fmean, zip(*by_seed, strict=True))) for by_seed in by_line.values()]
        losses_s = [after_s - before_s for before_s, after_s in means_s]
        losers = sum(after_s - before_s > max(10, 0.05 * before_s) for before_s, after_s in means_s)
        figures = f"{max(*losses_s, 0):.0f}", f"{median(losses_s):+z.0f}"
        cells.append([city.title(), str(len(means_s)), str(losers), *figures])
    return cells
