"""More workers, a larger network, more episodes."""

import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil

from benchmarks.common import SEED, Row, full_size, isolated, peak_mb
from benchmarks.episodes import fixed_row
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.store import Store
from pc_rllib.experiments.sweep import Sweep, Variants
from pc_rllib.files.storage import open_folder
from pc_rllib.policy.file import load_policy
from pc_rllib.scenario.prepared import prepare
from pc_rllib.workers.connection import Resources

# 256 signals for 25. The gates grow only with the side, so each must bring more vehicles.
_TEN_TIMES = {"grid.rows": 16, "grid.columns": 16, "demand.scale": 2.1}
_LARGE_S = 500


def _sweep_s(workers: int) -> tuple[float, float]:
    """The time on the clock once the workers are up, and the episodes' own CPU."""
    variants = Variants(prepare(load_scenario("small", {"simulation.time_limit_s": 500})), None, False)
    with (
        tempfile.TemporaryDirectory() as out,
        Sweep(Store(open_folder(Path(out))), variants, Resources(workers, "local")) as sweep,
    ):
        sweep.run([Episode("fixed", seed) for seed in range(100, 100 + workers)])
        start = time.monotonic()
        rows = sweep.run([Episode("fixed", seed) for seed in range(1, 13)])
        return time.monotonic() - start, sum(row["cpu_seconds"] for row in rows)


def sweep_throughput(_: float) -> Iterator[Row]:
    (one, one_cpu), (two, two_cpu) = isolated(_sweep_s, 1), isolated(_sweep_s, 2)
    detail = (
        f"{two:.1f} s against {one:.1f} s; workers busy {two_cpu / two / 2:.0%} against {one_cpu / one:.0%};"
        f" the same episodes take {two_cpu / one_cpu:.2f} x the CPU"
    )
    yield Row("sweep throughput, two workers / one", one / two, at_least=1.8, detail=detail)


def _on_road_s(row: dict[str, Any]) -> float:
    return float(row["en_ttt"] - row["backlog_ttt"])


def _added_us(row: dict[str, Any]) -> float:
    return float(1e6 * (row["cpu_seconds"] - row["sumo_cpu_seconds"]) / _on_road_s(row))


def _added_bytes(changes: dict[str, Any]) -> float:
    """The peak of what Python holds during an episode, for each vehicle-second."""
    from pc_rllib.control.baselines.simple import Fixed
    from pc_rllib.policy.driving import run_episode

    run_episode(full_size(10), Fixed, SEED)  # imports libsumo
    scenario = full_size(_LARGE_S, changes)
    tracemalloc.start()
    row = run_episode(scenario, Fixed, SEED).row
    return tracemalloc.get_traced_memory()[1] / _on_road_s(row)


def larger_network(_: float) -> Iterator[Row]:
    usual, large = (isolated(fixed_row, _LARGE_S, changes) for changes in ({}, _TEN_TIMES))
    vehicles = f"{_on_road_s(large) / _on_road_s(usual):.1f} x the vehicles"
    detail = f"{_added_us(large):.2f} against {_added_us(usual):.2f} µs, with {vehicles}"
    yield Row(
        "added CPU a vehicle-second, 16 x 16 / 5 x 5", _added_us(large) / _added_us(usual), at_most=1, detail=detail
    )
    usual_bytes, large_bytes = (isolated(_added_bytes, changes) for changes in ({}, _TEN_TIMES))
    detail = f"{large_bytes:.1f} against {usual_bytes:.1f} bytes"
    yield Row("added memory a vehicle-second, 16 x 16 / 5 x 5", large_bytes / usual_bytes, at_most=1, detail=detail)


def _worker_peak_mb(seconds: float) -> float:
    from pc_rllib.rl.agents_config import evaluate_policy

    evaluate_policy(full_size(seconds), load_policy(), "marl", SEED)
    return peak_mb()


def _resident_mb_by_episode() -> list[float]:
    from pc_rllib.rl.agents_config import evaluate_policy

    scenario, policy, sizes = prepare(load_scenario("tiny", {"demand.period_s": 20})), load_policy(), []
    for seed in range(55):
        evaluate_policy(scenario, policy, "marl", seed)
        sizes.append(psutil.Process().memory_info().rss / 2**20)
    return sizes


def worker_memory(seconds: float) -> Iterator[Row]:
    yield Row("peak memory of a marl worker at full size (GB)", isolated(_worker_peak_mb, seconds) / 1024, at_most=1)
    sizes = isolated(_resident_mb_by_episode)
    detail = f"{sizes[-1]:.0f} against {sizes[4]:.0f} MB"
    yield Row("a worker's memory after 50 more episodes / before", sizes[-1] / sizes[4], at_most=1.02, detail=detail)
