"""Calls on real SUMO: turns that find no gap, and detection that fails."""

import xml.etree.ElementTree as ET
from dataclasses import replace

import pytest

import plain_city
from generated_programs import car, lit, script, with_two_lanes
from light_log import KEEP, LOGGED, lights, logged
from pc_rllib import InputError, PhaseController
from pc_rllib.policy.driving import run_episode
from pc_rllib.sim.sensing.calls import _permitted_turns, _stray_stop_lines, _waits
from pc_rllib.sim.sensing.silence import Silence
from pc_rllib.sim.simulation import Simulation

SOUTHBOUND, NORTHBOUND_RIGHT, NORTHBOUND, EASTBOUND_LEFT = 1, 6, 7, 11  # link indices at B1
ONLY_B1 = plain_city.network(signals="B1")
SIDE_ROAD_DEAD = {"events": [{"dead_detectors": "B0B1", "begin_s": 50, "end_s": 5000}]}


def flow(name, edges, period_s, end_s):
    return f'<flow id="{name}" begin="0" end="{end_s}" period="{period_s}"><route edges="{edges}"/></flow>'


def one_signal(folder, routes, changes, additional=""):
    plain_city.write(folder, routes, {"time-to-teleport": -1}, additional + LOGGED, ONLY_B1)
    return plain_city.prepared(folder / "a.sumocfg", KEEP | changes)


def busy_main_road(folder, changes):
    routes = flow("main", plain_city.WEST_EAST, 4, 600) + flow("side", plain_city.SOUTH_NORTH, 20, 600)
    return one_signal(folder, routes, changes)


class MainRoad(PhaseController):
    def phases(self, snapshot):
        return [[phase.state[NORTHBOUND] for phase in self.cordon.signals[0].phases].index("r")]


class FirstStage(PhaseController):
    def phases(self, snapshot):
        return [0]


@pytest.mark.parametrize(
    ("controller", "changes"),
    [("greedy", {}), ("marl", {"signals.order": "free"}), ("max-pressure", {"sensing": "camera"}), ("actuated", {})],
)
def test_a_road_whose_detection_is_dead_is_still_served(tmp_path, controller, changes):
    row, states = logged(busy_main_road(tmp_path, SIDE_ROAD_DEAD | changes), controller)
    assert row["status"] == "completed"
    assert max(seconds for light, seconds in lights(states, NORTHBOUND) if light == "r") <= 170
    assert row["violations"] == 0


def test_dead_detection_hides_the_road_from_the_controller_but_not_from_the_measures(tmp_path):
    healthy = run_episode(busy_main_road(tmp_path / "a", {}), "greedy", 1).row
    row, states = logged(busy_main_road(tmp_path / "b", SIDE_ROAD_DEAD), "greedy")
    assert healthy["longest_red_s"] < 90 < row["longest_red_s"] <= 170
    # Once vehicles are seen to come out of it, it gets the 42 s of the own program, and not the minimum of 7 s.
    # After a red of over twice the planned 48 s, it gets twice that.
    assert max(seconds for light, seconds in lights(states, NORTHBOUND) if light == "G") in (84, 85)


def test_detection_that_is_found_to_have_failed_in_mid_red_pushes_nobody_past_the_limit(tmp_path):
    # A car turns right on red out of the dead road after two minutes, while one from the north has seconds left.
    main, south, north = lit(e="GGg", s="srr", w="GGg"), lit(s="GGG"), lit(n="GGG")
    program = plain_city.program("B1", *script((30, main), (30, south), (30, north)))
    routes = flow("main", "right1C1 C1B1 B1A1", 8, 250) + car(SOUTHBOUND, 16) + car(NORTHBOUND_RIGHT, 121)
    dead = {"events": [{"dead_detectors": "B0B1", "begin_s": 0, "end_s": 5000}], "signals.order": "free"}
    row = run_episode(one_signal(tmp_path, routes, dead, program), MainRoad, 1).row
    assert 100 < row["longest_red_s"] <= 121
    assert row["violations"] == 0


def test_a_quiet_leg_of_a_joined_signal_is_not_taken_for_dead_by_the_vehicles_of_another(monkeypatch):
    update, failed = Silence.update, []

    def watched_update(silence, time_s):
        update(silence, time_s)
        failed.append(silence.has_failed.any())

    monkeypatch.setattr(Silence, "update", watched_update)
    changes = {"town.has_region": False, "town.seed": 5, "signals.order": "free", "simulation.time_limit_s": 200}
    run_episode(plain_city.prepared("town", changes), "marl", 1)
    assert set(failed) == {False}


