"""What an environment runs: the scenario, the agents, and what they see and are paid for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.errors import InputError
from pc_rllib.files.settings import validate
from pc_rllib.policy.choice import fitted
from pc_rllib.policy.driving import teams_under
from pc_rllib.policy.file import Policy
from pc_rllib.policy.inputs.kinds import Inputs, asked_inputs
from pc_rllib.policy.loaded import LoadedPolicy
from pc_rllib.policy.reward import Pay, RewardFunction, RewardSettings, idle_reward_keys
from pc_rllib.scenario.assignment import Team
from pc_rllib.scenario.network import Network, Signal
from pc_rllib.scenario.prepared import PreparedScenario, prepare


@dataclass(frozen=True)
class EnvSettings:
    scenario: PreparedScenario = field(repr=False)
    agents: tuple[str, ...]  # the compared controller's other signals stay on their own programs
    inputs: Inputs = field(default_factory=Inputs)
    pay: Pay = field(default_factory=Pay)
    detailed: bool = False
    gui: bool = False
    controller: str = "marl"  # the name that the agents go by in `drive`
    policy: Policy | None = field(default=None, repr=False)  # for agents that `drive` gives another name

    @property
    def network(self) -> Network:
        return self.scenario.watched.of(frozenset(self.agents))

    def spaces(self, signal: Signal) -> tuple[Box, Discrete]:
        lowest = -np.inf if self.inputs.settings.function else 0
        return Box(lowest, np.inf, (self.inputs.size(signal),), np.float32), Discrete(len(signal.phases))


def agents_team(scenario: PreparedScenario) -> Team:
    team = teams_under(scenario, "marl")[0]
    if not team.signals:
        raise InputError(f"{scenario.settings.source}: drive: leaves no signal to be an agent")
    return team


def _asked_pay(reward: Mapping[str, Any] | RewardFunction | None) -> Pay:
    if reward is None or callable(reward):
        return Pay(function=reward)
    settings = validate(RewardSettings, reward, "reward")
    for key, cause in idle_reward_keys(settings).items():
        if key in settings.model_dump(exclude_defaults=True):
            raise InputError(f"reward: {key}: has no effect while {cause} is {getattr(settings, cause)}")
    return Pay.of(settings, None, "the environment")


def user_settings(
    scenario: str | Path,
    overrides: Mapping[str, Any] | None = None,
    observation: Mapping[str, Any] | str | LoadedPolicy | None = None,
    reward: Mapping[str, Any] | RewardFunction | None = None,
    gui: bool = False,
) -> EnvSettings:
    inputs = (
        observation.stored.inputs if isinstance(observation, LoadedPolicy) else asked_inputs(observation, "observation")
    )
    pay = _asked_pay(reward)
    prepared = prepare(load_scenario(scenario, overrides))
    prepared.check_has_traffic()
    if isinstance(observation, LoadedPolicy):
        prepared, _ = fitted(prepared, observation.stored, agents_team(prepared).signals)
        prepared = prepared.at_step(observation.description.step_s)
    return EnvSettings(prepared, tuple(sorted(agents_team(prepared).signals)), inputs, pay, detailed=True, gui=gui)
