"""The two kinds of input. Whatever differs between them is asked of these classes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pc_rllib.errors import InputError
from pc_rllib.inputs.settings import validate
from pc_rllib.policy.inputs import by_leg, by_movement
from pc_rllib.policy.settings import NetworkSettings, ObservationSettings
from pc_rllib.scenario.network import Network, Signal
from pc_rllib.scenario.settings import GENERAL, Timing
from pc_rllib.sim.snapshot import Detection

Observation = NDArray[np.float32]


@dataclass(frozen=True)
class Inputs:
    """By leg, as published. Signals of one configuration have observations of one shape."""

    settings: ObservationSettings = field(default_factory=ObservationSettings)
    vary_in_size: ClassVar[bool] = False

    @property
    def detection(self) -> Detection:
        queues = self.settings.reads_queues
        return Detection(turns=queues, queues=queues, stop_lines=self.settings.stop_lines)

    def layout(self, signal: Signal) -> tuple[str, ...]:
        return tuple(by_leg.layout(signal, self.settings))

    def size(self, signal: Signal) -> int:
        return len(self.layout(signal))

    def observer(self, network: Network, timing: Timing) -> by_leg.Observer | by_movement.MovementObserver:
        return by_leg.Observer(network, self.settings, timing.step_s)

    def batch(self, observations: list[Observation]) -> Any:
        """As the Q-network takes them."""
        return np.stack(observations)


class MovementInputs(Inputs):
    """By movement, for the network that fits any junction."""

    vary_in_size = True

    @property
    def detection(self) -> Detection:
        return Detection(queues=True, fronts=True)

    def layout(self, signal: Signal | None) -> tuple[str, ...]:
        return by_movement.LAYOUT

    def size(self, signal: Signal) -> int:
        return int(by_movement.observation_size(len(signal.movements), len(signal.phases)))

    def observer(self, network: Network, timing: Timing) -> by_movement.MovementObserver:
        return by_movement.MovementObserver(network, timing)

    def batch(self, observations: list[Observation]) -> Any:
        return by_movement.unpack(np.concatenate(observations), np.cumsum([0, *map(len, observations[:-1])]))


def inputs_of(network: NetworkSettings, observation: ObservationSettings) -> Inputs:
    return (MovementInputs if network.kind == "general" else Inputs)(observation)


def asked_inputs(observation: Mapping[str, Any] | str | None, source: str) -> Inputs:
    """From a recipe's keys, or the word `general`."""
    if observation == GENERAL:
        return MovementInputs()
    if isinstance(observation, str):
        raise InputError(f"{source}: should be `{GENERAL}` or a mapping of a recipe's keys, not {observation[:60]!r}")
    return Inputs(validate(ObservationSettings, observation or {}, source))
