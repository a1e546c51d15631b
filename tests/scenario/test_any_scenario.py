"""Scenarios that plain SUMO runs: each gives SUMO's own answer, or is refused with its cause."""

import re

import pytest

import plain_city
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.control.baselines.simple import BangBang, Fixed
from pc_rllib.files.settings import parse_assignments
from pc_rllib.policy.driving import run_episode
from pc_rllib.scenario.sumo_tools import run_tool
from pc_rllib.sim.simulation import Simulation
from plain_city import WEST_EAST, city, network, plain_trips, program
from support import files_of, prepared

NORTH_SOUTH, EAST_WEST = ((27, "GGgrrrGGgrrr"), (3, "yyyrrryyyrrr")), ((27, "rrrGGgrrrGGg"), (3, "rrryyyrrryyy"))
CLOSURE = '<interval begin="0" end="300"><closingReroute id="A1B1"/></interval>'
SLOW = '<additional><step time="0" speed="3"/></additional>'


def assert_equals_plain_sumo(scenario, folder):
    row, trips = run_episode(scenario, Fixed, 1).row, plain_trips(folder)
    assert row["arrived"] == len(trips) > 0
    assert row["en_ttt"] == pytest.approx(sum(float(t["duration"]) + float(t["departDelay"]) for t in trips), abs=2)


@pytest.mark.parametrize(
    "parts",
    [
        {"options": {"time-to-teleport": "00:05:00", "begin": "0:00:30", "end": "0:01:00:00"}},
        {"options": {"phemlight-path": "data/"}, "files": {"data/note.txt": "no vehicle needs it"}},
        {
            "additional": '<rerouter id="works" edges="left1A1"><include href="more/closure.xml"/></rerouter>',
            "files": {"more/closure.xml": CLOSURE},
        },
        {
            "additional": '<variableSpeedSign id="v" lanes="A1B1_0"><include href="slow.xml"/></variableSpeedSign>',
            "files": {"slow.xml": SLOW},
        },
    ],
    ids=["clock times", "a folder", "rerouter", "speed sign"],
)
def test_fixed_equals_plain_sumo(tmp_path, parts):
    assert_equals_plain_sumo(city(tmp_path, **parts), tmp_path)


def test_variables_are_read_once_where_the_command_starts(tmp_path, monkeypatch):
    options = {"end": "${STOP}", "scale": "${FACTOR}", "route-files": "${ROUTES}.xml"}
    with monkeypatch.context() as environment:
        for name, value in {"STOP": "0:02:00", "FACTOR": "2", "ROUTES": "rou"}.items():
            environment.setenv(name, value)
        scenario = city(tmp_path, {"demand.scale": 1.5, "simulation.drain": False}, options=options)
        trips = plain_trips(tmp_path, "--scale", "3")
    assert scenario.start.end_s == 120
    row = run_episode(scenario, Fixed, 1).row  # as on another node, which has none of them
    assert (row["end_time"], row["arrived"]) == (120, len(trips))


@pytest.mark.parametrize(
    "parts",
    [
        {"options": {"device.ssm.probability": 1}},
        {"routes": '<vType id="DEFAULT_VEHTYPE"><param key="has.ssm.device" value="1"/></vType>' + plain_city.flows(3)},
    ],
)
def test_a_device_writes_no_file(tmp_path, monkeypatch, parts):
    monkeypatch.chdir(tmp_path)
    scenario = plain_city.write(tmp_path, **parts)
    before = files_of(tmp_path)
    assert run_episode(prepared(scenario), Fixed, 1).row["arrived"] > 0
    assert files_of(tmp_path) == before


def test_distance_is_right_while_a_bus_stands_at_a_stop(tmp_path):
    bus = f'<vehicle id="bus" depart="0"><route edges="{WEST_EAST}"/><stop lane="A1B1_0" duration="300"/></vehicle>'
    scenario = city(tmp_path, routes=bus, net=network("--default.lanenumber", "2"))
    link_m = scenario.cordon.protected_lanes["A1B1"][0].length_m
    assert run_episode(scenario, Fixed, 1).row["pn_ttd"] == pytest.approx(link_m + 150, abs=15)  # 150 with a junction


@pytest.mark.parametrize("allowed", ["bicycle", "bus", "tram"])
def test_lanes_that_cars_may_not_use_do_not_raise_the_guess_of_the_critical_ttt(tmp_path, allowed):
    net = re.sub(r'(<lane id="\w+_0" index="0")', rf'\1 allow="{allowed}"', network("--default.lanenumber", "2"))
    scenario = city(tmp_path, net=net)
    link_m = scenario.cordon.protected_lanes["A1B1"][0].length_m
    assert scenario.critical_ttt == pytest.approx(18 * 24 * link_m / 1000 * 20)


