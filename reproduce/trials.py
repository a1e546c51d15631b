"""The tables of trials: the ablations, the paper recipe and the searches."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path

from pc_rllib.control.registry import baselines
from pc_rllib.experiments.records.store import Row
from reproduce.cells import DEMANDS, SCENARIOS, Cells, en_ttt, kept_comparison, mean_cell
from reproduce.kept import kept_record, kept_rows

_ABLATIONS = Path(__file__).with_name("ablations.txt")

_Lines = dict[str, dict[int, Row]]  # by label, then by seed


def _kept(run: str, controller: str, variant: str = "") -> dict[int, Row]:
    return {row["seed"]: row for row in kept_rows(run) if (row["controller"], row["variant"]) == (controller, variant)}


def _episodes(title: str, lines_of: Callable[[str], _Lines], seeds: Sequence[int]) -> Cells:
    """Each demand's lines side by side, without those that have no rows."""
    demands = [lines_of(demand) for demand in DEMANDS]
    return [
        [title, *(f"`{demand}`: {seed}" for demand in DEMANDS for seed in seeds)],
        *(
            [label, *(en_ttt(lines[label].get(seed)) for lines in demands for seed in seeds)]
            for label in demands[0]
            if any(lines[label] for lines in demands)
        ),
    ]


def _penalty_lines(demand: str) -> _Lines:
    ablations = f"ablations/{demand}"
    ks = kept_record(ablations)["scenario"]["control"]["ks"]
    return {
        "`marl-local`: no penalty": _kept(demand, "marl-local"),
        "`marl`: by leg (Eq. 8)": _kept(demand, "marl", f"control.ks={ks:g}"),
        "`marl`: by movement (Eq. 9)": _kept(ablations, "marl", "control.penalty=movement"),
        "`max-pressure`": _kept(demand, "max-pressure"),
        "`max-pressure-penalty`": _kept(ablations, "max-pressure-penalty", "control.max_pressure.ks=100"),
    }


def penalty() -> Cells:
    return _episodes("Controller", _penalty_lines, (15000, 20000))


def _paper_recipe_lines(demand: str) -> _Lines:
    published, tuned = f"paper-recipe/{demand}", f"paper-recipe/{demand}-tuned"
    return {
        "`marl`, as published": _kept(published, "marl"),
        "`marl-local`, as published": _kept(published, "marl-local"),
        "`marl`, tuned": _kept(tuned, "marl"),
        "`marl-local`, with the limit on red": _kept(tuned, "marl-local"),
        "`pi`": _kept(demand, "pi"),
        "`marl` with the shipped policy": _kept(demand, "marl"),
    }


def paper_recipe() -> Cells:
    return _episodes("Controller", _paper_recipe_lines, (15000, 20000))


def locking() -> Cells:
    entries = kept_comparison("locking").entries
    return [
        ["Controller", *(f"Seed {row['seed']}" for row in entries[0].rows)],
        *([f"`{entry.label}`", *map(en_ttt, entry.rows)] for entry in entries),
    ]


def searches() -> Cells:
    """How many settings each controller's search tried on two seeds of each scenario."""
    counts = Counter[tuple[str, str]]()
    for scenario, part in product(SCENARIOS, ("strong", "ks", *baselines())):
        tried = {(row["controller"], row["variant"]) for row in kept_rows(f"tuning/{scenario}-{part}")}
        counts.update((controller, scenario) for controller, _ in tried)
    names = {"marl": "A number for Ks"} | {name: f"`{name}`" for name in baselines() if counts[name, "paper-2"]}
    return [
        ["Search", *(f"`{scenario}`" for scenario in SCENARIOS)],
        *([name, *(str(counts[own, scenario] or "-") for scenario in SCENARIOS)] for own, name in names.items()),
    ]


def other_policies() -> Cells:
    shipped = {entry.variant: entry for entry in kept_comparison("tuning/paper-2-by-movement").entries}
    by_leg, by_movement = shipped["control.penalty=leg"], shipped["control.penalty=movement"]
    tried = {f"`{entry.variant}`": entry for entry in kept_comparison("tuning/policies").entries}
    entries = {"Shipped": by_leg, "Shipped, by movement": by_movement} | tried
    return [
        ["", *entries],
        ["EN-TTT", *(mean_cell(entry, "en_ttt", 1e5) for entry in entries.values())],
    ]


def recipe() -> Cells:
    names = re.findall(r"^[\w-]+", _ABLATIONS.read_text(encoding="utf-8"), re.MULTILINE)
    rows = [{row["variant"]: row for row in kept_rows(f"ablations/{demand}-recipe")} for demand in DEMANDS]
    for own, demand in zip(rows, DEMANDS, strict=True):
        (own["pruned"],) = kept_rows(f"ablations/{demand}-pruned")
    return [
        ["Ablation", *(f"`{demand}`" for demand in DEMANDS)],
        *([f"`{name}`", *(en_ttt(own.get(name)) for own in rows)] for name in (*names, "pruned")),
    ]
