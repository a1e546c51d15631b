"""New timings, against hand calculation and the lights and delays of plain SUMO."""

import itertools
import json
import re
import statistics
import xml.etree.ElementTree as ET

import numpy as np
import pytest

import pc_rllib
import plain_city
from light_log import LOGGED, states_in
from pc_rllib.control.baselines.retimed import new_timings
from pc_rllib.control.retiming.flows import read_demands
from pc_rllib.control.retiming.model import Model
from pc_rllib.control.retiming.proposing import CYCLES_S, Proposer
from pc_rllib.control.retiming.search import is_clear_gain, layouts_of
from pc_rllib.control.retiming.timings import leg_names, timing_rows
from pc_rllib.errors import InputError
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.store import Store
from pc_rllib.experiments.sweep import Sweep
from pc_rllib.experiments.variants import Variants
from pc_rllib.files.storage import open_folder
from pc_rllib.files.text import csv_bytes
from pc_rllib.policy.driving import run_episode
from pc_rllib.report.figures.time_space import time_space
from pc_rllib.workers.connection import Resources
from plain_city import program
from support import prepared, running

NORTH, EAST = "GGgrrrGGgrrr", "rrrGGgrrrGGg"
NORTH_ENDS, EAST_ENDS, ALL_RED = "yyyrrryyyrrr", "rrryyyrrryyy", "r" * 12
FIXED = program("B1", (30, NORTH), (4, NORTH_ENDS), (3, ALL_RED), (30, EAST), (5, EAST_ENDS))
COORDINATED = program(
    "B1",
    (30, NORTH, 'minDur="10" maxDur="70" earliestEnd="45" latestEnd="45"'),
    (4, NORTH_ENDS),
    (20, EAST, 'minDur="6" maxDur="40" earliestEnd="10" latestEnd="10"'),
    (4, EAST_ENDS),
    kind="actuated",
).replace("</tlLogic>", '<param key="coordinated" value="true"/><param key="cycleTime" value="70"/></tlLogic>')


def nema(controller_type="TS2", coordinated="true"):
    """Phases 2 and 6 run east and west, each after the opposite left turn. Phase 4 is in both rings."""
    parameters = {"ring1": "1,2,0,4", "ring2": "5,6,0,4", "barrierPhases": "4,4", "barrier2Phases": "2,6"}
    parameters |= {"coordinate-mode": coordinated, "total-cycle-length": 80, "controllerType": controller_type}
    parameters |= {"minRecall": "2,6", "maxRecall": "1,4,5"}
    phases = {1: ("rrrrrGrrrrrr", 8), 2: ("rrrrrrrrrGGr", 30), 5: ("rrrrrrrrrrrG", 12), 6: ("rrrGGrrrrrrr", 26)}
    lines = [f'<param key="{key}" value="{value}"/>' for key, value in parameters.items()]
    for number, (state, most_s) in (phases | {4: (NORTH, 27)}).items():
        times = f'minDur="5" maxDur="{most_s}" vehext="2" yellow="3" red="2"'
        lines.append(f'<phase duration="99" name="{number}" state="{state}" {times}/>')
    return f'<tlLogic id="B1" type="NEMA" programID="rings" offset="0">{"".join(lines)}</tlLogic>'


def crossroads(folder, text, changes=None, routes=None):
    net = plain_city.network(signals="B1")
    file = plain_city.write(folder, routes or plain_city.flows(20), additional=text, net=net)
    return prepared(file.with_suffix(".sumocfg"), changes)


def planned(scenario, greens_s, offset_s=0, signal="B1"):
    plans = [{"signal": signal, "greens_s": greens_s, "offset_s": offset_s}]
    return scenario.with_settings(scenario.settings.changed({"control.retimed.plans": plans}))


def plain_delay_s(folder, *arguments):
    trips = plain_city.plain_trips(folder, *arguments)
    return statistics.fmean(float(trip["timeLoss"]) + float(trip["departDelay"]) for trip in trips)


