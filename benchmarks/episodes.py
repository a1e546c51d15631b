"""What an episode costs above SUMO.

Two runs' CPU times differ by a fifth or more, so a small overhead is measured within one run, as the
time outside SUMO's own steps. Those steps are bare SUMO with the same signals.
"""

import os
import resource
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import SEED, Row, full_size, isolated
from pc_rllib.config.recipe import load_recipe
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.control.baselines.simple import Fixed
from pc_rllib.policy.driving import run_episode
from pc_rllib.rl.learning.training_plan import plan_training
from pc_rllib.scenario.prepared import prepare
from pc_rllib.scenario.sumo_tools import run_tool, sumo_environment

_STEPS_A_PHASE = 7


def fixed_row(seconds: float, changes: dict[str, Any] | None = None) -> dict[str, Any]:
    return run_episode(full_size(seconds, changes), Fixed, SEED).row


def _bare_with_emissions_s(end_s: float) -> float:
    with tempfile.TemporaryDirectory() as name:
        sumocfg = full_size(end_s).export(SEED, Path(name))
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        options = ["--end", str(end_s), "--device.emissions.probability", "1", "--no-step-log", "--no-warnings"]
        run_tool("sumo", ["-c", sumocfg.name, *options], Path(name), "bare SUMO")
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def fixed_episode(seconds: float) -> Iterator[Row]:
    row = isolated(fixed_row, seconds)
    bare_s = _bare_with_emissions_s(row["end_time"])
    inside = row["cpu_seconds"] / row["sumo_cpu_seconds"]
    detail = f"{row['cpu_seconds']:.1f} s against {bare_s:.1f} s; {inside:.2f} x SUMO without emissions"
    yield Row("fixed episode / bare SUMO with emissions", row["cpu_seconds"] / bare_s, at_most=1.10, detail=detail)


def _warm_up() -> None:
    """A worker imports libsumo and loads the compiled planner once, and not for each episode."""
    run_episode(prepare(load_scenario("tiny", {"simulation.time_limit_s": 30})), "general", SEED)


def _training(recipe: str, seconds: float) -> tuple[float, float]:
    from pc_rllib.policy.networks.torch_networks import to_arrays
    from pc_rllib.rl.dqn import PerimeterDQNConfig
    from pc_rllib.rl.runner import PerimeterEnvRunner

    _warm_up()
    plan = plan_training(load_recipe(recipe, {"scenario": "paper-2", "episode_limit_s": seconds}))
    runner = PerimeterEnvRunner(PerimeterDQNConfig.from_plan(plan))
    weights = {name: to_arrays(module.online) for name, module in runner.module.items()}
    before = time.process_time()
    row = runner.rollout(weights, SEED, 1.0, plan.sources[0].drawn(SEED, {"simulation.time_limit_s": seconds})).row
    return time.process_time() - before, row["sumo_cpu_seconds"]


def training_episode(seconds: float) -> Iterator[Row]:
    for recipe in ("paper", "fast"):
        total_s, sumo_s = isolated(_training, recipe, seconds)
        detail = f"{total_s:.1f} s against {sumo_s:.1f} s"
        yield Row(f"training episode ({recipe} agents) / bare SUMO", total_s / sumo_s, at_most=1.15, detail=detail)


def general_cpu_s(scenario: str, changes: dict[str, Any]) -> tuple[float, float]:
    """Of the whole episode as `evaluate` runs it, and of SUMO's own steps."""
    from pc_rllib.policy.file import load_policy
    from pc_rllib.rl.agents_config import evaluation_runner

    _warm_up()
    policy = load_policy("general")
    runner = evaluation_runner(prepare(load_scenario(scenario, changes)), policy, "marl")
    before = time.process_time()
    row = runner.play(policy.weights, SEED)[1].row
    return time.process_time() - before, row["sumo_cpu_seconds"]


def general_episode(seconds: float) -> Iterator[Row]:
    for what, (total_s, sumo_s) in (
        ("training episode (general agents)", isolated(_training, "general", seconds)),
        ("general policy with all measures", isolated(general_cpu_s, "paper-2", {"simulation.time_limit_s": seconds})),
    ):
        detail = f"{total_s:.1f} s against {sumo_s:.1f} s"
        yield Row(f"{what} / bare SUMO", total_s / sumo_s, at_most=1.2, detail=detail)


def _our_step_ms(seconds: float) -> float:
    from pc_rllib.rl.envs.rllib_env import PerimeterEnv
    from pc_rllib.rl.envs.settings import EnvSettings

    scenario = full_size(seconds)
    env = PerimeterEnv({"settings": EnvSettings(scenario, tuple(signal.id for signal in scenario.cordon.signals))})
    env.reset(seed=SEED)
    before, steps = time.process_time(), 0
    while env.result is None:
        env.step(dict.fromkeys(env.agents, steps // _STEPS_A_PHASE % 2))
        steps += 1
    return float(1000 * (time.process_time() - before - env.result.row["sumo_cpu_seconds"]) / steps)


def _sumo_rl_step_ms(seconds: float, with_infos: bool) -> float:
    os.environ.update(sumo_environment(), LIBSUMO_AS_TRACI="1")
    from sumo_rl import SumoEnvironment

    scenario, sumo_s = full_size(seconds), []
    with tempfile.TemporaryDirectory() as name:
        folder = scenario.export(SEED, Path(name)).parent
        env = SumoEnvironment(
            str(folder / "grid.net.xml"),
            str(folder / "demand.rou.xml"),
            num_seconds=int(seconds),
            yellow_time=3,
            min_green=10,
            sumo_seed=SEED,
            sumo_warnings=False,
            add_system_info=with_infos,
            add_per_agent_info=with_infos,
            additional_sumo_cmd="--ignore-junction-blocker 15 --collision.action none --no-step-log",
        )
        env.ts_ids = [signal.id for signal in scenario.cordon.signals]
        env.observations, env.rewards = dict.fromkeys(env.ts_ids), dict.fromkeys(env.ts_ids)
        env.reset()
        sumo_step = env._sumo_step

        def timed_step() -> None:
            start = time.process_time()
            sumo_step()
            sumo_s.append(time.process_time() - start)

        env._sumo_step = timed_step
        before, steps = time.process_time(), int(seconds // 5)
        for step in range(steps):
            env.step(dict.fromkeys(env.ts_ids, step // _STEPS_A_PHASE % 2))
        spent_s = time.process_time() - before - float(np.sum(sumo_s))
        env.close()
    return 1000 * spent_s / steps


def environment_step(seconds: float) -> Iterator[Row]:
    """By default sumo-rl measures the whole network's delay each step, as we do. Its infos can be switched off."""
    ours = isolated(_our_step_ms, seconds)
    for with_infos, setting in ((True, "as installed"), (False, "infos off")):
        theirs = isolated(_sumo_rl_step_ms, seconds, with_infos)
        detail = f"{theirs:.2f} ms against {ours:.2f} ms a step"
        yield Row(f"sumo-rl's cost above SUMO ({setting}) / ours", theirs / ours, at_least=3, detail=detail)
