"""Run whichever episodes a store lacks. Ray starts only once more than one worker is needed."""

import contextlib
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pc_rllib.errors import InputError
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.store import DROPPED, Row, Store
from pc_rllib.experiments.retiming import with_timings
from pc_rllib.experiments.running import Job
from pc_rllib.experiments.variants import Variants
from pc_rllib.progress import Progress, counted, say
from pc_rllib.sim.connection import is_libsumo_taken
from pc_rllib.sim.measures.totals import EpisodeResult
from pc_rllib.workers.attempts import Failure
from pc_rllib.workers.connection import Resources, cluster
from pc_rllib.workers.one_worker import OneWorker

if TYPE_CHECKING:
    from pc_rllib.experiments.sweep_workers import SweepWorkers


class Sweep(contextlib.ExitStack):
    def __init__(self, store: Store, variants: Variants, resources: Resources, gui: bool = False) -> None:
        super().__init__()
        self._store, self._variants, self._resources, self._gui = store, variants, resources, gui
        self._workers: SweepWorkers | OneWorker | None = None
        self.wall_s: dict[str, float] = {}  # of the episodes that it has run, by key
        self.rows = store.rows()
        # The table is brought up to date however the sweep ends.
        self.callback(lambda: self.rows and store.write_table(self.rows.values()))

    def start_workers(self) -> int:
        """Returns how many there are."""
        self._workers = self._workers or self._start_workers(None)
        return self._workers.count

    def into(self, store: Store, variants: Variants) -> "Sweep":
        """Another sweep, on this one's workers."""
        other = self.enter_context(Sweep(store, variants, self._resources))
        self.start_workers()
        other._workers, other.wall_s = self._workers, self.wall_s
        return other

    def _start_workers(self, most: int | None) -> "SweepWorkers | OneWorker":
        hang_s = None if self._gui else self._resources.hang_timeout_s
        needs_only_one = self._gui or most == 1 or self._resources.workers == 1
        if needs_only_one and self._resources.is_embedded and not is_libsumo_taken():
            say("Running on 1 worker")
            return self.enter_context(OneWorker(hang_s))
        processes = self.enter_context(cluster(self._resources)).processes
        from pc_rllib.experiments.sweep_workers import SweepWorkers

        count = 1 if self._gui else min(processes, most or processes)
        say(f"Running on {counted(count, 'worker')}")
        return self.enter_context(SweepWorkers(count, self._resources, hang_s))

    def _keep(self, episode: Episode, outcome: "EpisodeResult | Failure") -> Row:
        name = self._variants.base.settings.name
        if not isinstance(outcome, EpisodeResult):
            if outcome.is_bad_input:
                raise InputError(f"scenario {name}: SUMO stops on it ({episode.label}): {outcome.cause}")
            outcome = EpisodeResult({"status": "failed", "detail": outcome.cause}, {})
        if outcome.row["status"] == DROPPED and episode.pace and time.time() > episode.pace.until:
            return outcome.row | {"detail": "out of time"}  # which says nothing of its controller, so it is not kept
        if outcome.wall_s:
            self.wall_s[episode.key] = outcome.wall_s
        outcome.row["unmatched_signals"] = ",".join(self._variants.unmatched(episode))
        row = self.rows[episode.key] = self._store.save(name, episode, outcome)
        return row

    def _job(self, episode: Episode) -> Job:
        scenario = with_timings(self, self._store.folder, self._variants.scenario(episode), episode.controller)
        return Job(episode, scenario, self._variants.policy_of(episode), self._gui)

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
            jobs = list(map(self._job, missing))
            with Progress(len(episodes), len(episodes) - len(missing)) as progress:
                for number, outcome in self._workers.run(jobs, [episode.label for episode in missing]):
                    episode = missing[number]
                    row = self._keep(episode, outcome)
                    is_done = row["status"] == "completed"
                    figure = f"delay {row['delay_s']:,.1f} s a trip" if is_done else row["detail"]
                    progress.advance(f"{episode.label}: {row['status']}{f', {figure}' if figure else ''}")
        return [self.rows[episode.key] for episode in episodes if episode.key in self.rows]
