"""The learner: Double DQN in rounds. `PerimeterDQN.training_step` is one round:

1. Collect: one episode on each env runner, all with the same weights.
2. Store: their transitions go into a replay for each shared policy.
3. Update: a fixed number of gradient steps for each episode.
4. Sync: the target network follows every so many updates.

The gradient step and the sync come first below, then the round, then evaluation, saving and the config.
"""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import ray
import torch
from ray.rllib.algorithms.dqn import DQN, DQNConfig
from ray.rllib.algorithms.dqn.dqn_learner import QF_NEXT_PREDS, QF_PREDS, QF_TARGET_NEXT_PREDS
from ray.rllib.algorithms.dqn.torch.dqn_torch_learner import DQNTorchLearner
from ray.rllib.callbacks.utils import make_callback
from torch import Tensor
from torch.nn import functional

from pc_rllib.config.recipe import load_recipe
from pc_rllib.errors import InputError, RunError
from pc_rllib.files.seeds import FIRST_VALIDATION_SEED
from pc_rllib.files.storage import open_folder
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.file import ANY_SIGNAL, Arrays, Policy, below
from pc_rllib.policy.networks.torch_networks import load_arrays, to_arrays
from pc_rllib.policy.reward import RewardFunction
from pc_rllib.progress import counted, say, standard_error_muted
from pc_rllib.rl import results, rllib_settings
from pc_rllib.rl.agents_config import evaluate_policy, with_agents
from pc_rllib.rl.connectors import Exploration
from pc_rllib.rl.envs.settings import EnvSettings
from pc_rllib.rl.learning.replay import Replay, replay_for
from pc_rllib.rl.learning.training_plan import (
    OF_AN_EPISODE,
    TrainingPlan,
    episode_seed,
    learning_signals,
    plan_training,
)
from pc_rllib.rl.module import ERROR_UNITS
from pc_rllib.rl.runner import PerimeterEnvRunner, Rollout
from pc_rllib.workers.attempts import Failure
from pc_rllib.workers.pool import EpisodePool, Patience, send_by_value
from pc_rllib.workers.ray_private import NoLogFolderOutsideTune, runner_actors, skip_runner_sync

_UPDATES_PER_CALL = 200  # bounds the memory of the stacked batches

Losses = dict[str, dict[str, float]]  # each policy's mean `loss` and `q_value`


@dataclass
class TrainingProgress:
    """With the seed, these counts settle epsilon, the target's phase and every random draw."""

    episodes: int = 0
    episodes_learned: int = 0
    updates: int = 0
    steps: int = 0
    best_rule_delays_s: list[float] = field(default_factory=list)  # on each validation case, once measured
    curve: list[dict[str, Any]] = field(default_factory=list)  # one entry for each episode


def double_dqn_target(batch: dict[str, Tensor], online_next: Tensor, target_next: Tensor, discount: float) -> Tensor:
    """Eq. 2: r + discount^n * Q_target(s', argmax_a Q_online(s', a)), over a decision of n steps."""
    following = target_next.gather(1, online_next.argmax(1, keepdim=True)).squeeze(1)
    return batch["rewards"] + discount ** batch["n_step"] * ~batch["terminateds"] * following


