"""A training run: the algorithm's loop, with its checkpoints, policies and curves."""

import contextlib
from typing import Any

import numpy as np

from pc_rllib.errors import InputError
from pc_rllib.experiments.records import fingerprints
from pc_rllib.experiments.records.checkpoints import Checkpoint, latest_checkpoint, save_checkpoint
from pc_rllib.experiments.records.parts import Training
from pc_rllib.experiments.records.record import Record, check_may_go_on, read_record
from pc_rllib.files import user_code
from pc_rllib.files.storage import Folder
from pc_rllib.progress import Progress, counted, say, warn
from pc_rllib.rl.learning.training_plan import TrainingPlan
from pc_rllib.workers.connection import Resources, Workers, cluster

CURVE_FILE = "training.json"
CURVE_FORMAT_VERSION = 1

Curve = list[dict[str, Any]]


def save_curve(out: Folder, curve: Curve) -> None:
    out.write_json(CURVE_FILE, {"format_version": CURVE_FORMAT_VERSION, "curve": curve})


def _save_policies(out: Folder, plan: TrainingPlan, checkpoint: Checkpoint, training: Training) -> None:
    curve = checkpoint.progress["curve"]
    last = checkpoint.last_weights
    for name, weights, episodes in (
        ("policy-last", last, len(curve)),
        ("policy", checkpoint.best_weights or last, checkpoint.best_episodes or len(curve)),
    ):
        facts = {"seed": training.seed, "workers": training.workers, "episodes": episodes, "curve": curve}
        plan.policy(weights, facts).save(out / name)
    save_curve(out, curve)


def _news(result: dict[str, Any], epsilon: float) -> str:
    news = f"reward {result['env_runners']['step_reward_mean']:.2f} a step, epsilon {epsilon:.2f}"
    evaluation = result.get("evaluation")
    if evaluation and evaluation["unfinished"]:
        news += f"; evaluation: {counted(evaluation['unfinished'], 'episode')} unfinished"
    elif evaluation:
        news += f"; evaluation: EN-TTT {evaluation['en_ttt']:,.0f} veh·s"
        if "worst_case" in evaluation:
            news += "; delay over the best rule's: mean {mean_case:.2f}, worst {worst_case:.2f}".format(**evaluation)
    return news


def _train(
    plan: TrainingPlan,
    out: Folder,
    training: Training,
    checkpoint: Checkpoint | None,
    workers: Workers,
    resources: Resources,
) -> None:
    from pc_rllib.experiments.records import tensorboard_log
    from pc_rllib.rl.dqn import PerimeterDQNConfig
    from pc_rllib.rl.results import best_of
    from pc_rllib.workers.pool import Patience

    config = PerimeterDQNConfig.from_plan(plan).env_runners(num_env_runners=workers.processes)
    config.seed = training.seed
    config.episodes_per_round = workers.wanted
    config.patience = Patience(resources.hang_timeout_s, resources.cluster_timeout_s)
    algorithm = config.build_algo()
    with contextlib.ExitStack() as stack:
        stack.callback(algorithm.stop)
        best_episodes, best_weights = None, {}
        if checkpoint:
            algorithm.load_training_state(checkpoint.arrays, checkpoint.progress)
            best_episodes, best_weights = checkpoint.best_episodes, checkpoint.best_weights
        curve, total = algorithm.progress.curve, plan.recipe.episodes
        tensorboard_log.forget_training_after(out, len(curve))
        progress = stack.enter_context(Progress(total, len(curve)))
        while len(curve) < total:
            before = len(curve)
            result = algorithm.train()
            done = len(curve)
            if "evaluation" in result:
                # It challenges the best before it, as only that one's weights are kept.
                rivals = {number: curve[number - 1]["evaluation"] for number in (best_episodes, done) if number}
                if best_of(rivals) == done:
                    best_episodes, best_weights = done, algorithm.export_policy().weights
            tensorboard_log.log_training(out, curve[before:], result.get("evaluation", {}))
            every = plan.recipe.checkpoint_every_episodes
            if done // every > before // every or done == total:
                arrays, counts = algorithm.training_state()
                checkpoint = Checkpoint(arrays, counts, best_episodes, best_weights)
                save_checkpoint(out, checkpoint)
                _save_policies(out, plan, checkpoint, training)
            progress.advance(_news(result, curve[-1]["epsilon"]), done - before)
    if best_episodes is None and "evaluation" in curve[-1]:
        warn(f"{out}: no evaluation finished, so no policy is the best, and `policy` is the last one")


