import itertools
import json
import re
import shutil
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

import pc_rllib
import plain_city
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.errors import InputError
from pc_rllib.experiments.records.record import read_record
from pc_rllib.experiments.records.search_parts import Screening
from pc_rllib.experiments.records.store import Store
from pc_rllib.experiments.search.candidate import Candidate
from pc_rllib.experiments.search.loads import start_shares
from pc_rllib.experiments.search.mfd import Mfd
from pc_rllib.experiments.search.race import Racer
from pc_rllib.experiments.study import mixtures
from pc_rllib.experiments.study.budget import busiest_window, check_minutes, plan_screening
from pc_rllib.experiments.study.choosing import Chooser
from pc_rllib.experiments.study.first_look import first_look
from pc_rllib.experiments.study.ladder import RUNGS
from pc_rllib.experiments.study.metering import metered_plans
from pc_rllib.experiments.study.scope import Scope
from pc_rllib.files.storage import open_folder
from pc_rllib.policy.driving import run_episode
from pc_rllib.report.figures import style
from pc_rllib.report.figures.cordon_map import draw_map
from pc_rllib.scenario.city.survey import Survey, Trip
from pc_rllib.scenario.prepared import load_network
from pc_rllib.sim.watching import watch
from support import ONE, corner_city, files_of, grid_city, prepared

NORTH_WEST = {"r1c1", "r1c2", "r2c1", "r2c2"}


@pytest.fixture
def short_races(monkeypatch):
    monkeypatch.setattr("pc_rllib.experiments.study.learning._TRAINING_SHARE", 0)
    monkeypatch.setattr("pc_rllib.experiments.study.budget._MOST_SCREENING_SEEDS", 1)
    monkeypatch.setattr("pc_rllib.experiments.study.choosing._MOST_FURTHER_SEEDS", 1)
    monkeypatch.setattr("pc_rllib.experiments.study.choosing._TRIALS_OF_A_RULE", 2)


def test_the_proposed_region_is_the_congested_block_and_is_wholly_metered(tmp_path):
    text = pc_rllib.write_cordon(corner_city(tmp_path / "city"), tmp_path / "a.yaml", auto=True)
    scenario = prepared(tmp_path / "a.yaml")
    assert {end for link in scenario.cordon.protected_lanes for end in link.split("-")} == NORTH_WEST
    assert "Signals meter 100% of the trips" in text
    assert scenario.settings.control.ks == "auto"
    assert f"its critical TTT is {scenario.settings.control.critical_ttt:,.0f}" in text


def test_a_calm_city_is_told_at_what_demand_it_fills(tmp_path):
    text = pc_rllib.write_cordon(corner_city(tmp_path / "city", period_s=16), tmp_path / "a.yaml", auto=True)
    assert "The city is calm: the region fills at" in text


def test_a_city_is_not_called_calm_while_many_wait_to_enter_it(tmp_path):
    sumocfg = corner_city(tmp_path / "city", period_s=40)
    routes = tmp_path / "city" / "rou.xml"
    crowd = '<flow id="crowd" end="20" number="150"><route edges="east5 r5c5-r5c4 south4-out"/></flow></routes>'
    routes.write_text(routes.read_text().replace("</routes>", crowd))
    settings = load_scenario(sumocfg)
    block = frozenset(f"{a}-{b}" for a, b in itertools.permutations(NORTH_WEST, 2) if a[1] == b[1] or a[3] == b[3])
    text = " ".join(first_look(settings, load_network(settings), [block], raises_demand=False).look.findings)
    assert "calm" not in text
    assert "vehicles at once wait for room to enter" in text


def test_watching_a_city_agrees_with_an_episodes_measures(tiny):
    watched, row = watch(tiny.settings, tiny.files, 1, lambda _: False), run_episode(tiny, "fixed", 1).row
    inside = {*tiny.cordon.protected_lanes, *(lane.rpartition("_")[0] for lane in tiny.cordon.junction_lanes)}
    totals = watched.network(inside)
    assert watched.departures.total() == pytest.approx(row["arrived"], rel=0.02)
    assert (totals["pn_ttt"][-1], totals["pn_ttd"][-1]) == pytest.approx((row["pn_ttt"], row["pn_ttd"]), rel=0.06)


def test_a_city_with_nothing_to_control_is_told_so_and_nothing_is_written(tmp_path, refused):
    def answers(routes, options=""):
        grid_city(tmp_path / "city", routes)
        sumocfg = tmp_path / "city" / "a.sumocfg"
        sumocfg.write_text(sumocfg.read_text().replace("</configuration>", f"{options}</configuration>"))
        return refused("cordon", sumocfg, "--auto", "--out", tmp_path / "a.yaml")

    one = '<trip id="a" depart="0" from="north2" to="south2-out"/>'
    assert "there is no traffic" in answers("")
    assert "no region is worth a cordon" in answers(one)
    assert "tls.all-off" in answers(one, '<tls.all-off value="true"/>')
    assert [path.name for path in tmp_path.iterdir()] == ["city"]


