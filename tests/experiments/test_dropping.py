"""Calibration drops the trials that will not win."""

import json
from dataclasses import replace

import numpy as np
import pytest

import pc_rllib
from pc_rllib.control.baselines.simple import BangBang, Fixed
from pc_rllib.control.card import Axis
from pc_rllib.experiments.calibration.findings import described
from pc_rllib.experiments.calibration.search import Search
from pc_rllib.experiments.calibration.trials import Trial, Trials
from pc_rllib.experiments.records.store import Store
from pc_rllib.experiments.sweep import Sweep, Variants
from pc_rllib.policy.driving import run_episode
from pc_rllib.scenario.pace import Pace
from pc_rllib.storage import LocalFolder
from support import ONE, comparable_rows, prepared

SHORT = {"demand.period_s": 30, "control.critical_ttt": 200}


@pytest.mark.parametrize(
    ("now_s", "en_ttt", "vehicles", "is_behind"),
    [
        # At 20 s a vehicle counts for the 80 s that are left, and 4% of 1,000 is allowed.
        *((20, 239, 10, False), (20, 241, 10, True), (20, 200, 11, True), (20, 300, 9, False)),
        *((50, 500, 10, True), (50, 494, 10, False)),  # a tie is dropped halfway
        (25, 9999, 99, False),  # between two checks
    ],
)
def test_the_pace_of_ten_vehicles_for_a_hundred_seconds(now_s, en_ttt, vehicles, is_behind):
    time_s = np.arange(1.0, 101)
    assert Pace.of(time_s, 10 * time_s, np.full(100, 10)).is_behind(now_s - 1, now_s, en_ttt, vehicles) == is_behind


def test_a_worse_episode_stops_early_and_a_better_one_is_unchanged():
    scenario = prepared("tiny", SHORT)
    whole = {kind: run_episode(scenario, kind, 1) for kind in (Fixed, BangBang)}

    def against(kind, rival):
        series = whole[rival].series["network"]
        pace = Pace.of(series["time_s"], series["en_ttt"], series["running"] + series["backlog"])
        return run_episode(replace(scenario, pace=pace), kind, 1).row

    assert against(Fixed, BangBang)["en_ttt"] == whole[Fixed].row["en_ttt"] < 0.7 * whole[BangBang].row["en_ttt"]
    dropped = against(BangBang, Fixed)
    assert dropped["status"] == "dropped" and dropped["en_ttt"] < 0.5 * whole[Fixed].row["en_ttt"]


def test_a_dropped_trial_gets_no_other_seed_until_the_search_is_exhaustive(tmp_path, capsys):
    # No load reaches either threshold, so the second trial is the first one again.
    changes = SHORT | {"control.bang_bang.threshold": 50_000}
    options = {"controllers": "bang-bang", "budget": 2, "keep_critical_ttt": True, "overrides": changes}
    options["resources"] = ONE
    first = pc_rllib.calibrate("tiny", tmp_path, tuning_seeds=2, **options)
    assert [row["status"] for row in comparable_rows(tmp_path)] == ["completed", "completed", "dropped"]
    trials = json.loads((tmp_path / "calibration.json").read_text())["trials"]["bang-bang"]
    assert [trial.get("dropped") for trial in trials] == [None, True]
    assert "not comparable" not in first.summary
    capsys.readouterr()
    assert pc_rllib.calibrate("tiny", tmp_path, **options).settings == first.settings
    assert "Running on" not in capsys.readouterr().err
    assert pc_rllib.calibrate("tiny", tmp_path, exhaustive=True, **options).settings == first.settings
    assert [row["status"] for row in comparable_rows(tmp_path)] == ["completed"] * 4


def test_an_unfinished_first_seed_ends_a_trial_only_if_the_best_one_finished(tmp_path):
    store, variants = Store(LocalFolder(tmp_path)), Variants(prepared("tiny", SHORT), None, False)
    cut_short = {"simulation.time_limit_s": 30}
    with Sweep(store, variants, ONE) as sweep:
        trials = Trials(sweep, store, range(1, 3), exhaustive=False)
        (finished,) = trials.run([Trial("fixed", {})])
        (hopeless,) = trials.run([Trial("fixed", cut_short, finished)])
        assert [row["status"] for row in store.rows().values()].count("time_limit") == len(hopeless) == 1
        (contender,) = trials.run([Trial("fixed", cut_short, hopeless)])
    assert [row["status"] for row in contender] == ["time_limit"] * 2
    marks = [described([({}, rows)], range(1, 3))[0].get("dropped") for rows in (finished, hopeless, contender)]
    assert marks == [None, True, None]


@pytest.mark.parametrize(("budget", "open_ends"), [(1, []), (3, ["gain"]), (4, [])])
def test_a_search_says_where_its_best_value_is_the_last_one_tried(budget, open_ends):
    search = Search("pi", [Axis("gain", 1, 2)], budget)
    while point := search.proposal():
        search.record(point, [{"status": "completed", "en_ttt": abs(point[0] - 4)}])
    assert search.open_ends == open_ends
