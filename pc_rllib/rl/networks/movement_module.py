"""The Q-network for any junction. It scores a phase from the movements that the phase serves and holds.

movement -> shared layers -> one vector for each light -> summed over a phase's lights -> head -> Q(phase)
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from pc_rllib.control.movement_observation import LIGHTS, PHASE_FEATURES, Unpacked, unpack
from pc_rllib.rl.networks.layers import movement_layers
from pc_rllib.rl.networks.module import QModule

_LANES = PHASE_FEATURES.index("lanes")
_MOVEMENTS_PER_LANES_FEATURE = 6  # keeps the sums near 1


class MovementQModule(QModule):
    """A signal with fewer phases than another has -inf for the rest."""

    def _layers(self) -> nn.Module:
        shapes = movement_layers(self.model_config["hidden"], self._dueling)
        return nn.ModuleDict({name: nn.Linear(*shape) for name, shape in shapes.items()})

    def _q_values(self, layers: Any, observations: Unpacked | Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        if isinstance(observations, Tensor):  # as the environment gives them, stacked
            count, size = observations.shape
            observations = unpack(observations.cpu().numpy().ravel(), np.arange(count) * size)
        device = layers["lights"].weight.device
        movements, phases, owners, places, cells, starts = (torch.from_numpy(a).to(device) for a in observations)

        def through(name: str, values: Tensor) -> Tensor:
            return functional.linear(values, layers[name].weight.to(dtype), layers[name].bias.to(dtype))

        def mean_by_signal(values: Tensor) -> Tensor:
            return values.new_zeros(len(counts), values.shape[1]).index_add_(0, owners, values) / counts

        values, phases, counts = movements.to(dtype), phases.to(dtype), torch.bincount(owners).unsqueeze(1)
        for number in range(len(self.model_config["hidden"])):
            values = self._activation(through(f"movement{number}", values))
        by_light = through("lights", values).view(len(values) * len(LIGHTS), -1)
        # For each lane of the signal, as the reward is.
        sums = functional.embedding_bag(cells, by_light, starts, mode="sum")
        sums = sums / (_MOVEMENTS_PER_LANES_FEATURE * phases[:, _LANES : _LANES + 1])
        own = torch.cat([sums, phases], dim=1)
        whole = mean_by_signal(own)
        hidden = self._activation(through("phase0", own) + through("context", whole)[owners])
        q_values = through("phase2", self._activation(through("phase1", hidden)))
        if self._dueling:  # the state's value is large and the phases' differences small
            worth = through("worth1", self._activation(through("worth0", whole)))
            q_values = q_values + (worth - mean_by_signal(q_values))[owners]
        q_values = q_values.squeeze(1)
        return q_values.new_full((len(counts), int(counts.max())), -math.inf).index_put((owners, places), q_values)