class DoubleDQNLearner(DQNTorchLearner):
    """The networks and their optimisers. It is in the driver's process, unless it has a GPU."""

    def update_many(self, batches: dict[str, dict[str, Any]], updates_before: int, learning_rate: float) -> Losses:
        """One update for each of the stacked batches.

        `Learner.update` would convert, log and reduce for every batch, which costs more than the update.
        """
        stacked = {}
        for name, columns in batches.items():
            self.get_optimizer(name).param_groups[0]["lr"] = learning_rate
            count = len(columns["actions"])
            stacked[name] = {
                column: values if isinstance(values, list) else torch.tensor(values, device=self.device)
                for column, values in columns.items()
            }
        sums = {name: torch.zeros(2, device=self.device) for name in batches}
        # Adam's moments for unused units decay into denormal numbers, which are very slow on a CPU.
        torch.set_flush_denormal(True)
        try:
            for number in range(count):
                batch = {name: {key: rows[number] for key, rows in data.items()} for name, data in stacked.items()}
                outputs = self.module.forward_train(batch)
                losses = self.compute_losses(fwd_out=outputs, batch=batch)
                gradients = self.compute_gradients(losses)
                if self.config.grad_clip:
                    gradients = self.postprocess_gradients(gradients)
                self.apply_gradients(gradients)
                if (updates_before + number + 1) % self.config.target_network_update_freq == 0:
                    self._sync()
                for name, loss in losses.items():
                    best_q_value = outputs[name][QF_PREDS].amax(1).mean()
                    sums[name] += torch.stack([loss, best_q_value]).detach()
        finally:
            torch.set_flush_denormal(False)
        return {
            name: {"loss": float(loss / count), "q_value": float(q_value / count)}
            for name, (loss, q_value) in sums.items()
        }

    def compute_loss_for_module(self, *, config: Any, batch: Any, fwd_out: Any, **_: Any) -> Tensor:
        taken = fwd_out[QF_PREDS].gather(1, batch["actions"].unsqueeze(1)).squeeze(1)
        choosing = fwd_out[QF_NEXT_PREDS if config.double_q else QF_TARGET_NEXT_PREDS]
        target = double_dqn_target(batch, choosing, fwd_out[QF_TARGET_NEXT_PREDS], config.gamma)
        loss = functional.huber_loss if config.td_error_loss_fn == "huber" else functional.mse_loss
        return loss(taken / fwd_out[ERROR_UNITS], target / fwd_out[ERROR_UNITS])

    @torch.no_grad()
    def _sync(self) -> None:
        for module in self.module.values():
            for target, online in zip(module.target.parameters(), module.online.parameters(), strict=True):
                target.lerp_(online, self.config.tau)  # at 1 an exact copy

    def configure_optimizers_for_module(self, module_id: str, config: Any = None) -> None:
        parameters = list(self.module[module_id].online.parameters())
        optimizer = torch.optim.Adam(parameters, fused=True)
        self.register_optimizer(
            module_id=module_id, optimizer=optimizer, params=parameters, lr_or_lr_schedule=config.lr
        )

    def weights(self) -> dict[str, Arrays]:
        return {name: to_arrays(module.online) for name, module in self.module.items()}

    def start_from(self, weights: dict[str, Arrays]) -> None:
        for name, module in self.module.items():
            if layers := weights.get(name, weights.get(ANY_SIGNAL)):
                load_arrays(module.online, layers)
                load_arrays(module.target, layers)

    def export_arrays(self) -> Arrays:
        """Both networks and Adam's state, for a checkpoint."""
        arrays: Arrays = {}
        for name, module in self.module.items():
            arrays |= {f"{name}/networks/{key}": array for key, array in to_arrays(module).items()}
            for number, moments in self.get_optimizer(name).state_dict()["state"].items():
                arrays |= {f"{name}/adam/{number}/{key}": value.cpu().numpy().copy() for key, value in moments.items()}
        return arrays

    def import_arrays(self, arrays: Arrays) -> None:
        for name, module in self.module.items():
            load_arrays(module, below(arrays, f"{name}/networks/"))
            moments: dict[int, dict[str, Tensor]] = {}
            for path, array in below(arrays, f"{name}/adam/").items():
                number, key = path.split("/")
                moments.setdefault(int(number), {})[key] = torch.tensor(array)
            optimizer = self.get_optimizer(name)
            optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})


