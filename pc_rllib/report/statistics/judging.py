"""Whether a candidate beats the own programs, in a way that stays sound when seeds are added and it is asked again.

Each look is strict enough that all the looks of a study together call a tie a gain less than one time in twenty.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pc_rllib.report.statistics.comparability import unequal_traffic
from pc_rllib.report.statistics.estimates import Entry, Estimate, measure_of, paired_difference, student

LEVEL = 0.99
WORTHWHILE_PERCENT = 2
LEAST_SEEDS = 3
_CHANCE_OF_LOCKS = 0.01
_SEEDS_FOR_LOCKS = 7  # the fewest for the sign test
_MOST_SEEDS = 40


@dataclass(frozen=True)
class Judgement:
    # On the seeds that both finished, the logarithm of the own programs' mean over the candidate's:
    log_ratio: float
    deviation: float  # of one seed
    seeds: int
    only_own_locked: int = 0  # seeds. One whose worker failed is evidence of nothing.
    only_candidate_locked: int = 0

    def _interval_at(self, level: float) -> tuple[float, float]:
        spread = student(self.seeds, level) * self.deviation / math.sqrt(self.seeds)
        return -100 * math.expm1(spread - self.log_ratio), -100 * math.expm1(-spread - self.log_ratio)

    @property
    def interval(self) -> tuple[float, float] | None:
        """Of the gain, in percent."""
        return self._interval_at(LEVEL) if self.seeds >= LEAST_SEEDS else None

    @property
    def half_width_95(self) -> float | None:
        """Of the same interval at 95%."""
        if self.seeds < 2:
            return None
        low, high = self._interval_at(0.95)
        return (high - low) / 2

    def _are_clear(self, locks: int) -> bool:
        """The sign test."""
        from scipy.special import bdtrc

        either = self.only_own_locked + self.only_candidate_locked
        return locks > 0 and bdtrc(locks - 1, either, 0.5) <= _CHANCE_OF_LOCKS

    @property
    def seeds_needed(self) -> int:
        """For a clear answer, should further seeds be like these."""
        if self.seeds < 2:
            return _SEEDS_FOR_LOCKS if self.only_own_locked or self.only_candidate_locked else LEAST_SEEDS + 1
        for seeds in range(self.seeds + 1, _MOST_SEEDS):
            if Judgement(self.log_ratio, self.deviation, seeds).kind != "too_few_seeds":
                return max(seeds, _SEEDS_FOR_LOCKS) if self.only_candidate_locked else seeds
        return _MOST_SEEDS

    @property
    def kind(self) -> Literal["use", "keep", "too_few_seeds"]:
        low, high = self.interval or (-math.inf, math.inf)
        more_locks = self.only_candidate_locked - self.only_own_locked
        if low > 0 and high >= WORTHWHILE_PERCENT and more_locks <= 0:
            return "use"
        if self._are_clear(self.only_own_locked) and high > 0:
            return "use"
        if self._are_clear(self.only_candidate_locked) or (high < WORTHWHILE_PERCENT and more_locks >= 0):
            return "keep"
        return "too_few_seeds"


def obstacle(entry: Entry, own: Entry, drains: bool) -> tuple[str, str] | None:
    """The verdict and its sentence, where more seeds could not change it."""
    if entry.breaks_more_rules_than(own):
        return "keep", "Keep your present programs. The plan broke their safety rules, so what it saves does not count."
    cause = unequal_traffic([entry, own], drains)
    return ("not_comparable", f"No verdict: the plan and your programs are not comparable. {cause}") if cause else None


def gain_percent(entry: Entry, own: Entry) -> Estimate | None:
    difference = paired_difference(entry, own, measure_of(entry, own))
    percent = difference.percent if difference else None
    return replace(percent, mean=-percent.mean) if percent else None


def _only_first_locked(entry: Entry, other: Entry) -> int:
    finished = other.completed("en_ttt")
    return sum(row["status"] not in ("completed", "failed") and row["seed"] in finished for row in entry.rows)


def judge(entry: Entry, own: Entry) -> Judgement:
    """By the delta method. Where a city jams, a bad day multiplies its delay, so plain differences scatter widely."""
    locks = _only_first_locked(own, entry), _only_first_locked(entry, own)
    pairs = np.array(own.paired_with(entry, measure_of(entry, own)))
    if len(pairs) < 2 or not pairs.mean(axis=0).all():
        return Judgement(0, 0, 0, *locks)
    before, after = pairs.T
    deviation = np.std(before / before.mean() - after / after.mean(), ddof=1)
    return Judgement(math.log(before.mean() / after.mean()), float(deviation), len(pairs), *locks)
