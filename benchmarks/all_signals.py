"""What the general policy costs when it drives every signal."""

import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.common import SEED, Row, isolated
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.scenario.prepared import prepare

_HAMBURG = Path("hamburg", "run_simulation.sumocfg")
_GRID_S = 150


def _cpu_s(scenario: str | Path, changes: dict[str, Any]) -> tuple[float, float]:
    """Of the whole episode as `evaluate` runs it, and of SUMO's own steps."""
    import libsumo  # noqa: F401 (a worker imports it once, and not for each episode)

    from pc_rllib.policy.file import load_policy
    from pc_rllib.rl.agents_config import evaluation_runner

    policy = load_policy("general")
    runner = evaluation_runner(prepare(load_scenario(scenario, changes | {"drive.signals": "all"})), policy, "marl")
    before = time.process_time()
    row = runner.play(policy.weights, SEED)[1].row
    return time.process_time() - before, row["sumo_cpu_seconds"]


def _added_us(side: int) -> float:
    changes = {"grid": {"rows": side, "columns": side, "link_length_m": 150, "gate_length_m": 200}}
    total_s, sumo_s = isolated(_cpu_s, "paper-2", changes | {"simulation.time_limit_s": _GRID_S})
    return 1e6 * (total_s - sumo_s) / side**2 / _GRID_S


def all_signals(_: float) -> Iterator[Row]:
    if cities := os.environ.get("CITIES"):
        total_s, sumo_s = isolated(_cpu_s, Path(cities) / _HAMBURG, {})
        detail = f"{total_s:.1f} s against {sumo_s:.1f} s"
        yield Row("general policy on all of Hamburg / SUMO's steps", total_s / sumo_s, at_most=1.5, detail=detail)
    else:
        print("Hamburg is left out: set CITIES to the folder of DLR-TS/sumo-scenarios")
    usual, large = _added_us(7), _added_us(32)
    detail = f"{large:.0f} against {usual:.0f} µs a signal and second"
    yield Row("its added CPU a signal, 1,024 signals / 49", large / usual, at_most=1, detail=detail)
