"""The order of a signal's stages: which may come next, given who is waiting."""

import math
from collections.abc import Collection, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import networkx as nx

from pc_rllib.scenario.network import Link, Stage

Places = frozenset[int]  # in the signal's stages. A call is known by the places that would serve it.
Wanted = Link | str  # a light of one link, or a whole state


def serves(state: str, wanted: Wanted) -> bool:
    if isinstance(wanted, str):
        return state == wanted
    lights, index = wanted
    return state[index] in lights


class Round(NamedTuple):
    """Where a signal is in its order."""

    place: int
    calls: tuple[tuple[Places, float], ...] = ()  # oldest first, each with the changes left of its round


class Order:
    """A stage may be skipped only if all who wait for it are still served in the round in which they called.

    A skipped stage counts as a change, so a round is as many changes as it takes to come back.
    """

    def __init__(self, stages: Sequence[Stage], is_free: bool) -> None:
        self._states = [stage.state for stage in stages]
        self._places = range(len(stages))
        self._is_free = is_free
        following = {place: self._places if is_free else stage.following for place, stage in enumerate(stages)}
        self.changes = nx.floyd_warshall(nx.DiGraph({place: list(after) for place, after in following.items()}))
        self.serving = cache(self._serving)
        self.changes_until = cache(self._changes_until)
        self.allowed = lru_cache(maxsize=512)(self._allowed)

    def _serving(self, wanted: Wanted) -> Places:
        return frozenset(place for place, state in enumerate(self._states) if serves(state, wanted))

    def _changes_until(self, place: int, call: Places) -> float:
        return min((float(self.changes[place][serving]) for serving in call), default=math.inf)

    def with_calls(self, now: Round, wanted: Collection[Wanted]) -> Round:
        """With these calls and no others. The stage that is shown answers its own, even with its gates closed."""
        if self._is_free:
            return now
        present = dict.fromkeys(call for call in map(self.serving, wanted) if call and now.place not in call)
        calls = {call: left for call, left in now.calls if call in present}
        for call in present:
            if call not in calls:
                there_and_back = (self.changes[now.place][place] + self.changes[place][now.place] for place in call)
                calls[call] = min(there_and_back) - 1  # the last change begins the next round
        return Round(now.place, tuple(calls.items()))

    def after(self, now: Round, place: int) -> Round:
        used = self.changes[now.place][place]
        return Round(place, tuple((call, left - used) for call, left in now.calls if place not in call))

    def _allowed(self, now: Round) -> list[int]:
        """The other places that may come next."""
        allowed = [place for place in self._places if place != now.place]
        for call, left in now.calls:
            # Where the order branches, two calls may lie different ways. The older goes first, and the other is late.
            most = max(left, self.changes_until(now.place, call))
            in_time = [
                place for place in allowed if self.changes[now.place][place] + self.changes_until(place, call) <= most
            ]
            allowed = in_time or allowed
        return allowed
