"""Every rule of a signal's program binds, or the signal is left alone and named."""

import itertools
import math
import xml.etree.ElementTree as ET

import pytest

import pc_rllib
from light_log import KEEP, LOGGED, lights, logged, runs
from pc_rllib.control.baselines.actuated import Actuated
from pc_rllib.control.controller import GateController
from pc_rllib.report.study.junction import shapes_of
from pc_rllib.report.study.sheets import Context, sheet
from pc_rllib.scenario.first_reading import FIRST_RULES, as_learned
from pc_rllib.scenario.sumo_tools import run_tool
from plain_city import city, flows, network, program, write
from support import prepared, running

NORTH, NORTH_ENDS = "GGgrrrGGgrrr", "yyyrrryyyrrr"
EAST, EAST_ENDS = "rrrGGgrrrGGg", "rrryyyrrryyy"
RED = "r" * 12
BOUNDS = 'minDur="6" maxDur="30"'
ONLY_B1 = KEEP | {"drive.signals": ["B1"], "simulation.time_limit_s": 240}


def plan(north=BOUNDS, east=BOUNDS, more="", kind="actuated", signal="B1"):
    phases = ((20, NORTH, north), (3, NORTH_ENDS), (20, EAST, east), (3, EAST_ENDS))
    return program(signal, *phases, kind=kind).replace("</tlLogic>", f"{more}</tlLogic>")


def param(key, value):
    return f'<param key="{key}" value="{value}"/>'


def with_plan(folder, text, changes=None, trips=60, **parts):
    return city(folder, ONLY_B1 | (changes or {}), routes=flows(trips, 240), additional=text + LOGGED, **parts)


def signal_of(scenario, name="B1"):
    return scenario.network.signals[scenario.network.numbers[name]]


def greens_s(states, index):
    return [seconds for is_green, seconds in runs(state[index] in "Gg" for state in states) if is_green]


def test_stages_follow_next_and_one_that_is_written_twice_in_a_row_is_one(tmp_path):
    lead = "GGGrrrrrrrrr"
    phases = (
        (10, NORTH),
        (15, NORTH),
        (4, NORTH_ENDS, 'next="3 5"'),
        (20, EAST, BOUNDS),
        (4, EAST_ENDS, 'next="0"'),
        (5, lead),
        (4, "yyyrrrrrrrrr", 'next="3"'),
    )
    signal = signal_of(with_plan(tmp_path, program("B1", *phases, kind="actuated")))
    found = [(stage.state, stage.following, stage.minimum_s, stage.maximum_s) for stage in signal.stages]
    assert found == [(NORTH, (2, 1), 7, math.inf), (lead, (2,), 5, math.inf), (EAST, (0,), 6, 30)]
    assert [stage.is_minimum_assumed for stage in signal.stages] == [True, True, False]


def test_yellows_on_two_branches_are_not_added_up(tmp_path):
    phases = (
        (20, NORTH, BOUNDS, 'next="1 4"'),
        (4, NORTH_ENDS),
        (20, EAST, BOUNDS),
        (4, EAST_ENDS, 'next="0"'),
        (4, NORTH_ENDS, 'next="2"'),
    )
    assert signal_of(with_plan(tmp_path, program("B1", *phases, kind="actuated"))).yellow_s == 4


def test_a_stage_that_never_comes_still_has_its_place_for_the_first_release(tmp_path):
    phases = ((20, NORTH), (3, NORTH_ENDS), (20, EAST), (3, EAST_ENDS, 'next="0"'), (15, "rrGrrrrrGrrr"))
    scenario = as_learned(with_plan(tmp_path, program("B1", *phases)), FIRST_RULES, ["B1"])
    assert [stage.following for stage in signal_of(scenario).stages] == [(1,), (0, 2), (0,)]


def test_a_minimum_is_stated_or_assumed_and_a_user_can_only_add_to_a_stated_one(tmp_path):
    phases = ((20, NORTH, 'minDur="12"'), (3, NORTH_ENDS), (5, EAST), (3, EAST_ENDS))

    def minimums_s(changes):
        return [stage.minimum_s for stage in signal_of(with_plan(tmp_path, program("B1", *phases), changes)).stages]

    assert minimums_s({}) == [12, 5]
    assert minimums_s({"signals.min_green_s": 14, "signals.min_green_by_signal": {"B1": 9}}) == [12, 9]
    with pytest.raises(pc_rllib.InputError, match="min_green_by_signal: 'B7' is no signal"):
        minimums_s({"signals.min_green_by_signal": {"B7": 9}})


