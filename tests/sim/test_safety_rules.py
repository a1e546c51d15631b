"""A city's own safety rules bind every controller, by SUMO's own log of the lights."""

import itertools

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pc_rllib
import plain_city
from light_log import KEEP, LOGGED, gaps, lights, logged, runs, states_in, straight_to_red
from pc_rllib.policy.driving import run_episode
from pc_rllib.scenario.sumo_tools import run_tool
from pc_rllib.sim.simulation import Simulation
from plain_city import city, flows, program, timetable
from support import ONE, panel, prepared, running

CONTROLLERS = ["marl", "greedy", "actuated", "max-pressure", "bang-bang"]
NORTH, EAST, RED = "GGgrrrGGgrrr", "rrrGGgrrrGGg", "r" * 12
NORTH_YELLOW, EAST_YELLOW = "yyyrrryyyrrr", "rrryyyrrryyy"
FROM_NORTH, FROM_EAST = 1, 4  # straight on
# The signal B1 is a gate of this region, and each controller has reason to use it.
GATED = KEEP | {"region.box": [200, 50, 450, 450], "control.critical_ttt": 10, "drive.signals": "all"}


def two_stages(*between, name="mine", green=(25,), kind="static"):
    """`between` are the phases after each yellow, with N for the lights of the stage that comes next."""
    phases = []
    for state, yellow, following in ((NORTH, NORTH_YELLOW, EAST), (EAST, EAST_YELLOW, NORTH)):
        amber = "".join("r" if light == "r" else "u" for light in following)
        clearing = [(seconds, amber if own == "N" else own) for seconds, own in between]
        phases += [(green[0], state, *green[1:]), (3, yellow), *clearing]
    return program("B1", *phases, name=name, kind=kind)


def shown(folder, controller, plans, changes=None):
    scenario = city(folder, GATED | (changes or {}), routes=flows(50, end=400), additional=plans + LOGGED)
    row, states = logged(scenario, controller)
    assert (row["status"], row["violations"], row["first_violation"]) == ("completed", 0, "")
    assert straight_to_red(states) == 0
    return states


@pytest.mark.parametrize("controller", CONTROLLERS)
@pytest.mark.parametrize(
    "between",
    [[(5, "srrsrrsrrsrr")], [(3, RED), (2, "N")], [(3, RED), (2, RED)]],
    ids=["right-on-red", "red-amber", "two-all-reds"],
)
def test_crossing_greens_are_as_far_apart_as_in_the_program(tmp_path, controller, between):
    states = shown(tmp_path, controller, two_stages(*between))
    found = gaps(states, FROM_NORTH, FROM_EAST)
    assert len(found) >= 3
    assert min(found) == 8
    if (2, "N") in between:
        before_green = [a for a, b in itertools.pairwise(lights(states, FROM_NORTH)) if b[0] == "G"]
        assert set(before_green) == {("u", 2)}


def test_a_turn_that_is_always_free_does_not_hide_the_clearance(tmp_path):
    phases = [(25, NORTH), (3, NORTH_YELLOW), (5, RED), (25, EAST), (3, EAST_YELLOW), (5, RED)]
    free = [(s, "".join("g" if n % 3 == 0 else light for n, light in enumerate(state))) for s, state in phases]
    assert min(gaps(shown(tmp_path, "greedy", program("B1", *free)), FROM_NORTH, FROM_EAST)) == 8


@pytest.mark.parametrize("controller", ["marl", "greedy", "actuated"])
def test_a_stages_own_minimum_holds(tmp_path, controller):
    plan = two_stages((2, RED), green=(30, 'minDur="20" maxDur="40"'), kind="actuated")
    greens_s = [seconds for light, seconds in lights(shown(tmp_path, controller, plan), FROM_EAST) if light == "G"]
    assert min(greens_s) >= 20


