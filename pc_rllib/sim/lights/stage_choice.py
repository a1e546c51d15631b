"""The one place that settles which stage comes next, whichever controller asks."""

import itertools
import math
from typing import NamedTuple

from pc_rllib.scenario.network import CHANGING, GREEN, OPEN, KeptStage, Link, Phase, Signal, Stage
from pc_rllib.scenario.settings import Timing
from pc_rllib.sim.lights.order import Order, Round, Wanted, serves
from pc_rllib.sim.lights.phase_timing import Due, PhaseTiming

_ALL_LIGHTS = OPEN + CHANGING + "r"
_MOST_STRETCH = 2  # of the planned green, where detection has failed


class Demand(NamedTuple):
    """What one signal has sensed."""

    calls: dict[Link, float]  # who waits for which light, and the seconds left of the limit on red
    unseen: dict[Link, float]  # the same for those who may be waiting unseen. They do not hold up the order.
    undetected: list[int]  # the link indices whose detection is known to have failed


class _Move(NamedTuple):
    place: int  # in the signal's stages
    action: int  # in its phases: that stage, with its gates open or closed


def _counts_as(phase: Phase, stage: Stage, gates: set[int]) -> bool:
    closed = {index for index, light in enumerate(phase.state) if light != stage.state[index]}
    return not closed or (phase.is_pc and all(index in gates and phase.state[index] == "r" for index in closed))


def moves_of(signal: Signal) -> list[_Move]:
    """Each place in the order, with each phase that counts as its stage."""
    gates = signal.inflow_indices
    return [
        _Move(place, action)
        for place, stage in enumerate(signal.stages)
        for action, phase in enumerate(signal.phases)
        if _counts_as(phase, stage, gates)
    ]


def kept_in_order(signal: Signal) -> dict[str, KeptStage]:
    """The kept stages that have a place in the order, each by its state there.

    The others are all red, or a short part of another stage. So they can come by the clock between any two stages.
    """
    in_order = {stage.state for stage in signal.stages}
    # Where a timetable's programs have the same one, the shortest cycle comes last, and holds.
    kept_stages = sorted(itertools.chain(*signal.safety.kept.values()), key=lambda kept: -kept.longest_cycle_s)
    return {state: kept for kept in kept_stages for state, _ in kept.steps if state in in_order}


