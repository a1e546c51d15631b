"""Safe timing for a signal whose phases a controller chooses."""

import math
from collections.abc import Sequence
from functools import cache

from pc_rllib.scenario.network import GREEN, OPEN, Signal
from pc_rllib.scenario.settings import Timing


@cache
def _change_states(old: str, new: str) -> tuple[str, str]:
    """The yellow and the all-red between two phases."""
    yellow, red = ("".join(_during_change(a, b, stopping) for a, b in zip(old, new, strict=True)) for stopping in "yr")
    return yellow, red


def _during_change(old: str, new: str, stopping: str) -> str:
    """One link's light between two phases. `stopping` is what a link that must stop shows."""
    if old == new:
        return old
    if old in GREEN and new in GREEN:
        return "g"
    if old in GREEN or (old in OPEN and new not in OPEN):
        return stopping
    return old


class PhaseTiming:
    """Holds each green for its minimum, clears the junction between phases, and limits red."""

    def __init__(self, signal: Signal, timing: Timing) -> None:
        self._signal = signal
        self._timing = timing
        self._schedule: list[tuple[float, str]] = []  # when each coming state starts
        self._green_from_s = -math.inf
        self._crossing_s = {
            index: crossing.length_m / timing.walking_speed_m_s
            for crossing in signal.crossings
            for index in crossing.indices
        }
        vehicle_limit_s = timing.max_red_s or math.inf
        self._red_limit_s = {
            index: timing.max_crossing_red_s if index in self._crossing_s else vehicle_limit_s
            for index in range(len(signal.phases[0].state))
            if any(phase.state[index] in OPEN for phase in signal.phases)
            and (timing.max_red_s or index in self._crossing_s)
        }
        self.action = 0

    def request(self, action: int, now_s: float, red_s: Sequence[float]) -> bool:
        """Ask for a phase, given how long each link index has kept someone waiting at red.

        Returns whether the request settled the phase. If not, the timing rules did.
        """
        if not self._schedule:
            self.action, self._green_from_s = action, now_s
            self._schedule = [(now_s, self._signal.phases[action].state)]
            return True
        if now_s < self._green_from_s + self._timing.min_green_s:
            return False
        owed = self._owed_phase(action, red_s)
        if owed is not None:
            action = owed
        if action != self.action:
            self._change(action, now_s)
        return owed is None

    def state_at(self, now_s: float) -> str:
        # Each state runs its whole time, even where SUMO's steps do not fall on whole seconds.
        if len(self._schedule) > 1 and (late_s := now_s - self._schedule[1][0]) >= 0:
            self._schedule = [(start_s + late_s, state) for start_s, state in self._schedule[1:]]
            self._green_from_s += late_s
        return self._schedule[0][1]

    def _change(self, action: int, now_s: float) -> None:
        signal = self._signal
        old, new = signal.phases[self.action].state, signal.phases[action].state
        # Crossings turn red first, so that they are clear when the next green starts.
        clearing = [index for index in self._crossing_s if old[index] in OPEN and new[index] not in OPEN]
        clearance_s = max((self._crossing_s[index] for index in clearing), default=0)
        lead_s = math.ceil(max(clearance_s - signal.yellow_s - signal.all_red_s, 0))
        yellow, red = _change_states(old, new)
        self._schedule = []
        for state, duration_s in ((old, lead_s), (yellow, signal.yellow_s), (red, signal.all_red_s)):
            if duration_s:
                lights = ("r" if index in clearing else light for index, light in enumerate(state))
                self._schedule.append((now_s, "".join(lights) if clearing else state))
                now_s += duration_s
        self._schedule.append((now_s, new))
        self.action, self._green_from_s = action, now_s

    def _owed_phase(self, wanted: int, red_s: Sequence[float]) -> int | None:
        """The phase that must come now, if granting `wanted` first could break a limit on red."""
        left_s = {index: limit_s - red_s[index] for index, limit_s in self._red_limit_s.items() if red_s[index]}
        if not left_s:
            return None
        signal, step_s = self._signal, self._timing.step_s
        change_s = math.ceil(max([signal.yellow_s + signal.all_red_s, *self._crossing_s.values()]))
        turn_s = step_s * math.ceil((change_s + self._timing.min_green_s) / step_s)

        def serving_first(waiting: list[int]) -> int:
            """The phase for the most urgent link, and among several the one for the next most urgent."""
            return max(
                range(len(signal.phases)),
                key=lambda action: [signal.phases[action].state[index] in OPEN for index in waiting],
            )

        by_urgency = sorted(left_s, key=left_s.__getitem__)
        waiting, action = by_urgency, wanted
        green_in_s, next_choice_s = (0, step_s) if wanted == self.action else (change_s, turn_s)
        while waiting:
            served = [index for index in waiting if signal.phases[action].state[index] in OPEN]
            if any(left_s[index] < green_in_s for index in served):
                owed = serving_first(by_urgency)
                return None if owed == wanted else owed
            waiting = [index for index in waiting if index not in served]
            action = serving_first(waiting)
            green_in_s, next_choice_s = next_choice_s + change_s, next_choice_s + turn_s
        return None
