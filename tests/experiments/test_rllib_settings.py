"""Each RLlib setting has its effect, by hand calculation, or is refused by name."""

import math

import numpy as np
import pytest
import torch
from ray.rllib.callbacks.callbacks import RLlibCallback

from pc_rllib import InputError, PerimeterDQNConfig, PerimeterEnv
from pc_rllib.config.recipe import Epsilon
from pc_rllib.policy.file import load_policy
from pc_rllib.rl.connectors import EpsilonGreedy
from pc_rllib.rl.learning.replay import decision_transitions, over_decisions
from pc_rllib.rl.results import evaluation_means
from pc_rllib.rl.runner import charged_return

SHORT = {"episodes": 2, "episode_limit_s": 100, "simulation.time_limit_s": 100, "evaluation.every_episodes": 0}


@pytest.fixture(scope="module")
def linear():
    return PerimeterDQNConfig.from_recipe(
        "smoke", SHORT | {"network.hidden": [], "learning.discount": 0.5, "max_episodes_per_round": None}
    )


def learner_with(config, online, target=None, **settings):
    """Its Q-values for the configuration `edge` are these biases, whatever it sees."""
    config = config.copy(copy_frozen=False).training(**settings).for_setup()
    learner = config.build_learner(env=PerimeterEnv(config.env_config))
    module = learner.module["edge"]
    for layers, bias in ((module.online, online), (module.target, target or online)):
        layers["0"].weight.data.zero_()
        layers["0"].bias.data = torch.tensor(bias)
    return learner, module


def update(learner, learning_rate=0.1):
    """One update, on a step that took action 0 and was paid 1. Returns the loss."""
    seen = np.zeros((2, 13), dtype=np.float32)
    step = decision_transitions(seen, np.array([0]), np.ones(1), np.zeros(1, dtype=bool), False, 0.5)
    return learner.update_many({"edge": {key: own[None] for key, own in step.items()}}, 0, learning_rate)["edge"][
        "loss"
    ]


@pytest.mark.parametrize(("double_q", "following"), [(True, 2), (False, 8)])
def test_double_q_settles_which_network_chooses_the_next_action(linear, double_q, following):
    learner, _ = learner_with(linear, [0.0, 5, 1], [4.0, 2, 8], double_q=double_q)
    assert update(learner) == pytest.approx((1 + 0.5 * following) ** 2)


def test_dueling_adds_a_value_to_centred_advantages(linear):
    _, module = learner_with(linear, [1.0, 2, 6, 10], dueling=True)
    assert module.forward_inference({"obs": torch.zeros(1, 13)})["qf_preds"].tolist() == [[8, 9, 13]]


@pytest.mark.parametrize(("grad_clip", "gradient"), [(None, -2), (0.5, -0.5)])
def test_grad_clip_limits_what_adam_is_given(linear, grad_clip, gradient):
    learner, _ = learner_with(linear, [0.0, 0, 0], grad_clip=grad_clip)
    update(learner)
    assert learner.export_arrays()["edge/adam/1/exp_avg"] == pytest.approx([0.1 * gradient, 0, 0], abs=1e-5)


def test_tau_moves_the_target_part_of_the_way(linear):
    learner, module = learner_with(linear, [0.0, 0, 4], [8.0, 0, 0], tau=0.25, target_network_update_freq=1)
    update(learner, learning_rate=0.1)  # Adam's first step is its learning rate
    assert module.target["0"].bias.tolist() == pytest.approx([0.75 * 8 + 0.25 * 0.1, 0, 1])


def test_n_step_sums_decisions_and_keeps_their_lengths():
    overridden = np.array([False, False, True, False])
    single = decision_transitions(
        np.arange(5, dtype=np.float32)[:, None], np.arange(4), np.array([1.0, 2, 4, 8]), overridden, True, 0.5
    )
    assert {key: values.ravel().tolist() for key, values in over_decisions(single, 2, 0.5).items()} == {
        "obs": [0, 1, 3],
        "actions": [0, 1, 3],
        "rewards": [1 + 1 + 1, 2 + 2 + 2, 8],
        "new_obs": [3, 4, 4],
        "n_step": [3, 3, 1],
        "terminateds": [False, True, True],
    }


def test_epsilon_follows_a_schedule_step_by_step():
    schedule, chooser = Epsilon(by_steps=[[0, 1], [100, 1], [101, 0], [201, 0], [401, 0.5]]), EpsilonGreedy()
    assert [schedule.at_step(step) for step in (50, 301, 999)] == [1, 0.25, 0.5]
    chooser.start_episode(schedule.at_step, seed=0)
    batch = {"qf_preds": {"a": -np.arange(10_000.0)}}
    actions = [chooser(batch=batch, explore=True)["actions"][0]["a"] for _ in range(200)]
    assert np.flatnonzero(actions).tolist() == list(range(101))


