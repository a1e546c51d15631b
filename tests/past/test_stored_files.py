"""What each earlier release stored opens whole, with the values that it had."""

import csv
import json
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import pc_rllib
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.experiments.records.record import read_record
from pc_rllib.files.settings import flatten
from pc_rllib.files.storage import open_folder
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.file import load_policy
from support import ONE, files_of, prepared

HERE = Path(__file__).parent
SHORT = {"demand.period_s": 20}
RESULTS = [
    *("released/evaluation", "released/city-evaluation"),
    *("released-2/town", "released-2/layers", "released-2/own-policy", "released-2/study"),
    *("released-3/evaluation", "released-3/study"),
]


@pytest.fixture
def past(tmp_path):
    return shutil.copytree(HERE, tmp_path / "past")


def stored_rows(folder):
    return [json.loads(path.read_text()) for path in sorted((folder / "rows").glob("*.json"))]


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def assert_same_rows(rows, file):
    """But for the longest red, which is now taken over more signals."""
    found = {(row["controller"], row["seed"]): row for row in rows}
    for expected in pq.read_table(file).drop_columns(["cpu_seconds", "longest_red_s"]).to_pylist():
        row = found[expected["controller"], expected["seed"]]
        if row["controller"] == "marl":  # its old episode had a yellow trap, and avoiding that moves it a little
            assert row["en_ttt"] == pytest.approx(expected["en_ttt"], rel=0.01)
        else:
            assert {key: row[key] for key in expected} == pytest.approx(expected)


@pytest.mark.parametrize("run_file", sorted(HERE.glob("*/*/run.json")), ids=lambda path: "/".join(path.parts[-3:-1]))
def test_a_record_keeps_every_setting_that_it_stored(run_file):
    stored, record = json.loads(run_file.read_text()), read_record(open_folder(run_file.parent))
    assert sorted(record.kinds) == sorted(stored.keys() - {"format_version", "versions"})
    for kind in record.kinds:
        settings = {key: value for key, value in flatten(stored[kind]["scenario"]).items() if key != "rules"}
        assert settings.items() <= flatten(getattr(record, kind).scenario).items()


@pytest.mark.parametrize("name", RESULTS)
def test_results_report_the_same_rows_and_table(past, name):
    folder = past / name
    before = files_of(folder / "rows") | {"record": (folder / "run.json").read_bytes()}
    rows = {(row["controller"], row["seed"]): row for row in pc_rllib.write_report(folder).rows}
    for stored in stored_rows(folder):
        del stored["format_version"]
        assert stored.items() <= rows[stored["controller"], stored["seed"]].items()
    then, now = table(folder.parent / "later" / f"{folder.name}.csv"), table(folder / "tables" / "comparison.csv")
    assert [{key: row[key] for key in then[0]} for row in now] == then
    assert files_of(folder / "rows") | {"record": (folder / "run.json").read_bytes()} == before


@pytest.mark.parametrize(("release", "verdict"), [("released-2", "later"), ("released-3", "study")])
def test_a_study_has_the_verdict_that_it_had(past, release, verdict):
    then = json.loads((past / release / verdict / "verdict.json").read_text())
    now = pc_rllib.write_report(past / release / "study").verdict
    for key in ("verdict", "controller", "seeds", "gain_percent", "saving_s", "signals", "when_metering_pays"):
        assert now[key] == then[key]


@pytest.mark.parametrize(
    "words",
    [
        "evaluate small --controllers pi --out released/evaluation",
        "evaluate released-3/grid.yaml --controllers fixed --out released-3/evaluation",
        "calibrate tiny --controllers pi --out released/calibration",
        "study tiny --out released-2/study",
        "study tiny --out released-3/study",
    ],
)
def test_an_earlier_folder_takes_no_new_episodes_and_says_so(past, monkeypatch, refused, words):
    monkeypatch.chdir(past)
    before = files_of(past)
    assert "was written by an earlier release, so it takes no new episodes" in refused(*words.split())
    assert files_of(past) == before


