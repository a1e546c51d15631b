"""Hand episodes to Ray actors as each falls idle, and run again whatever a fault loses."""

import contextlib
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import ray
from ray import cloudpickle
from ray.exceptions import RayError

from pc_rllib.errors import RunError
from pc_rllib.files.user_code import HOOKS
from pc_rllib.progress import say
from pc_rllib.workers.attempts import ATTEMPTS, BEAT_EVERY_S, DIED, START_UP_S, Failure, attempt, hung

_REPORT_EVERY_S = 60.0
_IDLE_S = 10.0  # about what a new worker takes to start

Result = TypeVar("Result")
Task = Callable[[Any], Result]  # is given the actor that runs it


@dataclass(frozen=True)
class Patience:
    hang_s: float = 300  # for one step of an episode
    workers_s: float = 900  # for a cluster that has no worker to offer


def send_by_value(code: Any) -> None:
    """A user's class or function travels as code, since other nodes do not have its module."""
    if (module := sys.modules.get(getattr(code, "__module__", ""))) and module.__name__.split(".")[0] != "pc_rllib":
        cloudpickle.register_pickle_by_value(module)


@dataclass(frozen=True)
class Hooks:
    """Wherever this is sent, it brings along the code of the user's hooks, which settings know only by name."""

    def __reduce__(self) -> tuple[Any, ...]:
        for function in HOOKS.values():
            send_by_value(function)
        return _receive, (HOOKS.copy(),)


def _receive(hooks: dict[str, Any]) -> Hooks:
    HOOKS.update(hooks)
    return Hooks()


class _Board:
    """Where running episodes say how far they are."""

    def __init__(self) -> None:
        self._simulated_s: dict[int, float] = {}

    def post(self, ticket: int, simulated_s: float) -> None:
        self._simulated_s[ticket] = simulated_s

    def take(self) -> dict[int, float]:
        news, self._simulated_s = self._simulated_s, {}
        return news


def _guarded(actor: Any, task: Task[Result], board: Any, ticket: int) -> Result | Failure:
    return attempt(lambda: task(actor), lambda simulated_s: board.post.remote(ticket, simulated_s))


def _node_id(_: Any) -> str:
    return str(ray.get_runtime_context().get_node_id())


@dataclass(eq=False)
class _Worker:
    actor: Any
    call: Any = None  # the episode, or the greeting that shows that the actor is up
    node: str | None = None  # known while it is up
    task: int | None = None
    ticket: int = 0
    heard_at: float = 0.0
    simulated_s: float = 0.0
    needed_at: float = 0.0


