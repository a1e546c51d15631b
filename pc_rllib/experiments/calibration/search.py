"""One search for every controller, with one budget, so that none is favoured."""

import math
from collections.abc import Sequence

from pc_rllib.control.card import Axis
from pc_rllib.experiments.records.store import Row
from pc_rllib.sim.service import Service, rank

Point = tuple[float, ...]

_FINEST_FACTOR = 1.002  # values have three digits


def three_digits(value: float) -> float:
    return float(f"{value:.3g}")


class Search:
    """A coordinate search on a log scale.

    Each trial moves the best point along the next axis. An axis keeps its direction while that pays, and the
    steps shrink once every neighbour has been tried. Learning from each trial makes the most of a small budget.
    """

    def __init__(self, controller: str, axes: list[Axis], budget: int, openings: Sequence[Point] = ()) -> None:
        """`openings` are values for the first axes, which are tried whatever comes of them."""
        self.controller = controller
        self.keys = tuple(axis.key for axis in axes)
        self.scores: dict[Point, Service] = {}
        self.rows: dict[Point, list[Row]] = {}
        self._axes = axes
        self._start = tuple(three_digits(axis.start) for axis in axes)
        self._factors = [axis.factor for axis in axes]  # below 1 for an axis that is going down
        self._openings = [(*map(three_digits, own), *self._start[len(own) :]) for own in openings]
        self._budget = budget
        self._axis = 0 if openings else -1  # the last that moved

    @property
    def best(self) -> Point:
        field = list(self.scores.values())
        return min(self.scores, key=lambda point: rank(self.scores[point], field), default=self._start)

    @property
    def open_ends(self) -> list[str]:
        """The settings whose best value has moved, with nothing tried beyond it."""
        return [
            axis.key
            for place, (axis, best, start) in enumerate(zip(self._axes, self.best, self._start, strict=True))
            if best not in (start, axis.lowest, axis.highest)
            and not any((point[place] - best) * (best - start) > 0 for point in self.scores)
        ]

    def settings(self, point: Point) -> dict[str, float]:
        return dict(zip(self.keys, point, strict=True))

    def proposal(self) -> Point | None:
        """The next point to try, or none if the search is over."""
        if len(self.scores) >= self._budget:
            return None
        if not self.scores:
            return self._start
        for point in self._openings:
            if not any(self._is_same(point, tried) for tried in self.scores):
                return point
        while max(abs(math.log(factor)) for factor in self._factors) > math.log(_FINEST_FACTOR):
            for _ in self.keys:
                self._axis = axis = (self._axis + 1) % len(self.keys)
                for factor in (self._factors[axis], 1 / self._factors[axis]):
                    value = min(max(self.best[axis] * factor, self._axes[axis].lowest), self._axes[axis].highest)
                    point = (*self.best[:axis], three_digits(value), *self.best[axis + 1 :])
                    if not any(self._is_same(point, tried) for tried in self.scores):
                        self._factors[axis] = factor
                        return point
            self._factors = [math.sqrt(factor) for factor in self._factors]
        return None

    def _is_same(self, point: Point, other: Point) -> bool:
        """Rounding can leave a point next to one already tried, which would waste the budget."""
        return all(
            abs(math.log(a / b)) < abs(math.log(factor)) / 4
            for a, b, factor in zip(point, other, self._factors, strict=True)
        )

    def record(self, point: Point, rows: list[Row]) -> None:
        self.scores[point], self.rows[point] = Service.of(rows), rows
        if point != self.best and point not in self._openings:
            self._factors[self._axis] **= -1