def test_too_few_minutes_are_refused_with_the_least_that_would_do(tmp_path, refused):
    assert "the least is 1" in refused("study", "tiny", "--minutes", 0.5, "--out", tmp_path / "out")
    assert "--minutes: must be above 0" in refused("study", "tiny", "--minutes", "nan", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_survey_that_jams_does_not_refuse_a_study():
    trips = [Trip(second / 2, ()) for second in range(7200)]
    check_minutes(15, Survey(Counter(), 5000 * len(trips), trips), signals=6, workers=1)
    # An episode is taken to last 7200 x 600 / 60,000 + 2.2 + 1 s, five run, and starting and reporting take 40 s.
    with pytest.raises(InputError, match="the least is 7"):
        check_minutes(6, Survey(Counter(), 5000 * len(trips), trips), signals=6, workers=1)


def test_screening_takes_the_busiest_part_where_episodes_are_dear():
    due = np.cumsum([1] * 200 + [5] * 100 + [1] * 200).tolist()  # 900 trips, of which 500 from 2,000 to 3,000 s
    window_s, cost = busiest_window(due, begin_s=100, share=0.5)
    assert (window_s, cost) == ((2100, 3000), pytest.approx(1.2 * 0.5))
    assert plan_screening(20, due, 0).window_s is not None
    assert plan_screening(300, due, 0) == Screening(4, None, 1, 0.55)


def test_a_window_runs_just_the_trips_that_are_due_in_it(tmp_path):
    changes = {"simulation.window_s": [100, 250], "simulation.drain": True}
    scenario = plain_city.city(tmp_path, changes, routes=plain_city.flows(40, end=400))
    assert run_episode(scenario, "greedy", 1).row["arrived"] == 2 * 15


def test_lost_time_goes_to_the_next_signal_with_the_wait_to_enter(tmp_path):
    red = plain_city.program("A1", (80, "GGgrrrGGgrrr"), (3, "yyyrrryyyrrr"), (10, "rrrGGgrrrGGg"), (3, "rrryyyrrryyy"))
    routes = '<flow id="a" end="200" number="40"><route edges="left1A1 A1A2"/></flow>'
    result = run_episode(plain_city.city(tmp_path, routes=routes, additional=red), "fixed", 1)
    found = result.series["approaches"]
    (place,) = np.flatnonzero(found["lost_s"])
    assert (found["signal"][place], found["link"][place], found["vehicles"][place]) == ("A1", "left1A1", 40)
    assert result.row["entry_wait_s"] > 100
    assert found["lost_s"][place] == pytest.approx(3600 * result.row["delay_veh_h"], rel=0.04)


LOSSES = {
    "own": {"a": 100, "b": 100, "c": 100, "d": 100},
    "marl": {"a": 40, "b": 160, "c": 99, "d": 60},
    "actuated": {"a": 70, "b": 110, "c": 101, "d": 55},
}


def test_mixtures_follow_the_time_lost_at_each_signal():
    agents = dict.fromkeys("abcd", "marl")
    best = Candidate.of_plan("", mixtures.best_at_each(LOSSES), {"control.greedy.reach_m": 80})
    assert best.changes == {"drive.signals": ("a", "c"), "drive.by_signal": {"d": "actuated"}}
    assert mixtures.mended(agents, LOSSES["marl"], LOSSES) == agents | {"b": "own"}
    assert mixtures.at_fewer_signals(agents, LOSSES) == agents | {"b": "own", "c": "own"}
    buses = {"own": dict.fromkeys("abcd", 10), "marl": {"a": 20}, "actuated": {"a": 10}}
    assert mixtures.gentle(LOSSES, buses, left_alone=["d"]) == {"a": "actuated", "b": "own", "c": "marl", "d": "own"}


@pytest.mark.parametrize(
    ("changes", "shares"),
    [({}, [1, 2, 0.5]), ({"control.start_share": 0.7}, [None]), ({"control.penalty": "none"}, [])],
)
def test_metering_keeps_the_scenarios_own_settings(changes, shares):
    """The top is at twice the scenario's critical TTT."""
    scenario = prepared("tiny", changes)
    mfd = Mfd([], [], 3000, 2500, 3500, peak_ttd=1, highest_ttt=6000, drop=0, drop_while_full=0)
    *agents, gating = metered_plans(Candidate("greedy"), [mfd], scenario, Scope.of(scenario, has_cameras=False))
    assert [plan.settings for plan in agents] == [{"control.start_share": share} if share else {} for share in shares]
    assert gating.settings == {"control.actuated_gating.set_point": 1500}


@pytest.mark.parametrize(
    ("setting", "cause"),
    [("drive.others=actuated", "drive.others: has no signal"), ("control.pi.kp=3", "none of the controllers")],
)
def test_a_setting_that_could_not_act_is_refused(tmp_path, refused, setting, cause):
    assert cause in refused("study", one_signal(tmp_path / "city"), "--set", setting, "--out", tmp_path / "out")


def test_an_option_that_is_unknown_or_has_nothing_to_change_is_refused(tmp_path, refused):
    net = plain_city.network("--tls.default-type", "actuated", signals="B1")
    words = ["study", plain_city.write(tmp_path / "city", net=net).with_suffix(".sumocfg"), "--out", tmp_path / "out"]
    assert "--only: should be one of retimed, actuated, adaptive" in refused(*words, "--only", "cheap")
    assert "--only actuated: none of the signals" in refused(*words, "--only", "actuated")
    assert "none of the controllers" in refused(*words, "--only", "retimed", "--set", "control.greedy.reach_m=50")
    assert not (tmp_path / "out").exists()


def test_the_least_minutes_are_those_of_the_window(tmp_path, refused):
    words = ["study", "tiny", "--set", "demand.period_s=1500", "--minutes", 0.5, "--workers", 1, "--out", tmp_path]
    assert not refused(*words).strip().endswith("the least is 1")
    assert refused(*words, "--set", "simulation.window_s=[100,200]").strip().endswith("the least is 1")


def test_map_labels_do_not_overlap(tiny):
    crowded = [{"id": f"a long name {n}", "position": [350 + n, 350]} for n in range(8)]
    with style.styled():
        figure = draw_map(tiny.map | {"signals": tiny.map["signals"] + crowded})
        figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].texts]
    assert len(boxes) > 22
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def one_signal(folder, signals="B1"):
    """Its long cycle wastes most of its green on a road that nobody uses."""
    idle = plain_city.program(
        "B1", (60, "GGgrrrGGgrrr"), (3, "yyyrrryyyrrr"), (20, "rrrGGgrrrGGg"), (3, "rrryyyrrryyy")
    )
    routes = '<flow id="a" end="300" period="exp(0.15)"><route edges="A1B1 B1C1"/></flow>'
    options = {"end": "200"}
    return plain_city.write(folder, routes, options, idle, plain_city.network(signals=signals)).with_suffix(".sumocfg")


