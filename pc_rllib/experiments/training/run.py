"""A training run: the algorithm's loop, with its checkpoints, policies and curves."""

import contextlib
import hashlib
import math
from collections.abc import Callable
from typing import Any

from pc_rllib.errors import InputError
from pc_rllib.experiments.cluster.connection import Resources, Workers, cluster
from pc_rllib.experiments.records.checkpoints import Checkpoint, latest_checkpoint, save_checkpoint
from pc_rllib.experiments.records.run_file import (
    RUN_FILE,
    read_run,
    refuse_changes,
    refuse_other_kinds,
    scenario_record,
    write_run,
)
from pc_rllib.inputs.settings import validate
from pc_rllib.inputs.user_code import source_of
from pc_rllib.past.runs import as_of_today
from pc_rllib.progress import Progress, counted, say
from pc_rllib.rl.learning.training_plan import TrainingPlan
from pc_rllib.rl.recipe import Recipe
from pc_rllib.sim.service import Service, rank
from pc_rllib.storage import Folder

CURVE_FILE = "training.json"
CURVE_FORMAT_VERSION = 1

Curve = list[dict[str, Any]]


def save_curve(out: Folder, curve: Curve) -> None:
    out.write_json(CURVE_FILE, {"format_version": CURVE_FORMAT_VERSION, "curve": curve})


def _best_episodes(curve: Curve) -> int | None:
    """Each evaluation challenges the best before it, as only that one's weights are kept."""
    if by_case := [entry for entry in curve if "worst_case" in entry.get("evaluation", {})]:
        return int(min(by_case, key=lambda entry: entry["evaluation"]["worst_case"])["episode"])
    best, seen = None, dict[int, Service]()
    for entry in (entry for entry in curve if "evaluation" in entry):
        seen[entry["episode"]] = service = Service.of_means(entry["evaluation"])
        # Evaluations by the first release did not count trips, and are compared on time alone.
        field = list(seen.values()) if all(other.arrived or other.unfinished for other in seen.values()) else []
        if best is None or rank(service, field) < rank(seen[best], field):
            best = int(entry["episode"])
    return best


def _save_policies(out: Folder, plan: TrainingPlan, checkpoint: Checkpoint, facts: dict[str, Any]) -> None:
    curve, episodes = checkpoint.progress["curve"], checkpoint.progress["episodes"]
    last = checkpoint.last_weights
    for name, weights, after in (
        ("policy-last", last, episodes),
        ("policy", checkpoint.best_weights or last, checkpoint.best_episodes or episodes),
    ):
        plan.policy(weights, facts | {"episodes": after, "curve": curve}).save(out / name)
    save_curve(out, curve)


def _report(entries: Curve, progress: Progress) -> None:
    last = entries[-1]
    rewards = [entry["reward"] for entry in entries if "reward" in entry]
    message = f"reward {sum(rewards) / len(rewards):.2f} a step, epsilon {last['epsilon']:.2f}"
    if evaluation := last.get("evaluation"):
        unfinished = f", {evaluation['unfinished']} unfinished" if evaluation["unfinished"] else ""
        message += f"; evaluation: EN-TTT {evaluation.get('en_ttt', math.nan):,.0f} veh·s{unfinished}"
        if "worst_case" in evaluation:
            message += "; delay over the best rule's: mean {mean_case:.2f}, worst {worst_case:.2f}".format(**evaluation)
    progress.advance(message, len(entries))