@pytest.mark.parametrize("kind", ["rail_crossing", "traffic_light"])
def test_a_level_crossing_or_a_dark_signal_before_a_gate_changes_nothing(tmp_path, kind):
    plain_city.write(tmp_path)
    (tmp_path / "x.nod.xml").write_text(
        f'<nodes><node id="X" x="60" y="250" type="{kind}"/><node id="n" x="60" y="330"/><node id="s" x="60" y="170"/>'
        "</nodes>"
    )
    (tmp_path / "x.edg.xml").write_text(
        '<edges><edge id="left1A1" from="left1" to="A1"><split pos="60" id="X" idAfter="XA1"/></edge>'
        '<edge id="nX" from="n" to="X" allow="rail"/><edge id="Xs" from="X" to="s" allow="rail"/></edges>'
    )
    options = "-s net.xml -n x.nod.xml -e x.edg.xml -o x.net.xml --no-turnarounds"
    run_tool("netconvert", options.split(), tmp_path, "test")
    off = '<tlLogic id="X" type="static" programID="off"/>' * (kind == "traffic_light")
    routes = '<trip id="a" depart="0" from="left1A1" to="B1C1"/>'
    cordon = city(tmp_path, routes=routes, net=(tmp_path / "x.net.xml").read_text(), additional=off).cordon
    assert (len(cordon.gates), len(cordon.signals), cordon.unmetered_entries) == (12, 8, ())
    assert next(leg.approach.links for leg in cordon.legs if leg.approach.links[0] == "XA1") == ("XA1", "left1A1")


@pytest.mark.parametrize(
    "phases",
    [
        (*NORTH_SOUTH, EAST_WEST[0], (*EAST_WEST[1], 'next="0"'), (27, "rrrrrrrrrGGG"), (3, "rrrrrrrrryyy")),
        (NORTH_SOUTH[0], (*NORTH_SOUTH[1], 'next="3"'), (27, "rrrrrrrrrGGG"), *EAST_WEST),
        ((12, "GGGrrrrrrrrr"), *NORTH_SOUTH, EAST_WEST[0], (*EAST_WEST[1], 'next="1"')),
    ],
    ids=["at the end", "in the middle", "only at the start"],
)
def test_a_phase_that_never_comes_is_no_action(tmp_path, phases):
    scenario = city(tmp_path, {"control.critical_ttt": 30}, additional=program("A1", *phases))
    signal = next(signal for signal in scenario.cordon.signals if signal.id == "A1")
    assert (signal.configuration, signal.cycle_s) == ("edge", 60)
    with Simulation(scenario, 1, detailed=False) as simulation:
        shown = set()
        for second in range(15, 140):
            simulation.sumo.simulationStep(second)
            shown.add(simulation.sumo.trafficlight.getRedYellowGreenState("A1"))
    assert shown == {phase.state for phase in signal.program}
    assert run_episode(scenario, BangBang, 1).row["longest_red_s"] <= 120


def test_the_program_is_the_one_that_a_saved_state_runs(tmp_path):
    timetable = '<WAUT id="w" startProg="mine"><wautSwitch time="10" to="0"/></WAUT>'
    timetable += '<wautJunction wautID="w" junctionID="A1"/>'
    mine = program("A1", *NORTH_SOUTH, *EAST_WEST)
    assert city(tmp_path, additional=mine + timetable).logics["A1"].phases[0].duration_s == 27
    plain_trips(tmp_path, "--save-state.times", "100", "--save-state.files", "state.xml")
    scenario = city(tmp_path, additional=mine, options={"load-state": "state.xml"})
    assert scenario.logics["A1"].phases[0].duration_s == 42


@pytest.mark.parametrize("name", ["1.10", "1e3", "+7", "no", "null", "010"])
def test_an_id_is_read_as_it_is_written(tmp_path, name):
    (tmp_path / "a.yaml").write_text(f"grid: {{}}\ncordon:\n  exclude: [{name}]\n  phases: {{{name}: [0], 1.1: [2]}}")
    cordon = load_scenario(tmp_path / "a.yaml").cordon
    assert (cordon.exclude, cordon.phases) == ((name,), {name: (0,), "1.1": (2,)})
    changes = parse_assignments([f"cordon.exclude=[{name}]", f"cordon.phases.{name}=[0]"])
    cordon = load_scenario("tiny", changes).cordon
    assert (cordon.exclude, cordon.phases) == ((name,), {name: (0,)})


ALL_OFF = "".join(f'<tlLogic id="{x}{y}" type="static" programID="off"/>' for x in "ABC" for y in "012")
ALL_UNKNOWN = "".join(
    f'<tlLogic id="{x}{y}" programID="0"><param key="preempt" value="1"/></tlLogic>' for x in "ABC" for y in "012"
)


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ({"options": {"tls.all-off": "x"}}, "tls.all-off: every signal is off"),
        ({"additional": ALL_OFF}, "the signals there are switched off"),
        ({"additional": ALL_UNKNOWN}, "the signals there have a program with the parameter `preempt`"),
        ({"routes": ""}, "there is no traffic"),
    ],
    ids=["all off", "each off", "unknown rule", "no traffic"],
)
def test_a_scenario_on_which_no_controller_can_act_is_refused(tmp_path, refused, parts, expected):
    scenario = plain_city.write(tmp_path, **parts)
    assert expected in refused("evaluate", scenario, "--controllers", "baselines", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