@pytest.mark.parametrize("options", [(), ("--lefthand",)])
def test_the_turns_across_traffic_know_their_oncoming_links(tmp_path, options):
    net = network(*options)
    links = [link for link in ET.fromstring(net).iter("connection") if link.get("tl") == "B1"]
    index = {(link.get("from"), link.get("dir")): int(link.get("linkIndex")) for link in links}
    across, near = ("r", "l") if options else ("l", "r")
    oncoming = signal_of(city(tmp_path, net=net)).safety.oncoming
    assert oncoming.keys() == {number for (_, turn), number in index.items() if turn == across}
    assert oncoming[index["A1B1", across]] - {index["C1B1", across]} == {index["C1B1", "s"], index["C1B1", near]}


def test_a_trap_that_the_program_shows_itself_is_allowed(tmp_path):
    phases = ((20, NORTH), (3, "GGgrrryyyrrr"), (12, "GGGrrrrrrrrr"), (3, "yyyrrrrrrrrr"), (20, EAST), (3, EAST_ENDS))
    oncoming = signal_of(with_plan(tmp_path, program("B1", *phases))).safety.oncoming
    assert 8 not in oncoming
    assert oncoming[2] >= {6, 7}


def test_walkers_wait_a_minute_or_as_long_as_their_program_asks(tmp_path):
    net = network("--sidewalks.guess", "--crossings.guess")
    phases = ((70, NORTH + "rGrG"), (3, NORTH_ENDS + "rrrr"), (20, EAST + "GrGr"), (3, EAST_ENDS + "rrrr"))
    scenario = with_plan(tmp_path, program("B1", *phases), net=net)
    assert signal_of(scenario).safety.walkers_limits_s == {12: 76, 13: 60, 14: 76, 15: 60}
    twin = ET.fromstring(Actuated(scenario).sumo_programs()["B1"][0])
    assert [phase.get("maxDur") for phase in twin.iter("phase")][::2] == [
        "70",
        "30",
    ]  # only one may grow by half


def test_a_lane_that_shares_its_light_with_a_crossing_gets_a_yellow(tmp_path):
    net = network("--sidewalks.guess", "--crossings.guess").replace('tl="B1" linkIndex="12"', 'tl="B1" linkIndex="4"')
    phases = ((20, NORTH + "rGrG"), (3, NORTH_ENDS + "rrrr"), (20, EAST + "rrGr"), (3, EAST_ENDS + "rrrr"))
    scenario = with_plan(tmp_path, program("B1", *phases), net=net)
    assert {index for crossing in signal_of(scenario).crossings for index in crossing.with_vehicles} == {4}
    shown = "".join(light for light, _ in lights(logged(scenario, "greedy")[1], 4))
    assert "Gyr" in shown
    assert "Gr" not in shown


HIDDEN_MINIMUMS = {
    "by link": plan(more=param("linkMinDur:1", 19)),
    "by condition": plan(
        'minDur="-1" maxDur="30"', more='<condition id="LONG" value="19"/><condition id="minDur:0" value="LONG"/>'
    ),
}


@pytest.mark.parametrize("controller", ["greedy", "actuated"])
@pytest.mark.parametrize("text", HIDDEN_MINIMUMS.values(), ids=HIDDEN_MINIMUMS)
def test_a_minimum_binds_wherever_it_is_written(tmp_path, text, controller):
    scenario = with_plan(tmp_path, text, {"control.actuated.gap_factor": 0.5})
    row, states = logged(scenario, controller)
    assert min(greens_s(states, 1)) >= 19 > min(greens_s(states, 4))
    assert row["violations"] == 0
    assert "at least 19 s of green" in sheet(
        scenario, signal_of(scenario), "greedy", None, False, Context(shapes_of(scenario))
    )


def test_a_maximum_by_link_binds(tmp_path):
    _, states = logged(with_plan(tmp_path, plan(more=param("linkMaxDur:7", 10)), trips=150), "greedy")
    assert max(greens_s(states, 7)[1:]) <= 10 < max(greens_s(states, 10))


