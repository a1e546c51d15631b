"""A race: candidates meet the same seeds one after another, and those that fall behind are stopped."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.store import DROPPED, Row, Store
from pc_rllib.experiments.search.candidate import WHOLE, Candidate, Result, Traffic, distinct, ranked
from pc_rllib.experiments.search.clock import Clock
from pc_rllib.experiments.sweep import Sweep
from pc_rllib.scenario.pace import Pace
from pc_rllib.sim.service import score

_HOPELESS = 2.5  # times the EN-TTT of the one to beat
_BEHIND = 0.12  # after one seed. It shrinks with the root of the seeds.
_BETWEEN_EPISODES_S = 0.5


@dataclass(frozen=True)
class Budget:
    """What a race may spend. Times are those of the clock."""

    until: float = math.inf  # only what should end by then begins
    stop_at: float = math.inf  # later, as an episode that is stopped is wasted
    least: int = 0  # candidates that get the first seed, however long it takes
    is_exhaustive: bool = False  # no loser is stopped
    is_strict: bool = False  # on the first seed, an episode is stopped as soon as it lags


@dataclass
class Racer:
    runner: Sweep
    store: Store
    clock: Clock = field(default_factory=Clock)
    # Who ran in each round depends on the time, so a search that was stopped is given these again.
    rounds: list[list[str]] = field(default_factory=list)  # the keys of each one's episodes
    save_rounds: Callable[[], None] = lambda: None
    _rounds_done: int = 0

    def stored(self, episodes: Sequence[Episode]) -> list[Row]:
        return [self.runner.rows[episode.key] for episode in episodes if episode.key in self.runner.rows]

    def _missing(self, episodes: Sequence[Episode]) -> list[Episode]:
        return [episode for episode in episodes if not self.runner.has(episode)]

    def affordable(self, episodes: Sequence[Episode], until: float, cost: float = 1) -> int:
        """How many of the episodes, from the first, would end in time. A stored one costs nothing."""
        spare_s = min(until, self.clock.deadline) - self.clock.now()
        missing = self._missing(episodes)
        for count, episode in enumerate(missing, 1):
            if self.clock.needed_s(count, cost) > spare_s:
                return episodes.index(episode)
        return len(episodes)

    def run(self, episodes: Sequence[Episode], stop_at: float = math.inf, cost: float = 1) -> None:
        """Runs those that are missing, and learns what they cost. One that is stopped by the clock leaves no row."""
        clock = self.clock
        started_at = clock.now()
        spare_s = min(stop_at, clock.deadline) - started_at
        missing = self._missing(episodes)
        if not missing or spare_s <= 0:
            return
        if math.isfinite(spare_s):
            until = time.time() + spare_s
            missing = [replace(episode, pace=replace(episode.pace or Pace(), until=until)) for episode in missing]
        rows = self.runner.run(missing)
        wall_s = self.runner.wall_s
        taken_s = [
            wall_s[episode.key] + _BETWEEN_EPISODES_S
            for episode in missing
            if episode.key in wall_s and self.runner.rows[episode.key]["status"] != DROPPED
        ]
        if not rows:  # so each takes longer than this
            taken_s = [max(clock.expected_s(cost), 2 * (clock.now() - started_at))]
        if taken_s:
            clock.taken_s.setdefault(cost, []).extend(taken_s)

    def race(
        self, candidates: Sequence[Candidate], seeds: range, budget: Budget, traffic: Traffic = WHOLE
    ) -> list[Result]:
        """The best first. The first candidate is the one to beat, and the others come in the order of their chances."""
        return self.race_heats([candidates], seeds, budget, traffic)[0]

    def race_heats(
        self, heats: Sequence[Sequence[Candidate]], seeds: range, budget: Budget, traffic: Traffic = WHOLE
    ) -> list[list[Result]]:
        """Several races side by side, which keeps the workers busy."""
        fields = [[Result(candidate) for candidate in distinct(heat)] for heat in heats]
        for number, seed in enumerate(seeds):
            if self._rounds_done == len(self.rounds):
                self.rounds.append(self._run_round(fields, seeds, number, budget, traffic))
                self.save_rounds()
            keys = self.rounds[self._rounds_done]
            self._rounds_done += 1
            for result in chain(*fields):
                episode = result.candidate.episode(seed, traffic)
                if episode.key in keys:
                    result.rows.extend(self.stored([episode]))
            if not keys:
                break
        return [ranked(results) for results in fields]

    def _run_round(
        self, fields: list[list[Result]], seeds: range, number: int, budget: Budget, traffic: Traffic
    ) -> list[str]:
        """Runs one seed, and returns the keys of the episodes that count."""
        episodes: list[Episode] = []
        later: list[Episode] = []
        for results in fields:
            rows_to_beat = self.stored([results[0].candidate.episode(seed, traffic) for seed in seeds])
            # One that locks or loses vehicles can be beaten by a slower one.
            may_drop = not budget.is_exhaustive and score(rows_to_beat).is_faultless
            for result in _still_in(results, number, may_drop):
                for seed in seeds[number:]:
                    episode = result.candidate.episode(seed, traffic)
                    if not budget.is_exhaustive:
                        is_strict = budget.is_strict and may_drop and seed == seeds[0]
                        episode = replace(episode, pace=self._pace(rows_to_beat, seed, is_strict))
                    (episodes if seed == seeds[number] else later).append(episode)
        count = self.affordable(episodes, budget.until, traffic.cost)
        if number == 0:
            count = max(count, budget.least)
        if count < min(2, len(episodes)):  # the one to beat shows nothing alone
            return []
        episodes = episodes[:count]
        if missing := self._missing(episodes):
            idle_workers = -len(missing) % self.runner.start_workers()
            ahead = sorted(self._missing(later), key=lambda episode: episode.seed)[:idle_workers]
            self.run(missing + ahead, budget.stop_at, traffic.cost)
        keys = [episode.key for episode in episodes if episode.key in self.runner.rows]
        # The leader must not lose its place because the clock stopped its episode.
        return keys if number == 0 or len(keys) == count else []

    def _pace(self, rows_to_beat: list[Row], seed: int, is_strict: bool) -> Pace:
        for row in rows_to_beat:
            if row["seed"] == seed and row["status"] == "completed":
                if is_strict and (series := self.store.columns(row, "network")):
                    return Pace.of(series["time_s"], series["en_ttt"], series["running"] + series["backlog"])
                return Pace(most_en_ttt=_HOPELESS * row["en_ttt"])
        return Pace()


def _still_in(results: list[Result], seeds_run: int, may_drop: bool) -> list[Result]:
    """The one to beat and then its challengers, the best first. Nobody, once it has seen them all off."""
    if seeds_run == 0 or len(results) == 1:
        return [result for result in results if len(result.rows) == seeds_run]
    order = [result for result in ranked(results) if len(result.rows) == seeds_run]
    margin = _BEHIND / math.sqrt(seeds_run)
    challengers = [
        result for result in order if result is not results[0] and not (may_drop and result.is_behind(order[0], margin))
    ]
    return [results[0], *challengers] if challengers and results[0] in order else challengers
