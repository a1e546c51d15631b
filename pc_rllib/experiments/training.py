"""A training run: the algorithm's loop, with its checkpoints, policies and curves."""

import contextlib
import math
import time
from collections.abc import Generator
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np

from pc_rllib.errors import InputError
from pc_rllib.experiments.records import fingerprints
from pc_rllib.experiments.records.checkpoints import Checkpoint, latest_checkpoint, save_checkpoint
from pc_rllib.experiments.records.parts import Training
from pc_rllib.experiments.records.record import Record, check_may_go_on, read_record
from pc_rllib.files import user_code
from pc_rllib.files.storage import Folder
from pc_rllib.policy.file import SEED_FOLDER, load_policy
from pc_rllib.progress import Progress, counted, say, warn
from pc_rllib.rl.learning.training_plan import TrainingPlan
from pc_rllib.workers.connection import Resources, Workers, cluster

if TYPE_CHECKING:
    from pc_rllib.rl.dqn import PerimeterDQNConfig

CURVE_FILE = "training.json"
CURVE_FORMAT_VERSION = 1

Curve = list[dict[str, Any]]


def save_curve(out: Folder, curve: Curve, curves: dict[str, list[Curve]] | None = None) -> None:
    """`curves` are for several policies: by the name of a method, those of its training seeds."""
    out.write_json(CURVE_FILE, {"format_version": CURVE_FORMAT_VERSION, "curve": curve, "curves": curves or {}})


def evaluations(curve: Curve) -> dict[int, dict[str, float]]:
    """By the episodes before each. That of the policy which training started from has 0."""
    found = {0: curve[0]["evaluation_before"]} if curve and "evaluation_before" in curve[0] else {}
    return found | {entry["episode"]: entry["evaluation"] for entry in curve if "evaluation" in entry}


def _save_policies(out: Folder, plan: TrainingPlan, checkpoint: Checkpoint, training: Training) -> None:
    curve = checkpoint.progress["curve"]
    last = best = checkpoint.last_weights, len(curve)
    if checkpoint.best_episodes is not None:
        best = checkpoint.best_weights, checkpoint.best_episodes
    for name, (weights, episodes) in (("policy-last", last), ("policy", best)):
        facts = {"seed": training.seed, "workers": training.workers, "episodes": episodes, "curve": curve}
        plan.policy(weights, facts).save(out / name)
    save_curve(out, curve)


def _news(entries: Curve) -> str:
    """Of one round."""
    played = [entry for entry in entries if "reward" in entry]
    reward = fmean(entry["reward"] for entry in played)
    delay_s = fmean(entry["delay_s"] for entry in played)
    news = f"reward {reward:.2f} a step, delay {delay_s:,.1f} s a trip, epsilon {entries[-1]['epsilon']:.2f}"
    if len(played) < len(entries):
        news += f"; {counted(len(entries) - len(played), 'episode')} failed"
    evaluation = entries[-1].get("evaluation")
    if evaluation and evaluation["unfinished"]:
        news += f"; evaluation: {counted(evaluation['unfinished'], 'episode')} unfinished"
    elif evaluation:
        news += "; evaluation: delay {delay_s:,.1f} s a trip, EN-TTT {en_ttt:,.0f} veh·s".format(**evaluation)
        if "worst_case" in evaluation:
            news += "; delay over the best rule's: mean {mean_case:.2f}, worst {worst_case:.2f}".format(**evaluation)
    return news


def algorithm_config(plan: TrainingPlan, workers: Workers, resources: Resources) -> "PerimeterDQNConfig":
    from pc_rllib.rl.dqn import PerimeterDQNConfig
    from pc_rllib.workers.pool import Patience

    config: PerimeterDQNConfig = PerimeterDQNConfig.from_plan(plan).env_runners(num_env_runners=workers.processes)
    config.episodes_per_round = workers.wanted
    config.patience = Patience(resources.hang_timeout_s, resources.cluster_timeout_s)
    return config


def rounds(
    config: "PerimeterDQNConfig", out: Folder, training: Training, until: float = math.inf
) -> Generator[tuple[int, str], None, None]:
    """Trains on from the folder's checkpoint. After each round it yields the episodes so far, and its news.

    It begins no round that would end after `until`, by the monotonic clock.
    """
    from pc_rllib.experiments.records import tensorboard_log
    from pc_rllib.rl.results import best_of, finite

    plan = config.plan_in_effect()
    recipe = plan.recipe
    checkpoint = latest_checkpoint(out)
    config.seed = training.seed
    with contextlib.ExitStack() as stack:
        algorithm = config.build_algo()
        stack.callback(algorithm.stop)
        best_episodes, best_weights = None, {}
        new_evaluations = {}
        if checkpoint:
            algorithm.load_training_state(checkpoint.arrays, checkpoint.progress)
            best_episodes, best_weights = checkpoint.best_episodes, checkpoint.best_weights
        elif plan.start_from and recipe.evaluation.every_episodes:
            new_evaluations[0] = algorithm.evaluate()
            if best_of(new_evaluations) == 0:
                best_episodes, best_weights = 0, algorithm.export_policy().weights
        curve = algorithm.progress.curve
        tensorboard_log.forget_training_after(out, len(curve))
        tensorboard_log.log_hyperparameters(out, training.recipe, training.seed)
        is_over = len(curve) >= recipe.episodes
        while not is_over:
            before = len(curve)
            began_at = time.monotonic()
            result = algorithm.train()
            done = len(curve)
            round_s = time.monotonic() - began_at
            is_over = done == recipe.episodes or time.monotonic() + round_s > until

            if 0 in new_evaluations:
                curve[0]["evaluation_before"] = finite(new_evaluations[0])
            if "evaluation" in result:
                new_evaluations[done] = result["evaluation"]
                # It challenges the best before it, as only that one's weights are kept.
                rivals = {at: means for at, means in evaluations(curve).items() if at in (best_episodes, done)}
                if best_of(rivals) == done:
                    best_episodes, best_weights = done, algorithm.export_policy().weights
            tensorboard_log.log_training(out, curve[before:], new_evaluations)
            new_evaluations = {}

            every = recipe.checkpoint_every_episodes
            if done // every > before // every or is_over:
                arrays, counts = algorithm.training_state()
                checkpoint = Checkpoint(arrays, counts, best_episodes, best_weights)
                save_checkpoint(out, checkpoint)
                _save_policies(out, plan, checkpoint, training)
            yield done, _news(curve[before:])


