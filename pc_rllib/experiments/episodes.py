"""Which episodes a sweep asks for: controllers x swept settings x seeds."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pc_rllib.control.registry import reads
from pc_rllib.errors import InputError
from pc_rllib.files.settings import parse_assignments
from pc_rllib.scenario.pace import Pace
from pc_rllib.scenario.settings import Scenario, is_about_control, why_idle

MAX_EPISODES = 100_000
MAX_VARIANTS = 1_000
POLICY_RUN = "policy_run"  # among an episode's settings: which of a method's several policies it runs
Sweep = Mapping[str, Sequence[Any]]  # the values to run, by dotted key


def describe(settings: Iterable[tuple[str, Any]]) -> str:
    """The same text for the same values, however they were written."""
    return "; ".join(
        f"{key}={int(value) if isinstance(value, float) and value.is_integer() else value}" for key, value in settings
    )


@dataclass(frozen=True)
class Episode:
    controller: str
    seed: int
    settings: tuple[tuple[str, Any], ...] = ()  # how it departs from the scenario, sorted by key
    pace: Pace | None = field(default=None, compare=False)  # for a trial
    title: str = field(default="", compare=False)  # for the progress lines, where the settings are too long

    @property
    def variant(self) -> str:
        return describe(self.settings)

    @property
    def case_settings(self) -> tuple[tuple[str, Any], ...]:
        """Those that change the traffic or the network. Controllers are compared within a case."""
        return tuple((key, value) for key, value in self.settings if not is_about_control(key))

    @property
    def label(self) -> str:
        name = f"{self.controller} ({self.variant})" if self.settings else self.controller
        return f"{self.title or name}, seed {self.seed}"

    @property
    def swept_policy(self) -> str:
        """Empty if it takes the command's."""
        return str(dict(self.settings).get("policy") or "")

    @property
    def policy_run(self) -> str:
        """Empty where there is only one."""
        return str(dict(self.settings).get(POLICY_RUN, ""))

    @property
    def key(self) -> str:
        return episode_key(self.controller, self.variant, self.seed)


def episode_key(controller: str, variant: str, seed: int) -> str:
    """A file name that is safe whatever the controller is called."""
    digest = hashlib.sha256(json.dumps([controller, variant]).encode()).hexdigest()[:10]
    return f"{re.sub('[^a-zA-Z0-9-]', '-', controller)[:40].strip('-')}_{digest}_{seed}"


def one_of_each_kind(episodes: Iterable[Episode]) -> list[Episode]:
    """One seed of each controller and variant."""
    return list({(episode.controller, episode.variant): episode for episode in episodes}.values())


def parse_sweeps(words: Iterable[str]) -> dict[str, list[Any]]:
    """`KEY=A,B,C` words as a mapping."""
    lists = []
    for word in words:
        key, _, values = word.partition("=")
        if not values.strip():
            raise InputError(f"--sweep {word}: expected KEY=A,B,C, such as control.ks=250,500")
        lists.append(f"{key}=[{values}]")
    return parse_assignments(lists, "--sweep")


def _readers(key: str, controllers: Sequence[str], scenarios: Sequence[Scenario]) -> set[str]:
    """The controllers whose episodes a swept key can change, in any of the sweep's scenarios."""
    readers = {name for name in controllers for scenario in scenarios if reads(name, key, scenario)}
    causes = [why_idle(scenario, key) for scenario in scenarios]
    if all(causes):
        raise InputError(f"--sweep {key}: cannot change an episode, as {causes[0]}")
    if not readers:
        raise InputError(f"--sweep {key}: none of these controllers reads such a setting")
    return readers


def plan_episodes(scenario: Scenario, controllers: Sequence[str], seeds: Sequence[int], sweep: Sweep) -> list[Episode]:
    """A controller is not run again for a setting that cannot change its episode."""
    for key, values in sweep.items():
        if not values or any(isinstance(value, (list, dict)) for value in values):
            raise InputError(f"--sweep {key}: needs one or more plain values")
    count = math.prod(map(len, sweep.values()))
    if count > MAX_VARIANTS or count * len(seeds) * len(controllers) > MAX_EPISODES:
        raise InputError(f"the sweep is over the limit of {MAX_VARIANTS:,} variants or {MAX_EPISODES:,} episodes")
    keys = sorted(sweep)
    variants = [dict(zip(keys, values, strict=True)) for values in itertools.product(*map(sweep.__getitem__, keys))]
    scenarios = [scenario.changed(variant, "--sweep") for variant in variants]
    readers = {key: _readers(key, controllers, scenarios) for key in keys}
    episodes = {}
    for seed, variant, controller in itertools.product(seeds, variants, controllers):
        episode = Episode(controller, seed, tuple((key, variant[key]) for key in keys if controller in readers[key]))
        episodes[episode.key] = episode
    return list(episodes.values())
