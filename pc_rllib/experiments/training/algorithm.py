"""The algorithm: a round of parallel episodes, then a fixed number of updates for each of them."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import ray
from ray.rllib.algorithms.dqn import DQN, DQNConfig
from ray.rllib.utils.metrics import ENV_RUNNER_RESULTS, LEARNER_RESULTS, NUM_ENV_STEPS_SAMPLED_LIFETIME

from pc_rllib.errors import InputError, RunError
from pc_rllib.experiments.cluster.pool import EpisodePool, Failure, Patience
from pc_rllib.inputs.seeds import FIRST_VALIDATION_SEED
from pc_rllib.progress import say, standard_error_muted
from pc_rllib.rl.agents_config import evaluate_policy, with_agents
from pc_rllib.rl.envs.rllib_env import EnvSettings
from pc_rllib.rl.learning.learner import DoubleDQNLearner, below
from pc_rllib.rl.learning.replay import PackedReplay, Replay
from pc_rllib.rl.learning.training_plan import TrainingPlan, episode_seed, learning_signals, plan_training
from pc_rllib.rl.policy_file import Arrays, Policy
from pc_rllib.rl.recipe import Recipe, load_recipe
from pc_rllib.rl.runner import PerimeterEnvRunner, Rollout
from pc_rllib.storage import open_folder

_UPDATES_PER_CALL = 200  # bounds the memory of the stacked batches
_MEASURES = (
    *("en_ttt", "pn_ttt", "pn_ttd", "backlog_ttt", "cordon_queue", "co2", "longest_red_s"),
    *("arrived", "discarded", "left_over", "teleports", "ended_by_calibrators"),
)


class PerimeterDQNConfig(DQNConfig):
    """Start with `from_recipe`. RLlib's usual settings (`lr`, `gamma`, `seed`, ...) then apply as usual."""

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class=algo_class or PerimeterDQN)
        self.plan: TrainingPlan | None = None
        self.patience = Patience()
        self.episodes_per_round: int | None = None  # by default one for each env runner

    @classmethod
    def from_recipe(cls, recipe: str | Path, overrides: Mapping[str, Any] | None = None) -> Self:
        return cls.from_plan(plan_training(load_recipe(recipe, overrides)))

    @classmethod
    def from_plan(cls, plan: TrainingPlan) -> Self:
        recipe, learning = plan.recipe, plan.recipe.learning
        env = EnvSettings(
            plan.scenario, plan.agents, recipe.observation, recipe.reward, by_movement=recipe.network.kind == "general"
        )
        config: Self = (
            with_agents(
                cls(), env, recipe.network, recipe.sharing, recipe.evaluation.controller, recipe.epsilon.max_hold_steps
            )
            .env_runners(num_env_runners=1, merge_env_runner_states=False, broadcast_env_runner_states=False)
            .training(
                gamma=learning.discount,
                lr=learning.learning_rate,
                train_batch_size_per_learner=learning.batch_size,
                target_network_update_freq=learning.target_sync_updates,
                td_error_loss_fn="mse" if learning.loss == "squared" else "huber",
                replay_buffer_config={
                    "type": "MultiAgentEpisodeReplayBuffer",
                    "capacity": learning.replay_capacity,
                },
                dueling=False,
                grad_clip=None,
            )
            .learners(
                learner_class=DoubleDQNLearner,
                num_learners=int(learning.gpus > 0),
                num_gpus_per_learner=learning.gpus,
            )
            .framework(torch_skip_nan_gradients=True)  # spares a scan of every gradient; the loss is checked
            .fault_tolerance(restart_failed_env_runners=True, max_num_env_runner_restarts=-1)
            .reporting(min_time_s_per_iteration=0, min_sample_timesteps_per_iteration=0)
            .debugging(seed=0, log_sys_usage=False)
        )
        config.plan = plan
        config._dont_auto_sync_env_runner_states = True  # each episode is handed its weights
        return config


@dataclass
class TrainingProgress:
    """With the seed, these counts settle epsilon, the target's phase and every random draw."""

    episodes: int = 0
    episodes_learned: int = 0
    updates: int = 0
    steps: int = 0
    curve: list[dict[str, Any]] = field(default_factory=list)  # one entry for each episode


def _rollout(
    weights: Any,
    source: Any,
    recipe: Recipe,
    seed: int,
    epsilon: float,
    changes: dict[str, Any],
    runner: PerimeterEnvRunner,
) -> Rollout:
    scenario = ray.get(source).drawn(seed, changes)
    return runner.rollout(ray.get(weights), seed, epsilon, scenario, learning_signals(recipe, scenario))


