"""The driven signals as an RLlib multi-agent environment: one agent for each signal."""

import inspect
from collections.abc import Mapping
from typing import Any

from ray.rllib.env.multi_agent_env import MultiAgentEnv

from pc_rllib.errors import InputError
from pc_rllib.files.settings import suggest
from pc_rllib.rl.envs.episode import ByAgent, CordonAgents, Outcome, seed_for
from pc_rllib.rl.envs.settings import EnvSettings, user_settings


def _settings(config: Mapping[str, Any]) -> EnvSettings:
    settings = config.get("settings")
    if isinstance(settings, EnvSettings):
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
        self.use(_settings(config))
        self._planned_seed: int | None = None

    def plan(self, seed: int) -> None:
        """An env runner passes `reset` the same seed every time, so the driver hands out the next one this way."""
        self._planned_seed = seed

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        super().reset(seed=seed)
        if self._planned_seed is not None:
            seed = self._planned_seed
            self._planned_seed = None
        return self._start(seed_for(seed, self.np_random))

    def step(self, action_dict: ByAgent) -> Outcome:
        return self._advance(action_dict, [*self.agents, "__all__"])
