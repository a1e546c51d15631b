"""Whether a candidate beats the own programs, in a way that stays sound when seeds are added and it is asked again.

Each look is strict enough that all the looks of a study together call a tie a gain less than one time in twenty.
"""

from dataclasses import dataclass
from typing import Literal

from pc_rllib.report.statistics.estimates import Entry, Estimate, paired_difference

LEVEL = 0.99
WORTHWHILE_PERCENT = 2
LEAST_SEEDS = 3
_CHANCE_OF_LOCKS = 0.01


@dataclass(frozen=True)
class Judgement:
    gain: Estimate | None  # in percent, on the seeds that both finished
    only_own_locked: int  # seeds. One whose worker failed is evidence of nothing.
    only_candidate_locked: int

    @property
    def interval(self) -> tuple[float, float] | None:
        if self.gain is None or self.gain.count < LEAST_SEEDS:
            return None
        return self.gain.mean - (spread := self.gain.half_width_at(LEVEL)), self.gain.mean + spread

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
    def kind(self) -> Literal["use", "keep", "too_few_seeds"]:
        low, high = self.interval or (float("-inf"), float("inf"))
        more_locks = self.only_candidate_locked - self.only_own_locked
        if (low > 0 and more_locks <= 0) or (self.prevents_locks and high > 0):
            return "use"
        return "keep" if self.causes_locks or (high < WORTHWHILE_PERCENT and more_locks >= 0) else "too_few_seeds"


def gain_percent(entry: Entry, own: Entry, column: str = "en_ttt") -> Estimate | None:
    difference = paired_difference(entry, own, column)
    percent = difference.percent if difference else None
    return Estimate(-percent.mean, percent.half_width, percent.count) if percent else None


def judge(entry: Entry, own: Entry) -> Judgement:
    ours, theirs = (
        {r["seed"]: r["status"] != "completed" for r in e.rows if r["status"] != "failed"} for e in (entry, own)
    )
    pairs = [(ours[seed], theirs[seed]) for seed in ours.keys() & theirs.keys()]
    return Judgement(gain_percent(entry, own), pairs.count((False, True)), pairs.count((True, False)))
