"""The time that a search has left, and what its episodes have cost so far."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import fmean

_LATEST_EPISODES = 12


@dataclass
class Clock:
    deadline: float = math.inf
    workers: int = 1
    guess_s: float = 1  # at one worker's time for a whole episode
    now: Callable[[], float] = time.monotonic
    taken_s: dict[float, list[float]] = field(default_factory=dict)  # by the episodes' cost, in whole ones

    @property
    def left_s(self) -> float:
        return max(self.deadline - self.now(), 0)

    def expected_s(self, cost: float) -> float:
        """The latest count most, as a machine can get busy."""
        if cost not in self.taken_s:
            return cost * self.episode_s
        latest_s = self.taken_s[cost][-_LATEST_EPISODES:]
        return fmean(latest_s, range(1, len(latest_s) + 1))

    @property
    def episode_s(self) -> float:
        """Of a whole one. Until one has run, a part can show that the guess was too low, and never too high."""
        if 1 in self.taken_s:
            return self.expected_s(1)
        return max([self.guess_s, *(self.expected_s(cost) / cost for cost in self.taken_s)])

    def needed_s(self, episodes: int, cost: float = 1) -> float:
        return math.ceil(episodes / self.workers) * self.expected_s(cost)
