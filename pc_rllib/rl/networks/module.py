"""The Q-network of one intersection configuration, and its target."""

import copy
from typing import Any

import torch
from ray.rllib.algorithms.dqn.dqn_learner import QF_NEXT_PREDS, QF_PREDS, QF_TARGET_NEXT_PREDS
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.apis import QNetAPI, TargetNetworkAPI
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import Tensor, nn

from pc_rllib.rl.networks.layers import plain_layers
from pc_rllib.rl.policy_file import Arrays

_ACTIVATIONS = {"relu": torch.relu, "tanh": torch.tanh}


class QModule(TorchRLModule, QNetAPI, TargetNetworkAPI):
    """Gives Q-values. In a runner the connectors choose the actions from them."""

    def setup(self) -> None:
        self._dueling: bool = self.model_config["dueling"]
        self.online = self._layers()
        self._activation = _ACTIVATIONS[self.model_config["activation"]]

    def _layers(self) -> nn.Module:
        inputs, actions = self.observation_space.shape[0], int(self.action_space.n)
        shapes = plain_layers(self.model_config["hidden"], inputs, actions, self._dueling)
        return nn.ModuleList(nn.Linear(*shape) for shape in shapes.values())

    def _q_values(self, layers: Any, observations: Any, dtype: torch.dtype = torch.float32) -> Tensor:
        values: Tensor = observations.to(dtype)
        for number, layer in enumerate(layers):
            inputs = self._activation(values) if number else values
            assert isinstance(layer, nn.Linear)
            values = nn.functional.linear(inputs, layer.weight.to(inputs.dtype), layer.bias.to(inputs.dtype))
        if self._dueling:
            return values[:, -1:] + values[:, :-1] - values[:, :-1].mean(1, keepdim=True)
        return values

    def compute_q_values(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        return {QF_PREDS: self._q_values(self.online, batch[Columns.OBS])}

    @torch.no_grad()
    def forward_exploration(self, batch: dict[str, Tensor], **kwargs: Any) -> dict[str, Tensor]:
        # RLlib's version also switches every layer's mode and back, which costs more than a small network.
        return self.compute_q_values(batch)

    @torch.no_grad()
    def forward_inference(self, batch: dict[str, Tensor], **kwargs: Any) -> dict[str, Tensor]:
        """In double precision. CPUs round single precision differently, and one tipped tie changes a whole episode."""
        q_values = self._q_values(self.online, batch[Columns.OBS], torch.float64)
        return {QF_PREDS: q_values, Columns.ACTIONS: q_values.argmax(1)}

    def forward_train(self, batch: dict[str, Tensor], **kwargs: Any) -> dict[str, Tensor]:
        with torch.no_grad():
            following = {
                QF_NEXT_PREDS: self._q_values(self.online, batch[Columns.NEXT_OBS]),
                QF_TARGET_NEXT_PREDS: self._q_values(self.target, batch[Columns.NEXT_OBS]),
            }
        return self.compute_q_values(batch) | following

    def make_target_networks(self) -> None:
        self.target = copy.deepcopy(self.online).requires_grad_(False)

    def get_target_network_pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        return [(self.online, self.target)]

    def forward_target(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        return {QF_PREDS: self._q_values(self.target, batch[Columns.OBS])}


def to_arrays(layers: nn.Module) -> Arrays:
    return {key: tensor.detach().cpu().numpy().copy() for key, tensor in layers.state_dict().items()}


def load_arrays(layers: nn.Module, arrays: Arrays) -> None:
    layers.load_state_dict({key: torch.tensor(array) for key, array in arrays.items()})
