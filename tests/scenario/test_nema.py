"""Ring-and-barrier signals."""

import xml.etree.ElementTree as ET

import pytest

import pc_rllib
from light_log import KEEP, LOGGED, gaps, lights, logged, runs, states_in, straight_to_red
from pc_rllib.report.study.junction import shapes_of
from pc_rllib.report.study.sheets import Context, sheet
from plain_city import city, network, plain_trips
from support import running

# On each arm, clockwise from the north: a right turn, two lanes straight on, and a left turn.
LINKS = {1: [3], 2: [8, 9, 10], 3: [7], 4: [12, 13, 14], 5: [11], 6: [0, 1, 2], 7: [15], 8: [4, 5, 6]}
# Each phase's minimum, maximum, yellow and red.
TIMES_S = {number: (4, 9, 3, 1) if number % 2 else (11, 24, 3.6, 2.4) for number in LINKS}
ROUTES = "".join(
    f'<flow id="{start}{end}" end="300" period="{period_s}" from="{start}B1" to="B1{end}" departLane="best"/>'
    for start, ahead, left in (("A1", "C1", "B2"), ("C1", "A1", "B0"), ("B0", "B2", "A1"), ("B2", "B0", "C1"))
    for end, period_s in ((ahead, 6), (left, 25))
)


def nema(ring1="1,2,3,4", ring2="5,6,7,8", links=LINKS, name="rings", **parameters):
    parameters = {"ring1": ring1, "ring2": ring2, "barrierPhases": "4,8", "barrier2Phases": "2,6"} | parameters
    lines = [f'<param key="{key}" value="{value}"/>' for key, value in parameters.items()]
    for number, indices in links.items():
        state = "".join("G" if index in indices else "r" for index in range(16))
        times = 'minDur="{}" maxDur="{}" yellow="{}" red="{}"'.format(*TIMES_S[number])
        lines.append(f'<phase duration="99" name="{number}" state="{state}" vehext="2" {times}/>')
    return f'<tlLogic id="B1" type="NEMA" programID="{name}" offset="0">{"".join(lines)}</tlLogic>'


def corridor(folder, text, changes=None, routes=ROUTES):
    net = network("--default.lanenumber", "2", "--turn-lanes", "1", "--turn-lanes.length", "60")
    changes = KEEP | {"drive.signals": ["B1"], "simulation.time_limit_s": 300} | (changes or {})
    return city(folder, changes, net=net, routes=_on_the_last_edges(net, routes), additional=text + LOGGED)


def _on_the_last_edges(net, routes):
    """netgenerate splits each road where its turn lane begins."""
    for link in ET.fromstring(net).iter("connection"):
        if link.get("tl") == "B1":
            routes = routes.replace(f'from="{link.get("from").partition(".")[0]}"', f'from="{link.get("from")}"')
    return routes


def pair(state, links=LINKS):
    return "+".join(str(number) for number, indices in links.items() if state[indices[0]] == "G")


def order(scenario, links=LINKS):
    stages = scenario.network.signals[scenario.network.numbers["B1"]].stages
    return {pair(stage.state, links): {pair(stages[n].state, links) for n in stage.following} for stage in stages}


def check_rings(states):
    for number, (minimum_s, _, yellow_s, _) in TIMES_S.items():
        shown = lights(states, LINKS[number][0])
        assert min(seconds for light, seconds in shown if light == "G") >= minimum_s
        assert min(seconds for light, seconds in shown if light == "y") >= yellow_s
    assert straight_to_red(states) == 0
    assert min(gaps(states, LINKS[2][0], LINKS[8][0])) >= 3.6 + 2.4
    assert min(gaps(states, LINKS[1][0], LINKS[2][0])) >= 3 + 1


def test_under_fixed_and_actuated_it_is_plain_sumo(tmp_path):
    scenario = corridor(tmp_path, nema(), {"control.actuated.gap_factor": 2})
    plain_trips(tmp_path, "--end", "300")
    plain = states_in((tmp_path / "lights.xml").read_text())
    for controller in ("fixed", "actuated"):
        row, states = logged(scenario, controller)
        assert states == plain
        assert row["violations"] == 0


