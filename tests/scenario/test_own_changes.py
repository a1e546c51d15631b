"""Which of a program's changes a controller makes the same way. Links 0 to 2 are vehicles', and 3 is a crossing."""

from dataclasses import replace

from pc_rllib.scenario.network import Crossing, Phase, ProgramPhase, Safety, Signal, Stage
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.own_changes import own_changes
from pc_rllib.scenario.signals.phases import own_change_times_s
from pc_rllib.scenario.signals.programs import Logic
from pc_rllib.sim.lights.changes import Changes

MAIN, SIDE = "GGrG", "rrGr"
STAGGERED = [("yGrr", 3), ("rGrr", 4), ("ryrr", 3)]  # an inner stop line clears the outer one's cars
BACK = [("rryr", 3), ("rrrr", 2)]


def logic_of(*steps):
    return Logic("static", tuple(ProgramPhase(state, seconds, seconds, seconds) for state, seconds in steps))


def changes(there=STAGGERED, crossing_m=6, kept=(), shared=frozenset(), **timing):
    logic = logic_of((MAIN, 30), *there, (SIDE, 20), *BACK)
    crossing = Crossing("c", (3,), (), crossing_m, shared)
    return own_changes(logic, [MAIN, SIDE], kept, range(3), [crossing], Timing(**timing))


def test_a_programs_changes_are_taken_whole():
    assert changes() == {(MAIN, SIDE): STAGGERED, (SIDE, MAIN): BACK}


def test_a_long_crossing_turns_red_sooner():
    # 18 m take 15 s, and the program gives 10.
    assert changes(crossing_m=18)[MAIN, SIDE] == [("GGrr", 5), *STAGGERED]
    assert (MAIN, SIDE) not in changes(crossing_m=18, shared=frozenset({3}))


def test_a_change_that_is_quicker_than_the_scenario_allows_is_not_taken():
    assert changes(yellow_s=4) == {}
    assert list(changes(all_red_s=2)) == [(SIDE, MAIN)]
    assert list(changes(there=[("yrrr", 3), ("rrrr", 3)])) == [(SIDE, MAIN)]  # link 1 has no yellow


def test_a_change_with_a_kept_stage_in_it_is_not_taken():
    assert list(changes(kept=[2])) == [(SIDE, MAIN)]


def test_a_green_that_ended_before_the_change_still_gets_its_intergreen():
    stages = (Stage("Grr", (1,), 20, 7), Stage("rGr", (0,), 20, 7))
    clearances = {"Gg": {0: {}, 1: {0: 3, 2: 8}, 2: {}}}
    safety = Safety(clearances, {}, {}, frozenset(), {"0": ()}, {})
    safety = replace(safety, own_changes={("Grr", "rGr"): [("yrr", 3)]})
    signal = Signal("s", (0, 0), (), (), (), (Phase("Grr"), Phase("rGr")), (), stages, 4, 0, safety)
    steps = Changes(signal, Timing()).steps
    ended = {("Gg", 2): 95}
    assert steps("Grr", "rGr", 100, ended) == [("yrr", 3)]
    assert ended == {("Gg", 2): 95, ("Gg", 0): 100}
    assert steps("Grr", "rGr", 100, {("Gg", 2): 98}) == [("yrr", 4), ("rrr", 2)]


def test_the_all_red_after_a_stage_for_walkers_is_not_that_of_vehicles():
    logic = logic_of(("GGrr", 30), ("yyrr", 3), ("rrrr", 2), ("rrrG", 6), ("rrrr", 5), (SIDE, 20), ("rryr", 3))
    assert own_change_times_s([logic], [3]) == (3, 2)
    assert own_change_times_s([logic], []) == (3, 5)
