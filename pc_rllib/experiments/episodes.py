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
from pc_rllib.inputs.settings import parse_assignments
from pc_rllib.scenario.pace import Cutoff, Pace
from pc_rllib.scenario.settings import is_about_control

MAX_EPISODES = 100_000
MAX_VARIANTS = 1_000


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
    pace: Pace | Cutoff | None = field(default=None, compare=False)  # for a trial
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
        return f"{self.title or self.controller + f' ({self.variant})' * bool(self.settings)}, seed {self.seed}"

    @property
    def key(self) -> str:
        return episode_key(self.controller, self.variant, self.seed)


def episode_key(controller: str, variant: str, seed: int) -> str:
    """A file name that is safe whatever the controller is called."""
    digest = hashlib.sha256(json.dumps([controller, variant]).encode()).hexdigest()[:10]
    return f"{re.sub('[^a-zA-Z0-9-]', '-', controller)[:40].strip('-')}_{digest}_{seed}"


def parse_sweeps(words: Iterable[str]) -> dict[str, list[Any]]:
    """`KEY=A,B,C` words as a mapping."""
    lists = []
    for word in words:
        key, _, values = word.partition("=")
        if not values.strip():
            raise InputError(f"--sweep {word}: expected KEY=A,B,C, such as control.ks=250,500")
        lists.append(f"{key}=[{values}]")
    return parse_assignments(lists, "--sweep")


def plan_episodes(
    controllers: Sequence[str], seeds: Sequence[int], sweep: Mapping[str, Sequence[Any]]
) -> list[Episode]:
    """A controller is not run again for a setting that it does not read."""
    for key, values in sweep.items():
        if not values or any(isinstance(value, (list, dict)) for value in values):
            raise InputError(f"--sweep {key}: needs one or more plain values")
        if not any(reads(controller, key) for controller in controllers):
            raise InputError(f"--sweep {key}: none of these controllers reads such a setting")
    variants = math.prod(map(len, sweep.values()))
    if variants > MAX_VARIANTS or variants * len(seeds) * len(controllers) > MAX_EPISODES:
        raise InputError(f"the sweep is over the limit of {MAX_VARIANTS:,} variants or {MAX_EPISODES:,} episodes")
    keys = sorted(sweep)
    episodes = (
        Episode(
            controller,
            seed,
            tuple(pair for pair in zip(keys, values, strict=True) if reads(controller, pair[0])),
        )
        for seed in seeds
        for values in itertools.product(*(sweep[key] for key in keys))
        for controller in controllers
    )
    return list({episode.key: episode for episode in episodes}.values())
