"""How a study shares out its minutes."""

import math
from collections.abc import Sequence

import numpy as np

from pc_rllib.errors import InputError
from pc_rllib.experiments.records.search_parts import Screening
from pc_rllib.scenario.city.survey import Survey
from pc_rllib.sim.watching import SAMPLE_S

REPORT_S = 20
_START_S = 20  # Ray, and the workers' imports
_SURVEYED_VEHICLE_SECONDS_PER_S = 60_000
_LONGEST_MEAN_TRIP_S = 600  # the survey jams where episodes do not, as at NEMA signals
_SIGNAL_SECONDS_PER_S = 10_000  # a long run costs time even when it is empty
_LEAST_EPISODES = 4  # the agents and the own programs, on two seeds
_KEPT_FOR_THE_TEST = 12  # episodes: four seeds of the plan and the own programs, and the other options
_CHOOSING_EPISODES_A_SEED = 18
_MOST_SCREENING_SEEDS = 4
_SHORTEST_WINDOW_S = 900
_WINDOW_OVERHEAD = 1.2  # it is the busiest part, and must drain


def check_minutes(minutes: float, traffic: Survey, signals: int, workers: int) -> None:
    span_s = float(np.ptp([trip.depart_s for trip in traffic.trips] or [0]))
    vehicle_seconds = min(traffic.vehicle_seconds, _LONGEST_MEAN_TRIP_S * len(traffic.trips))
    episode_s = vehicle_seconds / _SURVEYED_VEHICLE_SECONDS_PER_S + span_s * signals / _SIGNAL_SECONDS_PER_S + 1
    least = math.ceil((_START_S + REPORT_S + episode_s * (1 + math.ceil(_LEAST_EPISODES / workers))) / 60)
    if minutes < least:
        raise InputError(f"--minutes: {minutes:g} is too few for one comparison of this city; the least is {least}")


def busiest_window(due: Sequence[int], begin_s: float, share: float) -> tuple[tuple[float, float] | None, float]:
    """The shortest stretch with this share of the trips, or none if that is most of the run, and what it costs."""
    trips = np.maximum.accumulate([0, *due])
    least_samples = _SHORTEST_WINDOW_S // SAMPLE_S
    if len(due) <= least_samples or not trips[-1]:
        return None, 1
    ends = np.searchsorted(trips, trips + share * trips[-1])  # by the sample at which a stretch begins
    lengths = np.where(ends < len(trips), ends - np.arange(len(trips)), np.inf)
    first = int(lengths.argmin())
    last = min(max(int(ends[first]), first + least_samples), len(due))
    first = min(first, last - least_samples)
    cost = float(_WINDOW_OVERHEAD * (trips[last] - trips[first]) / trips[-1])
    if cost >= 0.8:
        return None, 1
    return (begin_s + first * SAMPLE_S, begin_s + last * SAMPLE_S), cost


def plan_screening(episodes: float, due: Sequence[int], begin_s: float) -> Screening:
    """`episodes` are the whole ones that the time allows. `due` counts the trips of the first run."""
    share = min(max(1 - _KEPT_FOR_THE_TEST / max(episodes, 1), 0.3), 0.55)
    affordable_seeds = episodes * share / _CHOOSING_EPISODES_A_SEED
    window_s, cost = busiest_window(due, begin_s, min(max(affordable_seeds, 0.2), 1))
    return Screening(min(max(int(affordable_seeds), 1), _MOST_SCREENING_SEEDS), window_s, cost, share)
