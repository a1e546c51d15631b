import hashlib
import json
import math
import shutil

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data

import pc_rllib
import plain_city
from pc_rllib import Resources
from pc_rllib.config.recipe import load_recipe
from pc_rllib.experiments import training as training
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.file import load_policy
from pc_rllib.rl.learning.training_plan import plan_training
from pc_rllib.rl.results import best_of
from pc_rllib.sim.simulation import Simulation
from support import ONE, files_of, panel

TWO = Resources(workers=2)


def curves(folder):
    events = EventAccumulator(str(folder)).Reload()
    return {tag: [(point.step, point.value) for point in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def test_training_writes_curves_policies_and_checkpoints(smoke_run):
    scalars = curves(smoke_run / "tensorboard" / "training")
    assert {
        "loss/edge",
        "loss/corner",
        "q_value/edge",
        "q_value/corner",
        "evaluation/en_ttt",
        "evaluation/co2",
    } < scalars.keys()
    assert [value for _, value in scalars["epsilon"]] == pytest.approx([1, 0.755, 0.51, 0.265])
    parts = sum(scalars[f"reward/{part}"][0][1] for part in ("delay", "spillback", "switching"))
    assert scalars["reward/total"][0][1] == pytest.approx(parts)
    assert scalars["learning_rate"] == [(2, pytest.approx(0.001)), (4, pytest.approx(0.001))]
    assert scalars["episode/demand_factor"] == [(1, 1), (2, 1), (3, 1), (4, 1)]
    assert (smoke_run / "report.html").exists()
    policy = load_policy(smoke_run)
    for key in ("delay_s", "halted_a_signal", "changes_a_signal_hour", "trips_an_hour"):
        expected = [entry[key] for entry in policy.description.training["curve"]]
        assert [value for _, value in scalars[f"episode/{key}"]] == pytest.approx(expected)
        assert min(expected) > 0
    assert set(policy.weights) == {"corner", "edge"}
    assert len({entry["seed"] for entry in policy.description.training["curve"]}) == 4
    assert load_policy(smoke_run / "policy-last").description.training["episodes"] == 4


def test_tensorboard_has_the_hyperparameters(smoke_run):
    events = EventAccumulator(str(smoke_run / "tensorboard" / "training")).Reload()
    (content,) = events.PluginTagToContent("hparams").values()
    given = parse_session_start_info_plugin_data(content).hparams
    assert (given["learning.batch_size"].number_value, given["scenario"].string_value) == (32, "tiny")


def test_queues_and_changes_of_stage_agree_with_the_lights_and_sumo(tiny):
    halted = changes = 0
    with Simulation(tiny, 1, detailed=False) as simulation:
        signals = tiny.watched.signals
        lanes = [lane.id for leg in tiny.watched.legs for lane in leg.approach.lanes]
        for step in range(60):
            panel(simulation).request_phases(dict.fromkeys(range(len(signals)), step // 10 % 2))
            simulation.advance()
            halted += sum(map(simulation.sumo.lane.getLastStepHaltingNumber, lanes))
            changes += step in (10, 20, 30, 40, 50)
        row = simulation.result().row
    assert row["halted_a_signal"] == pytest.approx(halted / 60 / len(signals), rel=0.1)
    assert row["changes_a_signal_hour"] == pytest.approx(changes * 3600 / 300, rel=0.2)


def test_a_stopped_run_resumes_to_the_unbroken_runs_policy_and_curve(ray_cluster, tmp_path, monkeypatch):
    changes = {
        "episodes": 3,
        "episode_limit_s": 150,
        "learning.overlap": True,
        "evaluation.every_episodes": 0,
    }
    pc_rllib.train("smoke", tmp_path / "whole", overrides=changes, resources=ONE)
    save = training.save_checkpoint

    def stop_before_the_second_checkpoint(out, checkpoint):
        if checkpoint.progress["episodes"] == 2:
            raise KeyboardInterrupt
        save(out, checkpoint)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training, "save_checkpoint", stop_before_the_second_checkpoint)
        pc_rllib.train("smoke", tmp_path / "broken", overrides=changes, resources=ONE)
    halfway = load_policy(tmp_path / "broken").fingerprint
    pc_rllib.train("smoke", tmp_path / "broken", overrides=changes, resources=ONE, resume=True)
    assert halfway != load_policy(tmp_path / "broken").fingerprint == load_policy(tmp_path / "whole").fingerprint
    assert curves(tmp_path / "broken/tensorboard/training") == curves(tmp_path / "whole/tensorboard/training")
    assert len(list((tmp_path / "broken" / "checkpoints").iterdir())) == 2


@pytest.mark.slow
def test_north_trains_three_signals_from_a_policy_and_all_inherit(smoke_run, tmp_path, capsys):
    changes = {
        "learning_signals": "north",
        "episodes": 1,
        "learning.updates_per_episode": 0,
        "start_from": str(smoke_run),
    }
    policy = pc_rllib.train("smoke", tmp_path / "north", overrides=changes, resources=ONE)
    assert "3 learning signals" in capsys.readouterr().err
    assert load_policy(policy).fingerprint == load_policy(smoke_run).fingerprint
    bigger = {"grid.rows": 4, "simulation.time_limit_s": 100}
    (row,) = pc_rllib.evaluate(
        "tiny", tmp_path / "4x3", controllers="marl", seeds=[1], policy=policy, overrides=bigger
    ).rows
    assert (row["end_time"], row["unmatched_signals"]) == (100, "")


def test_the_best_policy_is_the_quickest_that_finished_and_served_as_many():
    def means(delay_s, unfinished=0, arrived=500):
        return {"unfinished": unfinished, "delay_s": delay_s, "en_ttt": 500 * delay_s, "arrived": arrived}

    assert best_of({1: means(5, unfinished=1), 2: means(9), 3: means(8), 4: means(6, arrived=400)}) == 3
    assert best_of({1: means(5, unfinished=1), 2: means(9, unfinished=2)}) is None
    assert best_of({1: means(5) | {"mean_case": 1.3}, 2: means(9) | {"mean_case": 1.1, "worst_case": 2}}) == 2
    assert best_of({1: {"unfinished": 0, "en_ttt": 2000}, 2: means(5)}) == 1  # as the first release measured


def test_a_reward_function_is_paid_and_an_evaluation_that_does_not_finish_is_never_the_best(
    ray_cluster, tmp_path, capsys
):
    def constant(network, _):
        return [0.25] * len(network.signals)

    changes = {"episodes": 2, "episode_limit_s": 50, "simulation.time_limit_s": 50, "evaluation.every_episodes": 1}
    policy = load_policy(pc_rllib.train("smoke", tmp_path, overrides=changes, reward=constant, resources=ONE))
    assert policy.description.training["curve"][0]["reward_parts"] == {"function": 0.25}
    with pytest.raises(pc_rllib.InputError, match=r"reward\.function is"):
        pc_rllib.train("smoke", tmp_path, overrides=changes, reward=lambda *given: constant(*given), resume=True)

    scalars = curves(tmp_path / "tensorboard" / "training")
    assert scalars["evaluation/delay_s"] == scalars["evaluation/en_ttt"] == [(1, math.inf), (2, math.inf)]
    assert "no evaluation finished" in capsys.readouterr().err
    assert policy.fingerprint == load_policy(tmp_path / "policy-last").fingerprint
    assert "Infinity" not in (tmp_path / "training.json").read_text()
    assert all("delay_s" not in entry["evaluation"] for entry in policy.description.training["curve"])


def test_a_policy_stored_before_a_setting_existed_keeps_its_fingerprint(smoke_run, tmp_path, capsys):
    out = shutil.copytree(smoke_run, tmp_path / "old")
    policy = json.loads((out / "policy/policy.json").read_text())
    for key in ("stop_lines", "action_mask", "look_ahead", "function"):
        del policy["observation"][key]
    for key in ("kind", "dueling", "function"):
        del policy["network"][key]
    (out / "policy/policy.json").write_text(json.dumps(policy))
    behaviour = json.dumps({key: policy[key] for key in ("network", "observation")}, separators=(",", ":"))
    as_first_defined = hashlib.sha256(behaviour.encode() + (out / "policy/weights.safetensors").read_bytes())
    assert load_policy(out).fingerprint == as_first_defined.hexdigest()[:20]
    pc_rllib.train("smoke", out, resume=True)
    assert "training is complete" in capsys.readouterr().err


def test_a_folder_with_a_run_is_left_alone(smoke_run, refused):
    before = files_of(smoke_run)
    assert "pass --resume" in refused("train", "smoke", "--out", smoke_run)
    assert "seed is 0 there and 1 here" in refused("train", "smoke", "--out", smoke_run, "--resume", "--seed", 1)
    assert "another run (training)" in refused("evaluate", "tiny", "--controllers", "fixed", "--out", smoke_run)
    assert files_of(smoke_run) == before


@pytest.mark.slow
def test_a_damaged_checkpoint_falls_back_to_the_one_before(smoke_run, tmp_path, capsys):
    out = shutil.copytree(smoke_run, tmp_path / "run")
    (out / "checkpoints" / "episode-000004.safetensors").write_bytes(b"cut short")
    pc_rllib.train("smoke", out, resume=True, resources=TWO)
    assert "episode-000004.safetensors: is damaged" in capsys.readouterr().err
    assert load_policy(out).fingerprint == load_policy(smoke_run).fingerprint


def test_a_policy_that_does_not_fit_is_refused(smoke_run, tmp_path, refused):
    policy = shutil.copytree(smoke_run / "policy", tmp_path / "policy")
    command = ("evaluate", "tiny", "--policy", policy, "--out", tmp_path / "out")
    assert "r1c1, r1c3" in refused(*command, "--set", "cordon.exclude=[r1c2]")
    description = json.loads((policy / "policy.json").read_text())
    for change, expected in (
        ({"format_version": 2}, "needs a newer pc-rllib"),
        ({"network": {"hidden": [8]}}, "is not the (8, "),
    ):
        (policy / "policy.json").write_text(json.dumps(description | change))
        assert expected in refused(*command)
    (policy / "weights.safetensors").write_bytes(b"cut short")
    assert "weights.safetensors: is missing or damaged" in refused(*command)


@pytest.fixture
def late_city(tmp_path):
    """Its configuration has no end. One, two and four trips start in the three 100 s from 1,000 s, then a last."""
    departures = (1000, 1120, 1130, 1220, 1230, 1240, 1250, 1300)
    routes = "".join(f'<trip id="{at}" depart="{at}" from="left1A1" to="A1A2"/>' for at in departures)
    return str(plain_city.write(tmp_path / "city", routes=routes))


def test_episodes_play_each_part_of_a_demand_that_outlasts_them(late_city):
    def trips_by_episode(changes):
        changes |= {"scenario": late_city, "episode_limit_s": 100, "demand_factors": [1]}
        plan = plan_training(load_recipe("city", changes))
        scenarios = [plan.sources[0].drawn(1, plan.episode_changes(episode)) for episode in range(3)]
        return sorted(run_episode(scenario, "fixed", 1).row["vehicles"] for scenario in scenarios)

    assert trips_by_episode({}) == [1, 2, 4]
    assert trips_by_episode({"episode_starts": "beginning"}) == [0, 0, 0]


def test_the_city_recipe_evaluates_on_that_city_and_keeps_the_general_agents_unless_it_beats_them(
    ray_cluster, late_city, tmp_path, capsys
):
    changes = {"scenario": late_city, "episodes": 2, "episode_limit_s": 100, "learning.updates_per_episode": 0}
    policy = load_policy(pc_rllib.train("city", tmp_path / "out", overrides=changes, resources=ONE))
    said = capsys.readouterr().err
    assert "cut into 3 parts, of which the episodes play 2" in said
    first, last = json.loads((tmp_path / "out" / "training.json").read_text())["curve"]
    assert (last["evaluation"]["unfinished"], last["evaluation"]["arrived"]) == (0, 8)
    assert first["evaluation_before"] == last["evaluation"]  # as nothing was learned
    assert "no evaluation beat the policy that it started from" in said
    assert (policy.fingerprint, policy.description.training["episodes"]) == (load_policy("general").fingerprint, 0)


@pytest.mark.slow
def test_the_manuals_search_runs_under_tune(ray_cluster, tmp_path):
    from ray import tune

    config = pc_rllib.PerimeterDQNConfig.from_recipe("smoke", {"episodes": 1, "demand.period_s": 20})
    config.training(lr=tune.grid_search([0.001, 0.0003]))
    run_config = tune.RunConfig(storage_path=str(tmp_path), verbose=0)
    trials = tune.Tuner(pc_rllib.PerimeterDQN, param_space=config, run_config=run_config).fit()
    assert sorted(trial.config["lr"] for trial in trials) == [0.0003, 0.001]
    assert all(trial.metrics["evaluation"]["delay_s"] > 0 for trial in trials)
