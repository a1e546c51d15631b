"""Which of a program's changes a controller makes the same way. Links 0 to 2 are vehicles', and 3 is a crossing."""

from dataclasses import replace

from pc_rllib.scenario.network import Crossing, Phase, ProgramPhase, Safety, Signal, Stage
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.own_changes import own_changes
from pc_rllib.scenario.signals.phases import own_change_times_s
from pc_rllib.scenario.signals.programs import Logic
from pc_rllib.scenario.signals.safety import read_safety
from pc_rllib.scenario.signals.walkers import shorter_walkers_stages, with_time_to_cross
from pc_rllib.sim.lights.changes import Changes

MAIN, SIDE = "GGrG", "rrGr"
STAGGERED = [("yGrr", 3), ("rGrr", 4), ("ryrr", 3)]  # an inner stop line clears the outer one's cars
BACK = [("rryr", 3), ("rrrr", 2)]


def logic_of(*steps):
    return Logic("static", tuple(ProgramPhase(state, seconds, seconds, seconds) for state, seconds in steps))


def changes(there=STAGGERED, kept=(), **timing):
    logic = logic_of((MAIN, 30), *there, (SIDE, 20), *BACK)
    return own_changes(logic, [MAIN, SIDE], kept, range(3), Timing(**timing))


def with_crossing(length_m, shared=frozenset()):
    crossings = (Crossing("c", (3,), (), length_m, shared),)
    safety = read_safety([logic_of((MAIN, 30), *STAGGERED, (SIDE, 20), *BACK)], {"off": ()}, {3})
    safety = replace(with_time_to_cross(safety, crossings, range(3), 1.2), own_changes=changes())
    stages = (Stage(MAIN, (1,), 30, 7), Stage(SIDE, (0,), 20, 7))
    signal = Signal("s", (0, 0), (), (), crossings, (Phase(MAIN), Phase(SIDE)), (), stages, 3, 2, safety)
    return Changes(signal, Timing())


def test_a_programs_changes_are_taken_whole():
    assert changes() == {(MAIN, SIDE): STAGGERED, (SIDE, MAIN): BACK}


def test_a_long_crossing_turns_red_sooner():
    # 18 m take 15 s, and the program gives 10.
    assert with_crossing(18).steps(MAIN, SIDE, 0, {}) == [("GGrr", 5), *STAGGERED]
    assert with_crossing(12).steps(MAIN, SIDE, 0, {}) == STAGGERED


def test_walkers_who_share_a_lanes_light_cross_after_its_yellow():
    assert with_crossing(18, shared=frozenset({3})).steps(MAIN, SIDE, 0, {}) == [("yyry", 3), ("rrrr", 12)]


def test_the_time_to_cross_binds_through_a_stage_with_no_vehicles():
    changes, ended = with_crossing(18), {}
    assert changes.steps(MAIN, "rrrr", 0, ended, is_full=False) == [("yyrr", 3)]
    assert changes.steps("rrrr", SIDE, 10, ended, is_full=False) == [("rrrr", 5)]


def test_a_stage_for_walkers_leaves_a_longer_crossing_to_its_other_stage():
    def shorter(*lengths_m, side="rGrGr"):
        logic = logic_of(("GrGrr", 30), ("yrrrr", 3), (side, 20), ("ryrrr", 3), ("rrGGG", 5), ("rrrrr", 5))
        crossings = [Crossing(f"c{n}", (n,), (), length_m, frozenset()) for n, length_m in enumerate(lengths_m, 2)]
        return shorter_walkers_stages(logic, crossings)["rrGGG"]

    # Only this stage serves link 4. Link 2 goes on into the next stage, however long it is.
    assert shorter(26, 26, 6) == "rrGrG"
    assert shorter(26, 6, 6) == "rrGGG"
    assert shorter(6, 26, 6, side="rGrrr") == "rrGGG"
    assert shorter(6, 26, 6, side="rGrGG") == "rrGGG"  # a scramble that no crossing needs is there for its own sake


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