class StageChoice:
    """It takes a signal towards the stage that is asked for, within the order, the maximums and the limits on red."""

    def __init__(self, signal: Signal, timing: Timing, due_s: Due) -> None:
        is_free = timing.order == "free"
        self._kept = {} if is_free else kept_in_order(signal)
        self._kept_due_s = dict.fromkeys(self._kept, math.inf)
        self.timing = PhaseTiming(signal, timing, {})
        self.keep_stages(due_s)
        self.action = 0  # the phase that it shows or is changing to
        self._signal = signal
        self._order = Order(signal.stages, is_free)
        self._states = [phase.state for phase in signal.phases]
        self._moves = moves_of(signal)
        links = [(lights, index) for lights in (OPEN, "G") for index in range(len(self._states[0]))]
        self._possible_calls = list({self._order.serving(link): link for link in links}.values())  # one of each kind
        self._round: Round | None = None  # until it shows a stage
        self._began_s = 0.0  # the stage, whatever its gates have done since
        self._ended_s: dict[int, float] = {}  # each stage's last green, by its place
        self._last_mask: tuple[object, Round, list[_Move]] | None = None  # after what it was worked out from

    def keep_stages(self, due_s: Due) -> None:
        """Those of the program that runs from now on. A timetable's switch puts off none that was due sooner."""
        earliest_s = min(self.timing.due_s.values(), default=math.inf)
        self.timing.due_s = {}
        for kept, time_s in due_s.items():
            in_order = [state for state, _ in kept.steps if state in self._kept]
            for state in in_order:
                self._kept_due_s[state] = min(time_s, self._kept_due_s[state])
            if not in_order:
                self.timing.due_s[kept] = min(time_s, earliest_s)

    def take_over(self, shown: str, now_s: float, spent_s: float) -> None:
        self.timing.take_over(shown, now_s)
        for move in self._moves:
            if self._round is None and self._states[move.action] == shown:
                self._round = Round(move.place)
                self.action = move.action
        self._began_s = now_s - spent_s

    def request(self, wanted: int, now_s: float, demand: Demand) -> bool:
        """Once `timing` is free. Returns whether the signal heads for the phase, and is not forced to another."""
        if self._round is None:
            self._make(next(move for move in self._moves if move.action == wanted), now_s)
            return True
        self._round, allowed = self._mask(self._round, now_s, demand)
        staying = _Move(self._round.place, self.action)
        is_too_soon = not self.timing.keeps_link_minimums(self._states[wanted], now_s)
        goal = self.action if is_too_soon or self._is_owed_green(staying.place, now_s, demand) else wanted
        move = min(allowed, key=lambda move: self._detour(staying.place, move, goal))
        is_heading = goal == wanted and (move.action == wanted or wanted != self.action)

        left_s = self._deadlines_s(self._round, now_s, demand)
        if left_s and self._lateness_s(self._round, move, now_s, left_s) > 0:
            move = self._least_late(self._round, allowed, wanted, now_s, left_s)
            is_heading = move.action == wanted
        self._make(move, now_s)
        return is_heading

    def _mask(self, now: Round, now_s: float, demand: Demand) -> tuple[Round, list[_Move]]:
        """The round with these calls, and the moves that it allows. `request` asks again what `options` has asked."""
        given = now, self.action, now_s, demand.calls, dict(self.timing.due_s)
        if self._last_mask is None or self._last_mask[0] != given:
            now = self._order.with_calls(now, [*demand.calls, *self._signal.safety.recalled, *self._kept])
            self._last_mask = given, now, self._allowed(now, now_s) or [_Move(now.place, self.action)]
        return self._last_mask[1:]

    def options(self, now_s: float, demand: Demand) -> tuple[int, list[bool], float]:
        """Which of `moves_of` it shows, which of them may come now, and for how long it has shown its stage."""
        if self._round is None:
            return 0, [True] * len(self._moves), 0
        staying = _Move(self._round.place, self.action)
        _, allowed = self._mask(self._round, now_s, demand)
        return self._moves.index(staying), [move in allowed for move in self._moves], now_s - self._began_s

    def _make(self, move: _Move, now_s: float) -> None:
        self.timing.go_to(self._states[move.action], now_s)
        if self._round is None or move.place != self._round.place:
            if self._round:
                self._ended_s[self._round.place] = now_s
            self._began_s = max(self.timing.stage_from_s, now_s)
            self._round = self._order.after(self._round or Round(move.place), move.place)
        self.action = move.action
        state = self._signal.stages[move.place].state
        if state in self._kept:
            self._kept_due_s[state] = max(self.timing.stage_from_s, now_s) + self._kept[state].longest_cycle_s

    def _is_owed_green(self, place: int, now_s: float, demand: Demand) -> bool:
        """No controller sees the traffic of failed detection, so that gets its planned share of a longer round."""
        signal = self._signal
        stage = signal.stages[place]
        if not any(stage.state[index] in GREEN for index in demand.undetected):
            return False
        cycle_s = sum(each.planned_s + signal.yellow_s + signal.all_red_s for each in signal.stages)
        red_s = self._began_s - self._ended_s.get(place, self._began_s)
        stretch = min(max(red_s / (cycle_s - stage.planned_s), 1), _MOST_STRETCH)
        return now_s - self._began_s < stretch * stage.planned_s

    def _allowed(self, now: Round, now_s: float) -> list[_Move]:
        places = self._order.allowed(now)
        ends_by_s = self._began_s + self._signal.stages[now.place].maximum_s if now.calls else math.inf
        allowed = []
        for move in self._moves:
            state = self._states[move.action]
            if move.place == now.place:
                is_in_order = now_s + self.timing.turn_s(self.timing.stage, state) <= ends_by_s
            else:
                # To a second place with the same lights would be no change, and a way round the maximum.
                is_a_change = move.action != self.action or self._signal.phases[move.action].is_pc
                is_in_order = move.place in places and is_a_change
            if is_in_order and self.timing.keeps_link_minimums(state, now_s):
                allowed.append(move)
        return allowed

    def _detour(self, place: int, move: _Move, wanted: int) -> tuple[float, ...]:
        """Least for the phase itself, and then for the furthest on the way to it. Closed gates stay closed."""
        there = self._order.changes[place][move.place]
        if move.action == wanted:
            return 0, there
        goal = frozenset(other.place for other in self._moves if other.action == wanted)
        # If it is there already, the stage's maximum is over, and every move is on the way round.
        whole_way = 0 if place in goal else there + self._order.changes_until(move.place, goal)
        is_unlike = self._signal.phases[move.action].is_pc != self._signal.phases[wanted].is_pc
        return 1, move.place == place, whole_way, -there, is_unlike

    def _deadlines_s(self, now: Round, now_s: float, demand: Demand) -> dict[Wanted, float]:
        """The seconds within which each light must come, most urgent first. Nothing, while all are a round away."""
        kept_left_s = {state: due_s - now_s for state, due_s in self._kept_due_s.items() if state != self.timing.stage}
        left_s: dict[Wanted, float] = demand.unseen | demand.calls | kept_left_s
        if now.calls:
            for (lights, index), ends_in_s in self.timing.link_maximums_left_s(now_s).items():
                other_lights = "".join(light for light in _ALL_LIGHTS if light not in lights)
                left_s[other_lights, index] = max(ends_in_s, 0) + self._signal.yellow_s + self._signal.all_red_s
        if not self.timing.due_s and min(left_s.values(), default=math.inf) > self.timing.longest_round_s:
            return {}
        by_urgency = sorted(left_s, key=left_s.__getitem__)
        return {link: left_s[link] for link in by_urgency if left_s[link] < math.inf and self._order.serving(link)}

    def _haste(self, move: _Move, waiting: list[Wanted]) -> tuple[float, list[bool]]:
        """Least for the stage that is nearest to serving the first of these, and among several for the next."""
        state = self._states[move.action]
        changes = self._order.changes_until(move.place, self._order.serving(waiting[0]))
        return changes, [not serves(state, link) for link in waiting]

    def _lateness_s(self, now: Round, move: _Move, now_s: float, left_s: dict[Wanted, float]) -> float:
        """Play it through: this move, and then at the minimums towards whoever has least time left.

        Anybody may yet call a stage on the way, so it counts on skipping none that somebody could need.
        All lateness is added up, so that one that cannot be helped does not hide another that can.
        """
        waiting = list(left_s)
        due_s = dict(self.timing.due_s)
        old = self.timing.stage
        began_s = self._began_s
        ahead_s = lateness_s = 0.0
        for _ in range(2 * len(self._moves) + 1):  # an order that branches could go round for ever
            new = self._states[move.action]
            intergreen_s, turn_s = self.timing.foreseen_s(old, new, now_s + ahead_s, due_s)
            for link in waiting:
                if serves(new, link):
                    lateness_s += max(ahead_s + intergreen_s - left_s[link], 0)
            waiting = [link for link in waiting if not serves(new, link)]
            if not waiting:
                break
            if move.place != now.place:
                began_s = now_s + ahead_s + intergreen_s
            ahead_s = max(ahead_s + turn_s, self.timing.link_minimums_end_s - now_s)
            now = self._order.after(self._order.with_calls(now, self._possible_calls), move.place)
            now = self._order.with_calls(now, self._possible_calls)
            stage = self._signal.stages[now.place]
            opened_until_s = now_s + ahead_s + self.timing.foreseen_s(new, stage.state, now_s + ahead_s, dict(due_s))[1]
            move = self._towards(now, waiting, may_open_gates=opened_until_s <= began_s + stage.maximum_s)
            old = new
        return lateness_s

    def _towards(self, now: Round, waiting: list[Wanted], may_open_gates: bool) -> _Move:
        need_only_open_gates = may_open_gates and now.place in self._order.serving(waiting[0])
        places = [now.place] if need_only_open_gates else self._order.allowed(now) or [now.place]
        moves = [_Move(place, self._states.index(self._signal.stages[place].state)) for place in places]
        return min(moves, key=lambda move: self._haste(move, waiting))

    def _least_late(
        self, now: Round, allowed: list[_Move], wanted: int, now_s: float, left_s: dict[Wanted, float]
    ) -> _Move:
        phases = self._signal.phases

        def rank(move: _Move) -> tuple[object, ...]:
            changes, unserved = self._haste(move, list(left_s))
            is_unlike = phases[move.action].is_pc != phases[wanted].is_pc
            return self._lateness_s(now, move, now_s, left_s), changes, unserved[0], is_unlike, unserved

        return min(allowed, key=rank)