def test_a_protected_turn_gets_its_yellow_before_it_must_yield(tmp_path):
    left = [(8, "rrGrrrrrGrrr"), (3, "rryrrrrryrrr"), (20, NORTH), (3, NORTH_YELLOW), (20, EAST), (3, EAST_YELLOW)]
    scenario = city(tmp_path, GATED, additional=program("B1", *left) + LOGGED)
    number = scenario.watched.numbers["B1"]
    places = {phase.state: place for place, phase in enumerate(scenario.watched.signals[number].phases)}
    with Simulation(scenario, 1) as simulation:
        for step in range(30):
            panel(simulation).request_phases({number: places[NORTH if step // 5 % 2 else "rrGrrrrrGrrr"]})
            simulation.advance()
        states = states_in(simulation.result().outputs["lights.xml"])
    changes = {a[2] + b[2] for a, b in itertools.pairwise(states)}
    assert "Gy" in changes
    assert "Gg" not in changes


WALKERS = [(25, NORTH), (3, NORTH_YELLOW), (2, RED), (25, EAST), (3, EAST_YELLOW), (22, RED, 'name="walk"')]


@pytest.mark.parametrize("controller", ["marl", "greedy", "actuated", "max-pressure"])
def test_a_stage_for_pedestrians_comes_as_often_and_as_long(tmp_path, controller):
    states = shown(tmp_path, controller, program("B1", *WALKERS))
    stages = [n for n in range(1, len(states)) if states[n - 1] != RED and states[n : n + 22] == [RED] * 22]
    assert len(stages) >= len(states) // 80 - 1
    assert max(np.diff(stages)) <= 80 + 5  # the cycle, and a step


@pytest.mark.parametrize("name", ["walk", 5])
def test_a_stage_can_be_dropped_by_name_or_number_but_not_for_the_untouched_city(tmp_path, name):
    def longest_red_s(controller):
        states = shown(tmp_path, controller, program("B1", *WALKERS), {"signals.drop_stages": {"B1": [name]}})
        return max(seconds for state, seconds in runs(states) if state == RED)

    assert (longest_red_s("greedy"), longest_red_s("actuated"), longest_red_s("fixed")) == (2, 2, 22)


def test_the_report_names_a_dropped_stage_and_a_wrong_name_is_refused(tmp_path, refused):
    scenario = plain_city.write(tmp_path / "city", additional=program("B1", *WALKERS))
    words = ("evaluate", scenario, "--out", tmp_path / "out", "--set")
    assert "signals.drop_stages.B1: '0' is no phase" in refused(*words, "signals.drop_stages={B1: [0]}")
    dropped = {"signals.drop_stages": {"B1": ["walk"]}}
    results = pc_rllib.evaluate(
        scenario, tmp_path / "out", controllers="greedy", seeds=[1], overrides=dropped, resources=ONE
    )
    assert any("B1" in note and "walk" in note for note in results.notes)


def test_the_red_of_a_mid_block_crossing_is_kept(tmp_path):
    both, yellow = "ggg" * 4, "y" * 12
    states = shown(tmp_path, "greedy", program("B1", (40, both), (3, yellow), (6, RED)))
    reds_s = [seconds for state, seconds in runs(states) if state == RED]
    assert min(reds_s) >= 6
    assert len(reds_s) >= len(states) // 49 - 2


@pytest.mark.parametrize("controller", CONTROLLERS)
def test_a_timetable_is_safe_under_every_controller(tmp_path, controller):
    plans = two_stages((2, RED), green=(30,)) + two_stages((2, RED), green=(65,), name="late") + timetable("mine", 140)
    assert min(gaps(shown(tmp_path, controller, plans), FROM_NORTH, FROM_EAST)) == 5


def test_signals_that_flash_until_the_day_plan_are_gates_and_fixed_leaves_them_alone(tmp_path):
    plans = program("B1", (99, "o" * 12), name="night") + two_stages((2, RED), name="late") + timetable("night", 70)
    states = shown(tmp_path, "fixed", plans)
    assert "B1" in prepared(tmp_path / "a.yaml", GATED).cordon.numbers
    run_tool("sumo", ["-c", "a.sumocfg", "--seed", "1"], tmp_path, "test")
    plain = states_in((tmp_path / "lights.xml").read_text())
    assert states[:400] == plain[:400]
    assert min(gaps(shown(tmp_path, "greedy", plans), FROM_NORTH, FROM_EAST)) == 5


@pytest.mark.parametrize("controller", ["greedy", "actuated"])
@pytest.mark.parametrize("at_s", [34, 58, 60, 62, 65])  # early and late in a green, in yellow, all-red and red-amber
def test_a_takeover_in_mid_run_is_safe(tmp_path, controller, at_s):
    plans = two_stages((3, RED), (2, "N")) + LOGGED
    sumocfg = plain_city.write(tmp_path, flows(40), additional=plans).with_suffix(".sumocfg")
    with running(sumocfg) as sumo:
        sumo.simulationStep(at_s)
        control = pc_rllib.attach(sumo, sumocfg, controller)
        while sumo.simulation.getTime() < 200:
            sumo.simulationStep()
    states = states_in((tmp_path / "lights.xml").read_text())
    assert (straight_to_red(states), control.row["violations"]) == (0, 0)
    assert min(gaps(states, FROM_NORTH, FROM_EAST)) >= 8
    assert min(s for light, s in lights(states, FROM_EAST) if light == "y") >= 3
    assert {s for light, s in lights(states, FROM_EAST) if light == "G"} != {25}


@pytest.mark.parametrize(
    ("planted", "fault"),
    [
        ([NORTH, RED], "from G to r with no yellow"),
        ([NORTH, NORTH_YELLOW, RED], "showed y for only 1 s"),
        ([NORTH, *[NORTH_YELLOW] * 3, RED, "rrruuurrruuu", "rrruuurrruuu", EAST], "6 s after link 0, not 8 s"),
        ([NORTH, *[NORTH_YELLOW] * 3, *[RED] * 9, EAST], "no red-amber"),
        ([NORTH, "GGguuuGGguuu", "GGguuuGGguuu", "GGgGGgGGgGGg"], "were green together"),
    ],
)
def test_the_monitor_finds_a_planted_violation(tmp_path, planted, fault):
    sumocfg = plain_city.write(tmp_path, additional=two_stages((3, RED), (2, "N"))).with_suffix(".sumocfg")
    with running(sumocfg) as sumo:
        control = pc_rllib.attach(sumo, sumocfg, "fixed")
        for state in [NORTH] * 20 + planted + planted[-1:] * 5:
            sumo.trafficlight.setRedYellowGreenState("B1", state)
            sumo.simulationStep()
    assert control.row["violations"] == 1
    assert fault in control.row["first_violation"]


def test_the_monitor_notices_a_pedestrian_stage_that_does_not_come(tmp_path):
    sumocfg = plain_city.write(tmp_path, additional=program("B1", *WALKERS)).with_suffix(".sumocfg")
    with running(sumocfg) as sumo:
        control = pc_rllib.attach(sumo, sumocfg, "fixed")
        sumo.trafficlight.setRedYellowGreenState("B1", NORTH)
        while sumo.simulation.getTime() < 200:
            sumo.simulationStep()
    assert "stage of 22 s with no vehicles did not come" in control.row["first_violation"]


STAGE = st.tuples(st.integers(6, 30), st.integers(3, 5), st.integers(0, 14), st.integers(0, 2), st.integers(0, 25))


@settings(max_examples=25, phases=[Phase.generate])
@given(st.permutations(range(4)), st.lists(STAGE, min_size=2, max_size=4), st.integers(0, 2**16))
def test_random_requests_keep_the_rules_of_random_programs(tmp_path_factory, legs, stages, seed):
    """Each stage serves a leg of its own, and has its green, yellow, all-red, red-amber and minimum."""

    def lit(leg, light):
        return "".join(light if n // 3 == leg else "r" for n in range(12))

    phases = []
    for leg, (green_s, yellow_s, red_s, amber_s, least_s) in zip(legs, stages, strict=False):
        limits = f'minDur="{min(least_s, green_s)}" maxDur="{green_s}"' if least_s else ""
        own = [(amber_s, lit(leg, "u")), (green_s, lit(leg, "G"), limits), (yellow_s, lit(leg, "y")), (red_s, RED)]
        phases += [phase for phase in own if phase[0]]
    plan = program("B1", *phases) + LOGGED
    changes = KEEP | {"drive.signals": ["B1"], "signals.all_red_s": 2 * (seed % 2)}
    scenario = city(tmp_path_factory.mktemp("random"), changes, additional=plan)
    number, random = scenario.watched.numbers["B1"], np.random.default_rng(seed)
    with Simulation(scenario, 1) as simulation:
        for _ in range(80):
            panel(simulation).request_phases({number: random.integers(len(scenario.watched.signals[number].phases))})
            simulation.advance()
        result = simulation.result()
    states = states_in(result.outputs["lights.xml"])
    assert (result.row["violations"], straight_to_red(states)) == (0, 0)
    for place, (green_s, yellow_s, red_s, amber_s, least_s) in enumerate(stages):
        index, following = 3 * legs[place], (place + 1) % len(stages)
        shortest_s = {"G": min(least_s, green_s), "y": yellow_s, "u": amber_s, "r": 0}
        assert all(seconds >= shortest_s[light] for light, seconds in lights(states, index))
        ends = [n for n in range(1, len(states)) if states[n - 1][index] == "G" != states[n][index]]
        intergreen_s = yellow_s + red_s + stages[following][3]
        assert not any(state[3 * legs[following]] == "G" for end in ends for state in states[end : end + intergreen_s])


@pytest.mark.parametrize("controller", ["marl-local", "greedy", "actuated", "max-pressure"])
def test_no_violation_at_any_signal_of_a_town(controller):
    town = prepared("town", {"town.seed": 103, "town.demand_s": 200, "drive.signals": "all"})
    assert run_episode(town, controller, 1).row["first_violation"] == ""


def test_each_green_starts_once_its_own_conflicts_are_clear(tmp_path):
    phases = [(25, NORTH), (3, NORTH_YELLOW), (2, RED), (4, "rrrGGgrrrrrr"), (25, EAST), (3, EAST_YELLOW), (2, RED)]
    states, from_west = shown(tmp_path, "greedy", program("B1", *phases)), 10
    assert set(gaps(states, FROM_NORTH, FROM_EAST)) == {5}
    assert set(gaps(states, FROM_NORTH, from_west)) == {5, 9}


@pytest.mark.parametrize(("between", "gap_s"), [((), 3), (((1, "srrsrrsrrsrr"),), 4)])
def test_a_bare_configuration_gets_its_own_clearances_and_no_more(tmp_path, between, gap_s):
    file = plain_city.write(tmp_path, flows(50, end=400), additional=two_stages(*between) + LOGGED)
    bare, with_region = (prepared(own, KEEP | {"drive.signals": "all"}) for own in (file.with_suffix(".sumocfg"), file))
    assert set(gaps(logged(bare, "greedy")[1], FROM_NORTH, FROM_EAST)) == {gap_s}
    assert set(gaps(logged(with_region, "greedy")[1], FROM_NORTH, FROM_EAST)) == {gap_s}
    with_all_red = prepared(file, KEEP | {"drive.signals": "all", "signals.all_red_s": 2})
    assert set(gaps(logged(with_all_red, "greedy")[1], FROM_NORTH, FROM_EAST)) == {5}
