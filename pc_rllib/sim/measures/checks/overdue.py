"""What can last too long while somebody waits: a green beyond its maximum, and a red beyond the limit."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping

from pc_rllib.sim.measures.checks.card import WALKERS_LIMIT_S, Card, StageTimes
from pc_rllib.sim.measures.checks.states import PASSABLE, History, greens, in_words
from pc_rllib.sim.measures.checks.waiting import Waiter

_UNSEEN_S = 60  # more, for a call that dead detectors hide: a silent road is recalled only after a while


class Maximums:
    def __init__(self, card: Card) -> None:
        self._card = card
        has_any = card.link_maximums or any(stage.maximum_s < math.inf for stage in card.stages)
        self.bind = card.timing.order == "own" and bool(has_any)
        self._began_s: dict[StageTimes, float] = {}  # of each stage that the signal may be in

    def follow(self, state: str, now_s: float) -> None:
        """A stage goes on while its gates close and open. One that begins with them closed looks like a change."""
        before, self._began_s = self._began_s, {}
        for stage in self._card.stages_like(state):
            began_s = now_s if state == stage.state else now_s + self._card.longest_change_s
            self._began_s[stage] = min(began_s, before.get(stage, began_s))

    def faults(self, history: History, calls_s: Mapping[int, float], now_s: float) -> Iterator[str]:
        """`calls_s` has since when somebody waits at each red link. No maximum cuts short a minimum or a change."""
        card, stages = self._card, self._began_s
        if not stages or not card.is_late(now_s, history.shown[-1][0] + _needed_s(card, history.state)):
            return
        stage = max(stages, key=lambda stage: stages[stage] + stage.maximum_s)
        if any(card.is_settling(right, stages[stage]) for right in greens(stage.state)):
            return
        others = {index for index in calls_s if all(like.state[index] not in PASSABLE for like in stages)}
        limits = [("the stage", stages[stage], stage.maximum_s, others)]
        if stage.state != history.state:  # the change after closed gates may look just like them
            now_s -= card.longest_change_s
        for right in card.link_maximums.keys() & history.began_s:
            limits.append((in_words(right), max(history.began_s[right], 0), *card.link_maximums[right]))
        for what, began_s, most_s, rivals in limits:
            called_s = min((calls_s[index] for index in rivals.intersection(calls_s)), default=now_s)
            if card.is_late(now_s, max(began_s + most_s, called_s)):
                yield f"{what} that began at {began_s:g} s outlasted its maximum of {most_s:g} s while others waited"


def _needed_s(card: Card, state: str) -> float:
    """The longest that a signal in a hurry shows this state."""
    stages = card.stages_like(state)
    exact = [stage for stage in stages if stage.state == state]
    return max([0 if exact else card.longest_change_s, *map(card.needed_s, exact or stages)])


def red_limit_s(card: Card, waiter: Waiter, is_hidden: bool, is_chosen: bool) -> float:
    """A program that is only metered or actuated keeps the reds that the city gave it."""
    own_s = card.own_reds_s[waiter.link]
    if not is_chosen and waiter.link in card.avoidable:
        return math.inf
    limit_s = card.timing.max_red_s or math.inf
    if waiter.is_walker:
        limit_s = card.timing.max_crossing_red_s or max(WALKERS_LIMIT_S, own_s)
    elif is_hidden:
        limit_s += _UNSEEN_S - card.lateness_s - 1  # which is a bound, with no lateness on top
    return limit_s if is_chosen else max(limit_s, own_s)


def has_hurried(card: Card, history: History, called_s: float, now_s: float) -> bool:
    """Whether the signal has shown no more than one round at the minimums since the call, and so could do no better."""
    times_left = Counter(stage.state for stage in card.stages)
    for state, begin_s, end_s in history.since(called_s + card.lateness_s, now_s):
        done_s = begin_s + _needed_s(card, state)
        if state in times_left and end_s >= done_s:
            times_left[state] -= 1
        if card.is_late(end_s, max(done_s, called_s)) or times_left[state] < 0:
            return False
    return True
