"""The Ray side of a sweep: plain actors that run any controller's episode."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import ray
from ray import cloudpickle

from pc_rllib.control.registry import LEARNED, controller_class
from pc_rllib.experiments.cluster.attempts import Failure, run_one
from pc_rllib.experiments.cluster.connection import Resources
from pc_rllib.experiments.cluster.pool import ElasticPool, Patience
from pc_rllib.experiments.episodes import Episode
from pc_rllib.policy.file import Policy
from pc_rllib.policy.own import files_of, with_files
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Scenario
from pc_rllib.sim.measures.totals import EpisodeResult


class _Worker:
    def __init__(self) -> None:
        self._fetched: dict[Any, Any] = {}

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self, *arguments)

    def fetch(self, reference: Any) -> Any:
        """Ray sends an object to a node once. This also unpickles it once, while it stays in use."""
        if reference not in self._fetched:
            self._fetched = dict(list(self._fetched.items())[-3:]) | {reference: ray.get(reference)}
        return self._fetched[reference]


def _run(
    shared: Any, settings: Scenario, policy: Any, kind: Any, episode: Episode, gui: bool, worker: _Worker
) -> EpisodeResult:
    scenario, (code, files) = replace(worker.fetch(shared), settings=settings), worker.fetch(kind)
    with with_files(cloudpickle.loads(code), files) as own:
        return run_one(scenario, episode, own, worker.fetch(policy), gui)


def send_by_value(code: Any) -> None:
    """A user's class or function travels as code, since other nodes do not have its module."""
    if (module := sys.modules.get(getattr(code, "__module__", ""))) and module.__name__.split(".")[0] != "pc_rllib":
        cloudpickle.register_pickle_by_value(module)


def _sent_controller(name: str) -> Any:
    if name in LEARNED:
        return ray.put((cloudpickle.dumps(None), {}))
    send_by_value(kind := controller_class(name))
    return ray.put((cloudpickle.dumps(kind), files_of(kind)))


class SweepWorkers(contextlib.AbstractContextManager["SweepWorkers"]):
    def __init__(self, count: int, resources: Resources, policy: Policy | None, gui: bool) -> None:
        actor = ray.remote(_Worker).options(num_cpus=1, max_restarts=-1)
        patience = Patience(float("inf") if gui else resources.hang_timeout_s, resources.cluster_timeout_s)
        self.count, self._pool = count, ElasticPool(actor.remote, count, patience, shrinks=not resources.is_embedded)
        self._policy = ray.put(policy)
        self._gui = gui
        self._shared: dict[tuple[int, int], tuple[PreparedScenario, Any]] = {}

    def _share(self, scenario: PreparedScenario) -> Any:
        """Variants that differ only in their settings share one copy of the files."""
        key = (id(scenario.files), id(scenario.watched))
        if key not in self._shared:
            self._shared[key] = scenario, ray.put(scenario)
        return self._shared[key][1]

    def run(self, jobs: list[tuple[Episode, PreparedScenario]]) -> Iterator[tuple[Episode, EpisodeResult | Failure]]:
        kinds = {name: _sent_controller(name) for name in {episode.controller for episode, _ in jobs}}
        tasks = [
            partial(
                _run,
                self._share(scenario),
                scenario.settings,
                self._policy,
                kinds[episode.controller],
                episode,
                self._gui,
            )
            for episode, scenario in jobs
        ]
        for number, outcome in self._pool.run(tasks, [episode.label for episode, _ in jobs]):
            yield jobs[number][0], outcome

    def __exit__(self, *_: object) -> None:
        self._pool.close()
