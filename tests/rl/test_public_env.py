import numpy as np
import pytest
import torch
from pettingzoo.test import parallel_api_test, parallel_seed_test
from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner

import pc_rllib
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.file import load_policy
from pc_rllib.policy.own import with_files
from pc_rllib.rl.agents_config import evaluate_policy
from support import prepared

SHORT = {"simulation.time_limit_s": 150}
OVERLOADED = SHORT | {"control.critical_ttt": 200, "control.ks": "auto"}


def short_env():
    return pc_rllib.parallel_env("tiny", overrides=SHORT, observation={"leg_queues": True})


def test_it_passes_pettingzoos_own_tests():
    env = short_env()
    parallel_api_test(env)
    env.close()
    parallel_seed_test(short_env)


def played(*envs_and_seeds):
    for env, seed in envs_and_seeds:
        env.reset(seed=seed)
    for step in range(30):
        for env, _ in envs_and_seeds:
            env.step(dict.fromkeys(env.agents, step // 4 % 2))
    return [env.result.row["en_ttt"] for env, _ in envs_and_seeds]


def test_two_environments_in_one_process_have_a_simulation_each():
    first, second = played((short_env(), 1), (short_env(), 2))
    assert [first, second] == played((short_env(), 1)) + played((short_env(), 2))
    assert first != second


def test_a_simulation_that_other_code_replaced_is_not_used(tiny, tmp_path):
    env = short_env()
    env.reset(seed=1)
    import libsumo

    libsumo.start(["sumo", "-c", str(tiny.export(1, tmp_path))])
    with pytest.raises(pc_rllib.RunError, match="restarted libsumo"):
        env.step(dict.fromkeys(env.agents, 0))
    env.close()
    assert libsumo.isLoaded()
    libsumo.close()


def fewest_halted(network, snapshot):
    return [-snapshot.leg_halted[legs].sum() for legs in network.leg_slices]


def test_a_reward_function_pays_the_agents_and_the_general_inputs_can_be_asked_for():
    changes = SHORT | {"drive.signals": ["r1c2", "r2c2"]}
    env = pc_rllib.parallel_env("tiny", overrides=changes, observation="general", reward=fewest_halted)
    env.reset(seed=1)
    seen, rewards, *_ = [env.step({"r1c2": 1, "r2c2": 0}) for _ in range(20)][-1]
    halted = env._episode.simulation.sumo.edge.getLastStepHaltingNumber
    assert rewards["r1c2"] == -sum(map(halted, ("north2", "r1c1-r1c2", "r1c3-r1c2", "r2c2-r1c2"))) < 0
    env.close()
    assert [own[:2].tolist() for own in seen.values()] == [[12, 3], [12, 2]]  # movements and phases
    assert all(env.observation_space(agent).contains(own) for agent, own in seen.items())
    wrong = pc_rllib.parallel_env("tiny", reward=lambda *_: [0])
    wrong.reset()
    with pytest.raises(pc_rllib.InputError, match="8 finite numbers, one for each signal"):
        wrong.step(dict.fromkeys(wrong.agents, 0))
    wrong.close()


def test_the_environment_gives_the_load_at_which_the_penalty_of_marl_starts():
    env = pc_rllib.parallel_env("town", overrides={"town.demand_s": 60})
    assert env.penalty_ttt == 3 * env.critical_ttt


def test_bad_input_is_named():
    with pytest.raises(pc_rllib.InputError, match="observation: leg_queue: unknown key; did you mean leg_queues"):
        pc_rllib.parallel_env("tiny", observation={"leg_queue": True})
    with pytest.raises(pc_rllib.InputError, match="env_config: scenarios: unknown key"):
        pc_rllib.PerimeterEnv({"scenarios": "tiny"})
    env = short_env()
    with pytest.raises(pc_rllib.InputError, match="call reset first"):
        env.step({})
    env.reset()
    with pytest.raises(pc_rllib.InputError, match="r1c2: needs an action from 0 to 2, not -1"):
        env.step(dict.fromkeys(env.agents, 0) | {"r1c2": -1})
    env.close()


def stock_episode(config, critical_ttt, prefer_greens, explore=False, ks=1e-6):
    """Each agent's part of one episode, with the penalty on a runner of one of RLlib's own algorithms."""
    shared = short_env().configurations
    config.environment(pc_rllib.PerimeterEnv, env_config={"scenario": "tiny", "overrides": SHORT})
    config.multi_agent(policies={"edge", "corner"}, policy_mapping_fn=lambda agent, *_, **__: shared[agent])
    config.env_runners(module_to_env_connector=lambda *_: pc_rllib.OverloadPenalty(critical_ttt, ks=ks))
    runner = MultiAgentEnvRunner(config.debugging(seed=1))
    for module in runner.module.values():
        head = (module.pi if isinstance(config, PPOConfig) else module.af).net.mlp[-1]
        head.weight.data.zero_()
        head.bias.data = torch.tensor([prefer_greens, prefer_greens, 1e-3, 1e-3][: len(head.bias)])
    (episode,) = runner.sample(num_episodes=1, explore=explore)
    runner.stop()
    return list(episode.agent_episodes.values())


def late_pc_share(histories):
    return np.mean([np.array(history.get_actions())[-10:] >= 2 for history in histories])


@pytest.mark.parametrize(
    "config", [PPOConfig(), DQNConfig().training(dueling=True), DQNConfig().training(dueling=False)]
)
def test_the_connector_turns_a_stock_module_to_the_pc_phases(config):
    assert late_pc_share(stock_episode(config.copy(), 1e9, prefer_greens=50)) == 0
    assert late_pc_share(stock_episode(config.copy(), 0, prefer_greens=50)) > 0.5


def test_a_stock_dqn_still_explores_under_overload():
    histories = stock_episode(DQNConfig().training(epsilon=1.0), 0, prefer_greens=50, explore=True)
    assert np.mean([np.array(history.get_actions())[-20:] == 1 for history in histories]) > 0.2


def test_ppo_draws_from_the_penalised_logits_and_stores_that_chance():
    surprises, entropies = [], []
    for history in stock_episode(PPOConfig(), 0, prefer_greens=1.0, explore=True, ks=100):
        logits = np.array(history.get_extra_model_outputs("action_dist_inputs"))
        chances = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
        taken = chances[np.arange(len(logits)), history.get_actions()]
        assert history.get_extra_model_outputs("action_logp") == pytest.approx(np.log(taken), abs=1e-5)
        assert logits[-1, :2].min() < 1  # the penalty has acted
        surprises += list(-np.log(taken))
        entropies += list(-(chances * np.log(chances)).sum(axis=1))
    assert np.mean(surprises) == pytest.approx(np.mean(entropies), abs=0.08)


class ByHand(pc_rllib.PolicyController):
    """The shipped grid policy, read from its own folder and computed without torch."""

    observation = load_policy().description.observation.model_dump()

    def __init__(self, scenario):
        super().__init__(scenario)
        self.weights = load_policy(self.folder).weights

    def q_values(self, agent, values):
        layers = self.weights[self.configurations[agent]]
        for number in range(len(layers) // 2):
            inputs = np.maximum(values, 0) if number else values.astype(float)
            values = layers[f"{number}.weight"] @ inputs + layers[f"{number}.bias"]
        return values

    def decide(self, observations):
        return {agent: self.q_values(agent, seen) for agent, seen in observations.items()}


class ActionsOnly(ByHand):
    def decide(self, observations):
        return {agent: scores.argmax() for agent, scores in super().decide(observations).items()}


def test_scores_get_the_penalty_as_our_agents_do_and_actions_do_not():
    scenario = prepared("tiny", OVERLOADED)
    ours = [evaluate_policy(scenario, load_policy(), name, 1).row["en_ttt"] for name in ("marl", "marl-local")]
    assert [run_episode(scenario, kind, 1).row["en_ttt"] for kind in (ByHand, ActionsOnly)] == ours
    assert ours[0] != ours[1]


@pytest.mark.slow
def test_a_policys_folder_travels_with_it_and_binds_the_results(smoke_run, tmp_path, monkeypatch):
    monkeypatch.setattr(ByHand, "observation", {})
    monkeypatch.setattr(ByHand, "folder", smoke_run / "policy")
    asked = {"controllers": "marl,test_public_env:ByHand", "policy": smoke_run, "overrides": OVERLOADED}
    ours, theirs = pc_rllib.evaluate("tiny", tmp_path, seeds=[1], **asked).rows
    assert ours["en_ttt"] == theirs["en_ttt"]
    monkeypatch.setattr(ByHand, "folder", smoke_run / "checkpoints")
    with pytest.raises(pc_rllib.InputError, match="code of test_public_env:ByHand"):
        pc_rllib.evaluate("tiny", tmp_path, seeds=[2], **asked)
    with with_files(ByHand, {"a/b": b"weights"}) as sent:
        assert (sent.folder / "a/b").read_bytes() == b"weights"