@pytest.mark.parametrize(
    ("section", "settings"),
    [
        ("training", {"num_atoms": 51}),
        ("training", {"noisy": True}),
        ("training", {"num_steps_sampled_before_learning_starts": 1000}),
        ("training", {"replay_buffer_config": {"type": "MultiAgentPrioritizedEpisodeReplayBuffer"}}),
        ("training", {"n_step": (1, 3)}),
        ("training", {"lr": [[0, 0.1], [10, 0.01]]}),
        ("training", {"adam_epsilon": 0.1}),
        ("training", {"train_batch_size": 64}),
        ("env_runners", {"num_envs_per_env_runner": 2}),
        ("env_runners", {"num_env_runners": 0}),
        ("env_runners", {"env_to_module_connector": lambda *_: []}),
        ("learners", {"num_learners": 2}),
        ("evaluation", {"evaluation_duration": "auto"}),
        ("evaluation", {"evaluation_duration_unit": "timesteps"}),
        ("evaluation", {"evaluation_config": {"explore": True}}),
        ("environment", {"clip_rewards": True}),
        ("multi_agent", {"policies_to_train": ["edge"]}),
        ("rl_module", {"model_config": {"fcnet_hiddens": [8]}}),
    ],
)
def test_what_is_not_honoured_is_refused_by_name(linear, section, settings):
    config = getattr(linear.copy(copy_frozen=False), section)(**settings)
    with pytest.raises(InputError, match=rf"^(RLlib's )?{next(iter(settings))}:"):
        config.build_algo()


def test_a_config_that_went_through_tune_or_a_checkpoint_is_the_same(linear):
    config = PerimeterDQNConfig().update_from_dict(linear.to_dict() | {"lr": 0.25})
    config.validate()
    assert config.plan_in_effect().recipe.learning.learning_rate == 0.25
    restored = PerimeterDQNConfig.from_state(config.for_setup().get_state())
    restored.validate()
    assert restored.plan_in_effect().recipe == config.plan_in_effect().recipe


def test_an_early_end_never_looks_better():
    assert charged_return(np.array([1.0, -2, -1]), steps_left=10) == -2 - 20
    assert charged_return(np.array([1.0, 2]), steps_left=10) == 3
    done = {"status": "completed", "en_ttt": 900, "delay_s": 30, "arrived": 50}
    locked = done | {"status": "gridlock", "en_ttt": 100, "delay_s": 3}
    means = evaluation_means([[done, done], [done, locked]], best_rule_delays_s=[20, 20])
    assert (means["unfinished"], means["arrived"], means["case_1"]) == (1, 50, 1.5)
    assert {means[key] for key in ("en_ttt", "delay_s", "case_2", "worst_case", "mean_case")} == {math.inf}
    assert evaluation_means([[{"status": "failed"}]], [])["en_ttt"] == math.inf


def test_the_usual_calls_give_the_usual_things(ray_cluster, linear, tmp_path, capsys):
    class Counting(RLlibCallback):
        def on_episode_end(self, *, episode, metrics_logger, **_):
            metrics_logger.log_value("own_return", episode.get_return(), window=1)

    used = {"lr": 0.02, "gamma": 0.7, "n_step": 3, "dueling": True, "epsilon": [[0, 1.0], [40, 0.2]]}
    config = linear.copy(copy_frozen=False).training(**used).callbacks(Counting)
    config.env_runners(num_env_runners=3)  # a tenth of two episodes leaves work for one
    algorithm = config.evaluation(evaluation_interval=2, evaluation_duration=2).build_algo()
    try:
        first, second = algorithm.train(), algorithm.train()
        algorithm.save_policy(tmp_path)
        seen = np.random.default_rng(0).random((1, 13), dtype=np.float32)
        given = algorithm.get_module("edge").forward_inference({"obs": torch.from_numpy(seen)})
        lengths = algorithm.training_state()[0]["replay/edge/n_step"]
        assert algorithm.local_replay_buffer is None
        assert algorithm.env_runner_group.num_remote_env_runners() == 1
    finally:
        algorithm.stop()
    assert (first["episodes"], second["episodes"]) == (1, 2)
    assert capsys.readouterr().err.count("A round holds at most 1 episode") == 1
    runners = second["env_runners"]
    assert runners["episode_len_mean"] == 20
    assert runners["episode_return_mean"] == pytest.approx(runners["own_return"])
    assert runners["episode_return_mean"] == pytest.approx(sum(runners["module_episode_returns_mean"].values()))
    assert runners["module_episode_returns_mean"].keys() == {"edge", "corner"}
    assert "evaluation" not in first
    assert (second["evaluation"]["unfinished"], second["evaluation"]["en_ttt"]) == (2, math.inf)  # cut at 100 s
    assert np.median(lengths) >= 3
    assert [entry["epsilon"] for entry in algorithm.progress.curve] == pytest.approx([1, 0.6])

    policy = load_policy(tmp_path)
    learning, layer = policy.description.recipe["learning"], policy.weights["edge"]
    assert (learning["learning_rate"], learning["discount"], learning["n_step"]) == (0.02, 0.7, 3)
    *advantages, value = (seen @ layer["0.weight"].T + layer["0.bias"])[0]
    assert given["qf_preds"][0].tolist() == pytest.approx(value + advantages - np.mean(advantages), abs=1e-5)
    assert given["actions"].tolist() == [np.argmax(advantages)]
