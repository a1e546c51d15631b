"""A sweep's only worker on this machine, as a child process. Starting a cluster would cost more than most episodes."""

import contextlib
import multiprocessing
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

from pc_rllib.progress import say
from pc_rllib.sim.connection import die_with_parent
from pc_rllib.workers.attempts import ATTEMPTS, DIED, START_UP_S, Failure, attempt, hung
from pc_rllib.workers.connection import quieten_ray


def _serve(pipe: Connection) -> None:
    """For each task it sends the seconds simulated so far, now and then, and at last the outcome."""
    die_with_parent()
    quieten_ray()
    warnings.simplefilter("ignore")  # RLlib's, which a cluster's workers keep to their logs
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with contextlib.suppress(EOFError):
        while True:
            pipe.send(attempt(pipe.recv(), pipe.send))


class OneWorker(contextlib.AbstractContextManager["OneWorker"]):
    """It is forked, so it has the user's own controllers, and does not import again what is loaded."""

    count = 1

    def __init__(self, hang_s: float | None) -> None:
        self._hang_s = hang_s
        self._child: tuple[BaseProcess, Connection] | None = None

    def _pipe(self) -> Connection:
        if self._child is None:
            ours, theirs = multiprocessing.Pipe()
            process = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs,))
            process.start()
            theirs.close()
            self._child = process, ours
        return self._child[1]

    def _try(self, task: Callable[[], Any]) -> Any:
        pipe = self._pipe()
        patience_s = None if self._hang_s is None else self._hang_s + START_UP_S
        try:
            pipe.send(task)
            while pipe.poll(patience_s):
                message = pipe.recv()
                if not isinstance(message, float):
                    return message
                patience_s = self._hang_s
            failure = hung(self._hang_s or 0)
        except (EOFError, OSError):
            failure = DIED
        self.__exit__()
        return failure

    def run(self, tasks: Sequence[Callable[[], Any]], labels: Sequence[str]) -> Iterator[tuple[int, Any]]:
        """Each task's number, and its result or its `Failure`."""
        for number, task in enumerate(tasks):
            for tries in range(1, ATTEMPTS + 1):
                outcome = self._try(task)
                if not isinstance(outcome, Failure) or outcome.is_bad_input or tries == ATTEMPTS:
                    break
                say(f"{labels[number]}: {outcome.cause}; it will run again")
            yield number, outcome

    def __exit__(self, *_: object) -> None:
        if self._child is not None:
            process, pipe = self._child
            self._child = None
            process.kill()
            process.join()
            pipe.close()
