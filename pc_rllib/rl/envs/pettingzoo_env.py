"""The driven signals as a PettingZoo parallel environment. It needs neither Ray nor torch."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete
from pettingzoo import ParallelEnv

from pc_rllib.policy.loaded import LoadedPolicy
from pc_rllib.policy.reward import RewardFunction
from pc_rllib.rl.envs.episode import ByAgent, CordonAgents, Outcome, seed_for
from pc_rllib.rl.envs.settings import EnvSettings, user_settings


class ParallelPerimeterEnv(CordonAgents, ParallelEnv):
    metadata = {"name": "pc_rllib_v0", "render_modes": []}
    render_mode = None

    def __init__(self, settings: EnvSettings) -> None:
        self.use(settings)
        self._random = np.random.default_rng()

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Discrete:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        """A seed gives the episode that `evaluate` runs for it, and settles the episodes after it."""
        if seed is not None:
            self._random = np.random.default_rng(seed)
        return self._start(seed_for(seed, self._random))

    def step(self, actions: ByAgent) -> Outcome:
        outcome = self._advance(actions, self.agents)
        if self.result is not None:
            self.agents = []
        return outcome


def parallel_env(
    scenario: str | Path,
    *,
    overrides: Mapping[str, Any] | None = None,
    observation: Mapping[str, Any] | str | LoadedPolicy | None = None,
    reward: Mapping[str, Any] | RewardFunction | None = None,
    gui: bool = False,
) -> ParallelPerimeterEnv:
    """A PettingZoo parallel environment with one agent for each driven signal.

    Args:
        scenario: A built-in name, a scenario file or a SUMO configuration.
        overrides: Changes to the scenario, by dotted key.
        observation: A recipe's `observation` keys, or "general" for the masked inputs by movement. What `load_policy`
            returns gives that policy's inputs, and its step.
        reward: The weight of each term to pay, as in a recipe, or a function of the agents' signals and a `Snapshot`
            that returns a number for each signal. By default the paper's three terms.
        gui: Whether to show each episode in sumo-gui.
    """
    return ParallelPerimeterEnv(user_settings(scenario, overrides, observation, reward, gui))
