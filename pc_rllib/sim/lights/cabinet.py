"""One signal's controller cabinet: who has the lights, and the safe hand-over from one to another."""

from collections.abc import Collection, Sequence
from typing import Any

from pc_rllib.scenario.network import GREEN, KeptStage, Signal
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.scenario.signals.phases import steady
from pc_rllib.scenario.signals.programs import Logic
from pc_rllib.sim.lights.head import Head, TimetabledHead
from pc_rllib.sim.lights.held_program import HeldProgram
from pc_rllib.sim.lights.phase_timing import PhaseTiming
from pc_rllib.sim.snapshot import Floats


class Cabinet:
    """While its timetable has the signal off or flashing, no controller has it."""

    def __init__(
        self, lights: Any, signal: Signal, logic: Logic, gates: Collection[int], timing: Timing, is_fresh: bool
    ) -> None:
        """`is_fresh` says that the run has yet to begin, so that any phase may come first."""
        self._lights, self._signal, self._gates, self._timing = lights, signal, gates, timing
        self._logics = {own.name: own for own in logic.lit_programs}
        self._head = (TimetabledHead if logic.timetable else Head)(lights, signal.id)
        self._has_twins = TWIN_PREFIX + logic.name in self._head.programs()
        self._has_timetable, self._is_fresh = bool(logic.timetable), is_fresh
        self._program: str = lights.getProgram(signal.id)
        self._set: str | None = None  # what we last told SUMO to show, while the lights are ours
        self._held: HeldProgram | None = None
        self._bridge: PhaseTiming | None = None  # to the twin of the program that the timetable has switched to
        self.driven: PhaseTiming | None = None
        self.closed: Collection[int] = ()

    @property
    def is_busy(self) -> bool:
        """Whether `set_lights` has anything to do."""
        return bool(self.driven or self.closed or self._held or self._has_timetable)

    @property
    def _is_dark(self) -> bool:
        return self._has_timetable and self._program.removeprefix(TWIN_PREFIX) not in self._logics

    def _due_s(self, now_s: float) -> dict[KeptStage, float]:
        """When the running program would next show each stage that is to be kept."""
        logic = self._logics.get(self._program.removeprefix(TWIN_PREFIX))
        if logic is None:  # the user's own code has set the lights
            return dict.fromkeys(next(iter(self._signal.safety.kept.values())), now_s)
        place, spent_s = self._lights.getPhase(self._signal.id), self._lights.getSpentDuration(self._signal.id)
        ahead = [*range(place, len(logic.phases)), *range(place)]
        return {
            stage: now_s - spent_s + sum(logic.phases[n].duration_s for n in ahead[: ahead.index(stage.phases[0])])
            for stage in self._signal.safety.kept[logic.name]
        }

    def request(self, action: int, now_s: float, shown: str, red_s: Sequence[float]) -> bool:
        """Returns whether the request settled the phase. A running signal first finishes any change that it is in."""
        self._follow_timetable(now_s, shown)
        is_running = now_s > 0 or not self._is_fresh
        if self.driven is None:
            if self._is_dark or (is_running and steady(shown) != shown):
                return False
            self.driven = PhaseTiming(self._signal, self._timing, self._due_s(now_s))
            if is_running:
                self.driven.take_over(shown, now_s)
                self.driven.action = next((n for n, p in enumerate(self._signal.phases) if p.state == shown), 0)
        return self.driven.request(action, now_s, red_s)

    def _show(self, state: str) -> None:
        if state != self._set:
            self._head.show(state)
            self._set = state

    def _release(self, program: str) -> None:
        self._head.release(program)
        self._program, self._set, self._held, self._bridge, self.driven = program, None, None, None, None

    def _hold(self, now_s: float) -> HeldProgram:
        since_s = now_s - self._lights.getSpentDuration(self._signal.id)
        return HeldProgram(self._head, self._program, self._signal, self._gates, self._timing, since_s)

    def _follow_timetable(self, now_s: float, shown: str) -> None:
        if not self._has_timetable or (program := self._lights.getProgram(self._signal.id)) == self._program:
            return
        self._program = program
        if self._is_dark:
            self._release(program)
        elif self.driven:
            earlier_s = min(self.driven.due_s.values(), default=float("inf"))
            self.driven.due_s = {stage: min(due_s, earlier_s) for stage, due_s in self._due_s(now_s).items()}
        elif self._has_twins or self._held:
            # The lights are not where the program's own switch would have left them, so they need a change.
            self._held, self._bridge = None, PhaseTiming(self._signal, self._timing, self._due_s(now_s))
            self._bridge.take_over(shown, now_s)

    def _cross_bridge(self, bridge: PhaseTiming, now_s: float) -> None:
        """To a twin's first stage, or to wherever the city's own program is."""
        logic, signal = self._logics[self._program], self._signal.id
        stages = [
            number
            for number, phase in enumerate(logic.phases)
            if phase in logic.cycle and steady(phase.state) == phase.state and not set(GREEN).isdisjoint(phase.state)
        ]
        stages = [number for number in stages if number not in self._signal.safety.clearing[logic.name]] or stages
        place = 0 if self._has_twins else self._lights.getPhase(signal)
        stage = min(stages or [place], key=lambda number: (number - place) % len(logic.phases))
        has_arrived = bridge.go_to(logic.phases[stage].state, now_s)
        self._show(bridge.state_at(now_s))
        if has_arrived and self._has_twins:
            self._release(TWIN_PREFIX + logic.name)
            self._lights.setPhase(signal, stage)
        elif has_arrived and stage == place:
            self._release(logic.name)

    def set_lights(self, now_s: float, shown: str, green_s: Floats, red_s: Floats, own: slice) -> None:
        """`own` picks this signal's links from the times at green and at red."""
        self._follow_timetable(now_s, shown)
        if self.driven:
            self._show(self.driven.state_at(now_s))
        elif self._bridge:
            self._cross_bridge(self._bridge, now_s)
        elif not self._is_dark and (self.closed or self._held):
            held = self._held = self._held or self._hold(now_s)
            held.follow(now_s)
            spent_s = now_s - held.phase_from_s
            times_s = green_s[own].tolist(), red_s[own].tolist()
            state = held.timing.next_state(now_s, held.phase, spent_s, shown, self.closed, *times_s)
            if not self.closed and state == shown and held.can_go_back(shown, now_s):
                self._release(held.name)
            else:
                self._show(state)
        if isinstance(self._head, TimetabledHead) and self._set is None and self._program.startswith(TWIN_PREFIX):
            self._head.guard(self._lights.getRedYellowGreenState(self._signal.id))