@pytest.mark.parametrize(
    ("text", "greens_s", "cycle_s", "link", "starts_s"),
    [
        (FIXED, [12, 26], 50, 1, 17),
        (COORDINATED, [32, 20], 60, 1, 17),
        (nema("TS2"), [10, 20, 15, 7, 23], 60, 4, 17),  # phase 6 is the first of the two to turn green
        (nema("Type 170"), [10, 20, 15, 7, 23], 60, 1, 17),  # phase 4 follows their clearance
    ],
    ids=["fixed", "coordinated", "TS2", "170"],
)
def test_plain_sumo_shows_the_greens_that_the_model_plans(tmp_path, text, greens_s, cycle_s, link, starts_s):
    scenario = planned(crossroads(tmp_path, text), greens_s, offset_s=17)
    ((layout, times),) = new_timings(scenario, ["B1"]).values()
    (tmp_path / "new.xml").write_text(f"<additional>{layout.program(times)}{LOGGED}</additional>")
    delay_s = plain_delay_s(tmp_path, "-a", "add.xml,new.xml")
    shown = np.array([[light in "Gg" for light in state] for state in states_in((tmp_path / "lights.xml").read_text())])
    modelled = layout.rights(times.durations_s[None], np.array([times.offset_s]), len(shown))[0] > 1
    assert (shown == modelled)[2 * cycle_s :].all()
    greens_begin_s = np.flatnonzero(shown[1:, link] & ~shown[:-1, link]) + 1
    assert list(greens_begin_s[-2:] % cycle_s) == [starts_s] * 2
    row = run_episode(scenario, "retimed", 1).row
    assert (row["violations"], row["delay_s"]) == (0, pytest.approx(delay_s))


def test_the_sheet_of_a_nema_signal_is_by_phase(tmp_path):
    scenario = planned(crossroads(tmp_path, nema()), [10, 20, 15, 7, 23], offset_s=17)
    rows = timing_rows(scenario, ["B1"])
    columns = ("phase", "split_today_s", "split_new_s", "green_new_s", "recall_new")
    assert [" ".join(row[name] for name in columns) for row in rows] == [
        "1 13 15 10 max",
        "2 35 25 20 min",
        "4 32 20 15 max",
        "5 17 12 7 max",
        "6 31 28 23 min",
    ]
    columns = ("cycle_today_s", "cycle_new_s", "offset_today_s", "offset_new_s", "minimum_green_s", "yellow_s")
    assert [rows[1][name] for name in (*columns, "all_red_s")] == ["80", "60", "0", "17", "5", "3", "2"]
    assert rows[1]["movements"] == "EB right; EB through"
    assert rows[1]["offset_reference"] == "first start of green of phase 2 or phase 6"


def test_a_coordinated_phase_that_no_vehicle_extends_gets_its_split_by_recall(tmp_path):
    text = nema().replace('value="1,4,5"', 'value=""').replace('maxDur="27" vehext="2"', 'maxDur="27" vehext="0"')
    scenario = planned(crossroads(tmp_path, text), [10, 20, 15, 7, 23])
    assert [row["recall_new"] for row in timing_rows(scenario, ["B1"])] == ["min", "min", "max", "min", "min"]
    ((layout, times),) = new_timings(scenario, ["B1"]).values()
    (tmp_path / "new.xml").write_text(f"<additional>{layout.program(times)}{LOGGED}</additional>")
    plain_delay_s(tmp_path, "-a", "add.xml,new.xml")
    north = [state[1] for state in states_in((tmp_path / "lights.xml").read_text())]
    assert north[60:120].count("G") >= 15


def test_no_two_legs_have_one_name():
    assert leg_names([350, 60, 180]) == ["NB", "EB", "SB"]
    assert leg_names([90, 235, 270]) == ["EB", "SWB", "WB"]
    assert leg_names([260, 275]) == ["WB (260 deg)", "WB (275 deg)"]


