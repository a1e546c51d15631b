"""A sweep's only worker on this machine, as a child process. Starting a cluster would cost more than most episodes."""

import contextlib
import multiprocessing
import signal
import warnings
from collections.abc import Iterator
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from pc_rllib.experiments.cluster.attempts import ATTEMPTS, DIED, START_UP_S, Failure, attempt, hung, run_one
from pc_rllib.experiments.cluster.connection import quieten_ray
from pc_rllib.experiments.episodes import Episode
from pc_rllib.policy.file import Policy
from pc_rllib.progress import say
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.connection import die_with_parent
from pc_rllib.sim.measures.totals import EpisodeResult

Outcome = EpisodeResult | Failure


def _serve(pipe: Connection, policy: Policy | None, gui: bool) -> None:
    die_with_parent()
    quieten_ray()
    warnings.simplefilter("ignore")  # RLlib's, which a cluster's workers keep to their logs
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with contextlib.suppress(EOFError):
        while True:
            episode, scenario = pipe.recv()
            pipe.send(attempt(lambda: run_one(scenario, episode, None, policy, gui), pipe.send))  # noqa: B023


class OneWorker(contextlib.AbstractContextManager["OneWorker"]):
    """It is forked, so it has the user's own controllers, and does not import again what is loaded."""

    count = 1

    def __init__(self, hang_s: float | None, policy: Policy | None, gui: bool) -> None:
        self._hang_s, self._policy, self._gui = hang_s, policy, gui
        self._child: tuple[BaseProcess, Connection] | None = None

    def _try(self, job: tuple[Episode, PreparedScenario]) -> Outcome:
        if self._child is None:
            ours, theirs = multiprocessing.Pipe()
            process = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs, self._policy, self._gui))
            process.start()
            theirs.close()
            self._child = process, ours
        pipe, patience_s, failure = self._child[1], self._hang_s and self._hang_s + START_UP_S, hung(self._hang_s or 0)
        try:
            pipe.send(job)
            while pipe.poll(patience_s):
                if isinstance(message := pipe.recv(), Outcome):
                    return message
                patience_s = self._hang_s
        except (EOFError, OSError):
            failure = DIED
        self.__exit__()
        return failure

    def run(self, jobs: list[tuple[Episode, PreparedScenario]]) -> Iterator[tuple[Episode, Outcome]]:
        for job in jobs:
            for left in reversed(range(ATTEMPTS)):
                if not isinstance(outcome := self._try(job), Failure) or outcome.is_bad_input or not left:
                    break
                say(f"{job[0].label}: {outcome.cause}; it will run again")
            yield job[0], outcome

    def __exit__(self, *_: object) -> None:
        if self._child is not None:
            (process, pipe), self._child = self._child, None
            process.kill()
            process.join()
            pipe.close()
