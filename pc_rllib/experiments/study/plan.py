"""How a study spends its minutes."""

import math
from dataclasses import dataclass

from pc_rllib.control.registry import baselines, cards
from pc_rllib.errors import InputError
from pc_rllib.progress import counted, duration

REPORT_S = 25
_START_S = 25  # Ray, and the workers' imports
_SURVEYED_VEHICLE_SECONDS_PER_S = 60_000
_LEAST_EPISODES = 4  # the agents and the own programs, on two seeds
_TESTING_EPISODES = 6  # kept for the fresh seeds before anything else gets one
_LIKELIEST = ("fixed", "marl", "greedy", "marl-local", "actuated", "max-pressure", "actuated-gating")
FINALISTS = 3
_MOST_TRIALS = 15
_FINE_TUNING = range(30, 121)  # episodes: fewer teach nothing


def episode_s_from_survey(vehicle_seconds: float) -> float:
    return vehicle_seconds / _SURVEYED_VEHICLE_SECONDS_PER_S + 1


def check_minutes(minutes: float, episode_s: float, workers: int) -> None:
    least = math.ceil((_START_S + REPORT_S + episode_s * (1 + math.ceil(_LEAST_EPISODES / workers))) / 60)
    if minutes < least:
        raise InputError(f"--minutes: {minutes:g} is too few for one comparison of this city; the least is {least}")


@dataclass(frozen=True)
class Plan:
    episodes: int  # that the time should allow
    fine_tuning: int  # episodes
    trials: int  # settings of each controller
    candidates: list[str]  # none if there is no time to choose, and the agents are put to the test
    final_seeds: int  # for the best few of them

    def text(self, seconds: float, workers: int) -> str:
        steps = [f"fine-tune the general policy on {self.fine_tuning} episodes"] * bool(self.fine_tuning)
        steps += [f"try {self.trials} settings of each controller"] * bool(self.trials)
        steps += [f"choose among {', '.join(self.candidates)}"] * bool(self.candidates)
        steps += [f"test {'the choice' if self.candidates else 'marl'} on fresh seeds for the rest of the time"]
        lines = (f"  {number}. {step.capitalize()}" for number, step in enumerate(steps, 1))
        cores = counted(workers, "worker")
        return "\n".join([f"Plan for {duration(seconds)} on {cores}, about {self.episodes} episodes:", *lines])


def make_plan(seconds: float, workers: int, episode_s: float, is_calm: bool) -> Plan:
    """Half of the episodes at most go to choosing. Where the region does not fill, there is nothing to meter."""
    episodes = max(int((seconds - _START_S - REPORT_S) / episode_s) * workers, _LEAST_EPISODES)
    names = [*dict.fromkeys([*_LIKELIEST, *baselines()])]
    names = [name for name in names if not is_calm or not cards()[name].meters or name == "marl"]
    left = min(episodes // 2, episodes - _TESTING_EPISODES)
    candidates = names[:left] if left >= FINALISTS else []
    left -= len(candidates)
    final_seeds = min(max(left // (4 * FINALISTS), left >= FINALISTS), 5) if candidates else 0
    left -= final_seeds * FINALISTS
    fine_tuning = min(left // 3, _FINE_TUNING[-1]) if left // 3 >= _FINE_TUNING[0] else 0
    left -= fine_tuning * 3 // 2  # learning costs about half as much again
    trials = min(max(left, 0) // max(sum(cards()[name].axes is not None for name in candidates), 1), _MOST_TRIALS)
    return Plan(episodes, fine_tuning, trials if trials > 1 and candidates else 0, candidates, int(final_seeds))
