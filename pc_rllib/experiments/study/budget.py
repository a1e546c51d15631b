"""How a study spends its minutes, by what its episodes have cost so far."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pc_rllib.errors import InputError
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.store import DROPPED, Row
from pc_rllib.experiments.sweep import Sweep
from pc_rllib.scenario.city.survey import Survey
from pc_rllib.scenario.pace import Cutoff
from pc_rllib.sim.watching import SAMPLE_S

REPORT_S = 20
_START_S = 20  # Ray, and the workers' imports
_SURVEYED_VEHICLE_SECONDS_PER_S = 60_000
_SIGNAL_SECONDS_PER_S = 10_000  # a long run costs time even when it is empty
_LEAST_EPISODES = 4  # the agents and the own programs, on two seeds
_KEPT_FOR_THE_TEST = 8  # episodes
_SCREENING_EPISODES = 9
_SHORTEST_WINDOW_S = 900
_WINDOW_OVERHEAD = 1.2  # it is the busiest part, and must drain


def check_minutes(minutes: float, traffic: Survey, signals: int, workers: int) -> None:
    span_s = float(np.ptp([trip.depart_s for trip in traffic.trips] or [0]))
    episode_s = traffic.vehicle_seconds / _SURVEYED_VEHICLE_SECONDS_PER_S + span_s * signals / _SIGNAL_SECONDS_PER_S + 1
    least = math.ceil((_START_S + REPORT_S + episode_s * (1 + math.ceil(_LEAST_EPISODES / workers))) / 60)
    if minutes < least:
        raise InputError(f"--minutes: {minutes:g} is too few for one comparison of this city; the least is {least}")


@dataclass(frozen=True)
class Screening:
    """Where the candidates are first compared."""

    seeds: int
    window_s: tuple[float, float] | None  # the busiest part of the demand, or else all of it
    cost: float  # of one of its episodes, in whole ones
    share: float  # of the study's time that choosing may take


def busiest_window(due: Sequence[int], begin_s: float, share: float) -> tuple[tuple[float, float] | None, float]:
    """The shortest stretch with this share of the trips, or none if that is most of the run, and what it costs."""
    counts, least = np.maximum.accumulate([0, *due]), _SHORTEST_WINDOW_S // SAMPLE_S
    if len(due) <= least or not counts[-1]:
        return None, 1
    ends = np.searchsorted(counts, counts + share * counts[-1])
    first = int(np.argmin(np.where(ends < len(counts), ends - np.arange(len(counts)), np.inf)))
    last = min(max(int(ends[first]), first + least), len(due))
    first = min(first, last - least)
    cost = _WINDOW_OVERHEAD * (counts[last] - counts[first]) / counts[-1]
    return ((begin_s + first * SAMPLE_S, begin_s + last * SAMPLE_S), float(cost)) if cost < 0.8 else (None, 1)


def plan_screening(episodes: float, due: Sequence[int], begin_s: float) -> Screening:
    """`episodes` are the whole ones that the time allows. `due` counts the trips of the first run."""
    share = min(max(1 - _KEPT_FOR_THE_TEST / max(episodes, 1), 0.3), 0.55)
    affordable = episodes * share / 2 / _SCREENING_EPISODES
    return Screening(
        min(max(int(affordable), 1), 4), *busiest_window(due, begin_s, max(min(affordable, 1), 0.2)), share
    )


def _missing(sweep: Sweep, episodes: Sequence[Episode]) -> list[Episode]:
    """One that was dropped as hopeless stays so."""
    return [episode for episode in episodes if not sweep.has(replace(episode, pace=Cutoff(0)))]


class Clock:
    """Runs episodes, and learns from them what the next will cost. None runs on past its step's time."""

    def __init__(self, deadline: float, workers: int, episode_s: float) -> None:
        """`deadline` is on the monotonic clock, and `episode_s` is a guess at one worker's time for a whole episode."""
        self._deadline, self.workers = deadline, workers
        self._taken_s: dict[float, list[float]] = {1: [episode_s]}  # by the episodes' cost, in whole ones

    @property
    def left_s(self) -> float:
        return self._deadline - time.monotonic()

    def _expected_s(self, cost: float) -> float:
        """The latest count most, as a machine can get busy."""
        if not (recent := self._taken_s.get(cost, [])[-12:]):
            return cost * self.episode_s
        return float(np.average(recent, weights=np.arange(1, len(recent) + 1)))

    @property
    def episode_s(self) -> float:
        """Of a whole one. Until one has run, a part can show that the guess was too low, and never too high."""
        return max(self._expected_s(cost) / cost for cost in ((1,) if self._taken_s[1][1:] else self._taken_s))

    @property
    def least_test_s(self) -> float:
        """For the three pairs that a verdict needs, even if the machine gets busier."""
        return 1.5 * math.ceil(6 / self.workers) * self.episode_s

    def fitting(self, sweep: Sweep, groups: Sequence[Sequence[Episode]], seconds: float, cost: float = 1) -> int:
        """How many of the groups, from the first, would end within `seconds`. A stored episode costs nothing."""
        missing = np.cumsum([len(_missing(sweep, group)) for group in groups])
        return int((np.ceil(missing / self.workers) * self._expected_s(cost) <= max(seconds, 0)).sum())

    def run(
        self, sweep: Sweep, episodes: Sequence[Episode], seconds: float, cost: float = 1, most_en_ttt: float = math.inf
    ) -> list[Row]:
        """The rows of those that ended within `seconds`. With a `cost` of 0, they say nothing of later episodes."""
        cutoff = Cutoff(time.time() + min(seconds, self.left_s), most_en_ttt)
        new = _missing(sweep, episodes) if self.left_s > 0 else []
        started_at = time.monotonic()
        sweep.run([replace(episode, pace=cutoff) for episode in new])
        taken_s = [
            sweep.wall_s[e.key] + 0.5 for e in new if e.key in sweep.wall_s and sweep.rows[e.key]["status"] != DROPPED
        ]
        if cost and new and not any(episode.key in sweep.rows for episode in new):  # so each takes longer than this
            taken_s = [max(self._expected_s(cost), 2 * (time.monotonic() - started_at))]
        if cost and taken_s:
            self._taken_s.setdefault(cost, []).extend(taken_s)
        return [row for own in episodes if (row := sweep.rows.get(own.key)) and row["status"] != "failed"]