def test_a_calibrated_scenario_keeps_its_meaning_and_a_users_gets_todays_defaults(past):
    folder = past / "released-3"
    controllers = "pi,greedy,max-pressure,marl"
    rows = pc_rllib.evaluate(
        folder / "calibration" / "scenario.yaml", past / "new", controllers=controllers, seeds=[1], resources=ONE
    ).rows
    assert_same_rows(rows, folder / "later" / "calibrated.parquet")
    users = load_scenario(folder / "grid.yaml")
    assert (users.control.ks, users.signals.max_red_s) == ("auto", 120)


@pytest.mark.parametrize("release", ["released", "released-3"])
def test_a_calibrated_scenario_has_the_settings_that_were_found(release):
    folder = HERE / release / "calibration"
    found = json.loads((folder / "calibration.json").read_text())["settings"]
    assert found.items() <= flatten(load_scenario(folder / "scenario.yaml").model_dump()).items()


def test_a_policy_for_a_joined_signal_keeps_its_view(past):
    folder = past / "released"
    policy = folder / "city-policy"
    assert load_policy(policy).unmatched_signals(prepared(folder / "city.yaml")) == ["B", "C"]
    as_then = {"signals.all_red_s": 2, "simulation.drain": False, "control.ks": 5}
    as_then |= {"signals.order": "free", "signals.min_green_s": 10, "signals.max_crossing_red_s": 120}
    changes = as_then | {"demand.scale": 1.5, "control.critical_ttt": 350}
    results = pc_rllib.evaluate(
        folder / "city.yaml", past / "new", controllers="marl", seeds=[1], policy=policy, overrides=changes
    )
    (then,) = pq.read_table(folder / "later" / "city-policy.parquet").to_pylist()
    # Today's limit on red, all-reds and time to cross move the episode a little. The wrong view moves it further.
    with_todays_view = run_episode(prepared(folder / "city.yaml", changes), "marl", 1, policy=load_policy(policy)).row
    as_it_was = pytest.approx(then["en_ttt"], rel=0.03)
    assert results.rows[0]["en_ttt"] == as_it_was
    assert with_todays_view["en_ttt"] != as_it_was


@pytest.mark.parametrize(
    ("training", "results", "scenario", "changes"),
    [
        ("released-2/training", "released-2/own-policy", "tiny", SHORT | {"signals.max_red_s": 60}),
        ("released-3/training", "released-3/evaluation", "released-3/calibration/scenario.yaml", {}),
    ],
)
def test_a_general_policy_acts_as_it_did(training, results, scenario, changes):
    then = next(row for row in stored_rows(HERE / results) if row["controller"] == "marl")
    scenario = prepared(HERE / scenario if "/" in scenario else scenario, changes)
    now = run_episode(scenario, "marl", then["seed"], policy=load_policy(HERE / training)).row
    assert now["en_ttt"] == then["en_ttt"]


@pytest.mark.parametrize(
    ("release", "recipe", "tolerance"),
    [("released", "smoke", 1e-5), ("released-2", "general", 0.02), ("released-3", "general", 1e-3)],
)
def test_a_checkpoint_resumes_to_the_same_weights(ray_cluster, past, release, recipe, tolerance):
    """A town's next episode differs a little: under today's lights, and as the second release missed short legs."""
    folder = past / release
    pc_rllib.train(recipe, folder / "training", resume=True, overrides={"episodes": 3}, resources=ONE)
    now, then = load_policy(folder / "training" / "policy-last"), load_policy(folder / "later" / "resumed-policy")
    assert (now.description.observation, now.description.rules) == (
        then.description.observation,
        then.description.rules,
    )
    for name, layers in then.weights.items():
        for key, weights in layers.items():
            assert now.weights[name][key] == pytest.approx(weights, abs=tolerance)
    assert json.loads((folder / "training" / "run.json").read_text())["format_version"] == 2
