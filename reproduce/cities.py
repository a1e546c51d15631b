"""The general policy against the simple rules, on all the signals of the cities and the towns."""

import numpy as np

from pc_rllib.report.statistics.estimates import compare
from pc_rllib.rl.results import RULES
from reproduce.cells import Cells, change_cell, en_ttt, kept_comparison, on_every_seed
from reproduce.kept import kept_rows

_CITIES = ("bologna", "hamburg", "berlin")
_CONTROLLERS = ("marl", *RULES)


def _means(name: str) -> dict[str, np.ndarray]:
    """By demand: for each network and controller, its mean delay and teleports. No episode is left out."""
    found: dict[str, list[list[np.ndarray]]] = {}
    for comparison in compare(kept_rows(f"general/{name}")):
        scale = dict(part.split("=") for part in comparison.case.split("; "))["demand.scale"]
        rows = {entry.label: entry.rows for entry in comparison.entries}
        means = [np.mean([(row["delay_s"], row["teleports"]) for row in rows[own]], axis=0) for own in _CONTROLLERS]
        found.setdefault(scale, []).append(means)
    return {scale: np.array(own) for scale, own in found.items()}


def _changes(means: np.ndarray) -> np.ndarray:
    """For each network, the policy's delay against that of its best rule, in percent."""
    return 100 * (means[:, 0, 0] / means[:, 1:, 0].min(axis=1) - 1)


def _networks() -> dict[str, dict[str, np.ndarray]]:
    """By demand: the means of each city, of all the towns, and of the town where the policy does worst."""
    cities = {city.title(): _means(city) for city in _CITIES}
    return {
        scale: {name: own[scale] for name, own in cities.items()}
        | {f"Mean of {len(towns)} generated towns": towns, "The worst town": towns[[_changes(towns).argmax()]]}
        for scale, towns in sorted(_means("towns").items())
    }


def _line(scale: str, name: str, means: np.ndarray) -> list[str]:
    cells = [f"{delay_s:.1f} ({round(teleports, 1):g})" for delay_s, teleports in means.mean(axis=0)]
    return [name, scale, *cells, f"{_changes(means).mean():+z.1f}"]


def general() -> Cells:
    cells = [["Network", "Demand", *(f"`{name}`" for name in _CONTROLLERS), "`marl` against the best rule (%)"]]
    for scale, networks in _networks().items():
        cells += [_line(scale, name, means) for name, means in networks.items()]
    return cells


def headline() -> Cells:
    """At each network's own demand, in whole seconds."""
    cells = [["Network", "Agents", "Own programs", "Best of those and two simple rules", "Agents against that"]]
    for name, means in _networks()["1"].items():
        delays_s = means[:, :, 0]
        shown = delays_s[:, 0], delays_s[:, _CONTROLLERS.index("fixed")], delays_s[:, 1:].min(axis=1)
        cells.append([name, *(f"{own.mean():.0f} s" for own in shown), f"{_changes(means).mean():+z.0f}%"])
    return cells


def camera() -> Cells:
    """The saving is against the own programs, on the seeds that were run with cameras."""
    cells = [["Network", "`fixed`", "`marl`, exact", "`marl`, camera", "Saving kept (%)"]]
    for name in (*_CITIES, "towns"):
        seen = kept_rows(f"general/camera-{name}")
        episodes = {(row["case"], row["seed"]) for row in seen}
        same = [row for row in kept_rows(f"general/{name}") if (row["case"], row["seed"]) in episodes]
        own, exact = ([row for row in same if row["controller"] == controller] for controller in ("fixed", "marl"))
        own_s, exact_s, seen_s = (np.mean([row["delay_s"] for row in rows]) for rows in (own, exact, seen))
        kept = f"{100 * (own_s - seen_s) / (own_s - exact_s):.0f}" if exact_s < own_s else "-"
        label = f"Mean of {len(dict(episodes))} towns" if name == "towns" else name.title()
        cells.append([label, *(f"{delay_s:.1f}" for delay_s in (own_s, exact_s, seen_s)), kept])
    return cells


def on_the_grid() -> Cells:
    (ours,), theirs = kept_comparison("general/grid").entries, on_every_seed("paper-1-full")["marl"]
    by_seed = {row["seed"]: row for row in theirs.rows}
    return [
        ["Policy", *(f"Seed {row['seed']}" for row in ours.rows), "Against the grid policy (%)"],
        ["General", *map(en_ttt, ours.rows), change_cell(ours, theirs)],
        ["Grid", *(en_ttt(by_seed[row["seed"]]) for row in ours.rows), "-"],
    ]
