"""The own order: whoever waits is served before the signal has gone once round its program.

Any stage may be skipped while nobody needs it. So the order can only be judged by the calls.
"""

import itertools
from functools import cache

import networkx as nx

from pc_rllib.sim.measures.checks.card import Card, Place
from pc_rllib.sim.measures.checks.states import PERMITTED, PROTECTED, History, Right, greens, is_steady, rights


class _Ring:
    """Distances are in phases."""

    def __init__(self, places: dict[int, Place]) -> None:
        self._places = places
        graph = nx.DiGraph({number: list(place.following) for number, place in places.items()})
        self._distances = dict(nx.all_pairs_shortest_path_length(graph))
        # A program with branches must come back to some phases to reach all the others.
        tour = itertools.pairwise([*places, next(iter(places))])
        self._round = sum(self._distances[one].get(other, len(places)) for one, other in tour)

    def _showing(self, state: str) -> list[int]:
        """A state with fewer greens counts as the phase: it is on its way there, or has gates closed."""
        return [n for n, place in self._places.items() if any(greens(state) <= greens(view) for view in place.views)]

    def serving(self, right: Right) -> list[int]:
        return [number for number, place in self._places.items() if right in rights(place.state)]

    def can_serve_in_round(self, states: tuple[str, ...], right: Right) -> bool:
        """After these states, read in the way that is kindest to the signal."""
        gone = dict.fromkeys(self._places, 0)  # how far it has come, by where it may be
        for numbers in (*filter(None, map(self._showing, states)), self.serving(right)):
            gone = {n: min(far + self._distances[last].get(n, 0) for last, far in gone.items()) for n in numbers}
        return bool(min(gone.values()) <= self._round)


class Order:
    def __init__(self, card: Card) -> None:
        self._card = card
        self._rings = list(map(_Ring, card.rings))
        self._in_stages = frozenset().union(*(greens(stage.state) for stage in card.stages))
        self._is_in_round = cache(self._work_out)

    def _work_out(self, states: tuple[str, ...], right: Right) -> bool:
        rings = [ring for ring in self._rings if ring.serving(right)]
        return not rings or any(ring.can_serve_in_round(states, right) for ring in rings)

    def _was_metered(self, right: Right, state: str, shown_s: float) -> bool:
        """Whether the state was a stage for this link with its gate closed, which counts as that stage."""
        stages = self._card.stages_like(state)
        if not is_steady(state) or not any(right in rights(stage.state) for stage in stages):
            return False
        # Red all round may also be a mere clearance.
        return bool(greens(state)) or not self._card.is_short(shown_s, min(stage.minimum_s for stage in stages))

    def _is_no_stage(self, state: str) -> bool:
        """The program's short part of a stage belongs to a change, or is kept and comes by the clock."""
        return is_steady(state) and state in self._card.states and not self._card.stages_like(state)

    def _stages_since(self, history: History, right: Right, called_s: float, now_s: float) -> tuple[str, ...]:
        """The states that brought a new green, from the one whose end was first decided with the call known."""
        states: list[str] = []
        for state, begin_s, end_s in history.since(called_s + self._card.lateness_s - 1e-6, now_s):
            if begin_s in history.new_greens_s and not self._is_no_stage(state):
                states.append(state)
            if right[1] in self._card.gates and self._was_metered(right, state, end_s - begin_s):
                states = []
        return tuple(states)

    def is_skipped(self, history: History, right: Right, called_s: float, now_s: float) -> bool:
        return called_s < now_s and not self._is_in_round(self._stages_since(history, right, called_s, now_s), right)

    def is_denied_protection(self, history: History, index: int, stands_since_s: float, now_s: float) -> bool:
        """A turn that stands at its permitted green until that stage ends has called its protected green."""
        right = PROTECTED, index
        since_s = max(stands_since_s, history.withheld_since_s(right))
        if right not in self._in_stages or since_s > now_s:
            return False
        states = self._stages_since(history, right, since_s, now_s)
        states = tuple(itertools.dropwhile(lambda state: state[index] not in PERMITTED, states))
        return not self._is_in_round(states, right)