class EpisodePool:
    """The actors need a method `apply(function, *arguments)`, as RLlib's env runners have, and restarts.

    Only an actor that has answered gets work, so one that waits for a node holds nothing up.
    """

    def __init__(self, actors: Sequence[Any], patience: Patience) -> None:
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        here = NodeAffinitySchedulingStrategy(_node_id(None), soft=False)
        self._board = ray.remote(_Board).options(num_cpus=0, max_restarts=-1, scheduling_strategy=here).remote()
        self._workers = [_Worker(actor) for actor in actors]
        self._patience = patience
        self._tickets = 0
        self._news = self._board.take.remote()
        self._asked_at = self._news_at = 0.0  # when the pending news, and the last news, were asked for

    def run(self, tasks: Sequence[Task[Result]], labels: Sequence[str]) -> Iterator[tuple[int, Result | Failure]]:
        """Each task's number and result, once, as it ends."""
        waiting = deque(range(len(tasks)))
        failures = Counter[int]()
        left = len(tasks)
        staffed_at = reported_at = time.monotonic()
        while left:
            self._hand_out(tasks, waiting)
            calls = [worker.call for worker in self._workers if worker.call is not None]
            ray.wait(calls, timeout=BEAT_EVERY_S)
            ready = set(ray.wait(calls, num_returns=len(calls), timeout=0)[0])
            self._read_board()
            ended: list[tuple[int, Result | Failure]] = []
            for worker in self._workers:
                number = worker.task
                outcome, counts = self._collect(worker, worker.call in ready)
                if number is None or outcome is None:
                    continue
                failures[number] += counts
                if isinstance(outcome, Failure) and not outcome.is_bad_input and failures[number] < ATTEMPTS:
                    say(f"{labels[number]}: {outcome.cause}; it will run again")
                    waiting.appendleft(number)
                else:
                    ended.append((number, outcome))
            self._hand_out(tasks, waiting)  # before the caller takes its time over the results
            left -= len(ended)
            yield from ended
            now = time.monotonic()
            if ended or any(worker.node for worker in self._workers):
                staffed_at = now
            elif now - staffed_at > self._patience.workers_s:
                raise RunError(f"the cluster gave no worker for {self._patience.workers_s:.0f} s")
            if ended:
                reported_at = now
            elif now - reported_at > _REPORT_EVERY_S:
                reported_at = now
                running = [f"{labels[w.task]} at {w.simulated_s:.0f} s" for w in self._workers if w.task is not None]
                say(
                    f"  {len(running)} running: {'; '.join(running[:4])}"
                    if running
                    else "  waiting for a worker: no CPU is free"
                )

    def _resize(self, waiting: int) -> None:
        """Its actors are the caller's, and stay."""

    def _hand_out(self, tasks: Sequence[Task[Result]], waiting: deque[int]) -> None:
        self._resize(len(waiting))
        for worker in self._workers:
            if worker.call is None and worker.node is None:
                worker.call = worker.actor.apply.remote(_node_id)
            elif worker.call is None and waiting:
                self._tickets += 1
                worker.task, worker.ticket = waiting.popleft(), self._tickets
                worker.heard_at, worker.simulated_s = time.monotonic() + START_UP_S, 0.0
                worker.call = worker.actor.apply.remote(_guarded, tasks[worker.task], self._board, worker.ticket)

    def _read_board(self) -> None:
        if not ray.wait([self._news], timeout=0)[0]:
            return
        self._news_at, self._asked_at = self._asked_at, time.monotonic()
        with contextlib.suppress(RayError):
            news = ray.get(self._news)
            for worker in self._workers:
                if worker.ticket in news:
                    worker.heard_at, worker.simulated_s = self._asked_at, news[worker.ticket]
        self._news = self._board.take.remote()

    def _collect(self, worker: _Worker, ready: bool) -> tuple[Any, bool]:
        """The outcome of the worker's episode, if it has one, and whether the episode may be to blame."""
        call, task, node = worker.call, worker.task, worker.node
        if not ready:
            if task is None or self._news_at - worker.heard_at <= self._patience.hang_s:
                return None, False
            ray.kill(worker.actor, no_restart=False)
            worker.call = worker.task = worker.node = None
            return hung(self._patience.hang_s), True
        worker.call = worker.task = None
        try:
            outcome = ray.get(call)
        except RayError as error:
            worker.node = None
            if task is None:
                if getattr(error, "actor_init_failed", False) or "RuntimeEnvSetup" in type(error).__name__:
                    raise RunError(f"a worker could not start: {str(error).strip().splitlines()[-1]}") from None
                time.sleep(0.2)
                return None, False
            if not any(known["NodeID"] == node and known["Alive"] for known in ray.nodes()):
                return Failure("its node was lost"), False
            return DIED, True
        if task is None:
            worker.node = outcome
            return None, False
        return outcome, True

    def close(self) -> None:
        for actor in (self._board, *(worker.actor for worker in self._workers)):
            ray.kill(actor)
        self._workers = []


class ElasticPool(EpisodePool):
    """Starts up to `most` actors as episodes wait, and ends those left idle, so that a cluster can shrink."""

    def __init__(self, new_actor: Callable[[], Any], most: int, patience: Patience, shrinks: bool = True) -> None:
        super().__init__([], patience)
        self._new_actor, self._most, self._shrinks = new_actor, most, shrinks

    def _resize(self, waiting: int) -> None:
        now = time.monotonic()
        busy = sum(worker.task is not None for worker in self._workers)
        needed = min(busy + waiting, self._most)
        self._workers += [_Worker(self._new_actor()) for _ in range(needed - len(self._workers))]
        self._workers.sort(key=lambda worker: (worker.task is None, worker.node is None))
        for worker in self._workers[:needed]:
            worker.needed_at = now
        for worker in self._workers[needed:]:
            if self._shrinks and now - worker.needed_at > _IDLE_S:
                ray.kill(worker.actor)
                self._workers.remove(worker)
