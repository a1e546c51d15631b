"""The driven signals as an RLlib multi-agent environment: one agent for each signal."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ray.rllib.env.multi_agent_env import MultiAgentEnv

from pc_rllib.errors import InputError
from pc_rllib.inputs.settings import suggest
from pc_rllib.rl.envs.episode import ByAgent, CordonAgents, seed_for
from pc_rllib.rl.envs.settings import EnvSettings, user_settings
from pc_rllib.scenario.prepared import PreparedScenario


def _settings(config: Mapping[str, Any]) -> EnvSettings:
    if isinstance(settings := config.get("settings"), EnvSettings):
        return settings
    known = inspect.signature(user_settings).parameters
    for key in config.keys() - known.keys():
        raise InputError(f"env_config: {key}: unknown key; {suggest(key, known)}")
    if "scenario" not in config:
        raise InputError("env_config: scenario: is required")
    return user_settings(**config)


class PerimeterEnv(CordonAgents, MultiAgentEnv):
    """Its `env_config` holds the arguments of `parallel_env`, or that environment's `settings`."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        self._use(_settings(config))
        self._planned_seed: int | None = None

    def plan(self, seed: int, scenario: PreparedScenario | None = None, agents: tuple[str, ...] | None = None) -> None:
        """Fix the next episode's seed, and from then on its scenario and agents.

        An env runner passes `reset` the same seed every time, so the driver hands out seeds this way.
        """
        self._planned_seed = seed
        if scenario is not None:
            self._use(replace(self.settings, scenario=scenario, agents=agents or self.settings.agents))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        super().reset(seed=seed)
        if self._planned_seed is not None:
            seed, self._planned_seed = self._planned_seed, None
        return self._start(seed_for(seed, self.np_random))

    def step(self, action_dict: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        step, everyone = self._advance(action_dict), [*self.agents, "__all__"]
        ended, cut_off = dict.fromkeys(everyone, step.terminated), dict.fromkeys(everyone, step.truncated)
        return step.observations, step.rewards, ended, cut_off, step.infos
