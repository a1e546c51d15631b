"""One way to tune every controller, with one budget, so that none is favoured."""

import math
from collections.abc import Sequence

from pc_rllib.control.card import Axis
from pc_rllib.experiments.search.candidate import WHOLE, Candidate, Changes, Result, Traffic
from pc_rllib.experiments.search.race import Budget, Racer

_FINEST_FACTOR = 1.002  # values have three digits


def three_digits(value: float) -> float:
    return float(f"{value:.3g}")


class Tuning:
    """A coordinate search on a log scale.

    Each trial moves the best candidate along the next axis. An axis keeps its direction while that pays, and the
    steps shrink once every neighbour has been tried. Learning from each trial makes the most of a small budget.
    """

    def __init__(self, start: Candidate, axes: list[Axis], trials: int, openings: Sequence[Changes] = ()) -> None:
        """`openings` are changes to `start`, which are tried whatever comes of them."""
        self.axes = axes
        self.best = Result(start)
        self.tried: list[Result] = []
        self._trials = trials
        self._openings = [start, *map(start.with_settings, openings)]
        self._factors = [axis.factor for axis in axes]  # below 1 for an axis that is going down
        self._turn = 0 if openings else -1  # the axis that moved last

    def values(self, candidate: Candidate) -> dict[str, float]:
        return {axis.key: candidate.settings.get(axis.key, axis.start) for axis in self.axes}

    @property
    def open_ends(self) -> list[str]:
        """The settings whose best value has moved, with nothing tried beyond it."""
        keys = []
        for axis in self.axes:
            values = [self.values(result.candidate)[axis.key] for result in self.tried]
            best = self.values(self.best.candidate)[axis.key]
            if best in (min(values), max(values)) and best not in (values[0], axis.lowest, axis.highest):
                keys.append(axis.key)
        return keys

    def _is_new(self, candidate: Candidate) -> bool:
        """Rounding can leave a value next to one already tried, which would waste the budget."""
        for result in self.tried:
            steps = zip(
                self.values(candidate).values(), self.values(result.candidate).values(), self._factors, strict=True
            )
            if all(abs(math.log(new / old, factor)) < 1 / 4 for new, old, factor in steps):
                return False
        return True

    def proposal(self) -> Candidate | None:
        """The next to try, or none if the tuning is over."""
        if len(self.tried) >= self._trials:
            return None
        for candidate in filter(self._is_new, self._openings):
            return candidate
        best = self.best.candidate
        while any(max(factor, 1 / factor) > _FINEST_FACTOR for factor in self._factors):
            for _ in self.axes:
                self._turn = (self._turn + 1) % len(self.axes)
                axis = self.axes[self._turn]
                for factor in (self._factors[self._turn], 1 / self._factors[self._turn]):
                    value = min(max(self.values(best)[axis.key] * factor, axis.lowest), axis.highest)
                    candidate = best.with_settings({axis.key: three_digits(value)})
                    if self._is_new(candidate):
                        self._factors[self._turn] = factor
                        return candidate
            self._factors = [math.sqrt(factor) for factor in self._factors]
        return None

    def record(self, trial: Result, has_won: bool) -> None:
        self.tried.append(trial)
        if has_won:
            self.best = trial
        elif self.axes and trial.candidate not in self._openings:
            self._factors[self._turn] **= -1


def challenge(
    racer: Racer, trials: dict[Tuning, Candidate], seeds: range, budget: Budget, traffic: Traffic = WHOLE
) -> None:
    """Races each candidate against the best of its tuning."""
    heats = [[tuning.best.candidate, candidate] for tuning, candidate in trials.items()]
    for tuning, results in zip(trials, racer.race_heats(heats, seeds, budget, traffic), strict=True):
        has_won = results[0].candidate == trials[tuning]
        tuning.record(results[0] if has_won else results[1], has_won)


def tune(racer: Racer, tunings: Sequence[Tuning], seeds: range, budget: Budget, traffic: Traffic = WHOLE) -> None:
    while trials := {tuning: candidate for tuning in tunings if (candidate := tuning.proposal())}:
        challenge(racer, trials, seeds, budget, traffic)
