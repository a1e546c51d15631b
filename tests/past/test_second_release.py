"""What the second release stored opens whole. Episodes that a correction changes never meet new ones."""

import json
import shutil
from pathlib import Path

import pytest

import pc_rllib
from pc_rllib.past.policies import earlier_general
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.file import load_policy
from support import ONE, files_of, prepared

SHORT = {"demand.period_s": 20}


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(Path(__file__).with_name("released-2"), tmp_path / "released")


def stored_rows(folder):
    return [json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))]


@pytest.mark.parametrize("name", ["town", "study"])
def test_a_folder_reports_whole(released, name):
    before = files_of(released / name / "rows")
    results = pc_rllib.write_report(released / name)
    assert sorted(row["en_ttt"] for row in results.rows) == sorted(json.loads(own)["en_ttt"] for own in before.values())
    assert files_of(released / name / "rows") == before
    assert (results.verdict is not None) == (name == "study")


def test_a_users_general_policy_acts_as_it_did(released):
    (then,) = stored_rows(released / "own-policy" / "rows")
    scenario = prepared("tiny", SHORT | {"signals.max_red_s": 60})
    assert run_episode(scenario, "marl", 1, policy=load_policy(released / "training")).row["en_ttt"] == then["en_ttt"]


def test_a_general_policys_training_resumes_by_the_recipe_that_it_began_with(released):
    changes = {"scenario": "tiny", "episodes": 3, "episode_limit_s": 100, "network.hidden": [8]}
    changes |= {"learning": {"updates_per_episode": 20, "overlap": False, "final_learning_rate": None}}
    pc_rllib.train("general", released / "training", resume=True, overrides=changes, resources=ONE)
    now, then = (load_policy(released / name) for name in ("training/policy-last", "later/resumed-policy"))
    assert now.description.observation == then.description.observation
    for key, weights in then.weights["general"].items():
        assert now.weights["general"][key] == pytest.approx(weights, abs=0.02)  # short legs are now counted in full


def test_a_towns_rows_are_kept_aside_and_run_again(released):
    out, town = released / "town", {"town.seed": 20, "town.demand_s": 100}
    then = stored_rows(out / "rows")
    rows = pc_rllib.evaluate("town", out, controllers="greedy,fixed", seeds="1-2", overrides=town, resources=ONE).rows
    assert stored_rows(out / "superseded" / "rows") == then
    assert [row["violations"] for row in rows] == [0] * 4


@pytest.mark.slow
def test_a_study_goes_on_with_the_general_policy_that_it_began_with(released):
    then = {(row["controller"], row["seed"]): row["en_ttt"] for row in stored_rows(released / "study" / "rows")}
    before = files_of(released / "study" / "rows")
    assert pc_rllib.study("tiny", released / "study", minutes=1, overrides=SHORT).verdict["candidate"] == "marl"
    assert files_of(released / "study" / "rows") == before
    rows = pc_rllib.study("tiny", released / "study", minutes=3, overrides=SHORT).rows
    again = {(row["controller"], row["seed"]): row["en_ttt"] for row in rows if row["delay_s"]}  # they had no series
    assert again["marl", 1] == then["marl", 1]


def test_rows_with_an_inner_layer_run_again_and_the_agents_keep_their_policy(released):
    out, layer = released / "layers", SHORT | {"inner.control": "general"}
    then = stored_rows(out / "rows")
    results = pc_rllib.evaluate(
        "tiny", out, controllers="marl,fixed", seeds="1-2", policy="general", overrides=layer, resources=ONE
    )
    rows = {(row["controller"], row["seed"]): row["en_ttt"] for row in results.rows}
    assert stored_rows(out / "superseded" / "rows") == then
    assert rows["marl", 1] == run_episode(prepared("tiny", layer), "marl", 1, policy=earlier_general()).row["en_ttt"]
    assert rows["fixed", 1] == run_episode(prepared("tiny", SHORT), "fixed", 1).row["en_ttt"]
