"""The steps of a study that run episodes. Each keeps them in a folder of its own, and so resumes."""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pc_rllib.control.registry import baselines, cards, parse_tuned
from pc_rllib.experiments.calibration.run import Request, run_calibration
from pc_rllib.experiments.cluster.connection import Resources
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.evaluation import record_evaluation
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.study.plan import FINALISTS, Plan
from pc_rllib.experiments.sweep import Sweep, Variants
from pc_rllib.experiments.training.run import run_training
from pc_rllib.inputs.seeds import FIRST_TUNING_SEED, FIRST_VALIDATION_SEED
from pc_rllib.policy.file import Policy, load_policy
from pc_rllib.policy.reward import Pay
from pc_rllib.progress import say
from pc_rllib.rl.learning.training_plan import Source, TrainingPlan
from pc_rllib.rl.recipe import Recipe
from pc_rllib.sim.service import Service, rank
from pc_rllib.storage import Folder

_FIRST_CHOOSING_SEED = FIRST_TUNING_SEED + 1  # the settings were tuned on the one before
_MOST_SEEDS = 50
_SEEDS_FIRST = 3  # that the choice and the own programs get before any other controller runs


def _ranked(rows: dict[str, list[Row]]) -> list[str]:
    services = {name: Service.of(own) for name, own in rows.items()}
    return sorted(services, key=lambda name: rank(services[name], list(services.values())))


def _played(sweep: Sweep, controllers: Sequence[str], seeds: Sequence[int]) -> dict[str, list[Row]]:
    rows = sweep.run([Episode(name, seed) for seed in seeds for name in controllers])
    return {name: [row for row in rows if row["controller"] == name] for name in controllers}


def fine_tuned(out: Folder, variants: Variants, episodes: int, resources: Resources) -> Policy | None:
    """The policy after training on this city, if that made it better."""
    start = variants.policy
    assert start is not None
    source = Source(variants.scenario(Episode("marl", 0)), None, start.description.rules)
    own = start.description.recipe
    changes: dict[str, Any] = {"episodes": episodes, "episode_limit_s": None, "demand_factors": [1, 1.1, 0.9]}
    changes |= {"scenario": variants.base.settings.name, "scenario_settings": {}, "other_scenarios": []}
    changes |= {"evaluation": {"every_episodes": 0}, "camera_share": 0}
    changes |= {"learning": own["learning"] | {"learning_rate": 0.0002, "final_learning_rate": 0.00002}}
    changes |= {"epsilon": own["epsilon"] | {"start": 0.05, "end": 0.02, "episodes": episodes}, "start_from": "general"}
    recipe = Recipe.model_validate(own | changes)
    plan = TrainingPlan(recipe, (source,), source, start, Pay.of(recipe.reward, None, start.source))
    run_training(plan, out / "training", seed=0, resume=True, resources=resources)
    policies, rows = {"before": start, "after": load_policy(out / "training")}, {}
    for name, policy in policies.items():
        with Sweep(Store(out / name), Variants(variants.base, policy, False), resources) as sweep:
            rows[name] = _played(sweep, ["marl"], range(FIRST_VALIDATION_SEED, FIRST_VALIDATION_SEED + 3))["marl"]
    return policies["after"] if _ranked(rows)[0] == "after" else None


def tuned(out: Folder, variants: Variants, plan: Plan, resources: Resources) -> dict[str, Any]:
    request = Request(
        parse_tuned(plan.candidates), plan.trials, seed_count=1, keep_critical_ttt=True, writes_scenario=False
    )
    return run_calibration(out, variants, request, resources).settings


def chosen(out: Folder, variants: Variants, plan: Plan, resources: Resources) -> str:
    """Every candidate on one seed, then the best few on more."""
    if not plan.candidates:
        return "marl"
    say("Choosing a controller")
    with Sweep(Store(out), variants, resources) as sweep:
        rows = _played(sweep, plan.candidates, [_FIRST_CHOOSING_SEED])
        seeds = range(_FIRST_CHOOSING_SEED, _FIRST_CHOOSING_SEED + 1 + plan.final_seeds)
        return _ranked(_played(sweep, _ranked(rows)[:FINALISTS], seeds))[0]


