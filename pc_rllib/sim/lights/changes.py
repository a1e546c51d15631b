"""The intergreen: the lights between one state of a signal and another."""

import itertools
import math
from functools import cache
from typing import NamedTuple

from pc_rllib.scenario.network import GREEN, OPEN, Link, Signal, Steps
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.phases import with_red

Ended = dict[Link, float]  # when each green last ended

_TRAP_RED_S = 2  # for a turn to clear, before the oncoming traffic that was stopped for it goes on


def total_s(steps: Steps) -> float:
    return sum(seconds for _, seconds in steps)


class _Intergreen(NamedTuple):
    """What does not depend on the time."""

    walkers_stopped: str
    yellow: str
    all_red: str
    crossings_ending: list[Link]
    vehicles_ending: list[Link]
    clearances_s: dict[int, dict[Link, float]]  # for each green that starts, after each green's end
    red_ambers_s: dict[int, float]
    least_reds_s: dict[int, float]  # from the end of the yellow, for each green that starts

    def starting(self, new: str, starts_s: dict[int, float], last_s: float) -> Steps:
        """From the end of the yellow until the last green starts."""
        ambers_from_s = [starts_s[index] - amber_s for index, amber_s in self.red_ambers_s.items()]
        moments_s = sorted({0, last_s, *starts_s.values(), *ambers_from_s})
        steps = []
        for time_s, next_s in itertools.pairwise(moments_s):
            state = list(self.all_red)
            for index, start_s in starts_s.items():
                if start_s <= time_s:
                    state[index] = new[index]
                elif start_s - time_s <= self.red_ambers_s.get(index, 0) + 1e-6:
                    state[index] = "u"
            steps.append(("".join(state), next_s - time_s))
        return steps


