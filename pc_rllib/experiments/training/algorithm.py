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
from ray.rllib.callbacks.utils import make_callback

from pc_rllib.errors import InputError, RunError
from pc_rllib.experiments.cluster.attempts import Failure
from pc_rllib.experiments.cluster.pool import EpisodePool, Patience
from pc_rllib.experiments.cluster.workers import send_by_value
from pc_rllib.experiments.training import rllib_settings
from pc_rllib.experiments.training.results import (
    RULES,
    against_rules,
    case_delays_s,
    evaluation_means,
    log_round,
    never_flattering,
)
from pc_rllib.inputs.seeds import FIRST_VALIDATION_SEED
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.file import Arrays, Policy
from pc_rllib.policy.networks.torch_networks import load_arrays
from pc_rllib.policy.reward import RewardFunction
from pc_rllib.progress import say, standard_error_muted
from pc_rllib.rl.agents_config import evaluate_policy, with_agents
from pc_rllib.rl.connectors import Exploration
from pc_rllib.rl.envs.settings import EnvSettings
from pc_rllib.rl.learning.learner import DoubleDQNLearner, below
from pc_rllib.rl.learning.replay import replay_for
from pc_rllib.rl.learning.training_plan import TrainingPlan, episode_seed, learning_signals, plan_training
from pc_rllib.rl.ray_private import NoLogFolderOutsideTune, runner_actors, skip_runner_sync
from pc_rllib.rl.recipe import Recipe, load_recipe
from pc_rllib.rl.runner import PerimeterEnvRunner, Rollout
from pc_rllib.storage import open_folder

_UPDATES_PER_CALL = 200  # bounds the memory of the stacked batches


class PerimeterDQNConfig(DQNConfig):
    """Start with `from_recipe`. Each of RLlib's settings then applies as usual, or is refused by name."""

    def __init__(self, algo_class: type | None = None) -> None:
        super().__init__(algo_class=algo_class or PerimeterDQN)
        self.plan: TrainingPlan | None = None
        self.patience = Patience()
        self.episodes_per_round: int | None = None  # by default one for each env runner
        self.replay_buffer_config = dict(rllib_settings.NO_BUFFER)

    @classmethod
    def from_recipe(
        cls, recipe: str | Path, overrides: Mapping[str, Any] | None = None, reward: RewardFunction | None = None
    ) -> Self:
        """The arguments are those of `pc_rllib.train`."""
        return cls.from_plan(plan_training(load_recipe(recipe, overrides), reward))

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
        self.plan, recipe = plan, plan.recipe
        rllib_settings.set_from_recipe(self, recipe)
        send_by_value(plan.pay.function)
        env = EnvSettings(plan.scenario, plan.agents, plan.inputs, plan.pay)
        controller, hold_steps = recipe.evaluation.controller, recipe.epsilon.max_hold_steps
        return with_agents(self, env, recipe.network, recipe.sharing, controller, hold_steps)

    def plan_in_effect(self) -> TrainingPlan:
        if self.plan is None:
            raise InputError("build the config with PerimeterDQNConfig.from_recipe")
        return self.plan.with_recipe(rllib_settings.recipe_in_effect(self, self.plan.recipe))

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


@dataclass
class TrainingProgress:
    """With the seed, these counts settle epsilon, the target's phase and every random draw."""

    episodes: int = 0
    episodes_learned: int = 0
    updates: int = 0
    steps: int = 0
    best_rule_delays_s: list[float] = field(default_factory=list)  # on each validation case, once measured
    curve: list[dict[str, Any]] = field(default_factory=list)  # one entry for each episode


def _rollout(
    weights: Any,
    source: Any,
    recipe: Recipe,
    seed: int,
    epsilon: Exploration,
    changes: dict[str, Any],
    runner: PerimeterEnvRunner,
) -> Rollout:
    scenario = ray.get(source).drawn(seed, changes)
    return runner.rollout(ray.get(weights), seed, epsilon, scenario, learning_signals(recipe, scenario))


def _evaluation(source: Any, policy: Any, controller: str, seed: int, _: PerimeterEnvRunner) -> dict[str, Any]:
    return evaluate_policy(ray.get(source).drawn(seed, {}), ray.get(policy), controller, seed).row


def _by_rule(source: Any, rule: str, seed: int, _: PerimeterEnvRunner) -> dict[str, Any]:
    return run_episode(ray.get(source).drawn(seed, {}), rule, seed).row