class PerimeterDQN(NoLogFolderOutsideTune, DQN):
    config: "PerimeterDQNConfig"
    _replays: dict[str, Replay]  # by shared policy

    def training_step(self) -> None:
        """One round."""
        progress, recipe = self.progress, self._plan.recipe
        count = self._round_size
        if progress.episodes < recipe.episodes:
            count = min(count, recipe.episodes - progress.episodes)
        episodes = range(progress.episodes, progress.episodes + count)
        epsilons = {episode: self._epsilon(episode, count) for episode in episodes}
        weights = ray.put(self._on_learner(DoubleDQNLearner.weights))

        with ThreadPoolExecutor(1) as thread:
            updating = thread.submit(self._update)  # with `overlap`, the updates of the round before are still owed
            rollouts = self._collect(weights, epsilons)
            losses = updating.result()
        for episode in episodes:
            self._store(episode, rollouts.get(episode), epsilons[episode])
        if not recipe.learning.overlap or progress.episodes == recipe.episodes:
            losses = self._update()

        progress.curve[-1] |= {"learner": losses, "learning_rate": recipe.learning_rate(progress.episodes)}
        self._refresh_modules()
        results.log_round(self.metrics, list(rollouts.values()), losses, self.config.metrics_num_episodes_for_smoothing)

    def _epsilon(self, episode: int, at_once: int) -> Exploration:
        """A schedule by steps counts those of all the round's episodes, as in RLlib."""
        schedule = self._plan.recipe.epsilon
        steps_before = self.progress.steps
        if schedule.by_steps:
            return lambda step: schedule.at_step(steps_before + step * at_once)
        return schedule.at(episode)

    def _collect(self, weights: Any, epsilons: dict[int, Exploration]) -> dict[int, Rollout]:
        plan, tasks = self._plan, {}
        for episode, epsilon in epsilons.items():
            source = self._sources[plan.source_of(episode)]
            seed = episode_seed(self._seed, episode)
            changes = plan.episode_changes(episode)
            tasks[episode] = partial(_rollout, source, changes, plan.recipe.learning_signals, weights, seed, epsilon)
        rollouts = self._on_runners(tasks, "episode")
        if not rollouts:
            raise RunError(f"every episode of a round failed, from episode {min(tasks) + 1} on")
        return rollouts

    def _store(self, episode: int, rollout: Rollout | None, epsilon: Exploration) -> None:
        entry: dict[str, Any] = {
            "episode": episode + 1,
            "seed": episode_seed(self._seed, episode),
            "epsilon": epsilon(0) if callable(epsilon) else epsilon,
            "demand_factor": self._plan.recipe.demand_factor(episode),
            "status": "failed",
        }
        if rollout is not None:
            for name, transitions in rollout.transitions.items():
                self._replays[name].add(transitions)
            self.progress.steps += rollout.steps
            entry |= {key: rollout.row[key] for key in ("status", "cpu_seconds", *OF_AN_EPISODE)}
            entry["trips_an_hour"] = 3600 * rollout.row["arrived"] / rollout.row["end_time"]
            entry |= {"reward": sum(rollout.reward_parts.values()), "reward_parts": rollout.reward_parts}
        self.progress.curve.append(entry)
        self.progress.episodes += 1

    def _update(self) -> Losses:
        """Make the updates that the episodes in the replay have earned."""
        progress, recipe = self.progress, self._plan.recipe
        learning = recipe.learning
        owed = (progress.episodes - progress.episodes_learned) * learning.updates_per_episode
        progress.episodes_learned = progress.episodes
        rate = recipe.learning_rate(progress.episodes)

        means: Losses = {}
        for done in range(0, owed, _UPDATES_PER_CALL):
            count = min(_UPDATES_PER_CALL, owed - done)
            random = np.random.default_rng([self._seed, progress.updates, 2])
            batches = {
                name: replay.sample(count, learning.batch_size, random) for name, replay in self._replays.items()
            }
            losses = self._on_learner(
                DoubleDQNLearner.update_many, batches=batches, updates_before=progress.updates, learning_rate=rate
            )
            progress.updates += count
            for name, values in losses.items():
                if not math.isfinite(values["loss"]):
                    raise RunError(f"the loss of policy {name} is no longer finite: lower learning.learning_rate")
                before = means.get(name, {})
                means[name] = {key: before.get(key, 0) + value * count / owed for key, value in values.items()}
        return means

    # Evaluation

    def step(self) -> dict[str, Any]:
        before = self.progress.episodes
        result: dict[str, Any] = super().step()
        episodes, recipe = self.progress.episodes, self._plan.recipe
        every, rounds = recipe.evaluation.every_episodes, recipe.evaluation.every_rounds
        is_due = every and (episodes // every > before // every or episodes == recipe.episodes)
        if is_due or (rounds and (self.iteration + 1) % rounds == 0):
            result["evaluation"] = self.evaluate()
            self.progress.curve[-1]["evaluation"] = results.finite(result["evaluation"])
        return result | {"episodes": episodes, "updates": self.progress.updates, "done": episodes >= recipe.episodes}

    def evaluate(self, parallel_train_future: Any = None) -> dict[str, float]:
        """Mean measures on the validation seeds. If an episode did not finish, the costs are infinite."""
        self._call_back("on_evaluate_start")
        settings, progress = self._plan.recipe.evaluation, self.progress
        rows = self._validation_rows(settings.controller)
        if settings.cases and not progress.best_rule_delays_s:
            by_rule = [results.delays_s(self._validation_rows(rule)) for rule in results.YARDSTICKS]
            progress.best_rule_delays_s = np.min(by_rule, axis=0).tolist()
        means = results.evaluation_means(rows, progress.best_rule_delays_s)
        self._call_back("on_evaluate_end", evaluation_metrics=means)
        return means

    def _validation_rows(self, controller: str) -> list[list[dict[str, Any]]]:
        """By scenario, then by seed."""
        policy = ray.put(self.export_policy())
        seeds = self._plan.recipe.evaluation.seeds
        tasks = [
            partial(_validation_row, source, policy, controller, FIRST_VALIDATION_SEED + number)
            for source in self._evaluation_sources
            for number in range(seeds)
        ]
        found = self._on_runners(dict(enumerate(tasks)), "evaluation episode")
        rows = [found.get(number, {"status": "failed"}) for number in range(len(tasks))]
        return [rows[first : first + seeds] for first in range(0, len(rows), seeds)]

    def _call_back(self, event: str, **more: Any) -> None:
        functions = getattr(self.config, f"callbacks_{event}")
        make_callback(
            event, self.callbacks, functions, kwargs={"algorithm": self, "metrics_logger": self.metrics} | more
        )

    # Saving

    def export_policy(self) -> Policy:
        training = {"seed": self._seed, "episodes": self.progress.episodes}
        return self._plan.policy(self._on_learner(DoubleDQNLearner.weights), training)

    def save_policy(self, out: str | Path) -> None:
        """Write the portable policy folder that `evaluate --policy` reads."""
        self.export_policy().save(open_folder(out))

    def training_state(self) -> tuple[Arrays, dict[str, Any]]:
        """All that an unbroken run would carry on with, as arrays and JSON values."""
        arrays = {f"learner/{key}": array for key, array in self._on_learner(DoubleDQNLearner.export_arrays).items()}
        for name, replay in self._replays.items():
            arrays |= {f"replay/{name}/{column}": values for column, values in replay.columns.items()}
        return arrays, asdict(self.progress)

    def load_training_state(self, arrays: Arrays, progress: dict[str, Any]) -> None:
        self._on_learner(DoubleDQNLearner.import_arrays, arrays=below(arrays, "learner/"))
        for name, replay in self._replays.items():
            replay.columns = below(arrays, f"replay/{name}/")
        self.progress = TrainingProgress(**progress)
        self._refresh_modules()

    def get_state(self, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        return {**super().get_state(*arguments, **keywords), "training_state": self.training_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if "training_state" in state:
            self.load_training_state(*state["training_state"])

    # The runners and the learner

    @classmethod
    def get_default_config(cls) -> "PerimeterDQNConfig":
        return PerimeterDQNConfig()

    def setup(self, config: "PerimeterDQNConfig") -> None:
        whole = self.config.for_setup()
        self._plan = plan = whole.plan_in_effect()
        self._seed = whole.seed or 0
        self.progress = TrainingProgress()
        largest_round = plan.recipe.largest_round
        self._round_size = min(whole.episodes_per_round or whole.num_env_runners, largest_round)
        if whole.num_env_runners > largest_round:
            say(
                f"A round holds at most {counted(largest_round, 'episode')}, so as many of the {whole.num_env_runners}"
                " env runners are started. The recipe's max_episodes_per_round sets that"
            )
            whole.num_env_runners = largest_round
        # RLlib's setup waits for each remote runner in turn. They are added after it instead, so that
        # training starts with the first one that is up, and never waits for a node that is gone.
        self.config = whole.copy(copy_frozen=False).env_runners(num_env_runners=0)
        super().setup(self.config)
        self.config = whole
        # Ray's core logs an error that the runners' config could be lost, although the group keeps it alive.
        with standard_error_muted():
            self.env_runner_group.add_workers(whole.num_env_runners, validate=False)
        self._pool = EpisodePool(runner_actors(self.env_runner_group), whole.patience)
        self._sources = [ray.put(source) for source in plan.sources]
        self._evaluation_sources = [ray.put(source) for source in plan.evaluation]
        capacity = plan.recipe.learning.replay_capacity
        self._replays = {name: replay_for(plan.inputs, capacity) for name in sorted(whole.policies)}
        if plan.start_from is not None:
            self._on_learner(DoubleDQNLearner.start_from, weights=plan.start_from.weights)
        self._refresh_modules()

    def _on_runners(self, tasks: dict[int, Any], label: str) -> dict[int, Any]:
        """The results of those that did not fail, by the same numbers."""
        numbers = list(tasks)
        labels = [f"{label} {number + 1}" for number in numbers]
        found = {}
        for place, outcome in self._pool.run(list(tasks.values()), labels):
            if not isinstance(outcome, Failure):
                found[numbers[place]] = outcome
            elif outcome.is_bad_input:
                raise InputError(f"scenario {self._plan.scenario.settings.name}: SUMO stops on it: {outcome.cause}")
            else:
                say(f"{labels[place]} failed and is left out: {outcome.cause}")
        return dict(sorted(found.items()))

    def _on_learner(self, method: Callable[..., Any], **arguments: Any) -> Any:
        (result,) = self.learner_group.foreach_learner(partial(method, **arguments))
        if not result.ok:
            raise RunError(f"the learner failed: {result.get()}")
        return result.get()

    def _refresh_modules(self) -> None:
        """`get_module` gives the local runner's."""
        for name, weights in self._on_learner(DoubleDQNLearner.weights).items():
            load_arrays(self.env_runner.module[name].online, weights)

    def cleanup(self) -> None:
        # RLlib would ask each runner to stop, and wait even for those that never got a CPU.
        self._pool.close()
        self.learner_group.shutdown()


def _rollout(
    source: Any, changes: Any, learners: str, weights: Any, seed: int, epsilon: Exploration, runner: PerimeterEnvRunner
) -> Rollout:
    """On a runner."""
    scenario = ray.get(source).drawn(seed, changes)
    return runner.rollout(ray.get(weights), seed, epsilon, scenario, learning_signals(learners, scenario))


def _validation_row(source: Any, policy: Any, controller: str, seed: int, _: PerimeterEnvRunner) -> dict[str, Any]:
    """In a runner's process, which hosts an evaluation runner for this."""
    scenario = ray.get(source).drawn(seed, {})
    if controller in results.YARDSTICKS:
        return run_episode(scenario, controller, seed).row
    return evaluate_policy(scenario, ray.get(policy), controller, seed).row


class PerimeterDQNConfig(DQNConfig):
    """Start with `from_recipe`. Each of RLlib's settings then applies as usual, or is refused by name."""

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class=algo_class or PerimeterDQN)
        self.plan: TrainingPlan | None = None
        self.patience = Patience()
        self.episodes_per_round: int | None = None  # by default one for each env runner; the recipe limits both
        self.replay_buffer_config = dict(rllib_settings.NO_BUFFER)

    @classmethod
    def from_recipe(
        cls, recipe: str | Path, overrides: Mapping[str, Any] | None = None, reward: RewardFunction | None = None
    ) -> Self:
        """The arguments are those of `pc_rllib.train`."""
        return cls.from_plan(plan_training(load_recipe(recipe, overrides, evaluates_on_demand=True), reward))

    @classmethod
    def from_plan(cls, plan: TrainingPlan) -> Self:
        config: Self = (
            cls()
            .env_runners(num_env_runners=1, merge_env_runner_states=False, broadcast_env_runner_states=False)
            .training(num_steps_sampled_before_learning_starts=0)
            .learners(learner_class=DoubleDQNLearner, num_learners=int(plan.recipe.learning.gpus > 0))
            .framework(torch_skip_nan_gradients=True)  # spares a scan of every gradient; the loss is checked
            .fault_tolerance(restart_failed_env_runners=True, max_num_env_runner_restarts=-1)
            .reporting(
                min_time_s_per_iteration=0, min_sample_timesteps_per_iteration=0, metrics_num_episodes_for_smoothing=1
            )
            .debugging(seed=0, log_sys_usage=False)
        )
        skip_runner_sync(config)  # each episode is handed its weights
        return config._following(plan)

    def _following(self, plan: TrainingPlan) -> Self:
        self.plan = plan
        recipe = plan.recipe
        rllib_settings.set_from_recipe(self, recipe)
        send_by_value(plan.pay.function)
        env = EnvSettings(plan.scenario, plan.agents, plan.inputs, plan.pay)
        controller = recipe.evaluation.controller
        return with_agents(self, env, recipe.network, recipe.sharing, controller, recipe.epsilon)

    def plan_in_effect(self) -> TrainingPlan:
        if self.plan is None:
            raise InputError("build the config with PerimeterDQNConfig.from_recipe")
        return replace(self.plan, recipe=rllib_settings.recipe_in_effect(self, self.plan.recipe))

    def validate(self) -> None:
        self.plan_in_effect()
        assert self.plan is not None
        if not self.in_evaluation:
            rllib_settings.refuse_the_rest(self, self.from_plan(self.plan))
        super().validate()

    def for_setup(self) -> Self:
        """A copy with the networks that the settings ask for, and no runners of RLlib's own making."""
        config: Self = self.copy(copy_frozen=False)._following(self.plan_in_effect())
        config.evaluation_interval = None
        return config
