"""Hand-worked cases on a signal with one link for each stage, a yellow of 3 s, no all-red and minimums of 7 s."""

import itertools
import math
from dataclasses import replace

import pytest

from pc_rllib.scenario.network import OPEN, Phase, Safety, Signal, Stage
from pc_rllib.scenario.settings import Timing
from pc_rllib.sim.lights.changes import Changes
from pc_rllib.sim.lights.stage_choice import Demand, StageChoice

A, B, C, D = "Grrr", "rGrr", "rrGr", "rrrG"


def signal_of(*states, following=None, maximum_s=math.inf, **safety):
    following = following or [((place + 1) % len(states),) for place in range(len(states))]
    stages = tuple(Stage(state, after, 20, 7, maximum_s) for state, after in zip(states, following, strict=True))
    no_clearances = {greens: {index: {} for index in range(len(states[0]))} for greens in ("Gg", "G")}
    rules = replace(Safety(no_clearances, {}, {}, frozenset(), {"0": ()}, {}), **safety)
    return Signal("s", (0, 0), (), (), (), tuple(map(Phase, dict.fromkeys(states))), (), stages, 3, 0, rules)


def greens(signal, wanted, waiting=(), order="own", limit_s=math.inf, seconds=90):
    """Each stage and its length, from the first stage, while `wanted` is asked for and the `waiting` links queue."""
    choice = StageChoice(signal, Timing(order=order, step_s=1), {})
    red_s = dict.fromkeys(waiting, 0)
    states = [phase.state for phase in signal.phases]
    shown = []
    for now_s in range(seconds):
        if now_s >= choice.timing.free_from_s:
            calls = {(OPEN, index): limit_s - waited_s for index, waited_s in red_s.items() if waited_s}
            choice.request(states.index(wanted) if now_s else 0, now_s, Demand(calls, {}, []))
        shown.append(choice.timing.state_at(now_s))
        red_s = {index: 0 if shown[-1][index] in OPEN else waited_s + 1 for index, waited_s in red_s.items()}
    return [(state, len(list(run))) for state, run in itertools.groupby(shown) if state in states]


def stages(*arguments, **options):
    return [state for state, _ in greens(*arguments, **options)]


def test_a_stage_is_skipped_only_if_nobody_waits_for_it():
    signal = signal_of(A, B, C, D)
    assert stages(signal, D) == [A, D]
    assert greens(signal, D, waiting=[2]) == [(A, 7), (C, 7), (D, 70)]
    assert stages(signal, D, waiting=[1, 2]) == [A, B, C, D]
    assert stages(signal, D, waiting=[1, 2], order="free") == [A, D]


def test_a_stage_may_be_skipped_for_a_later_one_of_the_round_that_serves_the_same():
    late = "rGrG"
    assert stages(signal_of(A, B, C, late), C, waiting=[1]) == [A, C]
    assert stages(signal_of(A, B, C, late), late, waiting=[1]) == [A, late]


def test_the_order_follows_a_programs_branches():
    signal = signal_of(A, B, C, D, following=[(1, 2), (0,), (3,), (0,)])
    assert stages(signal, D, waiting=[2]) == [A, C, D]
    assert stages(signal, D, waiting=[1]) == [A, B, D]


def test_a_recalled_stage_is_never_skipped():
    assert stages(signal_of(A, B, C, recalled=frozenset({("Gg", 1)})), C) == [A, B, C]


def test_a_maximum_binds_only_while_somebody_else_waits():
    signal = signal_of(A, B, C, maximum_s=30)
    assert greens(signal, A) == [(A, 90)]
    assert greens(signal, A, waiting=[2]) == [(A, 30), (C, 7), (A, 30), (C, 7), (A, 4)]
    assert greens(signal, A, waiting=[2], order="free") == [(A, 90)]


def test_a_change_that_ends_no_green_does_not_stretch_a_stage():
    assert greens(signal_of(A, "GGrr", C, maximum_s=30), A, waiting=[1])[:2] == [(A, 30), ("GGrr", 7)]


def test_a_links_minimum_and_maximum_run_over_its_stages():
    both = "GGrr"
    with_minimum = signal_of(A, both, C, link_minimums_s={("Gg", 0): 25})
    assert greens(with_minimum, C, order="free")[0] == (A, 25)
    assert sum(seconds for state, seconds in greens(with_minimum, C) if state != C) == 25
    with_maximum = signal_of(A, both, C, link_maximums_s={("Gg", 0): 40})
    assert greens(with_maximum, A, waiting=[1, 2])[:3] == [(A, 33), (both, 7), (C, 7)]


@pytest.mark.parametrize("order", ["own", "free"])
def test_the_limit_on_red_leaves_time_for_all_who_wait(order):
    # The last of three starts 3 + 7 + 3 + 7 + 3 s after the first stage ends, which must so end by 60 - 23 s.
    shown = greens(signal_of(A, B, C, D), A, waiting=[1, 2, 3], order=order, limit_s=60)
    assert shown[:4] == [(A, 37), (B, 7), (C, 7), (D, 7)]


def test_oncoming_traffic_stops_when_a_permitted_turn_gets_yellow():
    both_ways, lead = "GgGg", "GGrr"  # straight on and left from the north, then from the south
    timing = Timing()
    trap = signal_of(lead, both_ways)
    assert Changes(trap, timing).steps(both_ways, lead, 0, {}) == [("Ggyy", 3)]
    safe = signal_of(lead, both_ways, oncoming={1: frozenset({2}), 3: frozenset({0})})
    assert Changes(safe, timing).steps(both_ways, lead, 0, {}) == [("ygyy", 3), ("rGrr", 2)]
