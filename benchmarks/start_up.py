"""How long a user waits for help, or to hear of a mistake."""

import subprocess
import sys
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


def start_up(_: float) -> Iterator[Row]:
    rllib_s = _best_of_three_s(0, "-c", "import ray.rllib")
    for what, status, words in (
        ("--help", 0, "--help"),
        ("refusing a bad setting", 2, "train paper --out unused --set learning.discount=2"),
    ):
        own_s = _best_of_three_s(status, "-m", "pc_rllib", *words.split())
        yield Row(
            f"{what} / import ray.rllib", own_s / rllib_s, at_most=0.2, detail=f"{own_s:.2f} s against {rllib_s:.2f} s"
        )
