"""Safe timing for a signal that runs its own program with some gates held closed."""

from collections.abc import Collection, Sequence

from pc_rllib.scenario.network import GREEN, OPEN, Signal
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.programs import Program


def _longest_without_opening_s(program: Program, index: int, min_green_s: float) -> float:
    """The longest stretch of the program in which the link cannot turn green."""
    longest_s = stretch_s = 0.0
    for phase in program * 2:
        if phase.state[index] in OPEN:
            stretch_s = phase.longest_s - phase.shortest_s + min(phase.shortest_s, min_green_s)
        else:
            stretch_s += phase.longest_s
        longest_s = max(longest_s, stretch_s)
    return longest_s


class GateTiming:
    """Only ever takes green away from the program, so it cannot cause a conflict."""

    def __init__(self, program: Program, cycle: int, indices: Collection[int], signal: Signal, timing: Timing) -> None:
        """The first `cycle` phases keep coming, in their order. The others are only met at the start."""
        self._program = program
        self._cycle = program[:cycle]
        self._yellow_s, self._ambers_s = signal.yellow_s, signal.safety.red_ambers_s
        stated_s = (s for state, s in signal.safety.minimums_s.items() if any(state[n] in GREEN for n in indices))
        # The extra second covers the phase that is cut short when the program gets its signal back.
        self._min_green_s = max([timing.min_green_s, *stated_s]) + 1
        self._yellow_until_s = dict.fromkeys(indices, 0.0)
        self._amber_until_s = dict.fromkeys(indices, 0.0)
        self._open_after_red_s = {
            index: max(timing.max_red_s - _longest_without_opening_s(self._cycle, index, self._min_green_s) - 2, 1)
            for index in indices
            if timing.max_red_s
        }
        self._planned = ""

    def _green_left_s(self, index: int, phase: int, spent_s: float) -> float:
        left_s = -min(spent_s, self._program[phase].shortest_s)
        for later in (self._program[phase], *self._cycle[phase + 1 :], *self._cycle[:phase]):
            if later.state[index] not in OPEN:
                return left_s
            left_s += later.shortest_s
        return float("inf")

    def next_state(
        self,
        now_s: float,
        phase: int,
        spent_s: float,
        shown: str,
        closed: Collection[int],
        green_s: Sequence[float],
        red_s: Sequence[float],
    ) -> str:
        """The lights to show, `spent_s` into the program's `phase`, with the link indices `closed`."""
        planned = self._program[phase].state
        before, self._planned = self._planned or shown, planned
        state = list(planned)
        for index, yellow_until_s in self._yellow_until_s.items():
            close = index in closed and red_s[index] < self._open_after_red_s.get(index, float("inf"))
            if now_s < yellow_until_s:
                state[index] = "y"
            elif now_s < self._amber_until_s[index] and planned[index] in OPEN:
                state[index] = "u"
            elif shown[index] in OPEN:
                held_long_enough = shown[index] not in GREEN or green_s[index] >= self._min_green_s - 1
                if close and planned[index] in OPEN and held_long_enough:
                    state[index] = "y"
                    self._yellow_until_s[index] = now_s + self._yellow_s
            elif planned[index] in OPEN:
                amber_s = self._ambers_s.get(index, 0) * (shown[index] != "u" and planned[index] in GREEN)
                starting = before[index] not in OPEN and not amber_s
                has_time = self._green_left_s(index, phase, spent_s) >= self._min_green_s + amber_s
                if shown[index] != "u" and (close or not (starting or has_time)):
                    state[index] = "r"
                elif amber_s:
                    state[index], self._amber_until_s[index] = "u", now_s + amber_s
            elif shown[index] == "r" and (close or planned[index] != "u" or before[index] == "u"):
                state[index] = "r"
        return "".join(state)