def test_actuation_stretches_no_green_past_a_maximum_or_the_limit_on_red(tmp_path):
    def longest_s(text, changes):
        changes = changes | {"control.actuated": {"max_green_factor": 2, "gap_factor": 5}}
        return max(greens_s(logged(with_plan(tmp_path, text, changes, trips=150), "actuated")[1], 10))

    assert longest_s(plan(), {}) == 30
    assert longest_s(plan(), {"signals.order": "free"}) > 30
    assert longest_s(plan("", "", kind="static"), {"signals.max_red_s": 50}) == 50 - 2 * 3


def test_the_sheet_gives_the_order_the_maximums_and_what_was_assumed(tmp_path):
    def text(order):
        scenario = with_plan(tmp_path, plan(east=""), {"signals.order": order})
        return sheet(scenario, signal_of(scenario), "greedy", None, False, Context(shapes_of(scenario)))

    assert "own order" in text("own")
    assert "at least 6 s of green, at most 30 s; then stage 2" in text("own")
    assert "at least 7 s of green (assumed); then stage 1" in text("own")
    assert "the order is free" in text("free")


LEFT_ALONE = {
    "the parameter `preempt`": plan(more=param("preempt", 1)),
    "`red` on a `phase`": plan(north='red="4"'),
    "work out a `minDur`": plan('minDur="-1" maxDur="30"', more='<condition id="minDur:0" value="5 + r:4 / 10"/>'),
}


@pytest.mark.parametrize(("reason", "text"), LEFT_ALONE.items(), ids=range(len(LEFT_ALONE)))
def test_a_signal_with_a_rule_that_cannot_be_kept_is_left_alone(tmp_path, reason, text):
    scenario = with_plan(tmp_path, text, {"drive.signals": "all"})
    assert reason in scenario.not_driven["B1"]
    _, states = logged(scenario, "greedy")
    assert set(states) == {NORTH, NORTH_ENDS, EAST, EAST_ENDS}


def test_detectors_and_displays_leave_no_signal_alone(tmp_path):
    more = param("A1B1_0", "NO_DETECTOR") + param("max-gap:C1B1_0", 2) + param("show-detectors", "true")
    assert with_plan(tmp_path, plan(more=more)).not_driven == {}


@pytest.mark.parametrize("rule", ['earliestEnd="25"', 'latestEnd="25"', 'earlyTarget="r:1 > 9"'])
def test_a_signal_that_switches_by_its_own_rules_keeps_its_program(tmp_path, rule):
    scenario = with_plan(tmp_path, plan(f"{BOUNDS} {rule}"), {"control.actuated.min_green_factor": 2})
    assert logged(scenario, "fixed")[1] == logged(scenario, "greedy")[1] == logged(scenario, "actuated")[1]
    assert any(notice.endswith("close their gates: B1.") for notice in scenario.notices)


def ramp(folder, lanes, phases, signals):
    """A meter, M, before a merge. With two `signals`, there is a junction further on."""
    nodes = {"A": (0, 0), "R": (0, -99), "M": (200, -50), "J": (300, 0), "X": (500, 0), "E": (700, 0), "S": (500, -99)}
    edges = {"AJ": 2, "RM": lanes, "MJ": 1, "JX": 2, "XE": 2, "SX": 1}
    node_lines = "".join(f'<node id="{name}" x="{x}" y="{y}"/>' for name, (x, y) in nodes.items())
    edge_lines = "".join(f'<edge id="{e}" from="{e[0]}" to="{e[1]}" numLanes="{n}"/>' for e, n in edges.items())
    links = "".join(f'<connection from="RM" to="MJ" fromLane="{lane}" toLane="0"/>' for lane in range(lanes))
    (folder / "n.xml").write_text(f"<nodes>{node_lines}</nodes>")
    (folder / "e.xml").write_text(f"<edges>{edge_lines}</edges>")
    (folder / "c.xml").write_text(f"<connections>{links}</connections>")
    run_tool("netconvert", f"-n n.xml -e e.xml -x c.xml --tls.set {signals} -o x.xml".split(), folder, "test")
    routes = '<flow id="ramp" end="100" period="3" from="RM" to="XE"/>'
    additional = program("M", *phases) + LOGGED.replace("B1", "M")
    return write(folder, routes, additional=additional, net=(folder / "x.xml").read_text()).with_suffix(".sumocfg")


