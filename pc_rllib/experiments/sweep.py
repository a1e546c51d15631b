"""Run whichever episodes a store lacks. Ray starts only once more than one worker is needed."""

import contextlib
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pc_rllib.errors import InputError
from pc_rllib.experiments.cluster.attempts import Failure
from pc_rllib.experiments.cluster.connection import Resources, cluster
from pc_rllib.experiments.cluster.one_worker import OneWorker
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.store import DROPPED, SET_ASIDE, Row, Store
from pc_rllib.past.runs import is_outdated
from pc_rllib.policy.choice import fitted
from pc_rllib.policy.driving import learned_signals, teams_under
from pc_rllib.policy.file import Policy
from pc_rllib.progress import Progress, counted, say
from pc_rllib.scenario.pace import Cutoff
from pc_rllib.scenario.prepared import PreparedScenario, prepare
from pc_rllib.scenario.settings import Scenario
from pc_rllib.sim.connection import is_libsumo_taken
from pc_rllib.sim.measures.totals import EpisodeResult

if TYPE_CHECKING:
    from pc_rllib.experiments.cluster.workers import SweepWorkers


class Variants:
    """The scenario as each episode needs it, prepared once for each network."""

    def __init__(self, scenario: PreparedScenario, policy: Policy | None, allow_unmatched: bool) -> None:
        scenario.check_has_traffic()
        self.base = scenario
        self.policy = policy
        self._allow_unmatched = allow_unmatched
        self._networks = {self._network_key(scenario.settings): scenario}
        self._variants: dict[str, PreparedScenario] = {}
        self._fitted: dict[tuple[int, frozenset[str]], tuple[PreparedScenario, list[str]]] = {}

    @staticmethod
    def _network_key(settings: Scenario) -> str:
        sections: dict[str, Any] = dict.fromkeys(("control", "demand", "simulation", "drive", "inner"), True)
        return settings.model_dump_json(exclude=sections | {"regions": {"__all__": {"critical_ttt", "start_share"}}})

    def as_asked(self, episode: Episode) -> PreparedScenario:
        """Before any policy has its say in how signals are read."""
        if episode.variant not in self._variants:
            settings = self.base.settings.changed(dict(episode.settings), "--sweep")
            key = self._network_key(settings)
            if key not in self._networks:
                self._networks[key] = prepare(settings)
            self._variants[episode.variant] = self._networks[key].with_settings(settings)
        return self._variants[episode.variant]

    def learned_signals(self, episode: Episode) -> frozenset[str]:
        return learned_signals(teams_under(self.as_asked(episode), episode.controller))

    def _with_policy(self, episode: Episode) -> tuple[PreparedScenario, list[str]]:
        scenario, signals = self.as_asked(episode), self.learned_signals(episode)
        if not signals or self.policy is None:
            return scenario, []
        if (key := (id(scenario.watched), signals)) not in self._fitted:
            self._fitted[key] = fitted(scenario, self.policy, signals, self._allow_unmatched)
        return self._fitted[key][0].with_settings(scenario.settings), self._fitted[key][1]

    def scenario(self, episode: Episode) -> PreparedScenario:
        return self._with_policy(episode)[0]

    def unmatched(self, episode: Episode) -> list[str]:
        """The signals that agents must leave on their own programs."""
        return self._with_policy(episode)[1]


class Sweep(contextlib.ExitStack):
    def __init__(self, store: Store, variants: Variants, resources: Resources, gui: bool = False) -> None:
        super().__init__()
        self._store, self._variants, self._resources, self._gui = store, variants, resources, gui
        self._workers: SweepWorkers | OneWorker | None = None
        self.wall_s: dict[str, float] = {}  # of the episodes that it has run, by key
        if outdated := [row for row in store.rows().values() if is_outdated(row, variants.base.settings)]:
            say(f"{len(outdated)} stored episode(s) predate a correction, and move to {store.folder / SET_ASIDE}")
            store.set_aside(outdated)
        self.rows = store.rows()
        # The table is brought up to date however the sweep ends.
        self.callback(lambda: self.rows and store.write_table(self.rows.values()))

    def start_workers(self) -> int:
        """Returns how many there are."""
        self._workers = self._workers or self._start_workers(None)
        return self._workers.count

    def into(self, store: Store, variants: Variants) -> "Sweep":
        """Another sweep with the same policy, on this one's workers."""
        other = self.enter_context(Sweep(store, variants, self._resources))
        self.start_workers()
        other._workers, other.wall_s = self._workers, self.wall_s
        return other

    def _start_workers(self, most: int | None) -> "SweepWorkers | OneWorker":
        if self._resources.is_embedded and 1 in (most, self._resources.workers, self._gui) and not is_libsumo_taken():
            say("Running on 1 worker")
            hang_s = None if self._gui else self._resources.hang_timeout_s
            return self.enter_context(OneWorker(hang_s, self._variants.policy, self._gui))
        processes = self.enter_context(cluster(self._resources)).processes
        from pc_rllib.experiments.cluster.workers import SweepWorkers

        count = 1 if self._gui else min(processes, most or processes)
        say(f"Running on {counted(count, 'worker')}")
        return self.enter_context(SweepWorkers(count, self._resources, self._variants.policy, self._gui))

    def _keep(self, episode: Episode, outcome: "EpisodeResult | Failure") -> Row:
        name = self._variants.base.settings.name
        if not isinstance(outcome, EpisodeResult):
            if outcome.is_bad_input:
                raise InputError(f"scenario {name}: SUMO stops on it ({episode.label}): {outcome.cause}")
            outcome = EpisodeResult({"status": "failed", "detail": outcome.cause}, {})
        if outcome.row["status"] == DROPPED and isinstance(episode.pace, Cutoff) and time.time() > episode.pace.until:
            return outcome.row | {"detail": "out of time"}  # which says nothing of its controller, so it is not kept
        if outcome.wall_s:
            self.wall_s[episode.key] = outcome.wall_s
        outcome.row["unmatched_signals"] = ",".join(self._variants.unmatched(episode))
        row = self.rows[episode.key] = self._store.save(name, episode, outcome)
        return row

    def has(self, episode: Episode) -> bool:
        row = self.rows.get(episode.key)
        return row is not None and self._store.is_whole(row) and (row["status"] != DROPPED or episode.pace is not None)

    def run(self, episodes: Sequence[Episode], is_all: bool = False) -> list[Row]:
        """The rows of those that had time to end. `is_all` says that none will follow, so no worker starts in vain."""
        missing = [e for e in episodes if not self.has(e)]
        if len(missing) < len(episodes):
            say(f"{len(episodes) - len(missing)} of {len(episodes)} episodes are already stored")
        if missing:
            self._workers = self._workers or self._start_workers(len(missing) if is_all else None)
            with Progress(len(episodes), len(episodes) - len(missing)) as progress:
                for episode, outcome in self._workers.run([(e, self._variants.scenario(e)) for e in missing]):
                    row = self._keep(episode, outcome)
                    is_done = row["status"] == "completed"
                    figure = f"delay {row['delay_s']:,.1f} s a trip" if is_done else row["detail"]
                    progress.advance(f"{episode.label}: {row['status']}{f', {figure}' if figure else ''}")
        return [self.rows[episode.key] for episode in episodes if episode.key in self.rows]