def test_its_stages_are_the_pairs_of_each_side(tmp_path):
    lead_lag = order(corridor(tmp_path, nema(ring2="6,5,0,8", barrier2Phases="2,5")))
    assert lead_lag == {
        "1+6": {"2+6", "1+5"},
        "2+6": {"2+5"},
        "1+5": {"2+5"},
        "2+5": {"3+8"},
        "3+8": {"4+8"},
        "4+8": {"1+6"},
    }
    links = {2: [8, 9, 10, 11], 3: [4, 5, 6, 7], 4: [12, 13, 14, 15], 6: [0, 1, 2, 3]}
    split = order(corridor(tmp_path, nema("0,2,3,4", "0,6,3,4", links, barrierPhases="4,4")), links)
    assert split == {"2+6": {"3"}, "3": {"4"}, "4": {"2+6"}}


@pytest.mark.parametrize("controller", ["greedy", "marl"])
def test_a_controller_keeps_its_rings_and_times(tmp_path, controller):
    row, states = logged(corridor(tmp_path, nema(minRecall="2,6")), controller)
    assert row["violations"] == 0, row["first_violation"]
    check_rings(states)
    for number, (_, maximum_s, _, _) in TIMES_S.items():
        assert max(seconds for light, seconds in lights(states, LINKS[number][0]) if light == "G") <= maximum_s
    for ring in ((1, 2, 3, 4), (5, 6, 7, 8)):
        assert all(sum(state[LINKS[number][0]] != "r" for number in ring) <= 1 for state in states)


def test_a_recalled_phase_comes_with_nobody_there_and_a_max_recall_lasts_its_maximum(tmp_path):
    routes = '<flow id="east" end="300" period="4" from="A1B1" to="B1C1"/>'
    row, states = logged(corridor(tmp_path, nema(minRecall="1", maxRecall="2"), routes=routes), "greedy")
    assert row["violations"] == 0, row["first_violation"]
    assert len([light for light, _ in lights(states, LINKS[1][0]) if light == "G"]) >= 2
    assert min(seconds for light, seconds in lights(states, LINKS[2][0]) if light == "G") >= 24


def test_its_sheet_gives_each_phases_times(tmp_path):
    scenario = corridor(tmp_path, nema(minRecall="2,6"))
    text = sheet(scenario, scenario.watched.of(["B1"]).signals[0], "greedy", None, False, Context(shapes_of(scenario)))
    assert "from the south: through, with right of way</td><td>11</td><td>24</td><td>yes</td>" in text
    assert "from the south: left, with right of way</td><td>4</td><td>9</td><td>no</td>" in text


def test_closed_gates_leave_it_alone_and_say_so(tmp_path):
    changes = {"region.box": [200, 50, 450, 450], "drive.signals": "cordon", "control.critical_ttt": 0}
    scenario = corridor(tmp_path, nema(), changes)
    assert any(notice.endswith("leaves them as they are: B1.") for notice in scenario.notices)
    row, states = logged(scenario, "bang-bang")
    assert row["violations"] == 0
    check_rings(states)


def test_in_a_timetable_it_is_left_alone(tmp_path):
    timetable = '<WAUT id="w" startProg="0"><wautSwitch time="50" to="rings"/></WAUT>'
    timetable += '<wautJunction wautID="w" junctionID="B1"/>'
    scenario = corridor(tmp_path, nema() + timetable, {"drive.signals": "all"})
    assert scenario.not_driven == {"B1": "have a NEMA program in a timetable"}


@pytest.mark.parametrize(("attach_s", "coordinated"), [(0, "false"), (37, "true"), (61, "true")])
def test_attach_takes_it_over_and_hands_it_back_safely(tmp_path, attach_s, coordinated):
    corridor(tmp_path, nema(**{"coordinate-mode": coordinated, "total-cycle-length": 86}))
    with running(tmp_path / "a.sumocfg") as sumo:
        programs = []
        for second in range(800):
            if second == attach_s:
                control = pc_rllib.attach(sumo, tmp_path / "a.yaml", "greedy", overrides={"drive.signals": ["B1"]})
            if second == 150:
                control.detach()
            sumo.simulationStep()
            programs.append(sumo.trafficlight.getProgram("B1"))
    assert [name for name, _ in runs(["before", "rings", *programs, "after"])] == ["rings", "online", "rings"]
    assert control.row["violations"] == 0, control.row["first_violation"]
    check_rings(states_in((tmp_path / "lights.xml").read_text()))
