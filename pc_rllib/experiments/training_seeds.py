"""Several training seeds side by side, as trials of Ray Tune. Each is an ordinary training in a folder of its own."""

import contextlib
import io
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import ray
from ray import tune
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from pc_rllib.errors import InputError, RunError
from pc_rllib.experiments import training as one_seed
from pc_rllib.experiments.records.parts import Training
from pc_rllib.files.storage import Folder
from pc_rllib.policy.file import SEED_FOLDER, load_policy
from pc_rllib.progress import Progress, counted
from pc_rllib.rl.dqn import PerimeterDQN, PerimeterDQNConfig
from pc_rllib.rl.learning.training_plan import TrainingPlan
from pc_rllib.workers.attempts import ATTEMPTS
from pc_rllib.workers.connection import Resources, Workers, cluster, environment

# Ray needs some CPU for a trial itself. It is taken from the runners', so that N CPUs still run N episodes.
_TRIAL_CPUS = 0.1
# The trials write their own curves, and Ctrl-C is to stop them as it stops any command.
_PLAIN_TUNE = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
}


@ray.remote(num_cpus=0)
def _on_folder(folder: Folder, method: str, *arguments: Any) -> Any:
    return getattr(folder, method)(*arguments)


@dataclass(frozen=True)
class _FolderOfNode(Folder):
    """One node's folder for use on any other, so that the trials need no shared disk."""

    node: str

    def _there(self, method: str, *arguments: Any) -> Any:
        placed = _on_folder.options(scheduling_strategy=NodeAffinitySchedulingStrategy(self.node, soft=False))
        return ray.get(placed.remote(Folder(self.filesystem, self.path, self.label), method, *arguments))

    def read(self, name: str) -> Any:
        return self._there("read", name)

    def write(self, name: str, content: bytes) -> None:
        self._there("write", name, content)

    def names(self) -> Any:
        return self._there("names")

    def delete(self, name: str) -> None:
        self._there("delete", name)


def _trial(choice: dict[str, int], algorithm: PerimeterDQNConfig, out: Folder, parts: dict[int, Training]) -> None:
    """If Tune starts it again after a fault, it goes on from its checkpoint."""
    seed = choice["seed"]
    try:
        for episodes, news in one_seed.rounds(algorithm, out / f"{SEED_FOLDER}{seed}", parts[seed]):
            tune.report({"episodes": episodes, "news": news})
    except (InputError, RunError) as error:  # another try would end the same way
        tune.report({"cause": str(error).strip().splitlines()[-1]})


class _Watcher(tune.Callback):
    def __init__(self, progress: Progress, done: dict[int, int], patience_s: float) -> None:
        self._progress = progress
        self._done = done
        self._patience_s = patience_s
        self._staffed_at = time.monotonic()

    def on_trial_result(self, iteration: int, trials: Any, trial: Any, result: Any, **_: Any) -> None:
        seed = trial.config["seed"]
        if "news" in result:
            self._progress.advance(f"seed {seed}: {result['news']}", result["episodes"] - self._done[seed])
            self._done[seed] = result["episodes"]

    def on_step_end(self, iteration: int, trials: Any, **_: Any) -> None:
        """Tune would wait for ever."""
        if any(trial.status == "RUNNING" for trial in trials):
            self._staffed_at = time.monotonic()
        elif time.monotonic() - self._staffed_at > self._patience_s:
            raise RunError(f"the cluster gave no worker for {self._patience_s:.0f} s")


def _tune(
    config: PerimeterDQNConfig, out: Folder, parts: dict[int, Training], at_once: int, watcher: _Watcher
) -> dict[int, str]:
    """Returns why each seed that failed did so."""
    config.resources(num_cpus_for_main_process=_TRIAL_CPUS).learners(num_cpus_per_learner=0)
    config.env_runners(num_cpus_per_env_runner=1 - _TRIAL_CPUS)
    if out.local_path:
        out = _FolderOfNode(out.filesystem, out.path, out.label, ray.get_runtime_context().get_node_id())
    trial = tune.with_parameters(_trial, algorithm=config, out=out, parts=parts)
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        environment(_PLAIN_TUNE),
        contextlib.redirect_stdout(io.StringIO()),  # Tune would point to that folder, which is soon gone
    ):
        trials = tune.Tuner(
            tune.with_resources(trial, PerimeterDQN.default_resource_request(config)),
            param_space={"seed": tune.grid_search(list(parts))},
            tune_config=tune.TuneConfig(max_concurrent_trials=at_once),
            run_config=tune.RunConfig(
                storage_path=scratch,
                verbose=0,
                callbacks=[watcher],
                failure_config=tune.FailureConfig(max_failures=ATTEMPTS - 1),
            ),
        ).fit()
        causes = {result.config["seed"]: result.error or result.metrics.get("cause") for result in trials}
    return {seed: str(cause).strip().splitlines()[-1] for seed, cause in causes.items() if cause}


def _train(plan: TrainingPlan, out: Folder, parts: dict[int, Training], done: dict[int, int], given: Resources) -> None:
    """The workers are shared out evenly. With fewer of them than seeds, the seeds take turns."""
    total = plan.recipe.episodes
    with cluster(given, plan.recipe.learning.gpus) as workers:
        round_size = min(max(workers.wanted // len(parts), 1), plan.recipe.largest_round)
        each = Workers(round_size, min(round_size, workers.processes))
        at_once = min(workers.processes // each.processes, len(parts))
        waiting = {seed: part for seed, part in parts.items() if done[seed] < total}
        for seed, part in waiting.items():
            one_seed.record_training(out / f"{SEED_FOLDER}{seed}", part, round_size)
        what = f"{counted(len(parts), 'seed')} of {total} episodes, {at_once} at a time"
        one_seed.introduce(plan, out, f"{what} on {counted(round_size, 'worker')} each")
        with Progress(total * len(waiting), sum(done[seed] for seed in waiting)) as progress:
            watcher = _Watcher(progress, done, given.cluster_timeout_s)
            causes = _tune(one_seed.algorithm_config(plan, each, given), out, waiting, at_once, watcher)
    if causes:
        failures = "; ".join(f"seed {seed}: {cause}" for seed, cause in causes.items())
        raise RunError(f"{counted(len(causes), 'training')} failed, and --resume goes on from there: {failures}")


def run_seeds(plan: TrainingPlan, out: Folder, seeds: Sequence[int], resume: bool, resources: Resources) -> None:
    """Seeds that the folder already has stay among them."""
    whole = one_seed.training_part(plan, 0).model_copy(update={"seeds": list(seeds)})
    record = one_seed.check_training_folder(out, whole, resume)
    whole.seeds = sorted({*seeds, *(record.training.seeds if record.training else ())})
    parts = {seed: whole.model_copy(update={"seed": seed, "seeds": []}) for seed in whole.seeds}
    folders = {seed: out / f"{SEED_FOLDER}{seed}" for seed in whole.seeds}
    for seed, folder in folders.items():
        one_seed.check_training_folder(folder, parts[seed], resume)
    with contextlib.ExitStack() as locks:
        locks.enter_context(out.locked())
        record.training = whole
        record.write(out)
        for folder in folders.values():
            locks.enter_context(folder.locked())
        done = {seed: one_seed.episodes_done(plan, folder, parts[seed]) for seed, folder in folders.items()}
        if min(done.values()) < plan.recipe.episodes:
            _train(plan, out, parts, done, resources)
        for folder in folders.values():
            one_seed.conclude(folder)
        curves = [load_policy(folder).description.training["curve"] for folder in folders.values()]
        one_seed.save_curve(out, [], {"": curves})