@pytest.mark.parametrize("phases", [((2, "G"), (4, "r")), ((3, "Gr"), (3, "rG")), ((9, "GG"), (2, "yy"), (9, "rr"))])
def test_a_ramp_meter_stays_as_it_is_and_is_named(tmp_path, phases):
    lanes = len(phases[0][1])
    scenario = prepared(ramp(tmp_path, lanes, phases, "M,X"), KEEP)
    assert "ramp meter" in scenario.not_driven["M"]
    for controller in ("greedy", "actuated"):
        assert set(runs(logged(scenario, controller)[1])) == {(state, seconds) for seconds, state in phases}
    with pytest.raises(pc_rllib.InputError, match=r"no signal that can be driven: .* ramp meter does \(such as 'M'\)"):
        prepared(ramp(tmp_path, lanes, phases, "M"))


ADJUSTED = f'<tlLogic id="B1" programID="mine" offset="7">{param("max-gap", 6)}</tlLogic>'
TWINS = {
    "no maximum": plan('minDur="6"', 'minDur="6"'),
    "delay_based": plan(kind="delay_based"),
    "adjusted": plan() + ADJUSTED,
    "coordinated": plan(f'{BOUNDS} earliestEnd="30" latestEnd="40"', more=param("coordinated", "true")),
}


@pytest.mark.parametrize("text", TWINS.values(), ids=TWINS)
def test_an_actuated_twin_loses_nothing_of_its_program_in_evaluate_or_attach(tmp_path, text):
    changes = {"control.actuated.gap_factor": 1.0001}
    scenario = with_plan(tmp_path, text, changes, trips=110)
    row, states = logged(scenario, "actuated")
    assert states == logged(scenario, "fixed")[1]
    with running(tmp_path / "a.sumocfg") as sumo:
        control = pc_rllib.attach(sumo, tmp_path / "a.yaml", "actuated", overrides=ONLY_B1 | changes)
        while sumo.simulation.getTime() < 240:
            sumo.simulationStep()
    assert [state.get("state") for state in ET.parse(tmp_path / "lights.xml").getroot()] == states
    assert control.row["en_ttt"] == row["en_ttt"]


@pytest.mark.parametrize("kind", ["static", "actuated"])
def test_under_actuation_a_stage_for_no_vehicle_comes_in_each_cycle_that_next_gives(tmp_path, kind):
    phases = (
        (20, NORTH),
        (3, NORTH_ENDS, 'next="4"'),
        (20, EAST),
        (3, EAST_ENDS, 'next="0"'),
        (15, RED, 'next="2"'),
    )
    scenario = with_plan(tmp_path, program("B1", *phases, kind=kind), {"control.actuated.gap_factor": 2}, trips=150)
    _, states = logged(scenario, "actuated")
    starts_s = [second for second in range(1, len(states)) if states[second] == RED != states[second - 1]]
    assert len(starts_s) > 3
    assert max(later - earlier for earlier, later in itertools.pairwise(starts_s)) <= 61
    assert {seconds for state, seconds in runs(states) if state == RED} == {15}


class Flickering(GateController):
    def closed_gates(self, snapshot):
        return snapshot.time_s % 22 >= 10


def gate_states(folder, text):
    """At A1, links 9 to 11 enter the region, and 11 turns across 3 and 4."""
    additional = text + LOGGED.replace("B1", "A1")
    row, states = logged(city(folder, KEEP, routes=flows(60, 400), additional=additional), Flickering)
    assert row["violations"] == 0, row["first_violation"]
    return states


def test_a_closed_gate_holds_a_permitted_turn_only_from_the_start_of_its_green(tmp_path):
    states = gate_states(tmp_path, plan("", "", kind="static", signal="A1"))
    assert not any(state[11] == "y" and state[4] == "G" for state in states)
    assert any(state[11] == "r" and state[4] == "G" for state in states)
    assert any(state[10] == "y" and state[4] == "G" for state in states)
    assert "yG" not in "".join(state[10] for state in states)


def test_a_closed_gate_keeps_the_minimum_of_its_link(tmp_path):
    states = gate_states(tmp_path, plan("", "", param("linkMinDur:10", 16), "static", "A1"))
    assert 16 <= min(greens_s(states, 10)) < 20
