"""Whether a candidate beats the own programs, in a way that stays sound when seeds are added and it is asked again.

Each look is strict enough that all the looks of a study together call a tie a gain less than one time in twenty.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pc_rllib.report.statistics.estimates import Entry, Estimate, estimate, paired_difference

LEVEL = 0.99
WORTHWHILE_PERCENT = 2
LEAST_SEEDS = 3
_CHANCE_OF_LOCKS = 0.01
_MOST_SEEDS = 40


def _student(count: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, 0.975))


@dataclass(frozen=True)
class Judgement:
    log_ratio: Estimate | None  # of the own programs' mean to the candidate's, on the seeds that both finished
    only_own_locked: int  # seeds. One whose worker failed is evidence of nothing.
    only_candidate_locked: int

    @property
    def interval(self) -> tuple[float, float] | None:
        """Of the gain, in percent."""
        if (ratio := self.log_ratio) is None or ratio.count < LEAST_SEEDS:
            return None
        spread = ratio.half_width_at(LEVEL)
        return -100 * math.expm1(spread - ratio.mean), -100 * math.expm1(-spread - ratio.mean)

    def _is_clear(self, locks: int) -> bool:
        """The sign test."""
        from scipy.special import bdtrc

        return (
            locks > 0 and bdtrc(locks - 1, self.only_own_locked + self.only_candidate_locked, 0.5) <= _CHANCE_OF_LOCKS
        )

    @property
    def prevents_locks(self) -> bool:
        return self._is_clear(self.only_own_locked)

    @property
    def causes_locks(self) -> bool:
        return self._is_clear(self.only_candidate_locked)

    @property
    def seeds_needed(self) -> int:
        """For a clear answer, should further seeds be like these."""
        ratio = self.log_ratio
        if ratio is None or ratio.half_width is None:
            return 2 * LEAST_SEEDS + 1 if self.only_own_locked + self.only_candidate_locked else LEAST_SEEDS + 1
        spread = ratio.half_width * math.sqrt(ratio.count) / _student(ratio.count)
        for count in range(ratio.count + 1, _MOST_SEEDS):
            then = Estimate(ratio.mean, spread * _student(count) / math.sqrt(count), count)
            if Judgement(then, 0, 0).kind != "too_few_seeds":
                return max(count, 2 * LEAST_SEEDS + 1 if self.only_candidate_locked else 0)
        return _MOST_SEEDS

    @property
    def kind(self) -> Literal["use", "keep", "too_few_seeds"]:
        low, high = self.interval or (float("-inf"), float("inf"))
        more_locks = self.only_candidate_locked - self.only_own_locked
        if (low > 0 and high >= WORTHWHILE_PERCENT and more_locks <= 0) or (self.prevents_locks and high > 0):
            return "use"
        return "keep" if self.causes_locks or (high < WORTHWHILE_PERCENT and more_locks >= 0) else "too_few_seeds"


def measure_of(*entries: Entry) -> str:
    """Delay, unless some episodes were stored before it was measured."""
    rows = (row for entry in entries for row in entry.rows if row["status"] != "failed")
    return "delay_s" if all(row.get("delay_s") is not None for row in rows) else "en_ttt"


def gain_percent(entry: Entry, own: Entry) -> Estimate | None:
    difference = paired_difference(entry, own, measure_of(entry, own))
    percent = difference.percent if difference else None
    return Estimate(-percent.mean, percent.half_width, percent.count) if percent else None


def _log_ratio(entry: Entry, own: Entry) -> Estimate | None:
    """By the delta method. Where a city jams, a bad day multiplies its delay, so plain differences scatter widely."""
    pairs = np.array(own.paired_with(entry, measure_of(entry, own)))
    if not len(pairs) or (means := pairs.mean(axis=0)).min() <= 0:
        return None
    return estimate((math.log(means[0] / means[1]) + (pairs / means) @ (1, -1)).tolist())


def judge(entry: Entry, own: Entry) -> Judgement:
    ours, theirs = (
        {r["seed"]: r["status"] != "completed" for r in e.rows if r["status"] != "failed"} for e in (entry, own)
    )
    pairs = [(ours[seed], theirs[seed]) for seed in ours.keys() & theirs.keys()]
    locks = pairs.count((False, True)), pairs.count((True, False))
    return Judgement(_log_ratio(entry, own), *locks)
