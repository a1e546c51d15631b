"""Safe timing for a signal that is told which stage to go to."""

import itertools
import math

from pc_rllib.scenario.network import KeptStage, Link, Signal, Steps
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.phases import LONGEST_ALL_RED_S, steady
from pc_rllib.sim.lights.changes import Changes, Ended, total_s
from pc_rllib.sim.lights.head import has_green

Due = dict[KeptStage, float]  # when each stage that must be kept is to come next


class PhaseTiming:
    """Holds each green for its minimum, shows the intergreens, and keeps the stages for no vehicle."""

    def __init__(self, signal: Signal, timing: Timing, due_s: Due) -> None:
        self._signal = signal
        self._safety = signal.safety
        self._timing = timing
        self.changes = Changes(signal, timing)
        self._minimums_s = {phase.state: signal.minimum_s(phase) for phase in signal.phases}
        for kept in itertools.chain(*signal.safety.kept.values()):
            for state in dict(kept.steps).keys() & {stage.state for stage in signal.stages}:  # it is never cut short
                kept_s = sum(seconds for shown, seconds in kept.steps if shown == state)
                self._minimums_s[state] = max(self._minimums_s[state], kept_s)
        self._ended: Ended = {}
        self._started: dict[Link, float] = {}  # when each green that has a minimum or a maximum of its own began
        self._schedule: list[tuple[float, str]] = []  # when each coming state starts
        self.free_from_s = -math.inf
        self.due_s = due_s
        longest_turns_s = [max(self.turn_s(old, stage.state) for old in self._minimums_s) for stage in signal.stages]
        # The stage that is shown may come twice, once with its gates closed.
        self.longest_round_s = sum(longest_turns_s) + max(longest_turns_s) + timing.step_s

    @property
    def stage(self) -> str:
        """The state that it shows or is changing to."""
        return self._schedule[-1][1]

    @property
    def stage_from_s(self) -> float:
        return self._schedule[-1][0]

    def take_over(self, shown: str, now_s: float) -> None:
        """From a running signal. Nothing is known of its past, so its yellow and its minimum start anew."""
        state = steady(shown)
        self._ended = self.changes.all_just_ended(state, now_s)
        steps = [] if state == shown else [(shown.replace("u", "r"), self._signal.yellow_s)]
        longest_s = self._signal.longest_minimum_s if has_green(state) else 0
        hold_s = self._minimums_s.get(state, longest_s)
        for kept in self.due_s:
            if state in dict(kept.steps):
                hold_s = max(hold_s, kept.duration_s)
                self.due_s[kept] = now_s + kept.cycle_s
        self._schedule_from(now_s, [*steps, (state, hold_s)])

    def go_to(self, new: str, now_s: float) -> bool:
        """Returns whether it has already shown that state for its minimum."""
        if now_s < self.free_from_s or not self.keeps_link_minimums(new, now_s):
            return False
        # Before the run has begun, any stage may come at once.
        steps = self._way_to(new, now_s, self._ended, self.due_s) if self._schedule else []
        if steps is None:
            return True
        self._schedule_from(now_s, [*steps, (new, self._minimum_s(new))])
        return False

    def _way_to(self, new: str, now_s: float, ended: Ended, due_s: Due) -> Steps | None:
        """None if nothing changes. It brings `ended` and `due_s` up to date."""
        kept = self._kept_stage_on_the_way(self.stage, new, now_s, due_s)
        if kept:
            return self._through(kept, self.stage, new, now_s, ended, due_s)
        return self.changes.steps(self.stage, new, now_s, ended) if new != self.stage else None

    def _link_minimums_ends_s(self) -> dict[Link, float]:
        minimums_s = self._safety.link_minimums_s
        return {link: start_s + minimums_s[link] for link, start_s in self._started.items() if link in minimums_s}

    @property
    def link_minimums_end_s(self) -> float:
        return max(self._link_minimums_ends_s().values(), default=-math.inf)

    def keeps_link_minimums(self, new: str, now_s: float) -> bool:
        if not self._started:  # as at most signals, whose links have no times of their own
            return True
        too_short = [link for link, ends_s in self._link_minimums_ends_s().items() if ends_s > now_s]
        if not too_short:
            return True
        states = [new, *dict(self._way_to(new, now_s, dict(self._ended), dict(self.due_s)) or ())]
        return all(state[index] in lights for lights, index in too_short for state in states)

    def link_maximums_left_s(self, now_s: float) -> dict[Link, float]:
        maximums_s = self._safety.link_maximums_s
        return {
            link: began_s + maximums_s[link] - now_s for link, began_s in self._started.items() if link in maximums_s
        }

    def state_at(self, now_s: float) -> str:
        if len(self._schedule) > 1 and now_s >= self._schedule[1][0]:
            # Each state runs its whole time, even where SUMO's steps do not fall on whole seconds.
            late_s = now_s - self._schedule[1][0]
            if late_s:
                self._ended = {link: time_s + late_s for link, time_s in self._ended.items()}
            self._schedule = [(start_s + late_s, state) for start_s, state in self._schedule[1:]]
            self.free_from_s += late_s
        return self._schedule[0][1]

    def _schedule_from(self, start_s: float, steps: Steps) -> None:
        timed = self._safety.link_minimums_s | self._safety.link_maximums_s
        self._schedule = []
        for state, seconds in steps:
            self._schedule.append((start_s, state))
            greens = [(lights, index) for lights, index in timed if state[index] in lights]
            self._started = {link: self._started.get(link, start_s) for link in greens}
            start_s += seconds
        self.free_from_s = start_s

    def _minimum_s(self, state: str) -> float:
        """A timetable's other programs can have stages that no controller asks for."""
        if state in self._minimums_s:
            return self._minimums_s[state]
        return max(self._timing.usual_minimum_s, self._safety.minimums_s.get(state, 0))

    def _next_choice_s(self, intergreen_s: float, new: str) -> float:
        """From the start of an intergreen to the first step after all of the new stage's minimums."""
        by_link_s = [
            seconds for (lights, index), seconds in self._safety.link_minimums_s.items() if new[index] in lights
        ]
        minimum_s = max([self._minimum_s(new), *by_link_s])
        step_s = self._timing.step_s
        return step_s * math.ceil((intergreen_s + minimum_s) / step_s)

    def turn_s(self, old: str, new: str) -> float:
        """From one choice to the next."""
        return self._timing.step_s if old == new else self._next_choice_s(self.changes.usual_s(old, new), new)

    def _kept_stage_on_the_way(self, old: str, new: str, now_s: float, due_s: Due) -> KeptStage | None:
        """One that the intergreen would mostly show anyway, or that cannot wait for the next choice."""
        if not due_s:
            return None
        by_urgency = sorted(due_s, key=due_s.__getitem__)
        if old != new:
            long_states = {
                state for state, seconds in self.changes.steps(old, new, 0, {}) if seconds > LONGEST_ALL_RED_S
            }
            for kept in by_urgency:
                if long_states.intersection(dict(kept.steps)):
                    return kept
        free_s = now_s + self.turn_s(old, new)
        for kept in by_urgency:
            free_s += total_s(self.changes.steps(new, kept.steps[0][0], 0, {}, is_full=False))
            if free_s > due_s[kept]:
                return by_urgency[0]
            free_s += kept.duration_s + self.turn_s(kept.steps[-1][0], new)
        return None

    def _through(self, kept: KeptStage, old: str, new: str, now_s: float, ended: Ended, due_s: Due) -> Steps:
        """The way to `new` through a kept stage. It brings `ended` and `due_s` up to date."""
        steps: Steps = []
        for place, (state, seconds) in enumerate((*kept.steps, (new, 0))):
            steps += self.changes.steps(old, state, now_s + total_s(steps), ended, is_full=False)
            if place == 0:
                due_s[kept] = now_s + total_s(steps) + kept.cycle_s
            if seconds:
                steps.append((state, seconds))
            old = state
        return steps

    def foreseen_s(self, old: str, new: str, now_s: float, due_s: Due) -> tuple[float, float]:
        """How long until `new` is shown, and until the next choice, with any kept stage on the way."""
        kept = self._kept_stage_on_the_way(old, new, now_s, due_s)
        if kept is None:
            return self.changes.usual_s(old, new), self.turn_s(old, new)
        intergreen_s = total_s(self._through(kept, old, new, now_s, {}, due_s))
        return intergreen_s, self._next_choice_s(intergreen_s, new)