class PerimeterDQN(NoLogFolderOutsideTune, DQN):
    config: PerimeterDQNConfig

    @classmethod
    def get_default_config(cls) -> PerimeterDQNConfig:
        return PerimeterDQNConfig()

    def setup(self, config: PerimeterDQNConfig) -> None:
        # RLlib's setup waits for each remote runner in turn. They are added after it instead, so that
        # training starts with the first one that is up, and never waits for a node that is gone.
        given, whole = self.config, self.config.for_setup()
        self.config = whole.copy(copy_frozen=False).env_runners(num_env_runners=0)
        super().setup(self.config)
        self.config = whole
        self._plan = plan = given.plan_in_effect()
        runners = self.env_runner_group
        # Ray's core logs an error that the runners' config could be lost, although the group keeps it alive.
        with standard_error_muted():
            runners.add_workers(whole.num_env_runners, validate=False)
        self._pool = EpisodePool(runner_actors(runners), whole.patience)
        self._sources = [ray.put(source) for source in plan.sources]
        self._evaluation_scenario = ray.put(plan.evaluation)
        self._seed = whole.seed or 0
        self._cases = [ray.put(case) for case in plan.cases]
        self._replays = {
            name: replay_for(plan.inputs, plan.recipe.learning.replay_capacity) for name in sorted(whole.policies)
        }
        self.progress = TrainingProgress()
        if plan.start_from is not None:
            self._on_learner(partial(DoubleDQNLearner.start_from, weights=plan.start_from.weights))
        self._refresh_modules()

    def _refresh_modules(self) -> None:
        """`get_module` gives the local runner's."""
        for name, weights in self._on_learner(DoubleDQNLearner.weights).items():
            load_arrays(self.env_runner.module[name].online, weights)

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
        epsilons = {episode: self._epsilon(episode, count) for episode in episodes}
        # With `overlap`, the round before is learned from while this one is simulated.
        with ThreadPoolExecutor(1) as thread:
            learning = thread.submit(self._learn)
            rollouts = self._sample(episodes, weights, epsilons)
            learned = learning.result()
        for episode in episodes:
            self._record(episode, rollouts.get(episode), epsilons[episode])
        progress.episodes = episodes.stop
        if not recipe.learning.overlap or progress.episodes == recipe.episodes:
            learned = self._learn()
        progress.curve[-1]["learner"] = learned
        self._refresh_modules()
        log_round(self.metrics, list(rollouts.values()), learned, self.config.metrics_num_episodes_for_smoothing)

    def _epsilon(self, episode: int, at_once: int) -> Exploration:
        """A schedule by steps counts those of all the round's episodes, as in RLlib."""
        schedule, before = self._plan.recipe.epsilon, self.progress.steps
        return (lambda step: schedule.at_step(before + step * at_once)) if schedule.by_steps else schedule.at(episode)

    def _sample(self, episodes: range, weights: Any, epsilons: dict[int, Exploration]) -> dict[int, Rollout]:
        plan = self._plan
        tasks = [
            partial(
                _rollout,
                weights,
                self._sources[plan.source_of(n)],
                plan.recipe,
                episode_seed(self._seed, n),
                epsilons[n],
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

    def _record(self, episode: int, rollout: Rollout | None, epsilon: Exploration) -> None:
        entry: dict[str, Any] = {
            "episode": episode + 1,
            "seed": episode_seed(self._seed, episode),
            "epsilon": epsilon(0) if callable(epsilon) else epsilon,
            "status": "failed",
        }
        if rollout is not None:
            for name, transitions in rollout.transitions.items():
                self._replays[name].add(transitions)
            self.progress.steps += rollout.steps
            paid = rollout.reward_parts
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

    def step(self) -> dict[str, Any]:
        before, recipe = self.progress.episodes, self._plan.recipe
        result: dict[str, Any] = super().step()
        episodes, every, rounds = (
            self.progress.episodes,
            recipe.evaluation.every_episodes,
            recipe.evaluation.every_rounds,
        )
        is_due = every and (episodes // every > before // every or episodes == recipe.episodes > every)
        if is_due or (rounds and (self.iteration + 1) % rounds == 0):
            self.progress.curve[-1]["evaluation"], result["evaluation"] = self._evaluate()
        return result | {
            "episodes": episodes,
            "updates": self.progress.updates,
            "done": episodes >= recipe.episodes,
        }

    def evaluate(self, parallel_train_future: Any = None) -> dict[str, float]:
        """Mean measures on the validation seeds. If an episode did not finish, its costs are infinite."""
        return self._evaluate()[1]

    def _evaluate(self) -> tuple[dict[str, float], dict[str, float]]:
        """As measured, and as reported. Each runner's process hosts an evaluation runner for this."""
        self._call_back("on_evaluate_start")
        settings, policy = self._plan.recipe.evaluation, ray.put(self.export_policy())
        seeds = range(FIRST_VALIDATION_SEED, FIRST_VALIDATION_SEED + settings.seeds)
        plays = [(source, seed) for source in self._cases or [self._evaluation_scenario] for seed in seeds]
        labels = [f"evaluation {number} on seed {seed}" for number, (_, seed) in enumerate(plays, 1)]
        tasks = [partial(_evaluation, source, policy, settings.controller, seed) for source, seed in plays]
        rows = self._run(tasks, labels)
        measured = evaluation_means(list(rows.values()), len(plays))
        if self._cases:
            if not self.progress.best_rule_delays_s:
                by_rule = (self._run([partial(_by_rule, s, rule, seed) for s, seed in plays], labels) for rule in RULES)
                best_s = np.min([case_delays_s(own, len(self._cases), len(seeds)) for own in by_rule], axis=0)
                self.progress.best_rule_delays_s = best_s.tolist()
            measured |= against_rules(
                case_delays_s(rows, len(self._cases), len(seeds)), self.progress.best_rule_delays_s
            )
        reported = never_flattering(measured)
        self._call_back("on_evaluate_end", evaluation_metrics=reported)
        return measured, reported

    def _call_back(self, event: str, **more: Any) -> None:
        functions = getattr(self.config, f"callbacks_{event}")
        make_callback(
            event, self.callbacks, functions, kwargs={"algorithm": self, "metrics_logger": self.metrics} | more
        )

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
        self._refresh_modules()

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
