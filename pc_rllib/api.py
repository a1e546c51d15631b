"""The commands as functions. Each checks all of its input before it starts Ray.

Heavy modules are imported late, so that bad input is refused at once.
"""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pc_rllib.control.registry import LEARNED, parse_controllers
from pc_rllib.errors import InputError
from pc_rllib.experiments.cluster import Resources, cluster
from pc_rllib.experiments.episodes import plan_episodes
from pc_rllib.experiments.job import input_folder, output_folder
from pc_rllib.inputs.seeds import MAX_SEED, parse_seeds
from pc_rllib.rl.recipe import load_recipe
from pc_rllib.scenario.settings import load_scenario

if TYPE_CHECKING:
    from pc_rllib.report.results import Results
    from pc_rllib.rl.policy_file import Policy

Location = str | Path


def _check_seed(seed: int) -> None:
    if not 0 <= seed <= MAX_SEED:
        raise InputError(f"--seed: must be from 0 to {MAX_SEED}, not {seed}")


def _policy(location: Location | None) -> "Policy":
    from pc_rllib.rl.policy_file import load_policy

    return load_policy(None if location is None or location == "shipped" else input_folder(location))


def train(
    recipe: Location,
    out: Location,
    *,
    seed: int = 0,
    resume: bool = False,
    overrides: Mapping[str, Any] | None = None,
    resources: Resources | None = None,
) -> str:
    """Train by a built-in recipe or a YAML file. Returns where the policy is."""
    _check_seed(seed)
    loaded, folder = load_recipe(recipe, overrides), output_folder(out)
    from pc_rllib.experiments.training import run_training
    from pc_rllib.rl.training_plan import plan_training

    run_training(plan_training(loaded), folder, seed, resume, resources or Resources())
    return str(folder / "policy")


def evaluate(
    scenario: Location,
    out: Location,
    *,
    controllers: str | Iterable[str] = "all",
    seeds: str | Iterable[int] = "1-3",
    policy: Location | None = None,
    allow_unmatched: bool = False,
    overrides: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    gui: bool = False,
    resources: Resources | None = None,
) -> "Results":
    """Run each controller on each seed, store the episodes in `out`, and write its report."""
    settings, names, folder = load_scenario(scenario, overrides), parse_controllers(controllers), output_folder(out)
    episodes = plan_episodes(names, parse_seeds(seeds), sweep or {})
    from pc_rllib.experiments.evaluation import check_display, run_evaluation, updated_run
    from pc_rllib.experiments.sweep import Variants
    from pc_rllib.scenario.prepared import prepare

    if gui:
        check_display()
    learned = any(name in LEARNED for name in names)
    loaded = _policy(policy) if learned or policy is not None else None
    variants = Variants(prepare(settings), loaded if learned else None, allow_unmatched)
    for episode in {(episode.controller, episode.variant): episode for episode in episodes}.values():
        variants.unmatched(episode)
    updated_run(folder, variants, episodes)  # before the lock leaves a file in somebody else's folder
    with folder.locked():
        run_evaluation(folder, variants, episodes, resources or Resources(), gui)
        from pc_rllib.report.page import write_page

        return write_page(folder)


def write_report(out: Location) -> "Results":
    """Write `report.html`, the figures and the tables again from the episodes stored in `out`."""
    from pc_rllib.report.page import write_page

    return write_page(input_folder(out))


def demo(out: Location, *, resources: Resources | None = None) -> "Results":
    """Train from scratch, then compare all controllers on three seeds that training never saw."""
    from pc_rllib.experiments.training import check_training_folder
    from pc_rllib.rl.training_plan import plan_training

    resources, loaded = resources or Resources(), load_recipe("demo")
    check_training_folder(plan_training(loaded), output_folder(out), seed=0, resume=True)
    with cluster(resources) as workers:
        # The recipe is made for rounds of two episodes.
        train("demo", out, resume=True, resources=resources.with_workers(min(workers.processes, 2)))
        return evaluate(loaded.recipe.scenario, out, policy=out, resources=resources.with_workers(workers.processes))


def export(scenario: Location, out: Location, *, seed: int = 1, overrides: Mapping[str, Any] | None = None) -> Path:
    """Write one seed of a scenario as ordinary SUMO files. Returns the configuration that sumo-gui opens."""
    _check_seed(seed)
    settings, folder = load_scenario(scenario, overrides), Path(out)
    from pc_rllib.scenario.prepared import prepare

    prepared = prepare(settings)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder}: is not empty; choose another --out")
        return prepared.export(seed, folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written to: {error.strerror}") from None