def conclude(out: Folder) -> None:
    """Says which weights `policy` has, where an evaluation chose them."""
    facts = load_policy(out).description.training
    delays_s = {at: means.get("delay_s") for at, means in evaluations(facts["curve"]).items()}
    kept = facts["episodes"]
    if delays_s and all(means["unfinished"] for means in evaluations(facts["curve"]).values()):
        warn(f"{out}: no evaluation finished, so no policy is the best, and `policy` is the last one")
    elif kept == 0:
        say(f"{out}: no evaluation beat the policy that it started from, so `policy` has that one's weights")
    elif delays_s.get(kept):
        at_start = f", against {delays_s[0]:,.1f} s at the start" if delays_s.get(0) else ""
        say(
            f"{out}: `policy` is that after {counted(kept, 'episode')}, with a delay of {delays_s[kept]:,.1f} s"
            f"{at_start}. The validation seeds chose it, so test it with `evaluate`"
        )


def resumed_training(out: Folder) -> Training | None:
    """The record of the training that the folder holds, once that has a checkpoint to go on from."""
    folders = [out, *(out / name for name in out.names() if name.startswith(SEED_FOLDER))]
    has_checkpoint = any("checkpoints" in folder.names() and (folder / "checkpoints").names() for folder in folders)
    return read_record(out).training if has_checkpoint else None


def training_part(plan: TrainingPlan, seed: int) -> Training:
    found = fingerprints.of_scenario(plan.scenario.settings, plan.scenario.files)
    for number, source in enumerate(plan.sources[1:] + plan.evaluation, 2):
        of_source = fingerprints.of_scenario(source.prepared.settings, source.prepared.files)
        found |= {f"{name} (of the recipe's scenario {number})": value for name, value in of_source.items()}
    if plan.pay.function:
        found |= user_code.fingerprints(plan.pay.function)
    if plan.pay.own_term:
        found |= user_code.fingerprints(plan.pay.own_term.function)
    found |= plan.code
    if plan.start_from:
        found["the policy to start from"] = plan.start_from.fingerprint
    return Training(
        scenario=plan.scenario.settings.model_dump(mode="json"),
        fingerprints=found,
        recipe=plan.recipe.model_dump(mode="json"),
        recipe_name=plan.recipe_name,
        rules=plan.sources[0].rules,
        seed=seed,
    )


def check_training_folder(out: Folder, training: Training, resume: bool) -> Record:
    """The folder's record, unless the folder holds another run."""
    record = read_record(out)
    check_may_go_on(out, record, "training", training)
    if record.training is not None and not resume:
        raise InputError(f"{out}: already holds this training run; pass --resume to go on, or choose another --out")
    return record


def introduce(plan: TrainingPlan, out: Folder, what: str) -> None:
    recipe = plan.recipe
    for notice in plan.scenario.notices:
        warn(notice)
    terms = ", ".join(f"{name} {weight:g}" for name, weight in plan.pay.weights.items())
    say(
        f"Training on {plan.scenario.settings.name} into {out}: {what},"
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


def episodes_done(plan: TrainingPlan, out: Folder, training: Training) -> int:
    """By the folder's checkpoint. A complete run gets its policies again, should it have stopped before those."""
    stored = read_record(out).training
    training.workers = stored.workers if stored else None
    checkpoint = latest_checkpoint(out)
    if checkpoint is None:
        return 0
    done: int = checkpoint.progress["episodes"]
    if done >= plan.recipe.episodes:
        _save_policies(out, plan, checkpoint, training)
        say(f"{out}: training is complete, with {done} episodes")
    return done


def record_training(out: Folder, training: Training, round_size: int) -> None:
    if training.workers not in (None, round_size) and (out / "checkpoints").names():
        say(f"{out}: it began on {training.workers} workers, so its policy will differ from an unbroken run's")
    training.workers = round_size
    read_record(out).model_copy(update={"training": training}).write(out)


def run_training(
    plan: TrainingPlan, out: Folder, seed: int, resume: bool, resources: Resources, until: float = math.inf
) -> None:
    training = training_part(plan, seed)
    check_training_folder(out, training, resume)  # before the lock leaves a file in somebody else's folder
    with out.locked():
        check_training_folder(out, training, resume)
        done = episodes_done(plan, out, training)
        total = plan.recipe.episodes
        if done >= total:
            return
        with cluster(resources, plan.recipe.learning.gpus) as workers, Progress(total, done) as progress:
            record_training(out, training, min(workers.wanted, plan.recipe.largest_round))
            introduce(plan, out, f"episodes {done + 1} to {total}")
            config = algorithm_config(plan, workers, resources)
            with contextlib.closing(rounds(config, out, training, until)) as each_round:
                for episodes, news in each_round:
                    progress.advance(news, episodes - done)
                    done = episodes
        conclude(out)
