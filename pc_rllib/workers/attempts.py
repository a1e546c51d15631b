"""One try at an episode, on whichever worker."""

import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from pc_rllib.sim import heartbeat
from pc_rllib.sim.connection import SumoError

ATTEMPTS = 3
BEAT_EVERY_S = 1.0
START_UP_S = 60.0  # on top of the patience for a step: imports, and loading the network

Result = TypeVar("Result")


@dataclass(frozen=True)
class Failure:
    cause: str
    is_bad_input: bool = False


DIED = Failure("its worker process died (killed, out of memory, or a crash in SUMO)")


def hung(patience_s: float) -> Failure:
    return Failure(f"it hung: no step ended for {patience_s:.0f} s")


def attempt(task: Callable[[], Result], tell: Callable[[float], object]) -> Result | Failure:
    """`tell` hears now and then how many seconds have been simulated."""
    next_beat = 0.0

    def post(simulated_s: float) -> None:
        nonlocal next_beat
        if time.monotonic() >= next_beat:
            next_beat = time.monotonic() + BEAT_EVERY_S
            tell(float(simulated_s))

    try:
        with heartbeat.listening(post):
            return task()
    except SumoError as error:
        return Failure(str(error), is_bad_input=True)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return Failure(f"{type(error).__name__}: {error} (in {place.name}, line {place.lineno})")
