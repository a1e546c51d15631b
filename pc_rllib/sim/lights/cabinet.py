"""One signal's controller cabinet: who has the lights, and the safe hand-over from one to another."""

from collections.abc import Callable
from typing import Any

from pc_rllib.scenario.network import Signal
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.scenario.signals.phases import steady
from pc_rllib.scenario.signals.programs import Logic, reached_from
from pc_rllib.sim.lights.head import Head, TimetabledHead, stage_numbers
from pc_rllib.sim.lights.held_program import HeldProgram
from pc_rllib.sim.lights.phase_timing import Due, PhaseTiming
from pc_rllib.sim.lights.stage_choice import Demand, StageChoice
from pc_rllib.sim.snapshot import Floats


class Cabinet:
    """The lights are with one of four, in this order of right:

    - `driven`: a controller that chooses stages.
    - `_bridge`: the safe change to the program that a timetable has switched to.
    - `_metered`: the program, less the greens of the gates that are closed.
    - The program that SUMO runs. While its timetable has the signal off or flashing, nobody else can have it.
    """

    def __init__(self, lights: Any, signal: Signal, logic: Logic, timing: Timing, is_fresh: bool) -> None:
        """`is_fresh` says that the run has yet to begin, so that any stage may come first."""
        self._lights = lights
        self._signal = signal
        self._timing = timing
        self._is_fresh = is_fresh
        self._logics = {program.name: program for program in logic.lit_programs}
        self._has_timetable = bool(logic.timetable)
        self.head = (TimetabledHead if logic.timetable else Head)(lights, signal.id)
        self._program: str = lights.getProgram(signal.id)
        self._has_twins = self._program not in self._logics and TWIN_PREFIX + logic.name in self.head.programs()
        self.driven: StageChoice | None = None
        self._bridge: PhaseTiming | None = None
        self._metered: HeldProgram | None = None
        self.ordered: str | None = None  # what we last told SUMO to show, while the lights are ours
        self.closed: set[int] = set()  # the link indices to hold at red

    @property
    def is_busy(self) -> bool:
        """Whether `set_lights` has anything to do."""
        return bool(self.driven or self.closed or self._metered or self._has_timetable)

    @property
    def _logic(self) -> Logic | None:
        """The city's program that is running, or whose twin is."""
        return self._logics.get(self._program.removeprefix(TWIN_PREFIX))

    @property
    def _is_dark(self) -> bool:
        return self._has_timetable and self._logic is None

    def _due_s(self, now_s: float) -> Due:
        """When the running program would next show each stage that is to be kept."""
        logic = self._logic
        if logic is None:  # the user's own code has set the lights
            return dict.fromkeys(next(iter(self._signal.safety.kept.values())), now_s)
        place = self._lights.getPhase(self._signal.id)
        began_s = now_s - self._lights.getSpentDuration(self._signal.id)
        # By the shortest way, as `next` may order the phases otherwise than they are listed.
        comes_s = {place: began_s}
        for number in reached_from([place], logic.after):
            for later in logic.after(number):
                comes_s.setdefault(later, comes_s[number] + logic.phases[number].duration_s)
        return {kept: comes_s.get(kept.phases[0], now_s) for kept in self._signal.safety.kept[logic.name]}

    def _is_changing(self, shown: str) -> bool:
        if steady(shown) != shown:
            return True
        logic = self._logic
        if logic is None or self._timing.order == "free":
            return False
        # The own order goes on from a stage, so an all-red must end first.
        return self._lights.getPhase(self._signal.id) in self._signal.safety.clearing[logic.name]

    def request(self, phase: int, now_s: float, shown: str, demand: Callable[[], Demand]) -> bool:
        """Returns whether the request settled the stage. A running signal first finishes any change that it is in."""
        self._follow_timetable(now_s, shown)
        if self.driven is None:
            is_running = now_s > 0 or not self._is_fresh
            if self._is_dark or (is_running and self._is_changing(shown)):
                return False
            self.driven = StageChoice(self._signal, self._timing, self._due_s(now_s))
            if is_running:
                self.driven.take_over(shown, now_s, self._lights.getSpentDuration(self._signal.id))
        if now_s < self.driven.timing.free_from_s:
            return False
        return self.driven.request(phase, now_s, demand())

    def set_lights(self, now_s: float, shown: str, green_s: Floats, red_s: Floats) -> None:
        """Given for how long each link has had green, and has kept someone waiting at red."""
        self._follow_timetable(now_s, shown)
        if self.driven:
            self._show(self.driven.timing.state_at(now_s))
        elif self._bridge:
            self._cross_bridge(self._bridge, now_s)
        elif not self._is_dark and (self.closed or self._metered):
            self._meter(now_s, shown, green_s, red_s)
        if isinstance(self.head, TimetabledHead) and self.ordered is None and self._program.startswith(TWIN_PREFIX):
            self.head.guard(self._lights.getRedYellowGreenState(self._signal.id))

    def _show(self, state: str) -> None:
        if state != self.ordered:
            self.head.show(state)
            self.ordered = state

    def _release(self, program: str) -> None:
        self.head.release(program)
        self._program = program
        self.ordered = self.driven = self._bridge = self._metered = None

    def _meter(self, now_s: float, shown: str, green_s: Floats, red_s: Floats) -> None:
        if self._metered is None:
            began_s = now_s - self._lights.getSpentDuration(self._signal.id)
            self._metered = HeldProgram(self.head, self._program, self._signal, self._timing, began_s)
        state = self._metered.next_state(now_s, shown, self.closed, green_s.tolist(), red_s.tolist())
        if not self.closed and state == shown and self._metered.can_go_back(shown, now_s):
            self._release(self._program)
        else:
            self._show(state)

    def _follow_timetable(self, now_s: float, shown: str) -> None:
        if not self._has_timetable or self._lights.getProgram(self._signal.id) == self._program:
            return
        self._program = self._lights.getProgram(self._signal.id)
        if self._is_dark:
            self._release(self._program)
        elif self.driven:
            self.driven.keep_stages(self._due_s(now_s))
        elif self._has_twins or self._metered:
            # The lights are not where the program's own switch would have left them, so they need a change.
            self._metered = None
            self._bridge = PhaseTiming(self._signal, self._timing, self._due_s(now_s))
            self._bridge.take_over(shown, now_s)

    def _cross_bridge(self, bridge: PhaseTiming, now_s: float) -> None:
        """To a twin's first stage, or to wherever the city's own program is."""
        logic = self._logics[self._program]
        place = 0 if self._has_twins else self._lights.getPhase(self._signal.id)
        stages = stage_numbers(self._signal, logic) or [place]
        stage = min(stages, key=lambda number: (number - place) % len(logic.phases))
        has_arrived = bridge.go_to(logic.phases[stage].state, now_s)
        self._show(bridge.state_at(now_s))
        if has_arrived and self._has_twins:
            self._release(TWIN_PREFIX + logic.name)
            self._lights.setPhase(self._signal.id, stage)
        elif has_arrived and stage == place:
            self._release(logic.name)
