"""The Q-networks, in plain torch."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from pc_rllib.control.penalty import RULED_OUT
from pc_rllib.errors import InputError
from pc_rllib.files.user_code import Hook
from pc_rllib.policy.file import Arrays, Policy
from pc_rllib.policy.inputs.by_movement import COST_UNIT, PLANNED, UNMASKED, Unpacked
from pc_rllib.policy.inputs.kinds import MovementInputs
from pc_rllib.policy.networks.layers import LIGHT_SIZE, layers_of
from pc_rllib.policy.settings import NetworkSettings, ObservationSettings

_LANES, _IS_SHOWN, _IS_PC = map(UNMASKED.phase.index, ("lanes", "is_shown", "is_pc"))
_MOVEMENTS_PER_LANES_FEATURE = 6  # keeps the sums near 1
_CROWD, _COST = map(PLANNED.phase.index, ("crowd", "cost"))
_SECONDS_A_POINT = 50  # of delay, for 1 off a Q-value, as the general recipe's reward has it
_CAUTION = 2  # how many more times the planner's cost counts in choosing than in the Q-value


class QNetwork(nn.ModuleDict):
    """For one intersection configuration: a stack of layers from an observation to each action's Q-value."""

    def __init__(self, settings: NetworkSettings, observation: ObservationSettings, inputs: int, actions: int) -> None:
        shapes = layers_of(settings, observation, inputs, actions)
        super().__init__({name: nn.Linear(*shape) for name, shape in shapes.items()})
        self._settings = settings
        self._activation = getattr(torch, settings.activation)

    def _through(self, name: str, values: Tensor) -> Tensor:
        layer: Any = self[name]
        return functional.linear(values, layer.weight.to(values.dtype), layer.bias.to(values.dtype))

    def forward(self, observations: Any, dtype: torch.dtype = torch.float32) -> Tensor:
        values = torch.as_tensor(observations).to(dtype)
        for number, name in enumerate(self):
            values = self._through(name, self._activation(values) if number else values)
        if self._settings.dueling:
            advantages = values[:, :-1]
            return values[:, -1:] + advantages - advantages.mean(1, keepdim=True)
        return values

    @torch.no_grad()
    def infer(self, observations: Any, dtype: torch.dtype = torch.float64) -> Tensor:
        """In double precision. CPUs round single precision differently, and one tipped tie changes a whole episode."""
        return self.forward(observations, dtype)

    @torch.no_grad()
    def in_training(self, observations: Any) -> Tensor:
        """The scores that exploring and the target choose by."""
        return self.forward(observations)

    def units(self, observations: Any) -> Tensor | float:
        """The size of each observation's Q-values."""
        return 1.0


class OwnQNetwork(QNetwork):
    """The module that a user's function makes. It is tried once, so that a fault shows before any episode."""

    def __init__(self, settings: NetworkSettings, observation: ObservationSettings, inputs: int, actions: int) -> None:
        super().__init__(settings, observation, inputs, actions)
        hook = Hook("network.function", str(settings.function))
        with hook.blamed(), torch.no_grad():
            module = hook.function(inputs, actions)
            if not isinstance(module, nn.Module) or not list(module.parameters()):
                raise hook.error("must return a torch.nn.Module that has parameters")
            self["own"] = module
            batch = torch.linspace(0, 1, 2 * inputs).view(2, inputs)
            q_values = module(batch)
            if not isinstance(q_values, Tensor) or q_values.shape != (2, actions):
                raise hook.error(f"must make a module that turns a batch of {inputs} inputs into {actions} Q-values")
            if not torch.allclose(module(batch[:1]), q_values[:1], atol=1e-4):
                raise hook.error("must make a module whose Q-values depend on the observation alone, so no dropout")

    def forward(self, observations: Any, dtype: torch.dtype = torch.float32) -> Tensor:
        """Always in single precision, as its layers are not ours to convert."""
        q_values: Tensor = self["own"](torch.as_tensor(observations).float())
        return q_values.to(dtype)


def _as_table(seen: Unpacked, by_phase: Any, like: Tensor) -> Tensor:
    table = np.zeros(like.shape, dtype=by_phase.dtype)
    table[seen.phase_owners, seen.phase_places] = by_phase
    return torch.from_numpy(table).to(like.device)