class Changes:
    def __init__(self, signal: Signal, timing: Timing) -> None:
        self._signal = signal
        self._safety = signal.safety
        self._has_own_order = timing.order == "own"
        self._intergreen = cache(self._work_out)
        self._endings = cache(self._find_endings)
        self.usual_s = cache(self._usual_s)
        self._walks = {index for crossing in signal.crossings for index in crossing.indices}
        self._walkers_only = self._walks.difference(*(crossing.with_vehicles for crossing in signal.crossings))

    def _light(self, index: int, old: str, new: str, stopping: str) -> str:
        """One link's light between two states. `stopping` is what a link that must stop shows."""
        if old == new:
            return old
        if old in GREEN and new in GREEN and not (old == "G" and index in self._safety.yellow_before_yielding):
            return "g"
        if old in GREEN or (old in OPEN and new not in OPEN):
            return "r" if index in self._walkers_only else stopping
        return old

    def _stopped_against_traps(self, old: str, new: str) -> set[int]:
        """A driver who waits to turn and sees yellow will go. So the oncoming traffic stops too, if only briefly."""
        yellow = [self._light(index, light, new[index], "y") for index, light in enumerate(old)]
        turns = [index for index, light in enumerate(old) if light == "g" and yellow[index] == "y"]
        stopped: set[int] = set()
        while turns:
            for index in self._safety.oncoming.get(turns.pop(), ()):
                if yellow[index] in GREEN and index not in stopped:
                    stopped.add(index)
                    if old[index] == "g":
                        turns.append(index)
        return stopped

    def _with_walkers_stopped(self, old: str, new: str) -> str:
        """Those who share their light with a lane are only stopped by its yellow."""
        return with_red(old, [index for index in self._walkers_only if old[index] in OPEN and new[index] not in OPEN])

    def _work_out(self, old: str, new: str) -> _Intergreen:
        stopped = self._stopped_against_traps(old, new)
        passing = ["r" if index in stopped else light for index, light in enumerate(new)]
        yellow = "".join(self._light(index, light, passing[index], "y") for index, light in enumerate(old))
        all_red = "".join(self._light(index, light, passing[index], "r") for index, light in enumerate(old))
        walkers_stopped = self._with_walkers_stopped(old, new)
        clearances_s: dict[int, dict[Link, float]] = {}
        for greens, index in self._endings(new, all_red):  # read backwards, these are the greens that start
            conflicts_s = self._safety.intergreens_s[greens][index].items()
            clearances_s.setdefault(index, {}).update({(greens, ending): seconds for ending, seconds in conflicts_s})
        red_ambers_s = {
            index: seconds
            for index, seconds in self._safety.red_ambers_s.items()
            if all_red[index] not in GREEN and new[index] in GREEN
        }
        least_reds_s = {
            index: red_ambers_s.get(index, 0) + (_TRAP_RED_S if index in stopped else 0) for index in clearances_s
        }
        return _Intergreen(
            walkers_stopped,
            yellow,
            all_red,
            self._endings(old, walkers_stopped),
            self._endings(walkers_stopped, yellow),
            clearances_s,
            red_ambers_s,
            least_reds_s,
        )

    def _find_endings(self, old: str, new: str) -> list[Link]:
        return [
            (greens, index)
            for greens in self._safety.intergreens_s
            for index, light in enumerate(old)
            if light in greens and new[index] not in greens
        ]

    def all_just_ended(self, state: str, now_s: float) -> Ended:
        """For a signal whose past is not known: every green that `state` lacks may have only just ended."""
        return dict.fromkeys(self._endings("G" * len(state), state), now_s)

    def _played(self, old: str, steps: Steps, now_s: float, ended: Ended) -> tuple[Ended, int]:
        """`ended` after these steps, and by how many seconds they start a green before an earlier one has cleared."""
        ended = dict(ended)
        early_s = 0.0
        for state, seconds in steps:
            ended |= dict.fromkeys(self._endings(old, state), now_s)
            for greens, index in self._endings(state, old):  # read backwards, these are the greens that start
                for other, clearance_s in self._safety.intergreens_s[greens][index].items():
                    early_s = max(early_s, ended.get((greens, other), -math.inf) + clearance_s - now_s)
            old = state
            now_s += seconds
        return ended, math.ceil(early_s - 1e-6)

    def _programs_steps(self, old: str, new: str, now_s: float, ended: Ended) -> Steps | None:
        """Its first crossings turn red sooner if they must. None if it has no such change, or none that is safe now."""
        if (old, new) not in self._safety.own_changes:
            return None
        steps = [*self._safety.own_changes[old, new], (new, 0)]
        then_ended, early_s = self._played(old, steps, now_s, ended)
        walkers_stopped = self._with_walkers_stopped(old, steps[0][0])
        if early_s and walkers_stopped != old:
            steps.insert(0, (walkers_stopped, early_s))
            then_ended, early_s = self._played(old, steps, now_s, ended)
        if early_s:
            return None
        ended |= then_ended
        return steps[:-1]

    def steps(self, old: str, new: str, now_s: float, ended: Ended, is_full: bool = True) -> Steps:
        """It adds the greens that it ends to `ended`. Only a full change has the signal's usual times at the least."""
        steps = self._programs_steps(old, new, now_s, ended) if is_full else None
        return self._made_up_steps(old, new, now_s, ended, is_full) if steps is None else steps

    def _made_up_steps(self, old: str, new: str, now_s: float, ended: Ended, is_full: bool) -> Steps:
        intergreen = self._intergreen(old, new)

        def wait_s(index: int) -> float:
            """Until the clearances let this green start."""
            clearances_s = intergreen.clearances_s[index].items()
            return max((ended[link] + seconds - now_s for link, seconds in clearances_s if link in ended), default=0)

        yellow_s = self._signal.yellow_s if is_full or intergreen.yellow != intergreen.all_red else 0
        all_red_s = self._signal.all_red_s if is_full else 0
        if self._has_own_order and intergreen.yellow == old:
            # Nothing ends, so these would only stretch the old stage beyond its maximum.
            yellow_s = all_red_s = 0

        # Crossings turn red first, so that they are clear when the next green starts.
        ended |= dict.fromkeys(intergreen.crossings_ending, now_s)
        lead_s = 0
        if intergreen.crossings_ending and is_full:
            clear_s = max(map(wait_s, intergreen.clearances_s), default=0)
            lead_s = math.ceil(max(0, clear_s - yellow_s - all_red_s))
        ended |= dict.fromkeys(intergreen.vehicles_ending, now_s + lead_s)

        # Each green starts once its own conflicts are clear, but none before a crossing that it may have to yield to.
        starts_s = {}
        for index in intergreen.clearances_s:
            cleared_s = math.ceil(wait_s(index) - lead_s - yellow_s - 1e-6)
            starts_s[index] = max(all_red_s, cleared_s, intergreen.least_reds_s[index])
        last_s = max([all_red_s, *starts_s.values()])
        first_s = max((starts_s.get(index, 0) for index in self._walks), default=0) if is_full else last_s
        starts_s = {index: max(start_s, first_s) for index, start_s in starts_s.items()}

        steps = [(intergreen.walkers_stopped, lead_s), (intergreen.yellow, yellow_s)]
        steps += intergreen.starting(new, starts_s, last_s)
        return [(state, seconds) for state, seconds in steps if seconds]

    def _usual_s(self, old: str, new: str) -> float:
        """How long the change takes after a long green."""
        return total_s(self.steps(old, new, 0, {})) if old != new else 0
