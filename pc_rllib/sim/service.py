"""The one idea of "better": tables, searches and the choice of a checkpoint all rank by it.

A locked run stops adding to its totals, so does a trip that is discarded, and a teleport skips a queue. So time
decides only among those that did none of these, and kept the safety rules.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

_MOST_FEWER_TRIPS = 0.02
_MOST_MORE_DISCARDED = 0.005  # stricter, as a discarded trip adds nothing more and one left over adds to the end
_MOST_TELEPORTS = 0.05
_FEW_TRIPS = 2  # never a clear difference
TELEPORT_S = 300  # about the queue that a teleport skips

Row = Mapping[str, Any]


@dataclass(frozen=True)
class Score:
    """How some episodes went. `ranking` puts scores in order."""

    unfinished: float  # the share of the episodes
    violations: float  # of the safety rules, in an episode
    # Means over the finished episodes:
    cost: float = math.inf
    arrived: float = 0
    removed: float = 0  # trips that SUMO discarded, or that a calibrator ended
    teleports: float = 0

    @property
    def leans_on_teleports(self) -> bool:
        return self.teleports > max(_MOST_TELEPORTS * self.arrived, _FEW_TRIPS)

    def removes_more_than(self, removed: float) -> bool:
        return self.removed - removed > max(_MOST_MORE_DISCARDED * self.arrived, _FEW_TRIPS)

    def serves_less_than(self, other: "Score") -> bool:
        is_short = other.arrived - self.arrived > max(_MOST_FEWER_TRIPS * other.arrived, _FEW_TRIPS)
        return is_short or self.removes_more_than(other.removed)

    @property
    def faults(self) -> tuple[bool, float, float, bool]:
        """What counts before time does, the gravest first. A run that stops early has less time to break a rule."""
        return self.violations > 0, self.unfinished, self.violations, self.leans_on_teleports

    @property
    def is_faultless(self) -> bool:
        """Then only a quicker one can beat it."""
        return not any(self.faults) and not self.removes_more_than(0)


def mean_of(rows: Sequence[Row], column: str) -> float:
    """A row that was stored before the column was measured counts as 0."""
    return fmean(row.get(column) or 0 for row in rows) if rows else 0


def score(rows: Sequence[Row], measure: str | None = None) -> Score:
    """The cost is the mean of the column `measure`. By default it is a trip's delay, with teleports paid for."""
    finished = [row for row in rows if row["status"] == "completed"]
    violations = mean_of(rows, "violations")
    if not finished:
        return Score(1, violations)
    arrived = mean_of(finished, "arrived")
    teleports = mean_of(finished, "teleports")
    cost = mean_of(finished, measure or "delay_s")
    if measure is None:
        cost += TELEPORT_S * teleports / max(arrived, 1)
    removed = mean_of(finished, "discarded") + mean_of(finished, "ended_by_calibrators")
    return Score(1 - len(finished) / len(rows), violations, cost, arrived, removed, teleports)


def ranking(field: Sequence[Score]) -> list[int]:
    """The places in `field`, the best first. On a tie the earlier one leads. All must have met the same traffic."""

    def standing(place: int) -> tuple[object, bool, float]:
        ours = field[place]
        serves_less = any(ours.serves_less_than(other) for other in field if other.faults == ours.faults)
        return ours.faults, serves_less, ours.cost

    return sorted(range(len(field)), key=standing)