def test_awkward_times_and_names_reach_the_sheet_as_text(tmp_path):
    net = plain_city.network(signals="B1").replace('tl="B1"', 'tl="=B&amp;1"').replace('c id="B1"', 'c id="=B&amp;1"')
    text = FIXED.replace('"B1"', '"=B&amp;1"').replace('"30"', '"0:00:30"').replace('offset="0"', 'offset="begin"')
    file = plain_city.write(tmp_path, additional=text, net=net, options={"begin": 5})
    scenario = planned(prepared(file.with_suffix(".sumocfg")), [12, 26], signal="=B&1")
    north, east = timing_rows(scenario, ["=B&1"])
    assert (north["offset_today_s"], north["yellow_s"], north["all_red_s"], east["all_red_s"]) == ("5", "4", "3", "0")
    assert csv_bytes([north]).splitlines()[1].startswith(b"'=B&1,,fixed,72,50,")
    assert run_episode(scenario, "retimed", 1).row["violations"] == 0


@pytest.mark.parametrize(
    ("text", "greens_s", "signal", "expected"),
    [
        (FIXED, [30], "B1", "needs 2 greens, for its phases 0, 3"),
        (FIXED, [6, 30], "B1", "phase 0 must last at least 7 s, not 6 s"),
        (FIXED.replace('"30"', '"30" maxDur="40"'), [30, 41], "B1", "phase 3 must last at most 40 s, not 41 s"),
        (FIXED, [10, 109], "B1", "too long for the limits on red"),  # north's red would last 4 + 3 + 109 + 5 s
        (FIXED, [30, 30], "B2", "no signal 'B2' can be retimed"),
        (nema(), [10, 20, 15, 7, 24], "B1", "do not reach the barrier together"),
        # If phase 4 ends after 5 s, phase 1 comes 45 s early, and its next red lasts 90 + 45 - 5 s.
        (nema(), [10, 15, 50, 10, 15], "B1", "too long for the limits on red"),
    ],
)
def test_plans_that_break_a_rule_are_refused(tmp_path, text, greens_s, signal, expected):
    with pytest.raises(InputError, match=f"a.sumocfg: control.retimed.plans: .*{expected}"):
        new_timings(planned(crossroads(tmp_path, text), greens_s, signal=signal), ["B1"])


def test_evaluate_refuses_a_bad_plan_before_it_writes_anything(tmp_path, refused):
    crossroads(tmp_path, FIXED)
    plans = "control.retimed.plans=[{signal: B1, greens_s: [6, 30]}]"
    arguments = ("--controllers", "retimed", "--set", plans, "--out", tmp_path / "out")
    assert "phase 0 must last at least 7 s" in refused("evaluate", tmp_path / "a.sumocfg", *arguments)
    assert not (tmp_path / "out").exists()


def test_the_model_gives_one_queue_its_delay_by_hand(tmp_path):
    routes = f'<flow id="east" begin="0" end="901" period="10"><route edges="{plain_city.WEST_EAST}"/></flow>'
    scenario = crossroads(tmp_path, FIXED, routes=routes)
    veh_s, most_veh_s, cycle_s, red_s = 91 / 900, 1 / 1.7, 72, 72 - 29
    busy_s = red_s / (1 - veh_s / most_veh_s)  # until the queue has gone
    capacity = most_veh_s * 29 / cycle_s
    load = veh_s / capacity
    by_chance_s = 900 / 4 * (load - 1 + ((load - 1) ** 2 + 4 * load / (capacity * 900)) ** 0.5)
    delay_s = red_s * busy_s / (2 * cycle_s) + 4 * busy_s / cycle_s + by_chance_s
    model = Model(layouts_of(scenario), read_demands(scenario, [1]))
    assert model.cost({}) / veh_s == pytest.approx(delay_s, rel=0.02)


def flows_at_b1(folder, text, periods_s, lanes=1):
    """Each route comes from the west, unless it is that of the oncoming traffic."""
    routes = "".join(
        f'<flow id="{number}" begin="0" end="900" period="{period_s}"><route edges="{edges}"/></flow>'
        for number, (edges, period_s) in enumerate(periods_s.items())
    )
    net = plain_city.network("--default.lanenumber", str(lanes), signals="B1")
    scenario = prepared(plain_city.write(folder, routes, additional=text, net=net).with_suffix(".sumocfg"))
    model = Model(layouts_of(scenario), read_demands(scenario, [1]))
    return model.flows["B1"], model.layouts["B1"]


