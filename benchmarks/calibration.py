"""Calibration that drops trials early, against the exhaustive one: its CPU, and its settings on fresh seeds."""

import argparse
import statistics
from collections.abc import Iterator
from pathlib import Path

import pyarrow.parquet as pq

import pc_rllib
from benchmarks.common import Row

_UNTUNED_SMALL = Path(__file__).with_name("untuned-small.yaml")


def compared(scenario: str, out: Path, controllers: str, seeds: str, workers: int | None) -> Iterator[Row]:
    cpu_s, en_ttt, resources = {}, {}, pc_rllib.Resources(workers=workers)
    for name in ("exhaustive", "dropping"):
        found = pc_rllib.calibrate(
            scenario, out / name, controllers=controllers, exhaustive=name == "exhaustive", resources=resources
        )
        cpu_s[name] = sum(pq.read_table(out / name / "episodes.parquet")["cpu_seconds"].to_pylist())
        tested = out / f"{name}-tested"
        rows = pc_rllib.evaluate(found.scenario, tested, controllers=controllers, seeds=seeds, resources=resources).rows
        en_ttt[name] = {
            (row["controller"], row["seed"]): row["en_ttt"] if row["status"] == "completed" else float("inf")
            for row in rows
        }
    detail = f"{cpu_s['dropping']:.0f} s against {cpu_s['exhaustive']:.0f} s"
    yield Row("CPU of a calibration / exhaustive", cpu_s["dropping"] / cpu_s["exhaustive"], 0.34, detail=detail)
    ratios: dict[str, list[float]] = {}
    for key, theirs in en_ttt["exhaustive"].items():
        ratios.setdefault(key[0], []).append(en_ttt["dropping"][key] / theirs)
    means = {name: statistics.mean(own) for name, own in ratios.items()}
    detail = ", ".join(f"{name} {mean:.3f}" for name, mean in means.items())
    yield Row("EN-TTT with its settings / exhaustive", statistics.mean(means.values()), 1.02, detail=detail)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("scenario", nargs="?", default=str(_UNTUNED_SMALL))
    parser.add_argument("--out", type=Path, required=True, help="it resumes from here")
    parser.add_argument("--controllers", default="marl,baselines")
    parser.add_argument("--seeds", default="1-3")
    parser.add_argument("--workers", type=int)
    for row in compared(**vars(parser.parse_args())):
        print(row, flush=True)
