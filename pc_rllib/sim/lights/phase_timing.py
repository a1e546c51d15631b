"""Safe timing for a signal whose phases a controller chooses."""

import math
from collections.abc import Mapping, Sequence

from pc_rllib.scenario.network import GREEN, OPEN, KeptStage, Signal
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.phases import LONGEST_ALL_RED_S, steady
from pc_rllib.sim.lights.changes import Changes, Ended, Steps


class PhaseTiming:
    """Holds each green for its minimum, clears the junction between phases, keeps the idle stages, and limits red."""

    def __init__(self, signal: Signal, timing: Timing, due_s: Mapping[KeptStage, float]) -> None:
        """`due_s` is when each stage that it must keep is to come next."""
        self._signal = signal
        self._timing = timing
        self._changes = Changes(signal, timing)
        self._ended: Ended = {}
        self._schedule: list[tuple[float, str]] = []  # when each coming state starts
        self._free_from_s = -math.inf
        self._usual_s: dict[tuple[str, str], float] = {}
        self._parents = {phase.state: phase.parent for phase in signal.phases}
        self.due_s = dict(due_s)
        crossing_s = self._changes.crossing_s
        vehicle_limit_s = timing.max_red_s or math.inf
        self._red_limit_s = {
            index: timing.max_crossing_red_s if index in crossing_s else vehicle_limit_s
            for index in range(len(signal.phases[0].state))
            if any(phase.state[index] in OPEN for phase in signal.phases) and (timing.max_red_s or index in crossing_s)
        }
        states = [phase.state for phase in signal.phases]
        self._longest_round_s = sum(max(self._turn_s(old, new) for old in states) for new in states) + timing.step_s
        self.action = 0

    def take_over(self, shown: str, now_s: float) -> None:
        """From a running signal. Nothing is known of its past, so every green that is over has only just ended."""
        state, safety = steady(shown), self._signal.safety
        self._ended = dict.fromkeys(self._changes.endings("G" * len(shown), state), now_s)
        steps = [(shown.replace("u", "r"), self._signal.yellow_s)] * (state != shown)
        hold_s = max([self._timing.min_green_s, *safety.minimums_s.values()]) * any(light in GREEN for light in state)
        for stage in self.due_s:
            if state in dict(stage.steps):
                hold_s, self.due_s[stage] = max(hold_s, stage.duration_s), now_s + stage.cycle_s
        self._show(steps, state, now_s, hold_s)

    def _show(self, steps: Steps, state: str, now_s: float, hold_s: float) -> None:
        self._schedule = []
        for own, seconds in (*steps, (state, hold_s)):
            self._schedule.append((now_s, own))
            now_s += seconds
        self._free_from_s = now_s

    def _minimum_s(self, state: str) -> float:
        return max(self._timing.min_green_s, self._signal.safety.minimums_s.get(self._parents.get(state) or state, 0))

    def request(self, action: int, now_s: float, red_s: Sequence[float]) -> bool:
        """Ask for a phase, given how long each link index has kept someone waiting at red.

        Returns whether the request settled the phase. If not, the timing rules did.
        """
        if now_s < self._free_from_s:
            return False
        owed = self._owed_phase(action, now_s, red_s) if self._schedule else None
        self.action = action if owed is None else owed
        self.go_to(self._signal.phases[self.action].state, now_s)
        return owed is None

    def go_to(self, state: str, now_s: float) -> bool:
        """Returns whether it has already shown that state for its minimum."""
        if not self._schedule:  # the run has not begun
            self._show([], state, now_s, self._minimum_s(state))
        elif now_s >= self._free_from_s:
            old = self._schedule[-1][1]
            if (stage := self._stage_on_the_way(old, state, now_s, self.due_s)) is None and state == old:
                return True
            steps = (
                self._through(stage, old, state, now_s, self._ended, self.due_s)
                if stage
                else self._changes.steps(old, state, now_s, self._ended)
            )
            self._show(steps, state, now_s, self._minimum_s(state))
        return False

    def state_at(self, now_s: float) -> str:
        # Each state runs its whole time, even where SUMO's steps do not fall on whole seconds.
        if len(self._schedule) > 1 and (late_s := now_s - self._schedule[1][0]) >= 0:
            if late_s:
                self._ended = {link: time_s + late_s for link, time_s in self._ended.items()}
            self._schedule = [(start_s + late_s, state) for start_s, state in self._schedule[1:]]
            self._free_from_s += late_s
        return self._schedule[0][1]

    def _change_s(self, old: str, new: str) -> float:
        if (old, new) not in self._usual_s:
            self._usual_s[old, new] = self._changes.usual_s(old, new)
        return self._usual_s[old, new]

    def _turn_s(self, old: str, new: str) -> float:
        """From the start of a change to the first choice after it."""
        step_s = self._timing.step_s
        return step_s * math.ceil((self._change_s(old, new) + self._minimum_s(new)) / step_s) if old != new else step_s

    def _stage_on_the_way(self, old: str, new: str, now_s: float, due_s: Mapping[KeptStage, float]) -> KeptStage | None:
        """A kept stage that cannot wait for the next choice, or that the intergreen would mostly show anyway."""
        if not due_s:
            return None
        by_urgency, free_s = sorted(due_s, key=due_s.__getitem__), now_s + self._turn_s(old, new)
        if old != new:
            idle = {state for state, s in self._changes.steps(old, new, 0, {}) if s > LONGEST_ALL_RED_S}
            if stage := next((own for own in by_urgency if not idle.isdisjoint(dict(own.steps))), None):
                return stage
        for stage in by_urgency:
            first, last = stage.steps[0][0], stage.steps[-1][0]
            free_s += sum(s for _, s in self._changes.steps(new, first, 0, {}, False))
            if free_s > due_s[stage]:
                return by_urgency[0]
            free_s += stage.duration_s + self._turn_s(last, new)
        return None

    def _through(
        self, stage: KeptStage, old: str, new: str, now_s: float, ended: Ended, due_s: dict[KeptStage, float]
    ) -> Steps:
        """It brings `ended` and `due_s` up to date."""
        steps: Steps = []
        for place, (state, seconds) in enumerate((*stage.steps, (new, 0))):
            steps += self._changes.steps(old, state, now_s + sum(s for _, s in steps), ended, False)
            if not place:
                due_s[stage] = now_s + sum(s for _, s in steps) + stage.cycle_s
            steps, old = steps + [(state, seconds)] * bool(seconds), state
        return steps

    def _foreseen_s(self, old: str, new: str, now_s: float, due_s: dict[KeptStage, float]) -> tuple[float, float]:
        """How long until `new` is shown, and until the next choice, with any kept stage on the way."""
        if (stage := self._stage_on_the_way(old, new, now_s, due_s)) is None:
            return self._change_s(old, new), self._turn_s(old, new)
        change_s, step_s = sum(s for _, s in self._through(stage, old, new, now_s, {}, due_s)), self._timing.step_s
        return change_s, step_s * math.ceil((change_s + self._minimum_s(new)) / step_s)

    def _owed_phase(self, wanted: int, now_s: float, red_s: Sequence[float]) -> int | None:
        """The phase that must come now, if granting `wanted` first could break a limit on red."""
        left_s, due_s = (
            {n: limit_s - red_s[n] for n, limit_s in self._red_limit_s.items() if red_s[n]},
            dict(self.due_s),
        )
        if not left_s or (not due_s and min(left_s.values()) > self._longest_round_s):
            return None
        signal = self._signal

        def serving_first(waiting: list[int]) -> int:
            """The phase for the most urgent link, and among several the one for the next most urgent."""
            return max(
                range(len(signal.phases)),
                key=lambda action: [signal.phases[action].state[index] in OPEN for index in waiting],
            )

        by_urgency = sorted(left_s, key=left_s.__getitem__)
        waiting, action, state, choice_s = by_urgency, wanted, self._schedule[-1][1], 0.0
        while waiting:
            before, state = state, signal.phases[action].state
            served = [index for index in waiting if state[index] in OPEN]
            change_s, turn_s = self._foreseen_s(before, state, now_s + choice_s, due_s)
            if any(left_s[index] < choice_s + change_s for index in served):
                owed = serving_first(by_urgency)
                return None if owed == wanted else owed
            waiting = [index for index in waiting if index not in served]
            action, choice_s = serving_first(waiting), choice_s + turn_s
        return None
