"""The two kinds of input. Whatever differs between them is asked of these classes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from pc_rllib.errors import InputError
from pc_rllib.files.settings import validate
from pc_rllib.files.user_code import Hook
from pc_rllib.policy.inputs import by_function, by_leg, by_movement
from pc_rllib.policy.settings import NetworkSettings, ObservationSettings
from pc_rllib.scenario.network import Network, Signal
from pc_rllib.scenario.settings import GENERAL, Scenario
from pc_rllib.sim.snapshot import Detection, Floats, Snapshot

Observation = NDArray[np.float32]


class Observer(Protocol):
    def observe(self, snapshot: Snapshot, yellows: Floats, signals: list[int], /) -> list[Observation]: ...


@dataclass(frozen=True)
class Inputs:
    """By leg, as published. Signals of one configuration have observations of one shape."""

    settings: ObservationSettings = field(default_factory=ObservationSettings)
    vary_in_size: ClassVar[bool] = False

    @property
    def detection(self) -> Detection:
        queues = self.settings.leg_queues or self.settings.downstream or self.settings.stop_lines
        return Detection(turns=queues, queues=queues, stop_lines=self.settings.stop_lines)

    def layout(self, signal: Any) -> tuple[str, ...]:
        return tuple(by_leg.layout(signal, self.settings))

    def size(self, signal: Signal) -> int:
        return len(self.layout(signal))

    def observer(self, network: Network, scenario: Scenario) -> Observer:
        return by_leg.Observer(network, self.settings, scenario.signals.step_s)

    def infos(self, observation: Observation) -> dict[str, Any]:
        return {}

    def batch(self, observations: list[Observation]) -> Any:
        """As the Q-network takes them."""
        return np.stack(observations)


class OwnInputs(Inputs):
    """What the user's function makes of those by leg."""

    @property
    def detection(self) -> Detection:
        return super().detection | by_function.DETECTION

    @property
    def hook(self) -> Hook:
        return Hook("observation.function", str(self.settings.function))

    def layout(self, signal: Any) -> tuple[str, ...]:
        size = by_function.size(self.hook, signal, len(super().layout(signal)))
        return tuple(f"own_{number}" for number in range(size))

    def observer(self, network: Network, scenario: Scenario) -> Observer:
        sizes = {name: self.size(signals[0]) for name, signals in network.configurations.items()}
        return by_function.OwnObserver(network, self.hook, sizes, super().observer(network, scenario).observe)


class MovementInputs(Inputs):
    """By movement, for the network that fits any junction."""

    vary_in_size = True

    @property
    def detection(self) -> Detection:
        if self.settings.look_ahead:
            return Detection(turns=False, each_second=False, outlooks=True)
        return Detection(each_second=False, queues=True, fronts=True)

    @property
    def features(self) -> by_movement.Layout:
        if self.settings.look_ahead:
            return by_movement.PLANNED
        return by_movement.MASKED if self.settings.action_mask else by_movement.UNMASKED

    def layout(self, signal: Signal | None) -> tuple[str, ...]:
        return self.features.names

    def size(self, signal: Signal) -> int:
        return self.features.size(len(signal.movements), len(signal.phases))

    def observer(self, network: Network, scenario: Scenario) -> Observer:
        if self.settings.look_ahead:
            from pc_rllib.policy.inputs.by_plan import PlanObserver  # numba is slow to import

            return PlanObserver(network, scenario)
        return by_movement.MovementObserver(network, scenario, self.features)

    def infos(self, observation: Observation) -> dict[str, Any]:
        return {"action_mask": self.features.action_mask(observation)} if self.features.has_mask else {}

    def batch(self, observations: list[Observation]) -> Any:
        starts = np.cumsum([0, *map(len, observations[:-1])])
        return self.features.unpack(np.concatenate(observations), starts)


def inputs_of(network: NetworkSettings, observation: ObservationSettings) -> Inputs:
    if network.kind == "general":
        return MovementInputs(observation)
    return OwnInputs(observation) if observation.function else Inputs(observation)


def asked_inputs(observation: Mapping[str, Any] | str | None, source: str) -> Inputs:
    """From a recipe's keys, or the word `general`."""
    if observation == GENERAL:
        return MovementInputs(ObservationSettings(action_mask=True))
    if isinstance(observation, str):
        raise InputError(f"{source}: should be `{GENERAL}` or a mapping of a recipe's keys, not {observation[:60]!r}")
    settings = validate(ObservationSettings, observation or {}, source)
    if settings.action_mask:
        raise InputError(f"{source}: action_mask: comes with the general policy's inputs, so ask for `{GENERAL}`")
    if settings.look_ahead and settings.function:
        raise InputError(f"{source}: function: goes with the inputs by leg, and not with look_ahead")
    return inputs_of(NetworkSettings(kind="general" if settings.look_ahead else "configuration"), settings)