def test_dead_detection_shortens_the_greens_of_sumos_own_actuation(tmp_path):
    def green_s(name, changes):
        routes = flow("side", plain_city.SOUTH_NORTH, 2, 400)
        _, states = logged(one_signal(tmp_path / name, routes, changes), "actuated")
        return max(seconds for light, seconds in lights(states[100:400], NORTHBOUND) if light == "G")

    assert green_s("dead", SIDE_ROAD_DEAD) <= 10 < 30 < green_s("healthy", {})


def test_a_car_that_turns_into_a_link_shorter_than_itself_calls_from_the_junction_behind(tmp_path):
    net = ET.fromstring(ONLY_B1)
    net.find(".//lane[@id='B0B1_0']").set("length", "0.2")
    routes = flow("main", plain_city.WEST_EAST, 4, 200) + flow("side", "A0B0 B0B1 B1B2", 200, 200)
    plain_city.write(tmp_path, routes, net=ET.tostring(net, encoding="unicode"))
    row = run_episode(plain_city.prepared(tmp_path / "a.sumocfg", {"signals.max_red_s": 40}), MainRoad, 1).row
    assert 30 < row["longest_red_s"] <= 41
    assert row["violations"] == 0


def test_an_unknown_road_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"events.0.dead_detectors: the network has no road 'B0B7'; .*B0B1"):
        busy_main_road(tmp_path, {"events": [{"dead_detectors": ["B0B7"], "begin_s": 0, "end_s": 10}]})


@pytest.mark.parametrize(
    ("changes", "is_protected"),
    [
        ({}, True),
        ({"signals.order": "free"}, False),
        ({"events": [{"dead_detectors": ["A1B1"], "begin_s": 0, "end_s": 999}]}, True),
    ],
    ids=["own", "free", "dead"],
)
def test_a_turn_that_finds_no_gap_calls_its_protected_stage(tmp_path, changes, is_protected):
    phases = [(30, "rrrGGgrrrGGg"), (3, "rrryyyrrrGGg"), (10, "rrrrrrrrrGGG"), (3, "rrrrrrrrryyy")]
    program = plain_city.program("B1", *phases, (20, "GGgrrrGGgrrr"), (3, "yyyrrryyyrrr"))
    routes = flow("oncoming", "right1C1 C1B1 B1A1", 2, 300) + flow("left", "left1A1 A1B1 B1B2", 10, 300)
    scenario = one_signal(tmp_path, routes, changes | {"simulation.time_limit_s": 200}, program)
    _, states = logged(scenario, FirstStage)
    assert any(state[EASTBOUND_LEFT] == "G" for state in states) == is_protected


def test_a_permitted_turn_on_no_movements_path_is_watched_too(tmp_path):
    """Such stop lines lie inside joined signals. Here the turn's movement is taken away instead."""
    phases = [(30, "rrrGGgrrrGGg"), (3, "rrryyyrrrGGg"), (10, "rrrrrrrrrGGG"), (3, "rrrrrrrrryyy")]
    program = plain_city.program("B1", *phases, (20, "GGgrrrGGgrrr"), (3, "yyyrrryyyrrr"))
    scenario = one_signal(tmp_path, flow("left", "left1A1 A1B1 B1B2", 10, 300), {}, program)
    (signal,) = scenario.watched.signals
    others = tuple(movement for movement in signal.movements if EASTBOUND_LEFT not in movement.indices)
    signal = replace(signal, movements=others)
    with Simulation(scenario, 1) as simulation:
        strays = _stray_stop_lines(simulation.sumo, signal)
    assert _permitted_turns(signal, strays) == {EASTBOUND_LEFT: ["A1B1_0"]}


def test_on_no_movements_path_a_wait_goes_on_when_the_vehicle_changes_lanes(tmp_path):
    """The west's movements are taken away. Its links 12 to 14 have one light, and its left turn another."""
    program = with_two_lanes(plain_city.program("B1", *script((30, lit(w="GGg")), (30, lit(n="GGG")))))
    net = plain_city.network("--default.lanenumber", "2", signals="B1")
    plain_city.write(tmp_path, car(EASTBOUND_LEFT), additional=program, net=net)
    scenario = plain_city.prepared(tmp_path / "a.sumocfg", {})
    (signal,) = scenario.watched.signals
    signal = replace(signal, movements=tuple(move for move in signal.movements if max(move.indices) < 12))
    with Simulation(scenario, 1) as simulation:
        waits = set(_waits(signal, _stray_stop_lines(simulation.sumo, signal)))
    assert waits == {(lane, index) for lane in ("A1B1_0", "A1B1_1") for index in (12, 13, 14)} | {("A1B1_1", 15)}
