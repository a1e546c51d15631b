"""What a signal's state says, and a record of the states that it has shown."""

import math
from collections import deque
from functools import lru_cache

PROTECTED = "G"
GREEN = "Gg"
PASSABLE = "GgsoO"  # a turn on red and a dark signal too
PERMITTED = "gs"
LONG_AGO_S = -1e9
_REMEMBERED_STATES = 300

Right = tuple[str, int]  # a right of way: the lights that give it, and a link index


@lru_cache(maxsize=8192)
def greens(state: str) -> frozenset[Right]:
    """A protected link has two: it is green, and it is protected."""
    return frozenset(
        (lights, index) for index, light in enumerate(state) for lights in (GREEN, PROTECTED) if light in lights
    )


@lru_cache(maxsize=8192)
def rights(state: str) -> frozenset[Right]:
    return greens(state) | {(PASSABLE, index) for index, light in enumerate(state) if light in PASSABLE}


def is_steady(state: str) -> bool:
    """With no yellow and no red-amber."""
    return set(state).isdisjoint("yYu")


def in_words(right: Right) -> str:
    lights, index = right
    return f"the protected green of link {index}" if lights == PROTECTED else f"the green of link {index}"


class History:
    """Of the time before its first state nothing is known."""

    def __init__(self, state: str) -> None:
        self.state = state
        self.shown = deque([(0.0, state)], maxlen=_REMEMBERED_STATES)  # each state, after its beginning
        self.began_s = dict.fromkeys(rights(state), LONG_AGO_S)  # of the rights that are given now
        self.ended_s: dict[Right, float] = {}
        self.new_greens_s = {0.0}  # the times at which any green began

    def add(self, state: str, now_s: float) -> None:
        before, after = rights(self.state), rights(state)
        for right in before - after:
            del self.began_s[right]
            self.ended_s[right] = now_s
        for right in after - before:
            self.began_s[right] = now_s
        if not greens(state) <= greens(self.state):
            self.new_greens_s.add(now_s)
        self.state = state
        self.shown.append((now_s, state))

    def withheld_since_s(self, right: Right) -> float:
        """Infinite while it is given."""
        return math.inf if right in self.began_s else self.ended_s.get(right, 0.0)

    def since(self, time_s: float, now_s: float) -> list[tuple[str, float, float]]:
        """The state at that time and all later ones, each with its beginning and its end."""
        found = []
        end_s = now_s
        for begin_s, state in reversed(self.shown):
            found.append((state, begin_s, end_s))
            if begin_s <= time_s:
                break
            end_s = begin_s
        return found[::-1]
