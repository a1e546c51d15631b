"""Double DQN on RLlib's torch learner."""

from collections.abc import Iterator
from typing import Any

import torch
from ray.rllib.algorithms.dqn.dqn_learner import QF_NEXT_PREDS, QF_PREDS, QF_TARGET_NEXT_PREDS
from ray.rllib.algorithms.dqn.torch.dqn_torch_learner import DQNTorchLearner
from ray.rllib.core.columns import Columns
from torch import Tensor
from torch.nn import functional

from pc_rllib.policy.file import ANY_SIGNAL, Arrays
from pc_rllib.policy.networks.torch_networks import load_arrays, to_arrays
from pc_rllib.rl.module import QModule


def double_dqn_target(batch: dict[str, Tensor], online_next: Tensor, target_next: Tensor, discount: float) -> Tensor:
    """Eq. 2: r + discount^n * Q_target(s', argmax_a Q_online(s', a)), over a decision of n steps."""
    following = target_next.gather(1, online_next.argmax(1, keepdim=True)).squeeze(1)
    return batch[Columns.REWARDS] + discount ** batch["n_step"] * ~batch[Columns.TERMINATEDS] * following


def below(arrays: Arrays, prefix: str) -> Arrays:
    return {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}


class DoubleDQNLearner(DQNTorchLearner):
    def _modules(self) -> Iterator[tuple[str, QModule]]:
        return ((name, module.unwrapped()) for name, module in self.module.items())

    def configure_optimizers_for_module(self, module_id: str, config: Any = None) -> None:
        parameters = list(self.module[module_id].unwrapped().online.parameters())
        optimizer = torch.optim.Adam(parameters, fused=True)
        self.register_optimizer(
            module_id=module_id, optimizer=optimizer, params=parameters, lr_or_lr_schedule=config.lr
        )

    def compute_loss_for_module(
        self, *, module_id: str, config: Any, batch: dict[str, Tensor], fwd_out: dict[str, Tensor]
    ) -> Tensor:
        taken = fwd_out[QF_PREDS].gather(1, batch[Columns.ACTIONS].unsqueeze(1)).squeeze(1)
        choosing = fwd_out[QF_NEXT_PREDS if config.double_q else QF_TARGET_NEXT_PREDS]
        target = double_dqn_target(batch, choosing, fwd_out[QF_TARGET_NEXT_PREDS], config.gamma)
        loss = functional.huber_loss if config.td_error_loss_fn == "huber" else functional.mse_loss
        return loss(taken, target)

    def update_many(
        self, batches: dict[str, dict[str, Any]], updates_before: int, learning_rate: float
    ) -> dict[str, Any]:
        """One update for each of the stacked batches. Returns each policy's mean loss and Q-value.

        `Learner.update` would convert, log and reduce for every batch, which costs more than the update.
        """
        stacked = {
            name: {
                column: values if isinstance(values, list) else torch.tensor(values, device=self.device)
                for column, values in columns.items()
            }
            for name, columns in batches.items()
        }
        count = len(next(iter(batches.values()))[Columns.ACTIONS])
        sums = {name: torch.zeros(2, device=self.device) for name in batches}
        for name in batches:
            self.get_optimizer(name).param_groups[0]["lr"] = learning_rate
        # Adam's moments for unused units decay into denormal numbers, which are very slow on a CPU.
        torch.set_flush_denormal(True)
        try:
            for number in range(count):
                batch = {name: {key: rows[number] for key, rows in data.items()} for name, data in stacked.items()}
                outputs = self.module.forward_train(batch)
                losses = self.compute_losses(fwd_out=outputs, batch=batch)
                gradients = self.compute_gradients(losses)
                self.apply_gradients(self.postprocess_gradients(gradients) if self.config.grad_clip else gradients)
                for name, loss in losses.items():
                    sums[name] += torch.stack([loss, outputs[name][QF_PREDS].max(1).values.mean()]).detach()
                if (updates_before + number + 1) % self.config.target_network_update_freq == 0:
                    self._move_targets()
        finally:
            torch.set_flush_denormal(False)
        return {
            name: dict(zip(("loss", "q_value"), (total / count).tolist(), strict=True)) for name, total in sums.items()
        }

    @torch.no_grad()
    def _move_targets(self) -> None:
        for _, module in self._modules():
            for target, online in zip(module.target.parameters(), module.online.parameters(), strict=True):
                target.lerp_(online, self.config.tau)  # at 1 an exact copy

    def weights(self) -> dict[str, Arrays]:
        return {name: to_arrays(module.online) for name, module in self._modules()}

    def start_from(self, weights: dict[str, Arrays]) -> None:
        for name, module in self._modules():
            if own := weights.get(name, weights.get(ANY_SIGNAL)):
                load_arrays(module.online, own)
                load_arrays(module.target, own)

    def export_arrays(self) -> Arrays:
        """Both networks and Adam's state, for a checkpoint."""
        arrays: Arrays = {}
        for name, module in self._modules():
            arrays |= {f"{name}/networks/{key}": array for key, array in to_arrays(module).items()}
            for number, moments in self.get_optimizer(name).state_dict()["state"].items():
                arrays |= {f"{name}/adam/{number}/{key}": value.cpu().numpy().copy() for key, value in moments.items()}
        return arrays

    def import_arrays(self, arrays: Arrays) -> None:
        for name, module in self._modules():
            load_arrays(module, below(arrays, f"{name}/networks/"))
            moments: dict[int, dict[str, Tensor]] = {}
            for path, array in below(arrays, f"{name}/adam/").items():
                number, key = path.split("/")
                moments.setdefault(int(number), {})[key] = torch.tensor(array)
            optimizer = self.get_optimizer(name)
            optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})
