"""The lights between one state of a signal and another."""

import itertools
import math
from typing import NamedTuple

from pc_rllib.scenario.network import GREEN, OPEN, Signal
from pc_rllib.scenario.settings import Timing

Steps = list[tuple[str, float]]  # each state, and its seconds
Link = tuple[str, int]  # the lights that count as green (any, or only protected), and a link index
Ended = dict[Link, float]  # when each green last ended


class _Plan(NamedTuple):
    """What does not depend on the time."""

    leading: str  # with only the crossings stopped
    yellow: str
    red: str
    walks_s: list[float]  # over each crossing that stops
    endings: tuple[list[Link], list[Link]]  # of the crossings' greens, then of the vehicles'
    waits_s: dict[int, dict[Link, float]]  # for each green that starts, after each green's end
    ambers_s: dict[int, float]


def _starting(red: str, new: str, starts_s: dict[int, float], ambers_s: dict[int, float], last_s: float) -> Steps:
    """From the end of the yellow until the last green starts."""
    moments_s = sorted({0, last_s, *starts_s.values(), *(starts_s[n] - s for n, s in ambers_s.items())})

    def light(index: int, time_s: float) -> str:
        ahead_s = starts_s.get(index, math.inf) - time_s
        return new[index] if ahead_s <= 0 else "u" if ahead_s <= ambers_s.get(index, 0) + 1e-6 else red[index]

    return [
        ("".join(light(index, time_s) for index in range(len(red))), next_s - time_s)
        for time_s, next_s in itertools.pairwise(moments_s)
    ]


class Changes:
    def __init__(self, signal: Signal, timing: Timing) -> None:
        self._signal, self._safety = signal, signal.safety
        self._plans: dict[tuple[str, str], _Plan] = {}
        self.crossing_s = {
            index: crossing.length_m / timing.walking_speed_m_s
            for crossing in signal.crossings
            for index in crossing.indices
        }

    def _light(self, index: int, old: str, new: str, stopping: str) -> str:
        """One link's light between two states. `stopping` is what a link that must stop shows."""
        if old == new:
            return old
        if old in GREEN and new in GREEN and not (old == "G" and index in self._safety.yellow_before_yielding):
            return "g"
        if old in GREEN or (old in OPEN and new not in OPEN):
            return "r" if index in self.crossing_s else stopping
        return old

    def _plan(self, old: str, new: str) -> _Plan:
        pairs = list(enumerate(zip(old, new, strict=True)))
        yellow, red = ("".join(self._light(index, *pair, stopping) for index, pair in pairs) for stopping in "yr")
        walked = [index for index in self.crossing_s if old[index] in OPEN and new[index] not in OPEN]
        leading = "".join("r" if index in walked else light for index, light in enumerate(old))
        waits_s: dict[int, dict[Link, float]] = {}
        for lights, by_link in self._safety.intergreens_s.items():
            for index in (n for n, light in enumerate(new) if light in lights and red[n] not in lights):
                waits_s.setdefault(index, {}).update({(lights, n): s for n, s in by_link[index].items()})
        ambers_s = {n: s for n, s in self._safety.red_ambers_s.items() if red[n] not in GREEN and new[n] in GREEN}
        endings = self.endings(old, leading), self.endings(leading, yellow)
        return _Plan(leading, yellow, red, [self.crossing_s[index] for index in walked], endings, waits_s, ambers_s)

    def endings(self, old: str, new: str) -> list[tuple[str, int]]:
        kinds = self._safety.intergreens_s
        return [(own, n) for own in kinds for n, light in enumerate(old) if light in own and new[n] not in own]

    def steps(self, old: str, new: str, now_s: float, ended: Ended, is_full: bool = True) -> Steps:
        """It adds the greens that it ends to `ended`. Only a full change has the signal's usual times at the least."""
        if (old, new) not in self._plans:
            self._plans[old, new] = self._plan(old, new)
        signal, (leading, yellow, red, walks_s, endings, waits_s, ambers_s) = self._signal, self._plans[old, new]

        def wait_s(index: int) -> float:
            """Until the intergreens let this green start."""
            return max((ended[link] + s - now_s for link, s in waits_s[index].items() if link in ended), default=0)

        yellow_s, red_s = signal.yellow_s * (is_full or yellow != red), signal.all_red_s * is_full
        # Crossings turn red first, so that they are clear when the next green starts.
        ended |= dict.fromkeys(endings[0], now_s)
        lead_s = math.ceil(max(0, max([*map(wait_s, waits_s), *walks_s], default=0) - yellow_s - red_s))
        lead_s *= bool(walks_s and is_full)
        ended |= dict.fromkeys(endings[1], now_s + lead_s)
        starts_s = {n: max(red_s, math.ceil(wait_s(n) - lead_s - yellow_s - 1e-6), ambers_s.get(n, 0)) for n in waits_s}
        last_s = max([red_s, *starts_s.values()])
        # Each green starts once its own conflicts are clear, but none before a crossing that it may have to yield to.
        first_s = max((s for n, s in starts_s.items() if n in self.crossing_s), default=0) if is_full else last_s
        starts_s = {n: max(s, first_s) for n, s in starts_s.items()}
        return [
            step
            for step in [(leading, lead_s), (yellow, yellow_s), *_starting(red, new, starts_s, ambers_s, last_s)]
            if step[1]
        ]

    def usual_s(self, old: str, new: str) -> float:
        """How long the change takes after a long green."""
        return sum(seconds for _, seconds in self.steps(old, new, 0, {})) if old != new else 0
