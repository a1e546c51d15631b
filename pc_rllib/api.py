"""The commands as functions. Each checks all of its input before it starts Ray.

Heavy modules are imported late, so that bad input is refused at once.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pc_rllib.config.recipe import load_recipe
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.control.registry import parse_controllers, parse_tuned, reads
from pc_rllib.errors import InputError
from pc_rllib.experiments.episodes import one_of_each_kind, plan_episodes
from pc_rllib.files.locations import input_folder, output_folder
from pc_rllib.files.seeds import MAX_SEED, parse_seeds
from pc_rllib.files.storage import Folder
from pc_rllib.progress import say, warn
from pc_rllib.workers.connection import Resources, cluster

if TYPE_CHECKING:
    from pc_rllib.experiments.calibration.run import Calibration
    from pc_rllib.policy.reward import RewardFunction
    from pc_rllib.report.results import Results

Location = str | Path

_MOST_TRAINING_SEEDS = 100


def _check_range(flag: str, value: int, lowest: int, highest: int) -> None:
    if not lowest <= value <= highest:
        raise InputError(f"{flag}: must be from {lowest} to {highest}, not {value}")


def train(
    recipe: Location,
    out: Location,
    *,
    seed: int = 0,
    seeds: str | Iterable[int] | None = None,
    resume: bool = False,
    overrides: Mapping[str, Any] | None = None,
    reward: "RewardFunction | None" = None,
    resources: Resources | None = None,
) -> str:
    """Train by a built-in recipe or a YAML file. Returns where the policy is, or with `seeds` the policies.

    Args:
        recipe: A built-in recipe's name, or a YAML file.
        out: The output folder or URI.
        seed: Settles the first weights and every episode's traffic.
        seeds: In place of `seed`, several to train side by side, as numbers or text such as "1-5".
        resume: Go on from the last checkpoint in `out`, if there is one.
        overrides: Changes to the recipe or its scenario, by dotted key.
        reward: In place of the recipe's. It is given the learning signals and a `Snapshot` after each step, and
            returns a number for each signal.
        resources: Where the episodes run.
    """
    _check_range("--seed", seed, 0, MAX_SEED)
    several = None if seeds is None else parse_seeds(seeds)
    if several and seed:
        raise InputError("--seeds: takes the place of --seed, so give only one of them")
    if several and len(several) > _MOST_TRAINING_SEEDS:
        raise InputError(f"--seeds: more than the limit of {_MOST_TRAINING_SEEDS} training seeds")
    from pc_rllib.experiments.training import resumed_training, run_training

    folder = output_folder(out)
    loaded = load_recipe(recipe, overrides, resumed_training(folder))
    from pc_rllib.rl.learning.training_plan import plan_training

    plan = plan_training(loaded, reward, loads_start=bool(several))
    if several:
        from pc_rllib.experiments.training_seeds import run_seeds

        run_seeds(plan, folder, several, resume, resources or Resources())
    else:
        run_training(plan, folder, seed, resume, resources or Resources())
    say(f"Report: {_write_report(folder).report}")
    return str(folder if several else folder / "policy")


def evaluate(
    scenario: Location,
    out: Location,
    *,
    controllers: str | Iterable[str] = "default",
    seeds: str | Iterable[int] = "1-3",
    policy: Location | Sequence[Location] | None = None,
    allow_unmatched: bool = False,
    overrides: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    gui: bool = False,
    resources: Resources | None = None,
) -> "Results":
    """Run each controller on each seed, store the episodes, and write the report.

    Args:
        scenario: A built-in name, a YAML file, a SUMO configuration, a `.net.xml` or an `.osm`.
        out: The output folder or URI. Episodes that it already holds do not run again.
        controllers: Names, "MODULE:CLASS" for your own, or the lists "default", "paper", "baselines" and "all".
        seeds: Numbers, or text such as "1-10,42". Every controller meets the same traffic on a seed.
        policy: For the agents: a policy or training folder, "general" or "shipped". By default the scenario's, else
            the grid policy where it fits, and else the general one. Several, or the folder of a training with `seeds`,
            count as training seeds of one method.
        allow_unmatched: Leave signals that the policy does not fit on their own programs.
        overrides: Changes to the scenario, by dotted key.
        sweep: Values to run, by dotted key. Several keys give every combination.
        gui: Watch in sumo-gui, one episode at a time.
        resources: Where the episodes run.

    Returns:
        `rows` as in episodes.parquet, where the `report` is, and the episodes that `failed`.
    """
    folder = output_folder(out)
    settings = load_scenario(scenario, overrides)
    if policy is not None and "policy" in (sweep or {}):
        raise InputError("--sweep policy: takes the place of --policy, so give only one of them")
    names = parse_controllers(controllers, settings.has_region)
    if "signals.step_s" in (overrides or {}) and not all(reads(name, "signals.step_s") for name in names):
        warn("signals.step_s: changes nothing for the agents, who keep the step of their policy")
    episodes = plan_episodes(settings, names, parse_seeds(seeds), sweep or {})
    from pc_rllib.experiments.evaluation import check_display, run_evaluation, updated_record
    from pc_rllib.experiments.variants import Variants

    if gui:
        check_display()
    variants = Variants.for_episodes(settings, one_of_each_kind(episodes), policy, allow_unmatched)
    episodes = variants.for_each_policy(episodes)
    for episode in one_of_each_kind(episodes):
        variants.unmatched(episode)  # refuses a policy that does not fit
    updated_record(folder, variants, episodes)  # before the lock leaves a file in somebody else's folder
    with folder.locked():
        failed = run_evaluation(folder, variants, episodes, resources or Resources(), gui)
        from pc_rllib.report.page.writing import write_page
        from pc_rllib.report.results import read_results

        return replace(write_page(read_results(folder)), failed=tuple(failed))


def calibrate(
    scenario: Location,
    out: Location,
    *,
    policy: Location | None = None,
    allow_unmatched: bool = False,
    budget: int = 7,
    tuning_seeds: int | None = None,
    controllers: str | Iterable[str] = "default",
    keep_critical_ttt: bool = False,
    exhaustive: bool = False,
    overrides: Mapping[str, Any] | None = None,
    resources: Resources | None = None,
) -> "Calibration":
    """Measure each region's critical TTT, tune the controllers, and write `out/scenario.yaml`.

    Args:
        scenario: As for `evaluate`.
        out: The output folder or URI. A calibration that it already holds goes on.
        policy: As for `evaluate`.
        allow_unmatched: As for `evaluate`.
        budget: The settings to try for each controller. With 0, only the MFDs are measured.
        tuning_seeds: For the MFDs and for each promising setting. By default 1, or 2 if `exhaustive`.
        controllers: Those to tune.
        keep_critical_ttt: Tune around the scenario's own, and measure no MFD.
        exhaustive: Run every trial to its end.
        overrides: Changes to the scenario, by dotted key.
        resources: Where the episodes run.

    Returns:
        Where the tuned `scenario` is, the `settings` that were found, and a `summary` as text.
    """
    _check_range("--budget", budget, 0, 200)
    if tuning_seeds is not None:
        _check_range("--tuning-seeds", tuning_seeds, 1, 100)
    folder = output_folder(out)
    settings = load_scenario(scenario, overrides)
    tuned = parse_tuned(controllers, settings.has_region)
    if keep_critical_ttt and None in settings.of_regions("critical_ttt", 1):
        raise InputError(
            f"{settings.source}: control.critical_ttt: is not set, so --keep-critical-ttt has none to keep"
        )
    if keep_critical_ttt and not (budget and tuned):
        raise InputError("--keep-critical-ttt: leaves nothing to do without a --budget and --controllers to tune")
    from pc_rllib.experiments.calibration import run

    request = run.Request(
        controllers=tuned,
        policy=policy,
        allow_unmatched=allow_unmatched,
        budget=budget,
        tuning_seeds=tuning_seeds,
        keep_critical_ttt=keep_critical_ttt,
        exhaustive=exhaustive,
        overrides=overrides or {},
    )
    calibration = run.calibrate(folder, settings, request, resources or Resources())
    if calibration.mfds:
        from pc_rllib.report.figures import network, style

        with style.styled():
            figure = network.fitted_mfds(calibration.mfds, settings.control.ttt_window_s)
            folder.write("figures/mfd.png", style.rendered(figure, "png"))
    return calibration


def write_report(out: Location) -> "Results":
    """Write `report.html`, the figures and the tables again.

    Args:
        out: The output folder of `evaluate`, `study`, `demo` or `train`.
    """
    return _write_report(input_folder(out))


def _write_report(folder: Folder) -> "Results":
    from pc_rllib.report.page.writing import write_page
    from pc_rllib.report.results import read_results

    read_results(folder)  # before the lock leaves a file in somebody else's folder
    with folder.locked():
        return write_page(read_results(folder))


def demo(out: Location, *, overrides: Mapping[str, Any] | None = None, resources: Resources | None = None) -> "Results":
    """Train from scratch on a small grid, then compare the agents with their rivals on seeds that training never saw.

    Args:
        out: The output folder or URI. A demo that it already holds goes on.
        overrides: Changes to the recipe `demo` or its scenario, by dotted key.
        resources: Where the episodes run.
    """
    from pc_rllib.experiments.training import check_training_folder, resumed_training, run_training, training_part
    from pc_rllib.rl.learning.training_plan import plan_training

    resources = resources or Resources()
    folder = output_folder(out)
    loaded = load_recipe("demo", overrides, resumed_training(folder))
    plan = plan_training(loaded)
    check_training_folder(folder, training_part(plan, seed=0), resume=True)
    with cluster(resources) as workers:
        resources = resources.with_workers(workers.processes)
        run_training(plan, folder, seed=0, resume=True, resources=resources)
        return evaluate(
            loaded.recipe.scenario,
            out,
            controllers="marl,fixed,actuated,greedy,pi-queue",
            seeds="1-2",
            policy=out,
            overrides=loaded.recipe.scenario_settings,
            resources=resources,
        )


def export(scenario: Location, out: Location, *, seed: int = 1, overrides: Mapping[str, Any] | None = None) -> Path:
    """Write one seed of a scenario as ordinary SUMO files. Returns the configuration that sumo-gui opens.

    Args:
        scenario: As for `evaluate`.
        out: An empty or new folder.
        seed: Which traffic to write.
        overrides: Changes to the scenario, by dotted key.
    """
    _check_range("--seed", seed, 0, MAX_SEED)
    settings = load_scenario(scenario, overrides)
    folder = Path(out)
    from pc_rllib.scenario.prepared import prepare

    prepared = prepare(settings)
    for notice in prepared.notices:
        warn(notice)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder}: is not empty; choose another --out")
        return prepared.export(seed, folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written to: {error.strerror}") from None
