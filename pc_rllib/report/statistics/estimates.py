"""Means with 95% intervals, and differences from the best baseline paired by seed."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pc_rllib.control.registry import baselines, cards
from pc_rllib.experiments.records.store import Row
from pc_rllib.sim.measures.totals import OF_REGIONS


@dataclass(frozen=True)
class Measure:
    column: str
    name: str
    unit: str  # the base unit, as stored
    exponent: int  # tables show multiples of 10 to this power, as the paper does
    meaning: str


MEASURES = (
    Measure("en_ttt", "EN-TTT", "veh·s", 5, "time spent in the entire network, waiting to enter it included"),
    Measure("pn_ttt", "PN-TTT", "veh·s", 5, "time spent in the protected network"),
    Measure("pn_ttd", "PN-TTD", "veh·m", 6, "distance travelled in the protected network"),
    Measure("cordon_queue", "Cordon queue", "veh·s", 5, "time spent halted on the gates"),
    Measure("co2", "CO2", "g", 6, "emitted by all vehicles on the road"),
)


@dataclass(frozen=True)
class Estimate:
    mean: float
    half_width: float | None  # of Student's 95% interval; None for a single value
    count: int


def estimate(values: Sequence[float]) -> Estimate | None:
    from scipy.special import stdtrit

    if len(values) < 2:
        return Estimate(float(values[0]), None, 1) if values else None
    error = float(np.std(values, ddof=1)) / math.sqrt(len(values))
    return Estimate(float(np.mean(values)), float(stdtrit(len(values) - 1, 0.975)) * error, len(values))


@dataclass(frozen=True)
class Entry:
    """One controller with one choice of settings, over its seeds."""

    controller: str
    variant: str
    rows: tuple[Row, ...]

    @property
    def label(self) -> str:
        own = "; ".join(
            part.removeprefix("control.")
            for part in self.variant.split("; ")
            if part.startswith(("control.", "drive."))
        )
        return f"{self.controller} ({own})" if own else self.controller

    @property
    def unfinished(self) -> Counter[str]:
        return Counter(row["status"] for row in self.rows if row["status"] != "completed")

    def completed(self, column: str) -> dict[int, float]:
        return {
            row["seed"]: row[column] for row in self.rows if row["status"] == "completed" and row[column] is not None
        }

    def completed_mean(self, column: str) -> Estimate | None:
        return estimate(list(self.completed(column).values()))

    def mean(self, column: str) -> Estimate | None:
        """None unless every episode finished.

        An unfinished episode's totals stop early, and leaving it out drops the hardest seed. Either would
        lower the mean, so there is none.
        """
        return None if self.unfinished else self.completed_mean(column)


@dataclass(frozen=True)
class Difference:
    baseline: Entry
    absolute: Estimate
    percent: Estimate | None  # of the baseline's mean on the same seeds
    is_partial: bool  # an unfinished episode of either side is left out


def paired_difference(entry: Entry, baseline: Entry, column: str) -> Difference | None:
    ours, theirs = entry.completed(column), baseline.completed(column)
    seeds = sorted(ours.keys() & theirs.keys())
    differences = [ours[seed] - theirs[seed] for seed in seeds]
    absolute = estimate(differences)
    if absolute is None:
        return None
    level = float(np.mean([theirs[seed] for seed in seeds]))
    percent = estimate([100 * difference / level for difference in differences]) if level else None
    return Difference(baseline, absolute, percent, bool(entry.unfinished or baseline.unfinished))


def best(entries: Iterable[Entry], column: str) -> Entry | None:
    """Finishing comes first, then the lowest mean on the seeds that all the best finishers share."""
    candidates = [entry for entry in entries if entry.completed(column)]
    if not candidates:
        return None
    shares = [entry.unfinished.total() / len(entry.rows) for entry in candidates]
    finishers = [entry for entry, share in zip(candidates, shares, strict=True) if share == min(shares)]
    shared = set.intersection(*(set(entry.completed(column)) for entry in finishers))
    return min(
        finishers,
        key=lambda entry: np.mean([v for seed, v in entry.completed(column).items() if not shared or seed in shared]),
    )


@dataclass(frozen=True)
class Comparison:
    """The controllers that met the same traffic."""

    case: str
    entries: tuple[Entry, ...]

    @property
    def has_region(self) -> bool:
        return any(row.get("pn_ttt") is not None for entry in self.entries for row in entry.rows)

    @property
    def measures(self) -> list[Measure]:
        return [measure for measure in MEASURES if self.has_region or measure.column not in OF_REGIONS]

    def best_baseline(self, column: str) -> Entry | None:
        # The same trips can cover more or less distance, and neither is better.
        ranked_by = "en_ttt" if column == "pn_ttd" else column
        return best((entry for entry in self.entries if entry.controller in baselines()), ranked_by)

    def difference(self, entry: Entry, column: str) -> Difference | None:
        baseline = self.best_baseline(column)
        return None if baseline is None or baseline is entry else paired_difference(entry, baseline, column)


def _natural(text: str) -> list[tuple[float, str]]:
    """Sorts ks=500 before ks=1000."""
    keys = []
    for part in text.split("; "):
        try:
            keys.append((float(part.rpartition("=")[2]), part))
        except ValueError:
            keys.append((math.inf, part))
    return keys


def compare(rows: Iterable[Row]) -> list[Comparison]:
    order = {name: place for place, name in enumerate(cards())}
    cases: dict[str, dict[tuple[str, str], list[Row]]] = {}
    for row in sorted(
        rows,
        key=lambda r: (
            _natural(r["case"]),
            order.get(r["controller"], len(order)),
            r["controller"],
            _natural(r["variant"]),
            r["seed"],
        ),
    ):
        cases.setdefault(row["case"], {}).setdefault((row["controller"], row["variant"]), []).append(row)
    return [
        Comparison(case, tuple(Entry(*key, tuple(own)) for key, own in entries.items()))
        for case, entries in cases.items()
    ]