@pytest.mark.usefixtures("short_races")
def test_a_study_of_one_signal_gives_a_plan_that_evaluate_and_plain_sumo_repeat(tmp_path, refused, monkeypatch):
    # One rule of each rung will do, and no figures: the slow tests have the rest.
    monkeypatch.setattr("pc_rllib.experiments.study.scope.local_rules", lambda: ["marl-local", "retimed", "actuated"])
    monkeypatch.setattr("pc_rllib.report.page.writing._pictures", lambda *_: [])
    sumocfg, out = one_signal(tmp_path / "city"), tmp_path / "out"
    results = pc_rllib.study(sumocfg, out, minutes=20, resources=ONE)
    verdict = json.loads((out / "verdict.json").read_text())
    assert (verdict["verdict"], verdict["text"]) == ("use", results.verdict["text"])
    assert verdict["seeds"] == 4  # it stops once the answer is clear
    assert verdict["gain_percent"] > 50
    assert [verdict["options"][rung]["seeds"] for rung in RUNGS] == [4, 4, 4]
    adaptive = verdict["options"]["adaptive"]
    assert (adaptive["settings"]["sensing"], adaptive["dead_detection"]["road"]) == ("camera", "A1B1")
    assert 0 < adaptive["dead_detection"]["saving_percent"] < adaptive["saving_percent"]
    (movement,) = verdict["movements"]["B1"]
    assert movement["today"]["greens_s"] == {"shortest": 20, "median": 20, "longest": 20}
    assert movement["planned"]["queue_p95_m"] < movement["today"]["queue_p95_m"]
    assert not any("meter" in line for line in verdict["text"])
    chosen_on = {row["seed"] for row in Store(open_folder(out / "screening")).rows().values()}
    assert chosen_on and chosen_on.isdisjoint(row["seed"] for row in results.rows)

    (row,) = (row for row in results.rows if (row["controller"], row["seed"]) == (verdict["controller"], 2))
    options = {"controllers": [verdict["controller"]], "seeds": [2], "resources": ONE}
    assert pc_rllib.evaluate(out / "scenario.yaml", tmp_path / "again", **options).rows[0]["delay_s"] == row["delay_s"]
    moved = shutil.copytree(out / "install", tmp_path / "elsewhere" / "install")
    gone = sumocfg.parent.rename(tmp_path / "gone")
    script = subprocess.run([sys.executable, moved / "run.py", "2"], capture_output=True, text=True, check=True)
    assert f"Delay: {row['delay_s']:.1f} s a trip" in script.stdout
    for rung in ("retimed", "actuated"):  # the plan is the third
        script = subprocess.run([sys.executable, moved / rung / "run.py", "3"], capture_output=True, text=True)
        assert f"Delay: {verdict['options'][rung]['delays_s']['3']:.1f} s a trip" in script.stdout
    assert (moved / "retimed" / "timings.csv").read_text().count("\nB1,") == 2  # a row for each green
    gone.rename(sumocfg.parent)
    (sheet,) = (out / "install" / "signals").iterdir()
    assert f'href="install/signals/{sheet.name}"' in (out / "report.html").read_text()

    plan = out / "install" / "plan.json"  # as a study leaves it whose verdict was another
    plan.write_text(json.dumps(json.loads(plan.read_text()) | {"controller": "fixed"}))
    pc_rllib.write_report(out)
    assert "does not hold this plan yet" in (page := (out / "report.html").read_text())
    assert 'href="install/signals' not in page

    before = files_of(out / "rows")
    assert pc_rllib.study(sumocfg, out, minutes=30, resources=ONE).verdict["text"] == verdict["text"]
    assert 'href="install/signals' in (out / "report.html").read_text()
    assert files_of(out / "rows") == before
    (out / "scenario.yaml").write_text("edited")
    assert "has been edited" in refused("study", sumocfg, "--out", out)