class MovementQNetwork(QNetwork):
    """For any junction. It scores a phase from the movements that the phase serves and holds.

    movement -> shared layers -> one vector for each light -> summed over a phase's lights -> head -> Q(phase)

    A signal with fewer phases than another has -inf for the rest.
    """

    def __init__(self, settings: NetworkSettings, observation: ObservationSettings, inputs: int, actions: int) -> None:
        super().__init__(settings, observation, inputs, actions)
        self._features = MovementInputs(observation).features

    def _unpacked(self, observations: Unpacked | Tensor) -> Unpacked:
        if not isinstance(observations, Tensor):
            return observations
        count, size = observations.shape  # as the environment gives them, stacked
        return self._features.unpack(observations.cpu().numpy().ravel(), np.arange(count) * size)

    def _preferences(self, seen: Unpacked, dtype: torch.dtype) -> Tensor:
        return super().infer(seen, dtype)

    def infer(self, observations: Unpacked | Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """With the mask, a PC phase at best ties with the best other phase, which comes first and so wins.

        Where a gate is empty the network cannot tell the two apart, and would shut it on the next car to come.
        """
        seen = self._unpacked(observations)
        scores = self._preferences(seen, dtype)
        if not self._features.has_mask:
            return scores
        closes = _as_table(seen, seen.phases[:, _IS_PC] > 0, like=scores)
        best_open = scores.masked_fill(closes, -math.inf).amax(1, keepdim=True)
        return torch.where(closes & (best_open > RULED_OUT), torch.minimum(scores, best_open), scores)

    def _in_the_mean(self, phases: Tensor) -> Tensor:
        """1 for each phase that the dueling head measures the others against."""
        return torch.ones_like(phases[:, -1:])

    def _q_values(self, outputs: Tensor, seen: Unpacked, phases: Tensor) -> Tensor:
        return outputs

    def forward(self, observations: Unpacked | Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        through = self._through
        device = next(self.parameters()).device
        seen = self._unpacked(observations)
        movements, phases, owners, places, cells, starts = (torch.from_numpy(table).to(device) for table in seen)
        counts = torch.bincount(owners).unsqueeze(1)  # of each signal's phases

        def sum_by_signal(values: Tensor) -> Tensor:
            return values.new_zeros(len(counts), values.shape[1]).index_add_(0, owners, values)

        phases = phases.to(dtype)
        values = movements.to(dtype)
        for number in range(len(self._settings.hidden)):
            values = self._activation(through(f"movement{number}", values))
        by_light = through("lights", values).view(-1, LIGHT_SIZE)
        sums = functional.embedding_bag(cells, by_light, starts, mode="sum")
        # Without the mask it goes with a reward for each lane of the signal.
        lanes = 1 if self._features.has_mask else phases[:, _LANES : _LANES + 1]
        sums = sums / (_MOVEMENTS_PER_LANES_FEATURE * lanes)
        by_phase = torch.cat([sums, phases], dim=1)
        whole = sum_by_signal(by_phase) / counts
        context = through("context", whole)
        if "shown" in self:  # what a change would stop
            context = context + through("shown", sum_by_signal(by_phase * phases[:, [_IS_SHOWN]]))
        hidden = self._activation(through("phase0", by_phase) + context[owners])
        q_values = through("phase2", self._activation(through("phase1", hidden)))
        if self._settings.dueling:  # the state's value is large and the phases' differences small
            worth = through("worth1", self._activation(through("worth0", whole)))
            counted = self._in_the_mean(phases)
            q_values = q_values + (worth - sum_by_signal(q_values * counted) / sum_by_signal(counted))[owners]
        q_values = self._q_values(q_values.squeeze(1), seen, phases)
        if self._features.has_mask:
            q_values = q_values.masked_fill(phases[:, -1] == 0, RULED_OUT)
        return q_values.new_full((len(counts), int(counts.max())), -math.inf).index_put((owners, places), q_values)


def _prior(phases: Any) -> Any:
    """Minus the planner's cost of each phase, on the scale of the Q-values."""
    return phases[:, _COST] ** 2 * (-COST_UNIT / _SECONDS_A_POINT)


class LookAheadQNetwork(MovementQNetwork):
    """Its Q-values start from the planner's costs, and the layers add what those lack."""

    def __init__(self, settings: NetworkSettings, observation: ObservationSettings, inputs: int, actions: int) -> None:
        super().__init__(settings, observation, inputs, actions)
        for parameter in self["phase2"].parameters():  # so that an untrained agent is the planner
            nn.init.zeros_(parameter)

    def units(self, observations: Unpacked | Tensor) -> Tensor:
        """About the root of the vehicles in sight, so that jams do not drown out light traffic."""
        seen = self._unpacked(observations)
        crowds = np.maximum.reduceat(seen.phases[:, _CROWD], np.flatnonzero(seen.phase_places == 0))
        return torch.from_numpy(np.maximum(2 * crowds, 0.5)).to(next(self.parameters()).device)

    def _in_the_mean(self, phases: Tensor) -> Tensor:
        return phases[:, -1:]  # those that are allowed

    def _q_values(self, outputs: Tensor, seen: Unpacked, phases: Tensor) -> Tensor:
        return outputs * self.units(seen)[seen.phase_owners] + _prior(phases)

    def _preferences(self, seen: Unpacked, dtype: torch.dtype) -> Tensor:
        """They lean towards the planner.

        Two phases' Q-values often differ by less than the network's error, and an agent that chooses every step would
        take each such error for a reason to change.
        """
        q_values = super()._preferences(seen, dtype)
        return q_values + _CAUTION * _as_table(seen, _prior(seen.phases), like=q_values)

    def in_training(self, observations: Any) -> Tensor:
        return self.infer(observations, torch.float32)


def q_network(settings: NetworkSettings, observation: ObservationSettings, inputs: int, actions: int) -> QNetwork:
    kind: type[QNetwork] = OwnQNetwork if settings.function else QNetwork
    if settings.kind == "general":
        kind = LookAheadQNetwork if observation.look_ahead else MovementQNetwork
    return kind(settings, observation, inputs, actions)


def to_arrays(layers: nn.Module) -> Arrays:
    return {key: tensor.detach().cpu().numpy().copy() for key, tensor in layers.state_dict().items()}


def load_arrays(layers: nn.Module, arrays: Arrays) -> None:
    layers.load_state_dict({key: torch.tensor(array) for key, array in arrays.items()})


def loaded_networks(policy: Policy) -> dict[str, QNetwork]:
    """By configuration."""
    networks = {}
    with torch.random.fork_rng():  # new layers draw numbers, and the caller may be counting on its own
        for name, configuration in policy.description.configurations.items():
            sizes = len(configuration.observation_layout), configuration.actions
            networks[name] = q_network(policy.description.network, policy.description.observation, *sizes)
            try:
                load_arrays(networks[name], policy.weights[name])
            except RuntimeError:
                function = policy.description.network.function
                raise InputError(f"{policy.source}: its weights do not fit the module that {function} makes") from None
    return networks
