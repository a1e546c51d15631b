"""The env runner. An episode is a pure function of its weights, seed and epsilon, so it can be run again."""

import gc
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner
from ray.rllib.env.multi_agent_episode import MultiAgentEpisode

from pc_rllib.control.reward import PARTS
from pc_rllib.rl.connectors import EpsilonGreedy
from pc_rllib.rl.envs.rllib_env import PerimeterEnv
from pc_rllib.rl.learning.replay import decision_transitions, joined, packed
from pc_rllib.rl.networks.module import load_arrays
from pc_rllib.rl.policy_file import Arrays
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.measures import EpisodeResult


@dataclass(frozen=True)
class Rollout:
    transitions: dict[str, Arrays]  # by configuration
    reward_parts: dict[str, float]  # the mean over agents and steps
    steps: int
    row: dict[str, Any]


@cache
def _spare_imports_from_collection() -> None:
    """Each full garbage collection would walk all of torch and RLlib, for a third of a second."""
    gc.collect()
    gc.freeze()


class PerimeterEnvRunner(MultiAgentEnvRunner):
    def __init__(self, config: Any, **kwargs: Any) -> None:
        torch.set_num_threads(1)
        _spare_imports_from_collection()
        super().__init__(config, **kwargs)

    def _try_env_step(self, actions: Any) -> Any:
        # RLlib's version hides the cause inside a bare RuntimeError.
        return self.env.step(actions)

    def _increase_sampled_metrics(self, num_steps: int, next_obs: Any, episode: Any) -> int:
        # RLlib's version logs four counters for each agent and step. The algorithm counts by episode.
        return num_steps

    @property
    def _perimeter(self) -> PerimeterEnv:
        env: PerimeterEnv = self.env.envs[0].unwrapped
        return env

    def play(
        self, weights: dict[str, Arrays], seed: int, epsilon: float = 0.0
    ) -> tuple[MultiAgentEpisode, EpisodeResult]:
        for name, module in self.module.items():
            load_arrays(module.online, weights[name])
        (chooser,) = self._module_to_env[EpsilonGreedy]
        chooser.start_episode(epsilon, seed)
        env = self._perimeter
        env.plan(seed)
        try:
            (episode,) = self.sample(num_episodes=1)
        finally:
            env.close()
        self._done_episodes_for_metrics.clear()
        self.metrics.reduce()
        assert env.result is not None
        return episode, env.result

    def rollout(
        self,
        weights: dict[str, Arrays],
        seed: int,
        epsilon: float,
        scenario: PreparedScenario | None = None,
        agents: tuple[str, ...] | None = None,
    ) -> Rollout:
        """On the scenario and agents of the episode before, unless others are given."""
        self._perimeter.plan(seed, scenario, agents)
        episode, result = self.play(weights, seed, epsilon)
        transitions: dict[str, list[Arrays]] = {}
        parts = []
        for agent, own in sorted(episode.agent_episodes.items()):
            infos = own.get_infos()[1:]
            parts.append(np.mean([info["reward_parts"] for info in infos], axis=0))
            decisions = decision_transitions(
                np.array(own.get_observations()),
                np.array([info["phase"] for info in infos]),
                np.array(own.get_rewards()),
                np.array([info["overridden"] for info in infos]),
                own.is_terminated,
                self.config.gamma,
            )
            by_movement = self._perimeter.settings.by_movement
            transitions.setdefault(episode.module_for(agent), []).append(
                packed(decisions) if by_movement else decisions
            )
        return Rollout(
            {name: joined(by_agent) for name, by_agent in transitions.items()},
            dict(zip(PARTS, np.mean(parts, axis=0).tolist(), strict=True)),
            episode.env_steps(),
            result.row,
        )