def test_a_longer_green_does_little_for_a_lane_that_is_shared_with_another_stages_turn(tmp_path):
    through, left = "rrrrrrrrrGGr", "rrrrrrrrrrrG"
    text = program("B1", (20, through), (3, ALL_RED), (20, left), (3, ALL_RED), (20, NORTH), (3, NORTH_ENDS))
    flows, layout = flows_at_b1(tmp_path, text, {"A1B1 B1C1": 20, "A1B1 B1B2": 20})
    durations_s = layout.today.durations_s
    longer_s = durations_s + np.array([20, 0, 0, 0, 0, 0])
    vehicles = [flows.capacity(layout, plan_s[None], np.zeros(1)).sum() for plan_s in (durations_s, longer_s)]
    # Every second vehicle is for the other stage, so a green passes about two, where it has time for ten.
    assert 3 < vehicles[0] < 5
    assert vehicles[1] - vehicles[0] == pytest.approx(0.05 * 20 / 1.7, rel=0.01)


def test_through_traffic_shuns_the_lane_in_which_others_wait_to_turn(tmp_path):
    periods_s = {"A1B1 B1C1": 5, "A1B1 B1B2": 20}
    shares = []
    for name, oncoming in (("clear", {}), ("opposed", {"C1B1 B1A1": 3})):
        flows, _ = flows_at_b1(tmp_path / name, None, periods_s | oncoming, lanes=2)
        shares.append(flows.veh_s[:, flows.lanes.index("A1B1_0")].sum() * 5)
    # Lanes of equal load would need 0.66 of it in the right one: (0.2 x 1.7 + 0.05 x 2.2) / 2 / (0.2 x 1.7).
    assert 0.6 < shares[0] < 0.66
    assert shares[1] > 0.85


@pytest.mark.parametrize("seed", range(4))
def test_every_proposal_keeps_the_minimums_and_the_limit_on_red(tmp_path, seed):
    random = np.random.default_rng(seed)
    least_s, max_red_s = int(random.integers(5, 15)), int(random.integers(55, 80))
    text = [FIXED, nema(), COORDINATED, nema(coordinated="false")][seed]
    north = int(random.integers(30, 70))
    routes = plain_city.flows(north, end=300).replace(f'number="{north}"', 'number="5"', 1)
    scenario = crossroads(tmp_path, text, {"signals.min_green_s": least_s, "signals.max_red_s": max_red_s}, routes)
    layout = layouts_of(scenario)["B1"]
    proposer = Proposer(Model({"B1": layout}, read_demands(scenario, [1])), ["B1"], CYCLES_S)
    proposed = [timings["B1"] for timings in (proposer.maximums(), *(own for own, _ in proposer.ranked())) if timings]
    assert proposed

    def runs_s(times, is_green):
        shown = layout.rights(times.durations_s[None], np.zeros(1), 600)[0] > 1
        runs = [[(own, len(list(run))) for own, run in itertools.groupby(link)][1:-1] for link in shown.T]
        return [seconds for link in runs for own, seconds in link if own == is_green]

    for times in proposed:
        assert min(runs_s(times, True)) >= least_s
        assert max(runs_s(times, False)) <= max(max_red_s, *runs_s(layout.today, False))


def test_only_a_gain_beyond_the_noise_and_with_no_new_fault_is_clear():
    def rows(*delays_s, **more):
        return [{"status": "completed", "delay_s": delay_s, "arrived": 100} | more for delay_s in delays_s]

    own = rows(100, 100, 100)
    assert is_clear_gain(rows(95, 94, 96), own)
    assert not is_clear_gain(rows(99, 99, 99), own)
    assert not is_clear_gain(rows(70, 110, 95), own)
    assert not is_clear_gain(rows(50, 50, 50, violations=1), own)
    assert is_clear_gain(rows(120, 120, 120), rows(100, 100) + rows(100, status="gridlock"))


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """Six times as many cars go east, through three signals, as north. A fourth signal has no traffic."""
    folder = tmp_path_factory.mktemp("street")
    routes = plain_city.flows(60, end=300).replace('"60"><route edges="bottom', '"10"><route edges="bottom')
    plain_city.write(folder, routes, additional=FIXED, net=plain_city.network(signals="A1,B1,C1,C2"))
    scenario = prepared(folder / "a.sumocfg")
    episodes = [Episode("retimed", 1), Episode("retimed", 2), Episode("fixed", 1)]
    with Sweep(Store(open_folder(folder / "out")), Variants(scenario, None, False), Resources(workers=1)) as sweep:
        rows = sweep.run(episodes)
    (found,) = (folder / "out/retiming").iterdir()
    return folder, scenario, rows, found