@pytest.mark.slow
@pytest.mark.usefixtures("short_races")
def test_a_signal_that_gains_nothing_is_left_alone_even_with_no_time_for_mixtures(tmp_path, monkeypatch):
    monkeypatch.setattr(Chooser, "_mix", lambda *_: None)
    sumocfg = one_signal(tmp_path / "city", signals="B1,C2")  # nobody drives through C2
    verdict = pc_rllib.study(sumocfg, tmp_path / "out", minutes=20, resources=ONE).verdict
    assert verdict["options"]["single"]["runs"].keys() == {"B1", "C2"}
    assert verdict["options"]["plan"]["runs"].keys() == {"B1"}


@pytest.mark.slow
@pytest.mark.usefixtures("short_races")
def test_a_stopped_study_goes_on_to_the_same_plan(tmp_path, monkeypatch):
    sumocfg = one_signal(tmp_path / "city", signals="A1,B1")
    whole = pc_rllib.study(sumocfg, tmp_path / "whole", minutes=30, resources=ONE).verdict

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Chooser, "_final", stop)
        pc_rllib.study(sumocfg, tmp_path / "stopped", minutes=30, resources=ONE)
    resumed = pc_rllib.study(sumocfg, tmp_path / "stopped", minutes=30, resources=ONE).verdict
    assert (resumed["signals"], resumed["text"]) == (whole["signals"], whole["text"])


@pytest.mark.slow
@pytest.mark.usefixtures("short_races")
def test_metering_is_tried_where_a_region_locks_even_with_no_time_to_race(tmp_path, monkeypatch):
    monkeypatch.setattr(Racer, "affordable", lambda *_: 0)  # as when episodes are dear
    monkeypatch.setattr("pc_rllib.experiments.study.testing.LOOKS", (1, 2))
    sumocfg = corner_city(tmp_path / "city", period_s=3)
    pc_rllib.study(sumocfg, tmp_path / "out", minutes=20, overrides={"simulation.time_limit_s": 1000}, resources=ONE)
    (mfd,) = read_record(open_folder(tmp_path / "out")).study.look.mfds.values()
    screened = Store(open_folder(tmp_path / "out" / "screening")).rows().values()
    (metered,) = (row for row in screened if row["controller"] == "marl")
    assert mfd.drop_while_full > 0.5
    share = float(re.search(r"start_share=([.\d]+)", metered["variant"])[1])
    assert share == pytest.approx(start_shares([mfd])[0], rel=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("short_races")
def test_more_minutes_open_an_unclear_choice_again(tmp_path, monkeypatch):
    sumocfg, out = one_signal(tmp_path / "city"), tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr("pc_rllib.experiments.study.testing.LOOKS", (2, 3))
        patch.setattr(Racer, "affordable", lambda *_: 0)  # as when episodes are dear
        first = pc_rllib.study(sumocfg, out, minutes=5, resources=ONE).verdict
    assert (first["verdict"], first["controller"]) == ("too_few_seeds", "fixed")
    assert f"--minutes {first['minutes_needed']}," in " ".join(first["text"])
    screened = len(files_of(out / "screening" / "rows"))
    assert pc_rllib.study(sumocfg, out, minutes=first["minutes_needed"], resources=ONE).verdict["verdict"] == "use"
    assert len(files_of(out / "screening" / "rows")) > screened