class _Clock:
    """Whether episodes fit into the time left, by what those before them took."""

    def __init__(self, sweep: Sweep, workers: int, episode_s: float, left_s: Callable[[], float]) -> None:
        self._sweep, self._workers, self._episode_s, self._left_s = sweep, workers, episode_s, left_s
        self._wall_per_cpu = 1.1

    def _cpu_s(self, episodes: Sequence[Episode]) -> float:
        """Of the worker that ends last."""
        costs, loads = defaultdict(list), [0.0] * self._workers
        for row in self._sweep.rows.values():
            costs[row["controller"]].append(row["cpu_seconds"] or self._episode_s)
        unknown_s = max(map(np.mean, costs.values()), default=self._episode_s)
        for episode in episodes:
            if episode.key not in self._sweep.rows:
                loads[loads.index(min(loads))] += float(np.mean(costs.get(episode.controller) or unknown_s)) + 0.3
        return max(loads)

    def fits(self, episodes: Sequence[Episode], share: float = 1) -> bool:
        return self._cpu_s(episodes) * self._wall_per_cpu <= max(share * self._left_s(), 0)

    def run(self, episodes: Sequence[Episode]) -> None:
        expected_s, started_at = self._cpu_s(episodes), time.monotonic()
        is_warm = bool(self._sweep.rows)
        self._sweep.run(episodes)
        if is_warm and expected_s > 10:
            self._wall_per_cpu = min(max((time.monotonic() - started_at) / expected_s, 1), 3)


def put_to_the_test(
    out: Folder, variants: Variants, choice: str, resources: Resources, episode_s: float, left_s: Callable[[], float]
) -> list[Row]:
    """On fresh seeds, for as long as there is time. Only the clock ends it, never the results. Returns the failed."""
    from pc_rllib.experiments.records.tensorboard_log import log_sweep

    say(f"Testing {choice} on fresh seeds")
    core = list(dict.fromkeys(["fixed", "marl" if choice == "fixed" else choice]))
    twin = [name for name in [cards()[choice].local_twin] if name not in core]
    others = [name for name in ("marl", *baselines()) if name not in (*core, *twin)]

    def of(names: Sequence[str], seeds: Sequence[int]) -> list[Episode]:
        return [Episode(name, seed) for seed in seeds for name in names]

    with Sweep(Store(out), variants, resources) as sweep:
        clock = _Clock(sweep, resources.workers or 1, episode_s, left_s)

        def run_most(groups: list[list[Episode]], share: float = 1, least: int = 0) -> int:
            counts = range(least + 1, len(groups) + 1)
            fitting = itertools.takewhile(lambda n: clock.fits([*itertools.chain(*groups[:n])], share), counts)
            count = max(fitting, default=least)
            if episodes := [*itertools.chain(*groups[:count])]:
                record_evaluation(out, variants, episodes)
                clock.run(episodes)
            return count

        seeds = run_most([of(core, [seed]) for seed in range(1, _SEEDS_FIRST + 1)], least=2)
        run_most([of(twin, [seed]) for seed in range(1, seeds + 1)])
        for seed in range(1, seeds + 1):
            run_most([of([name], [seed]) for name in others], share=0.7 / seed)
        while seeds < _MOST_SEEDS:
            more = [of([*core, *twin], [seed]) for seed in range(seeds + 1, _MOST_SEEDS + 1)]
            if not (added := run_most(more, share=0.6) or run_most(more)):
                break
            seeds += added
        run_most([of(others, [seed]) for seed in range(1, seeds + 1)])
    log_sweep(out, sweep.rows.values())
    return [row for row in sweep.rows.values() if row["status"] == "failed"]
