"""A Q-network and its target, as an RLlib module."""

import copy
from typing import Any

import torch
from ray.rllib.algorithms.dqn.dqn_learner import QF_NEXT_PREDS, QF_PREDS, QF_TARGET_NEXT_PREDS
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.apis import QNetAPI, TargetNetworkAPI
from ray.rllib.core.rl_module.torch import TorchRLModule
from torch import Tensor, nn

from pc_rllib.policy.networks.torch_networks import q_network
from pc_rllib.policy.settings import NetworkSettings, ObservationSettings

ERROR_UNITS = "error_units"  # in which each transition's error counts


class QModule(TorchRLModule, QNetAPI, TargetNetworkAPI):
    """Gives Q-values. In a runner the connectors choose the actions from them."""

    def setup(self) -> None:
        settings = NetworkSettings(**{key: self.model_config[key] for key in NetworkSettings.model_fields})
        observation = ObservationSettings(**self.model_config.get("observation", {}))
        self.online = q_network(settings, observation, self.observation_space.shape[0], int(self.action_space.n))

    def compute_q_values(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        return {QF_PREDS: self.online(batch[Columns.OBS])}

    def forward_exploration(self, batch: dict[str, Tensor], **kwargs: Any) -> dict[str, Tensor]:
        # RLlib's version also switches every layer's mode and back, which costs more than a small network.
        return {QF_PREDS: self.online.in_training(batch[Columns.OBS])}

    def forward_inference(self, batch: dict[str, Tensor], **kwargs: Any) -> dict[str, Tensor]:
        q_values = self.online.infer(batch[Columns.OBS])
        return {QF_PREDS: q_values, Columns.ACTIONS: q_values.argmax(1)}

    def forward_train(self, batch: dict[str, Tensor], **kwargs: Any) -> dict[str, Any]:
        with torch.no_grad():
            following = {
                QF_NEXT_PREDS: self.online.in_training(batch[Columns.NEXT_OBS]),
                QF_TARGET_NEXT_PREDS: self.target(batch[Columns.NEXT_OBS]),
            }
        return self.compute_q_values(batch) | following | {ERROR_UNITS: self.online.units(batch[Columns.OBS])}

    def make_target_networks(self) -> None:
        self.target = copy.deepcopy(self.online).requires_grad_(False)

    def get_target_network_pairs(self) -> list[tuple[nn.Module, nn.Module]]:
        return [(self.online, self.target)]

    def forward_target(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        return {QF_PREDS: self.target(batch[Columns.OBS])}
