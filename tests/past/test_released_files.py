"""What release 0.1 stored opens whole, and goes on exactly as it would have in that release."""

import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import pc_rllib
from pc_rllib.control.baselines.simple import BangBang
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.file import load_policy
from pc_rllib.rl.learning.training_plan import plan_training
from pc_rllib.rl.recipe import Recipe, load_recipe
from support import ONE, files_of, prepared

BUSY = {"demand.scale": 1.5, "control.critical_ttt": 350, "control.ks": 5}
SHORT = {"demand.period_s": 40, "control.critical_ttt": 2000}


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(Path(__file__).with_name("released"), tmp_path / "released")


def assert_same_rows(rows, file, but=()):
    found = {(row["controller"], row["seed"]): row for row in rows}
    for expected in pq.read_table(file).drop_columns(["cpu_seconds", *but]).to_pylist():
        row = found[expected["controller"], expected["seed"]]
        assert {key: row[key] for key in expected} == pytest.approx(expected)


def test_a_training_folder_resumes_to_the_same_weights(released):
    changes = {"episodes": 3, "episode_limit_s": 100, "network.hidden": [8], "evaluation.every_episodes": 0}
    policy = load_policy(pc_rllib.train("smoke", released / "training", resume=True, overrides=changes, resources=ONE))
    for name, layers in load_policy(released / "later" / "resumed-policy").weights.items():
        for key, weights in layers.items():
            assert policy.weights[name][key] == pytest.approx(weights, abs=1e-5)


def test_an_evaluation_takes_more_seeds_and_new_controllers(released):
    out = released / "evaluation"
    before = files_of(out / "rows")
    results = pc_rllib.evaluate(
        "small", out, controllers="marl,pi,actuated", seeds="1-2", overrides=SHORT, resources=ONE
    )
    assert before.items() <= files_of(out / "rows").items()
    assert_same_rows(results.rows, released / "later" / "evaluation.parquet")
    assert len(results.rows) == 6
    with pytest.raises(pc_rllib.InputError, match=r"simulation\.drain is False there and True here"):
        pc_rllib.evaluate("small", out, controllers="pi", overrides=SHORT | {"simulation.drain": True})


def test_a_folder_keeps_the_settings_that_a_built_in_scenario_had_then(released):
    out = released / "evaluation"
    run = json.loads((out / "run.json").read_text())
    run["evaluation"]["scenario"]["control"]["bang_bang"]["threshold"] = 300  # as if `small` had been tuned since
    (out / "run.json").write_text(json.dumps(run))
    rows = pc_rllib.evaluate("small", out, controllers="bang-bang", seeds=[1], overrides=SHORT).rows
    (row,) = (row for row in rows if row["controller"] == "bang-bang")
    then = prepared("small", SHORT | {"rules": 1, "control.bang_bang.threshold": 300})
    assert row["en_ttt"] == run_episode(then, BangBang, 1).row["en_ttt"] > 1.5 * min(row["en_ttt"] for row in rows)


def test_a_citys_evaluation_goes_on_by_the_rules_that_it_began_with_and_keeps_its_old_rows_aside(released):
    before = sorted(files_of(released / "city-evaluation" / "rows").values())
    rows = pc_rllib.evaluate(
        released / "city.yaml",
        released / "city-evaluation",
        controllers="marl,pi,pi-queue,max-pressure,fixed",
        seeds="1-2",
        policy=released / "city-policy",
        overrides=BUSY,
        resources=ONE,
    ).rows
    assert sorted(files_of(released / "city-evaluation" / "superseded" / "rows").values()) == before
    assert [row["violations"] for row in rows] == [0] * 10
    then = {
        (r["controller"], r["seed"]): r
        for r in pq.read_table(released / "later" / "city-evaluation.parquet").to_pylist()
    }
    untouched = [row for row in rows if row["controller"] == "fixed"]
    assert [row["en_ttt"] for row in untouched] == [then["fixed", row["seed"]]["en_ttt"] for row in untouched]


def test_a_policy_for_a_joined_signal_keeps_its_view_in_a_new_run(released):
    policy = released / "city-policy"
    assert load_policy(policy).unmatched_signals(prepared(released / "city.yaml")) == ["B", "C"]
    (row,) = pc_rllib.evaluate(
        released / "city.yaml", released / "new", controllers="marl", seeds=[1], policy=policy, overrides=BUSY
    ).rows
    first_rules = prepared(released / "city.yaml", BUSY | {"rules": 1})
    expected = run_episode(first_rules, "marl", 1, policy=load_policy(policy)).row
    assert (row["en_ttt"], row["unmatched_signals"]) == (expected["en_ttt"], "")


def test_a_calibration_is_found_complete_and_its_scenario_opens(released, capsys):
    out = released / "calibration"
    stored = json.loads((out / "calibration.json").read_text())["settings"]
    assert prepared(out / "scenario.yaml").settings.control.pi.kp == stored["control.pi.kp"]
    options = {"budget": 2, "tuning_seeds": 1, "keep_critical_ttt": True, "overrides": {"demand.period_s": 20}}
    assert pc_rllib.calibrate("tiny", out, controllers="pi", **options).settings == stored
    assert "Running on" not in capsys.readouterr().err


def test_a_recipe_file_keeps_its_own_inputs(tmp_path):
    (tmp_path / "mine.yaml").write_text("scenario: tiny\nstart_from: shipped\nnetwork: {hidden: [96, 96]}\n")
    with pytest.raises(pc_rllib.InputError, match="needs the recipe's `observation`"):
        plan_training(load_recipe(tmp_path / "mine.yaml"))


def test_the_fast_recipe_keeps_the_inputs_of_a_run_or_a_policy_that_it_made():
    shipped = load_policy().description
    assert load_recipe("fast").recipe.observation != shipped.observation
    resumed = load_recipe("fast", recorded={"recipe": shipped.recipe}).recipe
    assert resumed == Recipe.model_validate(shipped.recipe)
    assert plan_training(load_recipe("fast", {"start_from": "shipped"})).recipe.observation == shipped.observation
    with pytest.raises(pc_rllib.InputError, match="needs the recipe's `observation`"):
        plan_training(load_recipe("fast", {"start_from": "shipped", "observation.red_time": False}))
