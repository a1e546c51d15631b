import io
import logging
import multiprocessing
import resource
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.scenario.prepared import PreparedScenario, prepare

Result = TypeVar("Result")
SEED = 1


@dataclass(frozen=True)
class Row:
    what: str
    value: float
    at_most: float | None = None
    at_least: float | None = None
    detail: str = ""

    def __str__(self) -> str:
        if self.at_most is None and self.at_least is None:
            return f"{self.what:<58}{self.value:>7.2f}{'':<18}{self.detail}"
        if self.at_most is not None:
            target, met = f"<= {self.at_most:g}", self.value <= self.at_most
        else:
            target, met = f">= {self.at_least:g}", self.value >= (self.at_least or 0)
        return f"{self.what:<58}{self.value:>7.2f}  {target:<8}{'met' if met else 'MISSED':<8}{self.detail}"


def _quietly() -> None:
    """RLlib and libsumo greet each new process with warnings, which would break up the table."""
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    sys.stdout = sys.stderr = io.StringIO()


def isolated(function: Callable[..., Result], *arguments: Any) -> Result:
    """In a new process, so that imports, memory and libsumo start fresh."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _quietly) as process:
        return process.submit(function, *arguments).result()


def full_size(seconds: float, changes: dict[str, Any] | None = None) -> PreparedScenario:
    return prepare(load_scenario("paper-2", {"simulation.time_limit_s": seconds} | (changes or {})))


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
