"""A study that trains the agents on its city."""

import json
import shutil
import subprocess
import sys

import pytest

import pc_rllib
import plain_city
from pc_rllib.experiments import training
from pc_rllib.experiments.records.store import Store
from pc_rllib.experiments.search import race
from pc_rllib.experiments.study import learning
from pc_rllib.files.storage import open_folder
from pc_rllib.policy.file import load_policy
from support import ONE


def test_more_minutes_or_workers_buy_more_training_and_too_few_buy_none():
    def episodes(minutes, workers):
        return learning.affordable_episodes(minutes * 60, episode_s=30, round_s=20, workers=workers)

    assert episodes(30, 2) == 2 * 27  # three tenths of the time, in rounds of 20 s
    assert (episodes(60, 2), episodes(30, 8)) == (2 * 54, 8 * 27)
    assert episodes(10, 8) == 0  # nine rounds
    assert episodes(30, 1) == 0  # it would leave 42 episodes for the rest
    assert episodes(10_000, 2) == 2 * 100


@pytest.fixture
def city(tmp_path, monkeypatch):
    for name, value in {
        "learning._LEAST_ROUNDS": 3,
        "learning._MOST_ROUNDS": 3,
        "learning._MOST_UPDATES_A_ROUND": 20,
        "learning._RACE_SEEDS": 2,
        "budget._MOST_SCREENING_SEEDS": 1,
        "choosing._MOST_FURTHER_SEEDS": 1,
        "choosing._TRIALS_OF_A_RULE": 1,
    }.items():
        monkeypatch.setattr(f"pc_rllib.experiments.study.{name}", value)
    monkeypatch.setattr("pc_rllib.experiments.study.scope.local_rules", lambda: ["marl-local"])
    monkeypatch.setattr("pc_rllib.report.page.writing.rendered", lambda figure, kind: b"")
    routes = '<flow id="a" end="200" period="exp(0.15)"><route edges="A1B1 B1C1"/></flow>'
    return plain_city.write(tmp_path / "city", routes, net=plain_city.network(signals="B1")).with_suffix(".sumocfg")


def favouring(monkeypatch, is_favoured):
    """Three episodes teach too little to decide a race, so the test does."""
    ranked = race.ranked
    monkeypatch.setattr(race, "ranked", lambda results: sorted(ranked(results), key=lambda r: not is_favoured(r)))


@pytest.mark.slow
def test_a_stopped_training_goes_on_and_its_policy_is_tested_kept_and_installed(city, tmp_path, monkeypatch):
    out = tmp_path / "out"
    favouring(monkeypatch, lambda result: "policy" in result.candidate.settings)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        rounds = training.rounds

        def stopping_after_one(config, folder, part, until):
            yield from rounds(config, folder, part, until=0)
            raise KeyboardInterrupt

        patch.setattr(training, "rounds", stopping_after_one)
        pc_rllib.study(city, out, minutes=30, resources=ONE)
    (first,) = load_policy(out / "training").description.training["curve"]
    results = pc_rllib.study(city, out, minutes=30, resources=ONE)

    trained = load_policy(out / "policy-3-episodes")
    curve = trained.description.training["curve"]
    assert (len(curve), curve[0]) == (3, first)
    assert trained.fingerprint != load_policy("general").fingerprint
    screened = Store(open_folder(out / "screening")).rows().values()
    assert {entry["seed"] for entry in curve}.isdisjoint(row["seed"] for row in [*screened, *results.rows])
    assert {"policy=policy-3-episodes" in row["variant"] for row in screened if row["controller"] != "fixed"} == {
        False,
        True,
    }
    verdict = results.verdict
    assert (verdict["verdict"], verdict["learning"]["seeds"], verdict["learning"]["is_kept"]) == ("use", 2, True)
    assert "trained on this city for 3 episodes" in " ".join(verdict["text"])
    assert json.loads((out / "run.json").read_text())["evaluation"]["fingerprints"]["the policy"] == trained.fingerprint

    assert load_policy(out / "install" / "city" / "policy").fingerprint == trained.fingerprint
    (row,) = (row for row in results.rows if (row["controller"], row["seed"]) == (verdict["controller"], 2))
    moved = shutil.copytree(out / "install", tmp_path / "elsewhere")
    script = subprocess.run([sys.executable, moved / "run.py", "2"], capture_output=True, text=True, check=True)
    assert f"Delay: {row['delay_s']:.1f} s a trip" in script.stdout
    options = {"controllers": [verdict["controller"]], "seeds": [2], "resources": ONE}
    assert pc_rllib.evaluate(out / "scenario.yaml", tmp_path / "again", **options).rows[0]["delay_s"] == row["delay_s"]
    assert pc_rllib.study(city, out, minutes=30, resources=ONE).verdict["text"] == verdict["text"]


@pytest.mark.slow
def test_agents_that_lose_their_race_are_not_used(city, tmp_path, monkeypatch):
    favouring(monkeypatch, lambda result: result.candidate.runs and "policy" not in result.candidate.settings)
    verdict = pc_rllib.study(city, tmp_path / "out", minutes=30, resources=ONE).verdict
    assert "went on with the shipped ones" in " ".join(verdict["text"])
    assert "policy: general" in (tmp_path / "out" / "install" / "scenario.yaml").read_text()