def _train(
    plan: TrainingPlan,
    out: Folder,
    seed: int,
    checkpoint: Checkpoint | None,
    workers: Workers,
    resources: Resources,
    publish: Callable[[Checkpoint], None],
) -> None:
    from pc_rllib.experiments.cluster.pool import Patience
    from pc_rllib.experiments.records import tensorboard_log
    from pc_rllib.experiments.training.algorithm import PerimeterDQNConfig

    config = PerimeterDQNConfig.from_plan(plan).env_runners(num_env_runners=workers.processes).debugging(seed=seed)
    config.episodes_per_round = workers.wanted
    config.patience = Patience(resources.hang_timeout_s, resources.cluster_timeout_s)
    algorithm = config.build_algo()
    with contextlib.ExitStack() as stack:
        stack.callback(algorithm.stop)
        best_weights = checkpoint.best_weights if checkpoint else {}
        if checkpoint:
            algorithm.load_training_state(checkpoint.arrays, checkpoint.progress)
        tensorboard_log.forget_training_after(out, algorithm.progress.episodes)
        progress = stack.enter_context(Progress(plan.recipe.episodes, algorithm.progress.episodes))
        while (before := algorithm.progress.episodes) < plan.recipe.episodes:
            algorithm.train()
            curve = algorithm.progress.curve
            best_episodes = _best_episodes(curve)
            if best_episodes == algorithm.progress.episodes:
                best_weights = algorithm.export_policy().weights
            tensorboard_log.log_training(out, curve[before:])
            done, every = algorithm.progress.episodes, plan.recipe.checkpoint_every_episodes
            if done // every > before // every or done >= plan.recipe.episodes:
                arrays, counts = algorithm.training_state()
                checkpoint = Checkpoint(arrays, counts, best_episodes, best_weights)
                save_checkpoint(out, checkpoint)
                publish(checkpoint)
            _report(curve[before:], progress)


def _record(plan: TrainingPlan, seed: int) -> dict[str, Any]:
    record = {"recipe": plan.recipe.model_dump(mode="json"), "seed": seed} | scenario_record(plan.scenario)
    if plan.pay.function:
        record["code of the reward"] = hashlib.sha256(source_of(plan.pay.function).encode()).hexdigest()[:20]
    others = [source.prepared.files.fingerprint for source in plan.sources[1:]]
    return record | ({"other_sumo_files": others} if others else {})


def check_training_folder(plan: TrainingPlan, out: Folder, seed: int, resume: bool) -> dict[str, Any]:
    """The folder's `run.json`, unless the folder holds another run."""
    run = read_run(out)
    if "training" not in run:
        refuse_other_kinds(out, run, ("study", "evaluation", "calibration"))
        return run
    free = (
        "recipe.episodes",
        "recipe.scenario",
        "recipe.start_from",
        "recipe.evaluation.scenario",
        "recipe.learning.gpus",
        "recipe.checkpoint_every_episodes",
    )
    # A recipe stored before a setting existed ran with that setting's default.
    recipe = validate(Recipe, run["training"].get("recipe", {}), f"{out / RUN_FILE}: training.recipe")
    stored = as_of_today(run["training"], plan.scenario.settings, plan.scenario.files) | {
        "recipe": recipe.model_dump(mode="json")
    }
    refuse_changes(out, stored, _record(plan, seed), "Choose another --out", free)
    if not resume:
        raise InputError(f"{out}: already holds this training run; pass --resume to go on, or choose another --out")
    return run


def run_training(plan: TrainingPlan, out: Folder, seed: int, resume: bool, resources: Resources) -> None:
    recipe = plan.recipe
    check_training_folder(plan, out, seed, resume)  # before the lock leaves a file in somebody else's folder
    with out.locked():
        run = check_training_folder(plan, out, seed, resume)
        checkpoint = latest_checkpoint(out)
        done = checkpoint.progress["episodes"] if checkpoint else 0
        facts = {"seed": seed, "workers": run.get("training", {}).get("workers")}
        if checkpoint and done >= recipe.episodes:
            _save_policies(out, plan, checkpoint, facts)
            say(f"{out}: training is complete, with {done} episodes")
            return
        with cluster(resources, recipe.learning.gpus) as workers:
            if done and workers.wanted != facts["workers"]:
                say(f"It began on {facts['workers']} workers, so its policy will differ from an unbroken run's")
            facts["workers"] = workers.wanted
            write_run(out, run | {"training": _record(plan, seed) | facts})
            say(
                f"Training on {plan.scenario.settings.name} into {out}: episodes {done + 1} to {recipe.episodes},"
                f" {len(plan.agents)} learning signals, {counted(workers.processes, 'env runner')}"
            )
            _train(
                plan,
                out,
                seed,
                checkpoint,
                workers,
                resources,
                lambda new: _save_policies(out, plan, new, facts),
            )