def resumed_training(out: Folder) -> Training | None:
    """The record of the training that the folder holds, once that has a checkpoint to go on from."""
    return read_record(out).training if (out / "checkpoints").names() else None


def _training_part(plan: TrainingPlan, seed: int) -> Training:
    found = fingerprints.of_scenario(plan.scenario.settings, plan.scenario.files)
    for number, source in enumerate(plan.sources[1:] + plan.evaluation, 2):
        of_source = fingerprints.of_scenario(source.prepared.settings, source.prepared.files)
        found |= {f"{name} (of the recipe's scenario {number})": value for name, value in of_source.items()}
    if plan.pay.function:
        found |= user_code.fingerprints(plan.pay.function)
    return Training(
        scenario=plan.scenario.settings.model_dump(mode="json"),
        fingerprints=found,
        recipe=plan.recipe.model_dump(mode="json"),
        recipe_name=plan.recipe_name,
        rules=plan.sources[0].rules,
        seed=seed,
    )


def check_training_folder(plan: TrainingPlan, out: Folder, seed: int, resume: bool) -> Record:
    """The folder's record, unless the folder holds another run."""
    record = read_record(out)
    check_may_go_on(out, record, "training", _training_part(plan, seed))
    if record.training is not None and not resume:
        raise InputError(f"{out}: already holds this training run; pass --resume to go on, or choose another --out")
    return record


def _introduce(plan: TrainingPlan, out: Folder, done: int) -> None:
    recipe = plan.recipe
    for notice in plan.scenario.notices:
        warn(notice)
    terms = ", ".join(f"{name} {weight:g}" for name, weight in plan.pay.weights.items())
    say(
        f"Training on {plan.scenario.settings.name} into {out}: episodes {done + 1} to {recipe.episodes},"
        f" {len(plan.agents)} learning signals, reward: {terms or recipe.reward.function}"
    )
    places = plan.source_of(np.arange(recipe.episodes))
    for place, source in enumerate(plan.sources):
        parts = len(source.parts_of_demand(recipe))
        played = min(np.count_nonzero(places == place), parts)
        if parts > 1:
            say(
                f"The demand of {source.prepared.settings.name} outlasts episode_limit_s, so it is cut into {parts}"
                f" parts, of which the episodes play {played} in turn"
            )


def run_training(plan: TrainingPlan, out: Folder, seed: int, resume: bool, resources: Resources) -> None:
    check_training_folder(plan, out, seed, resume)  # before the lock leaves a file in somebody else's folder
    with out.locked():
        record = check_training_folder(plan, out, seed, resume)
        checkpoint = latest_checkpoint(out)
        done = checkpoint.progress["episodes"] if checkpoint else 0
        training = _training_part(plan, seed)
        training.workers = record.training.workers if record.training else None
        if checkpoint and done >= plan.recipe.episodes:
            _save_policies(out, plan, checkpoint, training)
            say(f"{out}: training is complete, with {done} episodes")
            return
        with cluster(resources, plan.recipe.learning.gpus) as workers:
            round_size = min(workers.wanted, plan.recipe.largest_round)
            if done and round_size != training.workers:
                say(f"It began on {training.workers} workers, so its policy will differ from an unbroken run's")
            training.workers = round_size
            record.training = training
            record.write(out)
            _introduce(plan, out, done)
            _train(plan, out, training, checkpoint, workers, resources)
