"""One search for every controller, with one budget, so that none is favoured."""

import math
from dataclasses import dataclass, field

from pc_rllib.experiments.store import Row

Point = tuple[float, ...]
_FINEST_FACTOR = 1.002  # values have three digits


def three_digits(value: float) -> float:
    return float(f"{value:.3g}")


@dataclass
class Search:
    """A pattern search on a log scale: try the best point's neighbours, and when none is new, closer ones."""

    controller: str
    keys: tuple[str, ...]
    start: Point
    factor: float
    budget: int
    scores: dict[Point, tuple[int, float]] = field(default_factory=dict)  # unfinished episodes, mean EN-TTT

    @property
    def best(self) -> Point:
        return min(self.scores, key=self.scores.__getitem__, default=tuple(map(three_digits, self.start)))

    def proposals(self) -> list[Point]:
        while (room := self.budget - len(self.scores)) > 0 and self.factor > _FINEST_FACTOR:
            best = self.best
            around = [best] + [
                (*best[:axis], three_digits(best[axis] * step), *best[axis + 1 :])
                for axis in range(len(best))
                for step in (self.factor, 1 / self.factor)
            ]
            # Rounding can leave a point next to one already tried, which would waste the budget.
            if new := [point for point in around if not any(self._is_same(point, tried) for tried in self.scores)]:
                return new[:room]
            self.factor = math.sqrt(self.factor)
        return []

    def _is_same(self, point: Point, other: Point) -> bool:
        return all(abs(math.log(a / b)) < math.log(self.factor) / 4 for a, b in zip(point, other, strict=True))

    def record(self, point: Point, rows: list[Row]) -> None:
        totals = [row["en_ttt"] for row in rows if row["status"] == "completed"]
        self.scores[point] = (len(rows) - len(totals), sum(totals) / len(totals) if totals else math.inf)
