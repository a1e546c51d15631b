"""Runs settings on the tuning seeds, and stops spending on those that will not beat the best so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pc_rllib.experiments.episodes import Episode, describe
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.sweep import Sweep
from pc_rllib.scenario.pace import Pace
from pc_rllib.sim.service import Service


@dataclass(frozen=True)
class Trial:
    controller: str
    settings: Mapping[str, Any]
    to_beat: Sequence[Row] = ()  # the best trial so far, by seed

    def on(self, seed: int, pace: Pace | None = None) -> Episode:
        settings = tuple(sorted(self.settings.items()))
        brief = describe((key, value) for key, value in settings if not key.endswith(".mfds"))
        return Episode(self.controller, seed, settings, pace, title=f"{self.controller} ({brief})" * bool(brief))


class Trials:
    def __init__(self, sweep: Sweep, store: Store, seeds: range, exhaustive: bool) -> None:
        self._sweep, self._store, self._seeds, self._exhaustive = sweep, store, seeds, exhaustive

    def _pace(self, best: Sequence[Row]) -> Pace | None:
        """A best trial that locks or loses vehicles can be beaten by a slower one, so it sets no pace."""
        service = Service.of(best)
        loses_vehicles = service.leans_on_teleports or service.discards_more_than(Service(arrived=service.arrived))
        if self._exhaustive or not best or service.unfinished or loses_vehicles:
            return None
        if (series := self._store.series(best[0], "network")) is None:
            return None
        time_s, en_ttt, running, backlog = (series[n].to_numpy() for n in ("time_s", "en_ttt", "running", "backlog"))
        return Pace.of(time_s, en_ttt, running + backlog)

    def run(self, trials: Sequence[Trial]) -> list[list[Row]]:
        """Each trial's rows. One that falls behind a pace on the first seed, or locks there, gets no other."""
        first, *others = self._seeds
        paces = [self._pace(trial.to_beat) for trial in trials]
        episodes = [trial.on(first, pace) for trial, pace in zip(trials, paces, strict=True)]
        # A trial that cannot be dropped need not wait for its first seed.
        sure = [trial.on(seed) for trial, pace in zip(trials, paces, strict=True) if not pace for seed in others]
        firsts = self._sweep.run([*episodes, *sure])[: len(trials)]
        later = [
            [] if pace and row["status"] != "completed" else [trial.on(seed) for seed in others]
            for trial, pace, row in zip(trials, paces, firsts, strict=True)
        ]
        if waiting := [episode for own in later for episode in own if episode not in sure]:
            self._sweep.run(waiting)
        return [[row, *(self._sweep.rows[e.key] for e in own)] for row, own in zip(firsts, later, strict=True)]
