"""The env runner. An episode is a pure function of its weights, seed and epsilon, so it can be run again."""

import gc
import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner
from ray.rllib.env.multi_agent_episode import MultiAgentEpisode

from pc_rllib.policy.file import Arrays
from pc_rllib.policy.networks.torch_networks import load_arrays
from pc_rllib.policy.reward import PARTS
from pc_rllib.rl.connectors import EpsilonGreedy, Exploration
from pc_rllib.rl.envs.rllib_env import PerimeterEnv
from pc_rllib.rl.learning.replay import decision_transitions, joined, over_decisions, packed
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.measures.totals import EpisodeResult
from pc_rllib.sim.snapshot import Floats
from pc_rllib.workers.ray_private import LeanRunner, module_to_env


@dataclass(frozen=True)
class Rollout:
    transitions: dict[str, Arrays]  # by configuration
    reward_parts: dict[str, float]  # of those that are paid, the mean over agents and steps
    steps: int
    row: dict[str, Any]
    returns: dict[str, dict[str, float]]  # by policy, then by agent
    logged: dict[str, Any]  # by RLlib and by callbacks


def charged_return(rewards: Floats, steps_left: int) -> float:
    """With the steps that a lock cut off at the worst reward so far, or an early end would look like a gain."""
    return float(rewards.sum() + steps_left * min(rewards.min(), 0))


@cache
def _spare_imports_from_collection() -> None:
    """Each full garbage collection would walk all of torch and RLlib, for a third of a second."""
    gc.freeze()


class PerimeterEnvRunner(LeanRunner, MultiAgentEnvRunner):
    def __init__(self, config: Any, **kwargs: Any) -> None:
        torch.set_num_threads(1)
        _spare_imports_from_collection()
        super().__init__(config, **kwargs)

    @property
    def _perimeter(self) -> PerimeterEnv:
        env: PerimeterEnv = self.env.envs[0].unwrapped
        return env

    def play(
        self, weights: dict[str, Arrays], seed: int, epsilon: Exploration = 0.0
    ) -> tuple[MultiAgentEpisode, EpisodeResult]:
        for name, module in self.module.items():
            load_arrays(module.online, weights[name])
        (chooser,) = module_to_env(self)[EpsilonGreedy]
        chooser.start_episode(epsilon, seed)
        env = self._perimeter
        env.plan(seed)
        try:
            (episode,) = self.sample(num_episodes=1)
        finally:
            env.close()
        assert env.result is not None
        return episode, env.result

    def rollout(
        self,
        weights: dict[str, Arrays],
        seed: int,
        epsilon: Exploration,
        scenario: PreparedScenario,
        agents: tuple[str, ...] = (),
    ) -> Rollout:
        """With the agents of the episode before, unless others are given."""
        env = self._perimeter.settings
        self._perimeter.use(replace(env, scenario=scenario, agents=agents or env.agents))
        episode, result = self.play(weights, seed, epsilon)
        steps_left = 0
        if result.row["status"] == "gridlock":
            most_steps = math.ceil(scenario.settings.simulation.time_limit_s / scenario.settings.signals.step_s)
            steps_left = max(most_steps - episode.env_steps(), 0)
        transitions = defaultdict(list)
        returns: dict[str, dict[str, float]] = defaultdict(dict)
        mean_rewards = []  # for each agent: of each term, then of their total
        for agent, history in sorted(episode.agent_episodes.items()):
            policy = episode.module_for(agent)
            infos = history.get_infos()[1:]
            rewards = np.array(history.get_rewards())
            returns[policy][agent] = charged_return(rewards, steps_left)
            mean_rewards.append([*np.mean([info["reward_parts"] for info in infos], axis=0), rewards.mean()])
            decisions = decision_transitions(
                np.array(history.get_observations()),
                np.array(history.get_actions()),
                rewards,
                np.array([info["overridden"] for info in infos]),
                history.is_terminated,
                self.config.gamma,
            )
            if env.inputs.vary_in_size:
                decisions = packed(decisions)
            transitions[policy].append(over_decisions(decisions, self.config.n_step, self.config.gamma))
        means = dict(zip([*PARTS, "function"], np.mean(mean_rewards, axis=0).tolist(), strict=True))
        return Rollout(
            {name: joined(by_agent) for name, by_agent in transitions.items()},
            {part: means[part] for part in env.pay.weights or ["function"]},
            episode.env_steps(),
            result.row,
            returns,
            self.get_metrics(),
        )
