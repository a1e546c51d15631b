"""A signal's stages and changes, as the tables that the planner plays with."""

import itertools
import math

import numpy as np

from pc_rllib.control.look_ahead.playing import FOE_BITS, HEADWAY_S, WAY_GREEN, Stages
from pc_rllib.scenario.network import OPEN, PERMITTED, Signal, Steps
from pc_rllib.scenario.settings import Timing
from pc_rllib.sim.lights.changes import total_s
from pc_rllib.sim.lights.order import Order, Round, Wanted
from pc_rllib.sim.lights.phase_timing import PhaseTiming
from pc_rllib.sim.lights.stage_choice import kept_in_order, moves_of
from pc_rllib.sim.sensing.lookout import Way
from pc_rllib.sim.snapshot import Flags, Floats

_HEADWAYS_S = {"G": HEADWAY_S, "O": HEADWAY_S, "g": 2.7, "o": 2.7, "s": 4}  # by light


def _headway_s(way: Way, state: str) -> float:
    is_held_inside = way.movement and not way.movement.served_by(state)
    return 0 if is_held_inside else _HEADWAYS_S.get(state[way.link], 0)


def _foes(signal: Signal, way: Way, state: str, ways: list[Way], queues: list[list[int]]) -> int:
    """A bit for each queue that it gives way to."""
    if state[way.link] not in PERMITTED:
        return 0
    priorities = {link for link in signal.safety.gives_way_to.get(way.link, ()) if state[link] in OPEN}
    places = {place % FOE_BITS for place, queue in enumerate(queues) if any(ways[n].link in priorities for n in queue)}
    return sum(1 << place for place in places)


def _green(way: Way, old: str, steps: Steps, new: str, old_foes: int, new_foes: int) -> tuple[float, ...]:
    """A row of `WAY_GREEN`."""
    lights = [state[way.link] for state, _ in steps]
    if not _headway_s(way, new):
        still_open = list(itertools.takewhile(lambda light: light in OPEN, lights))
        return _headway_s(way, old), -math.inf, total_s(steps[: len(still_open)]), old_foes, False
    starts_s = -math.inf
    if not _headway_s(way, old) or bool(old_foes) != bool(new_foes):
        already_new = list(itertools.takewhile(lambda light: light == new[way.link], reversed(lights)))
        starts_s = total_s(steps[: len(steps) - len(already_new)])
    return _headway_s(way, new), starts_s, math.inf, new_foes, bool(old_foes) and not new_foes


def _skips(signal: Signal, order: Order, ways: list[Way], queues: list[list[int]]) -> Flags:
    places = [move.place for move in moves_of(signal)]
    skips = np.zeros((len(places), len(places), len(queues)), dtype=bool)
    always_called: list[Wanted] = [*signal.safety.recalled, *kept_in_order(signal)]
    for queue, numbers in enumerate(queues):
        calls = [*always_called, *((OPEN, ways[number].link) for number in numbers)]
        for old, place in enumerate(places):
            allowed = order.allowed(order.with_calls(Round(place), calls))
            skips[old, :, queue] = [new not in allowed for new in places]
    return skips


def _soonest_s(is_next: Flags, has_green: Flags, intergreens_s: Floats, turns_s: Floats) -> Floats:
    """Like the lights, it counts on skipping no stage."""
    soonest_s = np.full(has_green.shape, math.inf)
    for _ in has_green:
        by_next_s = np.where(has_green, intergreens_s[..., None], turns_s[..., None] + soonest_s)
        soonest_s = np.where(is_next[..., None], by_next_s, math.inf).min(axis=1)
    return np.where(np.isfinite(soonest_s), soonest_s, 0)


def stages_of(signal: Signal, timing: Timing, ways: list[Way], queues: list[list[int]]) -> Stages:
    """`queues` has the places of each one's ways."""
    moves = moves_of(signal)
    places = [move.place for move in moves]
    states = [signal.phases[move.action].state for move in moves]
    is_free = timing.order == "free"
    order = Order(signal.stages, is_free)
    lights = PhaseTiming(signal, timing, {})
    steps = {
        (old, new): lights.changes.steps(old, new, 0, {}) if old != new else [] for old in states for new in states
    }
    intergreens_s = np.array([[total_s(steps[old, new]) for new in states] for old in states], dtype=float)
    turns_s = np.array([[lights.turn_s(old, new) for new in states] for old in states], dtype=float)
    greens = np.zeros((len(states), len(states), len(ways)), WAY_GREEN)
    for place, way in enumerate(ways):
        foes = {state: _foes(signal, way, state, ways, queues) for state in states}
        greens[..., place] = [
            [_green(way, old, steps[old, new], new, foes[old], foes[new]) for new in states] for old in states
        ]
    has_green = greens["headway_s"].diagonal().T > 0  # by stage and way, while nothing changes
    may_follow = np.array([[new != old and not signal.phases[action].is_pc for new, action in moves] for old in places])
    is_next = may_follow & np.array([[order.changes[old][new] == 1 for new in places] for old in places])
    return Stages(
        greens=greens,
        intergreens_s=intergreens_s,
        turns_s=turns_s,
        maximums_s=np.array([math.inf if is_free else signal.stages[place].maximum_s for place in places], dtype=float),
        soonest_s=_soonest_s(is_next, has_green, intergreens_s, turns_s),
        may_follow=may_follow,
        skips=_skips(signal, order, ways, queues),
    )
