"""One search for every controller, with one budget, so that none is favoured."""

import math
from dataclasses import dataclass

from pc_rllib.experiments.store import Row
from pc_rllib.scenario.prepared import PreparedScenario

Point = tuple[float, ...]

_FINEST_FACTOR = 1.002  # values have three digits
_LOAD_FACTOR = 1.3
_GAIN_FACTOR = 3


def three_digits(value: float) -> float:
    return float(f"{value:.3g}")


@dataclass(frozen=True)
class Axis:
    key: str
    start: float
    factor: float  # of the first step


class Search:
    """A coordinate search on a log scale.

    Each trial moves the best point along the next axis. An axis keeps its direction while that pays, and the
    steps shrink once every neighbour has been tried. Learning from each trial makes the most of a small budget.
    """

    def __init__(self, controller: str, axes: list[Axis], budget: int) -> None:
        self.controller = controller
        self.keys = tuple(axis.key for axis in axes)
        self.scores: dict[Point, tuple[int, float]] = {}  # unfinished episodes, mean EN-TTT
        self._start = tuple(three_digits(axis.start) for axis in axes)
        self._factors = [axis.factor for axis in axes]  # below 1 for an axis that is going down
        self._budget = budget
        self._axis = -1

    @property
    def best(self) -> Point:
        return min(self.scores, key=self.scores.__getitem__, default=self._start)

    def proposal(self) -> Point | None:
        """The next point to try, or none if the search is over."""
        if len(self.scores) >= self._budget:
            return None
        if not self.scores:
            return self._start
        while max(abs(math.log(factor)) for factor in self._factors) > math.log(_FINEST_FACTOR):
            for _ in self.keys:
                self._axis = axis = (self._axis + 1) % len(self.keys)
                for factor in (self._factors[axis], 1 / self._factors[axis]):
                    point = (*self.best[:axis], three_digits(self.best[axis] * factor), *self.best[axis + 1 :])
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
        totals = [row["en_ttt"] for row in rows if row["status"] == "completed"]
        self.scores[point] = (len(rows) - len(totals), sum(totals) / len(totals) if totals else math.inf)
        if point != self.best:
            self._factors[self._axis] **= -1


def axes_of(controller: str, scenario: PreparedScenario) -> list[Axis]:
    """What is tuned for a controller. Each setting starts from the scenario's own value, or from above 0."""
    control = scenario.settings.control
    if controller == "marl":
        return [Axis("control.ks", control.ks, _GAIN_FACTOR)]
    if controller == "bang-bang":
        return [Axis("control.bang_bang.threshold", scenario.bang_bang_threshold or 1, _LOAD_FACTOR)]
    if controller == "max-pressure":
        return [Axis("control.max_pressure.switch_margin", control.max_pressure.switch_margin or 10, 2.5)]
    if controller == "max-pressure-penalty":
        return [Axis("control.max_pressure.ks", control.max_pressure.ks, _GAIN_FACTOR)]
    key, gains = ("control.pi", control.pi) if controller == "pi" else ("control.pi_queue", control.pi_queue)
    return [
        Axis(f"{key}.kp", gains.kp or 0.1, _GAIN_FACTOR),
        Axis(f"{key}.ki", gains.ki or 0.1, _GAIN_FACTOR),
        Axis(f"{key}.set_point", scenario.set_point(gains) or 1, _LOAD_FACTOR),
    ]
