"""The Ray side of a sweep: plain actors that run any controller's episode."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import ray
from ray import cloudpickle

from pc_rllib.control.registry import cards, controller_class
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.running import Job
from pc_rllib.policy.own import files_of, with_files
from pc_rllib.scenario.settings import Scenario
from pc_rllib.sim.measures.totals import EpisodeResult
from pc_rllib.workers.attempts import Failure
from pc_rllib.workers.connection import Resources
from pc_rllib.workers.pool import ElasticPool, Hooks, Patience, send_by_value


class _Worker:
    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self, *arguments)


@lru_cache(maxsize=4)
def _fetched(reference: Any) -> Any:
    """Ray sends an object to a node once. This also unpickles it once, while it stays in use."""
    return ray.get(reference)


def _run(
    scenario: Any, settings: Scenario, policy: Any, code: Any, episode: Episode, gui: bool, _: _Worker
) -> EpisodeResult:
    pickled_class, files, _hooks = _fetched(code)
    job = Job(episode, replace(_fetched(scenario), settings=settings), _fetched(policy), gui)
    with with_files(cloudpickle.loads(pickled_class), files) as kind:
        return job(kind)


def _code_of(controller: str) -> tuple[bytes, dict[str, bytes], Hooks]:
    """A user's class, its files and the hooks, since other nodes have none of them."""
    if controller in cards():
        return cloudpickle.dumps(None), {}, Hooks()
    kind = controller_class(controller)
    send_by_value(kind)
    return cloudpickle.dumps(kind), files_of(kind), Hooks()


class SweepWorkers(contextlib.AbstractContextManager["SweepWorkers"]):
    def __init__(self, count: int, resources: Resources, hang_s: float | None) -> None:
        actor = ray.remote(_Worker).options(num_cpus=1, max_restarts=-1)
        patience = Patience(hang_s or float("inf"), resources.cluster_timeout_s)
        self.count = count
        self._pool = ElasticPool(actor.remote, count, patience, shrinks=not resources.is_embedded)
        self._shared: dict[Hashable, tuple[Any, Any]] = {}

    def _share(self, key: Hashable, value: Any) -> Any:
        """The value is kept too, so that no other object takes over an id in its key."""
        if key not in self._shared:
            self._shared[key] = value, ray.put(value)
        return self._shared[key][1]

    def run(self, jobs: Sequence[Job], labels: Sequence[str]) -> Iterator[tuple[int, EpisodeResult | Failure]]:
        codes = {name: ray.put(_code_of(name)) for name in {job.episode.controller for job in jobs}}
        tasks = []
        for job in jobs:
            # Variants that differ only in their settings share one copy of the files.
            scenario = self._share((id(job.scenario.files), id(job.scenario.watched)), job.scenario)
            policy = self._share(id(job.policy), job.policy)
            code = codes[job.episode.controller]
            tasks.append(partial(_run, scenario, job.scenario.settings, policy, code, job.episode, job.gui))
        return self._pool.run(tasks, labels)

    def __exit__(self, *_: object) -> None:
        self._pool.close()
