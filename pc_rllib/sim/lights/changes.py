"""The lights between one state of a signal and another."""

import math

from pc_rllib.scenario.network import GREEN, OPEN, Signal
from pc_rllib.scenario.settings import Timing

Steps = list[tuple[str, float]]  # each state, and its seconds
Ended = dict[str, dict[int, float]]  # when each link's green last ended, by the lights that count as green


def note_endings(ended: Ended, old: str, new: str, now_s: float) -> None:
    for lights, times_s in ended.items():
        times_s |= {index: now_s for index, light in enumerate(old) if light in lights and new[index] not in lights}


class Changes:
    def __init__(self, signal: Signal, timing: Timing) -> None:
        self._signal, self._safety = signal, signal.safety
        self.crossing_s = {
            index: crossing.length_m / timing.walking_speed_m_s
            for crossing in signal.crossings
            for index in crossing.indices
        }

    def nothing_ended(self) -> Ended:
        return {lights: {} for lights in self._safety.intergreens_s}

    def _light(self, index: int, old: str, new: str, stopping: str) -> str:
        """One link's light between two states. `stopping` is what a link that must stop shows."""
        if old == new:
            return old
        if old in GREEN and new in GREEN and not (old == "G" and index in self._safety.yellow_before_yielding):
            return "g"
        if old in GREEN or (old in OPEN and new not in OPEN):
            return "r" if index in self.crossing_s else stopping
        return old

    def _earliest_s(self, between: str, new: str, ended: Ended) -> float:
        """When the intergreens let all of the new greens start."""
        return max(
            (
                ended[lights][before] + seconds
                for lights, by_link in self._safety.intergreens_s.items()
                for index, (now, light) in enumerate(zip(between, new, strict=True))
                if light in lights and now not in lights
                for before, seconds in by_link[index].items()
                if before in ended[lights]
            ),
            default=0,
        )

    def steps(self, old: str, new: str, now_s: float, ended: Ended, is_full: bool = True) -> Steps:
        """It adds the greens that it ends to `ended`. Only a full change has the signal's usual times at the least."""
        signal, pairs = self._signal, list(enumerate(zip(old, new, strict=True)))
        yellow, red = ("".join(self._light(index, *pair, stopping) for index, pair in pairs) for stopping in "yr")
        walked = [index for index in self.crossing_s if old[index] in OPEN and new[index] not in OPEN]
        leading = "".join("r" if index in walked else light for index, light in enumerate(old))
        yellow_s, red_s = signal.yellow_s * (is_full or yellow != red), signal.all_red_s * is_full
        # Crossings turn red first, so that they are clear when the next green starts.
        note_endings(ended, old, leading, now_s)
        clear_s = max([self._earliest_s(red, new, ended) - now_s, *map(self.crossing_s.__getitem__, walked)])
        lead_s = math.ceil(max(clear_s - yellow_s - red_s, 0)) if walked and is_full else 0
        note_endings(ended, leading, yellow, now_s + lead_s)
        ambers_s = {n: s for n, s in self._safety.red_ambers_s.items() if red[n] not in GREEN and new[n] in GREEN}
        left_s = math.ceil(self._earliest_s(red, new, ended) - now_s - lead_s - yellow_s - 1e-6)
        red_s = max(red_s, left_s, *ambers_s.values())
        steps = [(leading, lead_s), (yellow, yellow_s)]
        for seconds in sorted({red_s, *ambers_s.values()}, reverse=True):
            later_s = max((own for own in ambers_s.values() if own < seconds), default=0)
            lights = ("u" if ambers_s.get(index, 0) >= seconds > 0 else light for index, light in enumerate(red))
            steps.append(("".join(lights), seconds - later_s))
        return [step for step in steps if step[1]]

    def usual_s(self, old: str, new: str) -> float:
        """How long the change takes after a long green."""
        return sum(seconds for _, seconds in self.steps(old, new, 0, self.nothing_ended())) if old != new else 0