def _evaluation(source: Any, policy: Any, controller: str, seed: int, _: PerimeterEnvRunner) -> dict[str, Any]:
    return evaluate_policy(ray.get(source).drawn(seed, {}), ray.get(policy), controller, seed).row


class PerimeterDQN(DQN):
    config: PerimeterDQNConfig

    @classmethod
    def get_default_config(cls) -> PerimeterDQNConfig:
        return PerimeterDQNConfig()

    def setup(self, config: PerimeterDQNConfig) -> None:
        # RLlib's setup waits for each remote runner in turn. They are added after it instead, so that
        # training starts with the first one that is up, and never waits for a node that is gone.
        whole = self.config
        self.config = whole.copy(copy_frozen=False).env_runners(num_env_runners=0)
        super().setup(self.config)
        self.config = whole
        if whole.plan is None or whole.num_env_runners < 1:
            raise InputError("build the config with PerimeterDQNConfig.from_recipe, and at least one env runner")
        self._plan = plan = whole.plan
        runners = self.env_runner_group
        # Ray's core logs an error that the runners' config could be lost, although the group keeps it alive.
        with standard_error_muted():
            runners.add_workers(whole.num_env_runners, validate=False)
        self._pool = EpisodePool(list(runners._worker_manager.actors().values()), whole.patience)
        self._sources = [ray.put(source) for source in plan.sources]
        self._evaluation_scenario = ray.put(plan.evaluation)
        self._seed = whole.seed or 0
        replay = PackedReplay if plan.recipe.network.kind == "general" else Replay
        self._replays = {name: replay(whole.replay_buffer_config["capacity"]) for name in sorted(whole.policies)}
        self.progress = TrainingProgress()
        if plan.start_from is not None:
            self._on_learner(partial(DoubleDQNLearner.start_from, weights=plan.start_from.weights))

    def _setup_logdir(self) -> None:
        # Outside Tune nothing is logged there, and each run would leave an empty folder in ~/ray_results.
        if self._storage:
            super()._setup_logdir()

    def _on_learner(self, function: Callable[[DoubleDQNLearner], Any]) -> Any:
        (result,) = self.learner_group.foreach_learner(function)
        if not result.ok:
            raise RunError(f"the learner failed: {result.get()}")
        return result.get()

    def training_step(self) -> None:
        progress, recipe = self.progress, self._plan.recipe
        count = self.config.episodes_per_round or self.config.num_env_runners
        if progress.episodes < recipe.episodes:
            count = min(count, recipe.episodes - progress.episodes)
        episodes = range(progress.episodes, progress.episodes + count)
        weights = ray.put(self._on_learner(DoubleDQNLearner.weights))
        # With `overlap`, the round before is learned from while this one is simulated.
        with ThreadPoolExecutor(1) as thread:
            learning = thread.submit(self._learn)
            rollouts = self._sample(episodes, weights)
            learned = learning.result()
        for episode in episodes:
            self._record(episode, rollouts.get(episode))
        progress.episodes = episodes.stop
        if not recipe.learning.overlap or progress.episodes == recipe.episodes:
            learned = self._learn()
        progress.curve[-1]["learner"] = learned
        self._log(list(rollouts.values()), learned)

    def _sample(self, episodes: range, weights: Any) -> dict[int, Rollout]:
        plan = self._plan
        tasks = [
            partial(
                _rollout,
                weights,
                self._sources[plan.source_of(n)],
                plan.recipe,
                episode_seed(self._seed, n),
                plan.recipe.epsilon.at(n),
                plan.episode_changes(n),
            )
            for n in episodes
        ]
        rollouts = self._run(tasks, [f"episode {episode + 1}" for episode in episodes])
        if not rollouts:
            raise RunError(f"every episode of a round failed, from episode {episodes.start + 1} on")
        return {episodes[number]: rollout for number, rollout in rollouts.items()}

    def _run(self, tasks: list[Any], labels: list[str]) -> dict[int, Any]:
        results = {}
        for number, outcome in self._pool.run(tasks, labels):
            if not isinstance(outcome, Failure):
                results[number] = outcome
            elif outcome.is_bad_input:
                raise InputError(f"scenario {self._plan.scenario.settings.name}: SUMO stops on it: {outcome.cause}")
            else:
                say(f"{labels[number]} failed and is left out: {outcome.cause}")
        return dict(sorted(results.items()))

    def _record(self, episode: int, rollout: Rollout | None) -> None:
        entry: dict[str, Any] = {
            "episode": episode + 1,
            "seed": episode_seed(self._seed, episode),
            "epsilon": self._plan.recipe.epsilon.at(episode),
            "status": "failed",
        }
        if rollout is not None:
            for name, transitions in rollout.transitions.items():
                self._replays[name].add(transitions)
            self.progress.steps += rollout.steps
            paid = {
                part: value for part, value in rollout.reward_parts.items() if getattr(self._plan.recipe.reward, part)
            }
            entry |= {key: rollout.row[key] for key in ("status", "en_ttt", "cpu_seconds")}
            entry |= {"reward": sum(paid.values()), "reward_parts": paid}
        self.progress.curve.append(entry)

    def _learning_rate(self) -> float:
        recipe, first = self._plan.recipe, self.config.lr
        last = recipe.learning.final_learning_rate or first
        return float(first + (last - first) * min(self.progress.episodes / recipe.episodes, 1))

    def _learn(self) -> dict[str, dict[str, float]]:
        """Make the updates that the episodes in the replay have earned."""
        progress = self.progress
        owed = (progress.episodes - progress.episodes_learned) * self._plan.recipe.learning.updates_per_episode
        progress.episodes_learned = progress.episodes
        means: dict[str, dict[str, float]] = {}
        for done in range(0, owed, _UPDATES_PER_CALL):
            count = min(_UPDATES_PER_CALL, owed - done)
            random = np.random.default_rng([self._seed, progress.updates, 2])
            size = self.config.train_batch_size_per_learner
            batches = {name: replay.sample(count, size, random) for name, replay in self._replays.items()}
            update = partial(
                DoubleDQNLearner.update_many,
                batches=batches,
                updates_before=progress.updates,
                learning_rate=self._learning_rate(),
            )
            for name, values in self._on_learner(update).items():
                if not math.isfinite(values["loss"]):
                    raise RunError(f"the loss of policy {name} is no longer finite: lower learning.learning_rate")
                sums = means.setdefault(name, dict.fromkeys(values, 0.0))
                for key, value in values.items():
                    sums[key] += value * count / owed
            progress.updates += count
        return means

    def _log(self, rollouts: list[Rollout], learned: dict[str, dict[str, float]]) -> None:
        steps = sum(rollout.steps for rollout in rollouts)
        reward = float(np.mean([sum(rollout.reward_parts.values()) for rollout in rollouts]))
        self.metrics.log_value((ENV_RUNNER_RESULTS, NUM_ENV_STEPS_SAMPLED_LIFETIME), steps, reduce="lifetime_sum")
        self.metrics.log_value((ENV_RUNNER_RESULTS, "step_reward_mean"), reward, window=1)
        self.metrics.log_dict(learned, key=LEARNER_RESULTS, window=1)

    def step(self) -> dict[str, Any]:
        before, recipe = self.progress.episodes, self._plan.recipe
        result: dict[str, Any] = super().step()
        episodes, every = self.progress.episodes, recipe.evaluation.every_episodes
        if every and (episodes // every > before // every or episodes == recipe.episodes > every):
            result["evaluation"] = self.progress.curve[-1]["evaluation"] = self.evaluate()
        return result | {
            "episodes": episodes,
            "updates": self.progress.updates,
            "done": episodes >= recipe.episodes,
        }

    def evaluate(self, parallel_train_future: Any = None) -> dict[str, float]:
        """Mean measures on the validation seeds. Each runner's process hosts an evaluation runner for this."""
        settings, policy = self._plan.recipe.evaluation, ray.put(self.export_policy())
        seeds = range(FIRST_VALIDATION_SEED, FIRST_VALIDATION_SEED + settings.seeds)
        tasks = [partial(_evaluation, self._evaluation_scenario, policy, settings.controller, seed) for seed in seeds]
        rows = list(self._run(tasks, [f"evaluation on seed {seed}" for seed in seeds]).values())
        finished = sum(row["status"] == "completed" for row in rows)
        means = {key: float(np.mean([row[key] for row in rows])) for key in _MEASURES if rows}
        return means | {"unfinished": len(seeds) - finished}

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
        self._on_learner(partial(DoubleDQNLearner.import_arrays, arrays=below(arrays, "learner/")))
        for name, replay in self._replays.items():
            replay.columns = below(arrays, f"replay/{name}/")
        self.progress = TrainingProgress(**progress)

    def get_state(self, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        return {**super().get_state(*arguments, **keywords), "training_state": self.training_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        if "training_state" in state:
            self.load_training_state(*state["training_state"])

    def cleanup(self) -> None:
        # RLlib would ask each runner to stop, and wait even for those that never got a CPU.
        self._pool.close()
        self.learner_group.shutdown()
