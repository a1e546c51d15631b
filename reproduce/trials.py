"""The tables of tuning and ablations, whose cells are single episodes."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from pc_rllib.experiments.records.store import Row
from pc_rllib.inputs.seeds import FIRST_TUNING_SEED
from reproduce.cells import DEMANDS, Cells, en_ttt, kept_comparison, short_settings
from reproduce.kept import kept_rows

TRAINING_SEEDS = (0, 1, 2)
_ABLATIONS = Path(__file__).with_name("ablations.txt")


def trials() -> Cells:
    """Every episode of the tuning on its first seed."""
    runs = {"baselines": "", "red-limit": "", "pressure-penalty": ""}
    runs |= {f"fast{n}": f", training seed {n}" for n in TRAINING_SEEDS} | {"by-movement": ", training seed 1"}
    runs |= {"paper-recipe": ", `paper` recipe"}
    found: dict[tuple[str, str], dict[str, Row]] = {}
    for run, remark in runs.items():
        for demand in DEMANDS:
            for entry in kept_comparison(f"tuning/{demand}-{run}").entries:
                (row,) = (row for row in entry.rows if row["seed"] == FIRST_TUNING_SEED)
                settings = short_settings(entry.variant) or f"its best, with max_red_s {row['max_red_s']:g}"
                found.setdefault((f"`{entry.controller}`{remark}", settings), {})[demand] = row
    names = list(dict.fromkeys(name for name, _ in found))
    return [
        ["Controller", "Settings", *(f"`{demand}`" for demand in DEMANDS)],
        *(
            [*key, *(en_ttt(found[key].get(demand)) for demand in DEMANDS)]
            for key in sorted(found, key=lambda key: names.index(key[0]))
        ),
    ]


def _episodes(title: str, sources: Mapping[str, tuple[str, str]], seeds: Sequence[int]) -> Cells:
    """A line for each source that has rows. A source is a kept run, with {} for the demand, and a controller."""
    cells = [[title, *(f"`{demand}`: {seed}" for demand in DEMANDS for seed in seeds)]]
    for label, (run, controller) in sources.items():
        rows = {
            (row["scenario"], row["controller"], row["seed"]): row for d in DEMANDS for row in kept_rows(run.format(d))
        }
        if rows:
            cells.append([label, *(en_ttt(rows.get((d, controller, seed))) for d in DEMANDS for seed in seeds)])
    return cells


def penalty() -> Cells:
    sources = {
        "`marl-local`: no penalty": ("{}", "marl-local"),
        "`marl`: by leg (Eq. 8)": ("{}", "marl"),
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


def refining() -> Cells:
    sources = {
        "Shipped": ("tuning/{}-before-refining", "marl"),
        "Trained further": ("tuning/{}-refined", "marl"),
        "Shipped, with Eq. 9": ("tuning/{}-by-movement", "marl"),
    }
    return _episodes("Policy", sources, (900_002, 900_003))


def recipe() -> Cells:
    names = re.findall(r"^[\w-]+", _ABLATIONS.read_text(encoding="utf-8"), re.MULTILINE)
    sources = {f"`{name}`": (f"ablations/{{}}-{name}", "marl") for name in names}
    return _episodes("Ablation", sources, (FIRST_TUNING_SEED,))
