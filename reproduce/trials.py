"""The tables of the ablations and the paper recipe, whose cells are single episodes."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path

from pc_rllib.control.registry import baselines
from reproduce.cells import DEMANDS, FULL_DEMANDS, Cells, en_ttt, kept_comparison, mean_cell
from reproduce.kept import kept_record, kept_rows

_ABLATIONS = Path(__file__).with_name("ablations.txt")


def _episodes(title: str, sources: Mapping[str, tuple[str, str]], seeds: Sequence[int]) -> Cells:
    """A line for each source that has rows. A source is a kept run, with {} for the demand, and a controller.

    "marl, Ks" stands for the rows in which Ks was swept to the number that the ablations have.
    """
    numbered = {d: f"control.ks={kept_record(f'ablations/{d}')['scenario']['control']['ks']:g}" for d in DEMANDS}
    cells = [[title, *(f"`{demand}`: {seed}" for demand in DEMANDS for seed in seeds)]]
    for label, (run, controller) in sources.items():
        rows = {
            (row["scenario"], row["controller"] + ", Ks" * (row["variant"] == numbered[d]), row["seed"]): row
            for d in DEMANDS
            for row in kept_rows(run.format(d))
            if row["variant"] == numbered[d] or not row["variant"].startswith("control.ks=")
        }
        if rows:
            cells.append([label, *(en_ttt(rows.get((d, controller, seed))) for d in DEMANDS for seed in seeds)])
    return cells


def penalty() -> Cells:
    sources = {
        "`marl-local`: no penalty": ("{}", "marl-local"),
        "`marl`: by leg (Eq. 8)": ("{}", "marl, Ks"),
        "`marl`: by movement (Eq. 9)": ("ablations/{}", "marl"),
        "`max-pressure`": ("{}", "max-pressure"),
        "`max-pressure-penalty`": ("ablations/{}", "max-pressure-penalty"),
    }
    return _episodes("Controller", sources, (15000, 20000))


def paper_recipe() -> Cells:
    sources = {
        "`marl`, as published": ("paper-recipe/{}", "marl"),
        "`marl-local`, as published": ("paper-recipe/{}", "marl-local"),
        "`marl`, tuned": ("paper-recipe/{}-tuned", "marl"),
        "`marl-local`, with the limit on red": ("paper-recipe/{}-tuned", "marl-local"),
        "`pi`": ("{}", "pi"),
        "`marl` with the shipped policy": ("{}", "marl"),
    }
    return _episodes("Controller", sources, (15000, 20000))


def locking() -> Cells:
    entries = kept_comparison("locking").entries
    return [
        ["Controller", *(f"Seed {row['seed']}" for row in entries[0].rows)],
        *([f"`{entry.label}`", *map(en_ttt, entry.rows)] for entry in entries),
    ]


def searches() -> Cells:
    """How many settings each controller's search tried on two seeds of each scenario."""
    scenarios, counts = (*DEMANDS, *FULL_DEMANDS), Counter[tuple[str, str]]()
    for scenario, part in product(scenarios, ("strong", "ks", *baselines())):
        tried = {(row["controller"], row["variant"]) for row in kept_rows(f"tuning/{scenario}-{part}")}
        counts.update((controller, scenario) for controller, _ in tried)
    names = {"marl": "A number for Ks"} | {name: f"`{name}`" for name in baselines() if counts[name, "paper-2"]}
    return [
        ["Search", *(f"`{scenario}`" for scenario in scenarios)],
        *([name, *(str(counts[own, scenario] or "-") for scenario in scenarios)] for own, name in names.items()),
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
