"""How long a user waits for help, to hear of a mistake, or for one short episode."""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

from benchmarks.common import Row


def _best_of_three_s(status: int, *arguments: str) -> float:
    times = []
    for _ in range(3):
        start = time.monotonic()
        done = subprocess.run([sys.executable, *arguments], capture_output=True)
        times.append(time.monotonic() - start)
        if done.returncode != status:
            raise RuntimeError(done.stderr.decode())
    return min(times)


def _cpu_s(*arguments: str) -> float:
    """With the processes that it starts."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([sys.executable, *arguments], capture_output=True, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _one_episode(controller: str) -> Row:
    with tempfile.TemporaryDirectory() as out:
        own_s = _cpu_s("-m", "pc_rllib", "evaluate", "tiny", "--controllers", controller, "--seeds", "1", "--out", out)
    rllib_s = _cpu_s("-c", "import ray.rllib")
    detail = f"{own_s:.1f} s against {rllib_s:.1f} s"
    return Row(f"CPU of evaluate, one tiny {controller} episode / import ray.rllib", own_s / rllib_s, detail=detail)


def start_up(_: float) -> Iterator[Row]:
    yield from map(_one_episode, ("fixed", "marl"))
    rllib_s = _best_of_three_s(0, "-c", "import ray.rllib")
    for what, status, words in (
        ("--help", 0, "--help"),
        ("refusing a bad setting", 2, "train paper --out unused --set learning.discount=2"),
    ):
        own_s = _best_of_three_s(status, "-m", "pc_rllib", *words.split())
        yield Row(
            f"{what} / import ray.rllib", own_s / rllib_s, at_most=0.2, detail=f"{own_s:.2f} s against {rllib_s:.2f} s"
        )
