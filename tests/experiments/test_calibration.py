"""`calibrate` on real SUMO. The search's decisions are tested on tables, in test_search.py."""

import json
from dataclasses import replace

import numpy as np
import pytest

import pc_rllib
from pc_rllib.policy.driving import run_episode
from pc_rllib.scenario.pace import Pace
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
    whole = {kind: run_episode(scenario, kind, 1) for kind in ("fixed", "bang-bang")}

    def against(kind, rival):
        series = whole[rival].series["network"]
        pace = Pace.of(series["time_s"], series["en_ttt"], series["running"] + series["backlog"])
        return run_episode(replace(scenario, pace=pace), kind, 1).row

    assert (
        against("fixed", "bang-bang")["en_ttt"] == whole["fixed"].row["en_ttt"] < 0.7 * whole["bang-bang"].row["en_ttt"]
    )
    dropped = against("bang-bang", "fixed")
    assert dropped["status"] == "dropped" and dropped["en_ttt"] < 0.5 * whole["fixed"].row["en_ttt"]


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


def test_calibration_raises_the_demand_and_gives_each_controller_the_same_budget(smoke_run, tmp_path, capsys):
    changes = {"demand.scale": 0.45, "demand.period_s": 60, "grid.lanes": 1, "simulation.time_limit_s": 300}
    options = {"policy": smoke_run, "budget": 2, "controllers": "paper", "overrides": changes, "resources": ONE}
    calibration = pc_rllib.calibrate("tiny", tmp_path, **options)
    assert capsys.readouterr().err.startswith("Expected cost: 11 episodes")
    trials = json.loads((tmp_path / "calibration.json").read_text())["trials"]
    assert {name: len(tried) for name, tried in trials.items()} == dict.fromkeys(
        ("marl", "bang-bang", "max-pressure", "pi", "pi-queue"), 2
    )
    assert {row["seed"] for row in comparable_rows(tmp_path)} == {900_001}
    control = pc_rllib.api.load_scenario(calibration.scenario).control
    assert (control.critical_ttt, control.ks) == (
        calibration.settings["control.critical_ttt"],
        calibration.settings["control.ks"],
    )
    (mfd,) = calibration.mfds.values()
    assert mfd.top_from_ttt <= mfd.critical_ttt <= mfd.top_to_ttt

    (tmp_path / "scenario.yaml").write_text("my own edits")
    with pytest.raises(pc_rllib.InputError, match="has been edited"):
        pc_rllib.calibrate("tiny", tmp_path, **options)


@pytest.mark.slow
def test_baselines_can_be_tuned_first_and_a_policy_later_around_a_kept_critical_ttt(smoke_run, tmp_path, capsys):
    options = {"budget": 2, "tuning_seeds": 1, "keep_critical_ttt": True, "overrides": {"demand.period_s": 20}}
    options["resources"] = ONE
    first = pc_rllib.calibrate("tiny", tmp_path, controllers="pi,fixed", **options)
    assert first.settings.keys() == {"control.pi.kp", "control.pi.ki", "control.pi.set_point"}
    capsys.readouterr()
    second = pc_rllib.calibrate("tiny", tmp_path, controllers="pi,marl", policy=smoke_run, **options)
    assert "] pi " not in capsys.readouterr().err
    assert second.settings.keys() - first.settings.keys() == {
        "control.ks",
        "control.auto_strength",
        "control.start_share",
    }
    assert pc_rllib.api.load_scenario(second.scenario).control.critical_ttt == 1500
    assert [row["controller"] for row in comparable_rows(tmp_path)] == ["marl", "marl", "pi", "pi"]
    with pytest.raises(pc_rllib.InputError, match="holds another run: the policy"):
        pc_rllib.calibrate("tiny", tmp_path, controllers="marl", **options)
    with pytest.raises(pc_rllib.InputError, match=r"control\.critical_ttt: is not set"):
        pc_rllib.calibrate("tiny", tmp_path, keep_critical_ttt=True, overrides={"control.critical_ttt": None})


@pytest.mark.slow
def test_calibration_says_so_if_the_network_never_saturates(tmp_path):
    calibration = pc_rllib.calibrate(
        "tiny", tmp_path, controllers="pi", overrides={"demand.scale": 0.04}, resources=ONE
    )
    assert "never saturates, even with demand.scale=0.12" in calibration.summary


def test_a_penalty_that_does_not_pay_is_switched_off(tmp_path):
    changes = {"demand.period_s": 30, "control.critical_ttt": 20, "control.ks": 1}
    options = {"budget": 3, "keep_critical_ttt": True, "controllers": "marl", "policy": "general"}
    calibration = pc_rllib.calibrate("tiny", tmp_path, overrides=changes, resources=ONE, **options)
    assert prepared(calibration.scenario).settings.control.penalty == "none"
    assert "the penalty does not pay here" in calibration.summary
    assert len(json.loads((tmp_path / "calibration.json").read_text())["trials"]["marl"]) == 3


@pytest.mark.parametrize("key", ["control.critical_ttt", "control.pi.set_point"])
def test_a_setting_that_would_be_measured_anew_is_refused(tmp_path, refused, key):
    message = refused("calibrate", "tiny", "--controllers", "pi", "--set", f"{key}=900", "--out", tmp_path)
    assert f"--set {key}: calibrate measures this anew" in message
