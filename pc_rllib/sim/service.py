"""Whether episodes served the same traffic, so that their times can be compared.

A trip that is discarded or left over stops adding to EN-TTT, and a teleport skips a queue. So a controller could
look best by losing vehicles. Tables, calibration and the choice of a policy all ask here before they rank.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

_MOST_FEWER_TRIPS = 0.02
_MOST_MORE_DISCARDED = 0.005  # stricter, as a discarded trip adds nothing more and one left over adds to the end
_MOST_TELEPORTS = 0.05
_FEW_TRIPS = 2  # never a clear difference


@dataclass(frozen=True)
class Service:
    """Means over episodes."""

    unfinished: int = 0
    en_ttt: float = math.inf
    arrived: float = 0
    discarded: float = 0
    teleports: float = 0
    ended_by_calibrators: float = 0
    violations: float = 0

    @classmethod
    def of(cls, rows: Iterable[Mapping[str, Any]]) -> "Service":
        rows = list(rows)
        finished = [row for row in rows if row["status"] == "completed"]
        means = {
            key: sum(row.get(key) or 0 for row in finished) / len(finished)
            for key in ("en_ttt", "arrived", "discarded", "teleports", "ended_by_calibrators", "violations")
            if finished
        }
        return cls(len(rows) - len(finished), **means)

    @classmethod
    def of_means(cls, means: Mapping[str, Any]) -> "Service":
        return cls(**{field.name: means[field.name] for field in fields(cls) if field.name in means})

    @property
    def leans_on_teleports(self) -> bool:
        return self.teleports > max(_MOST_TELEPORTS * self.arrived, _FEW_TRIPS)

    def discards_more_than(self, other: "Service") -> bool:
        more = self.discarded + self.ended_by_calibrators - other.discarded - other.ended_by_calibrators
        return more > max(_MOST_MORE_DISCARDED * other.arrived, _FEW_TRIPS)

    def serves_less_than(self, other: "Service") -> bool:
        is_short = other.arrived - self.arrived > max(_MOST_FEWER_TRIPS * other.arrived, _FEW_TRIPS)
        return is_short or self.discards_more_than(other)


def rank(service: Service, field: Sequence[Service]) -> tuple[int, int, float]:
    """Lower is better: first finishing, then safety, then serving as much as the rest of the `field`, then EN-TTT."""
    if service.violations > min((other.violations for other in field), default=math.inf):
        return service.unfinished, 2, service.violations
    rivals = [other for other in field if other.unfinished == service.unfinished and not other.leans_on_teleports]
    if service.leans_on_teleports or any(map(service.serves_less_than, rivals)):
        return service.unfinished, 1, service.teleports - service.arrived
    return service.unfinished, 0, service.en_ttt