def with_found_plans(scenario, found):
    plans = json.loads((found / "plans.json").read_text())["plans"]
    return scenario.with_settings(scenario.settings.changed({"control.retimed.plans": plans}))


def test_a_sweep_finds_timings_whose_files_give_plain_sumo_the_same_delay(street):
    folder, _, (retimed, _, fixed), found = street
    assert retimed["violations"] == 0
    assert retimed["delay_s"] < 0.4 * fixed["delay_s"]
    assert plain_delay_s(folder, "-a", f"add.xml,{found / 'programs.add.xml'}") == pytest.approx(retimed["delay_s"])
    programs = {own.get("id"): own for own in ET.parse(found / "programs.add.xml").getroot()}
    assert programs.keys() == {"A1", "B1", "C1"}
    north_s, yellow_s, all_red_s, east_s, last_s = (float(phase.get("duration")) for phase in programs["B1"])
    assert (yellow_s, all_red_s, last_s) == (4, 3, 5) and 7 <= north_s < east_s / 2
    trials = Store(open_folder(found / "trials")).rows().values()
    assert min(row["seed"] for row in trials) > 900_000
    assert 4 <= len(trials) <= 15


def test_the_time_space_diagram_shows_the_band_that_the_offsets_open(street):
    _, scenario, _, found = street
    today, new = time_space(with_found_plans(scenario, found), ["A1", "B1", "C1"]).axes
    assert [label.get_text().split()[0] for label in today.get_yticklabels()] == ["A1", "B1", "C1"]
    rows = timing_rows(with_found_plans(scenario, found), ["A1", "B1", "C1"])
    eastbound = [row for row in rows if "EB through" in row["movements"]]
    least_percent = min(100 * float(row["green_new_s"]) / float(row["cycle_new_s"]) for row in eastbound)
    band_percent = int(re.search(r"(\d+)%", new.get_legend().get_texts()[0].get_text())[1])
    assert 0.7 * least_percent <= band_percent <= least_percent + 2
    assert time_space(planned(scenario, [12, 27]), ["B1"]) is None  # no neighbour has that cycle


def test_a_lone_episode_finds_the_same_timings(street):
    _, scenario, (row, *_), _ = street
    assert run_episode(scenario, "retimed", 1).row["delay_s"] == row["delay_s"]


@pytest.mark.parametrize("is_loaded", [False, True])
def test_attach_runs_the_same_timings_with_their_offsets(street, is_loaded):
    folder, _, (row, *_), found = street
    files = f"{folder / 'add.xml'},{found / 'programs.add.xml'}" if is_loaded else str(folder / "add.xml")
    plans = json.loads((found / "plans.json").read_text())["plans"]
    with running(folder / "a.sumocfg", "-a", files) as sumo:
        control = pc_rllib.attach(sumo, folder / "a.sumocfg", "retimed", overrides={"control.retimed.plans": plans})
        while sumo.simulation.getTime() < row["end_time"]:
            sumo.simulationStep()
    assert control.row["en_ttt"] == row["en_ttt"]


def test_attach_asks_for_the_file_of_a_nema_signal(tmp_path):
    crossroads(tmp_path, nema())
    plans = {"control.retimed.plans": [{"signal": "B1", "greens_s": [10, 20, 15, 7, 23]}]}
    with running(tmp_path / "a.sumocfg") as sumo, pytest.raises(InputError, match="'B1' only from a file"):
        pc_rllib.attach(sumo, tmp_path / "a.sumocfg", "retimed", overrides=plans)
