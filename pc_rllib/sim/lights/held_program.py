"""A program that SUMO keeps running out of sight, detectors and all, while some of its gates are held closed."""

import math
from collections.abc import Collection, Sequence
from functools import cache, partial

from pc_rllib.scenario.network import GREEN, OPEN, PROTECTED, ProgramPhase, Signal
from pc_rllib.scenario.settings import DAY_S, Timing
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.scenario.signals.programs import phases_after, reached_from
from pc_rllib.sim.lights.head import STATIC, Head, is_stage

_SHORTEST_RED_S = 2
_MARGIN_S = 2  # on the limit on red, as the program is read a second late


class HeldProgram:
    """It only ever takes green away from the program, so it cannot cause a conflict."""

    def __init__(self, head: Head, name: str, signal: Signal, timing: Timing, phase_began_s: float) -> None:
        self._head = head
        self._name = name
        self._signal = signal
        logic = head.programs()[name]
        self._phases = []
        for phase in head.phases_of(name):
            following = tuple(number for number in phase.next if number >= 0)
            if logic.type == STATIC:
                bounds = (phase.duration, phase.duration, following[:1])
            else:
                # A bound that a condition gives comes as -1.
                longest_s = phase.maxDur if phase.maxDur >= 0 else max(stage.maximum_s for stage in signal.stages)
                bounds = (max(phase.minDur, 0), longest_s, following)
            self._phases.append(ProgramPhase(phase.state, phase.duration, *bounds))
        self._after = partial(phases_after, self._phases)
        self._phase = logic.currentPhaseIndex
        self._phase_began_s = phase_began_s
        self._planned = ""  # the program's lights at the last tick

        gates = self._gates = signal.inflow_indices
        # The extra second covers the phase that is cut short when the program gets its signal back.
        self._min_green_s = {index: signal.least_green_s(index) + 1 for index in gates}
        self._permitted = set(filter(self._gives_way, gates))
        self._green_from_s: list[float] = []  # by link; a turn on red is no green, and a protected one counts anew
        self._yellow_until_s = dict.fromkeys(gates, -math.inf)
        self._red_amber_until_s = dict.fromkeys(gates, 0.0)
        self._max_red_s = (timing.max_red_s or math.inf) - _MARGIN_S
        # These walk the program, and are asked at every tick.
        self._least_lasting_s = cache(self._least_lasting_s)  # type: ignore[method-assign]
        self._least_break_s = cache(self._least_break_s)  # type: ignore[method-assign]
        self._longest_to_green_s = cache(self._longest_to_green_s)  # type: ignore[method-assign]

    def _gives_way(self, index: int) -> bool:
        """To oncoming traffic, in some phase. To end that green before theirs would be a yellow trap."""
        oncoming = self._signal.safety.oncoming.get(index, ())
        states = [phase.state for phase in self._phases if phase.state[index] == "g"]
        return any(state[other] in GREEN for state in states for other in oncoming)

    def _least_lasting_s(self, index: int, number: int, is_open: bool, passed: frozenset[int] = frozenset()) -> float:
        """For how long at least the link is open, or is not, from the start of this phase, whatever follows."""
        phase = self._phases[number]
        if (phase.state[index] in OPEN) != is_open:
            return 0
        if number in passed:
            return math.inf
        later_s = (self._least_lasting_s(index, later, is_open, passed | {number}) for later in self._after(number))
        return phase.shortest_s + min(later_s)

    def _least_break_s(self, index: int) -> float:
        """The shortest time that the program leaves between two greens of this link."""
        greens = {number for number, phase in enumerate(self._phases) if phase.state[index] in OPEN}
        ends = {later for number in greens for later in self._after(number)} - greens
        return min((self._least_lasting_s(index, end, is_open=False) for end in ends), default=math.inf)

    def _green_left_s(self, index: int, now_s: float) -> float:
        """For how long at least the program will go on giving this link green."""
        spent_s = min(now_s - self._phase_began_s, self._phases[self._phase].shortest_s)
        return self._least_lasting_s(index, self._phase, is_open=True) - spent_s

    def _longest_to_green_s(self, index: int, start: int) -> float:
        """From the start of that phase, the longest until the program next takes the link from red to green."""
        first_lights = "u" if self._signal.safety.red_ambers_s.get(index) else OPEN
        lights = [phase.state[index] for phase in self._phases]

        def opens(number: int, later: int) -> bool:
            return lights[number] == "r" and lights[later] in first_lights

        before = reached_from([start], lambda now: [later for later in self._after(now) if not opens(now, later)])
        if not any(opens(number, later) for number in before for later in self._after(number)):
            return DAY_S
        # Where the program branches, each phase that can come first counts once.
        return sum(self._phases[number].longest_s for number in before)

    def _longest_wait_s(self, index: int, now_s: float, shown: str) -> float:
        """For how long at most a gate that is closed at this tick will have no chance to turn green."""
        yellow_s = self._signal.yellow_s if shown in OPEN else self._yellow_until_s[index] - now_s
        barred_s = max(yellow_s + _SHORTEST_RED_S, 1)
        red_amber_s = self._signal.safety.red_ambers_s.get(index, 0)
        green_left_s = self._green_left_s(index, now_s)
        if green_left_s - barred_s >= self._min_green_s[index] + red_amber_s:
            return barred_s + red_amber_s
        if shown in OPEN and green_left_s + self._least_break_s(index) < barred_s + red_amber_s:
            return DAY_S  # its own yellow could run into the program's next green, and it would miss that
        spent_s = min(now_s - self._phase_began_s, self._phases[self._phase].longest_s)
        return self._longest_to_green_s(index, self._phase) - spent_s + red_amber_s

    def next_state(
        self, now_s: float, shown: str, closed: Collection[int], green_s: Sequence[float], red_s: Sequence[float]
    ) -> str:
        """The lights to show, with the link indices `closed`."""
        if not self._green_from_s:
            # A green that is older than its phase may have become protected with it: a second late, in an earlier hold.
            phase_s = now_s - self._phase_began_s
            self._green_from_s = [now_s - (seconds if seconds <= phase_s else phase_s - 1) for seconds in green_s]
        phase = self._head.programs()[self._name].currentPhaseIndex
        if phase != self._phase:
            self._phase = phase
            self._phase_began_s = now_s
        before = self._planned or shown
        self._planned = self._phases[phase].state
        state = list(self._planned)
        for index in self._gates:
            # A gate is closed only while the program is sure to let it open again within the limit on red.
            is_closed = (
                index in closed and red_s[index] + self._longest_wait_s(index, now_s, shown[index]) < self._max_red_s
            )
            state[index] = self._gate_light(index, now_s, shown[index], before[index], is_closed)
        for index, light in enumerate(state[: len(green_s)]):
            if light in GREEN and shown[index] not in (PROTECTED, light):
                self._green_from_s[index] = now_s
        return "".join(state)

    def _gate_light(self, index: int, now_s: float, shown: str, before: str, is_closed: bool) -> str:
        """`before` is the light that the program had for this link at the last tick."""
        planned = self._planned[index]
        if now_s < self._yellow_until_s[index]:
            return "y"
        if now_s < self._red_amber_until_s[index] and planned in OPEN:
            return "u"
        if shown in OPEN:
            green_s = now_s - self._green_from_s[index]
            has_had_minimum = shown not in GREEN or green_s >= self._min_green_s[index] - 1
            if is_closed and planned in OPEN and has_had_minimum and index not in self._permitted:
                self._yellow_until_s[index] = now_s + self._signal.yellow_s
                return "y"
        elif planned in OPEN:
            if shown == "u":
                return planned
            red_amber_s = self._signal.safety.red_ambers_s.get(index, 0) if planned in GREEN else 0
            starts_with_program = before not in OPEN and not red_amber_s
            has_time = self._green_left_s(index, now_s) >= self._min_green_s[index] + red_amber_s
            has_just_closed = now_s < self._yellow_until_s[index] + _SHORTEST_RED_S
            if is_closed or has_just_closed or not (starts_with_program or has_time):
                return "r"
            if red_amber_s:
                self._red_amber_until_s[index] = now_s + red_amber_s
                return "u"
        elif shown == "r" and (is_closed or planned != "u" or before == "u"):
            return "r"  # no yellow without a green before it, and no red-amber that is cut short or leads nowhere
        return planned

    def can_go_back(self, shown: str, now_s: float) -> bool:
        """Out of sight the program is read a second late. Handing back takes that second from a green."""
        phase = self._phases[self._phase]
        safety = self._signal.safety
        is_intergreen = self._phase in safety.clearing.get(self._name.removeprefix(TWIN_PREFIX), ())
        minimum_s = max((stage.minimum_s for stage in self._signal.stages if stage.state == shown), default=0)
        can_spare = max(now_s - self._phase_began_s, phase.shortest_s - 1) >= minimum_s and all(
            shown[index] not in greens or now_s - self._green_from_s[index] >= seconds
            for (greens, index), seconds in safety.link_minimums_s.items()
        )
        return shown == phase.state and is_stage(shown) and can_spare and not is_intergreen
