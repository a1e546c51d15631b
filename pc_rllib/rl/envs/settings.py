"""What an environment runs: the scenario, the agents, and what they see and are paid for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from pc_rllib.control.agent_settings import ObservationSettings, RewardSettings
from pc_rllib.control.movement_observation import observation_size
from pc_rllib.control.observation import layout
from pc_rllib.errors import InputError
from pc_rllib.inputs.settings import validate
from pc_rllib.scenario.cordon import Signal
from pc_rllib.scenario.prepared import PreparedScenario, prepare
from pc_rllib.scenario.settings import load_scenario
from pc_rllib.sim.snapshot import Detection


@dataclass(frozen=True)
class EnvSettings:
    scenario: PreparedScenario = field(repr=False)
    agents: tuple[str, ...]  # every other signal stays on its own program
    observation: ObservationSettings = field(default_factory=ObservationSettings)
    reward: RewardSettings = field(default_factory=RewardSettings)
    detailed: bool = False
    gui: bool = False
    by_movement: bool = False  # for the network that fits any junction, which has inputs of its own

    @property
    def signals(self) -> dict[int, Signal]:
        """The agents' signals, by their place in the cordon."""
        return {n: signal for n, signal in enumerate(self.scenario.cordon.signals) if signal.id in self.agents}

    @property
    def detection(self) -> Detection:
        """No more than the observation, the reward, the penalty and the measures need."""
        fronts = self.by_movement or bool(self.reward.blocking)
        queues = fronts or self.observation.reads_queues or self.reward.reads_queues
        by_movement = self.scenario.settings.control.penalty == "movement"
        return Detection(
            turns=queues or by_movement or self.reward.counts_passed or self.detailed,
            queues=queues,
            stop_lines=self.observation.stop_lines and not self.by_movement,
            fronts=fronts,
            time_loss=bool(self.reward.time_loss),
        )

    def spaces(self, signal: Signal) -> tuple[Box, Discrete]:
        if self.by_movement:
            size = int(observation_size(len(signal.movements), len(signal.phases)))
        else:
            size = len(layout(signal, self.observation))
        return Box(0, np.inf, (size,), np.float32), Discrete(len(signal.phases))


def user_settings(
    scenario: str | Path,
    overrides: Mapping[str, Any] | None = None,
    observation: Mapping[str, Any] | None = None,
    reward: Mapping[str, Any] | None = None,
    gui: bool = False,
) -> EnvSettings:
    seen, paid = (
        validate(ObservationSettings, observation or {}, "observation"),
        validate(RewardSettings, reward or {}, "reward"),
    )
    prepared = prepare(load_scenario(scenario, overrides))
    prepared.check_has_traffic()
    left_alone = prepared.settings.control.own_programs
    agents = tuple(signal.id for signal in prepared.cordon.signals if signal.id not in left_alone)
    if not agents:
        raise InputError(f"{prepared.settings.source}: control.own_programs: leaves no signal to be an agent")
    return EnvSettings(prepared, agents, seen, paid, detailed=True, gui=gui)
