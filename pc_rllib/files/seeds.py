"""Seed lists, and the ranges that keep tuning and training apart from evaluation."""

import re
from collections.abc import Iterable

from pc_rllib.errors import InputError

MAX_SEED = 2**31 - 1  # SUMO's own limit
MAX_SEEDS = 10_000

FIRST_VALIDATION_SEED = 800_001
FIRST_TUNING_SEED = 900_001
FIRST_TRAINING_SEED = 1_000_000_000

_RESERVED = {
    "choosing a policy": range(FIRST_VALIDATION_SEED, FIRST_VALIDATION_SEED + MAX_SEEDS),
    "calibration": range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + MAX_SEEDS),
    "training": range(FIRST_TRAINING_SEED, MAX_SEED + 1),
}


def parse_seeds(seeds: str | Iterable[int]) -> list[int]:
    """`1-10,42` as a list in the order given, each seed once."""
    found: dict[int, None] = {}
    for part in seeds.split(",") if isinstance(seeds, str) else map(str, seeds):
        match = re.fullmatch(r"\s*([0-9]{1,30})\s*(?:-\s*([0-9]{1,30})\s*)?", part)
        if not match:
            raise InputError(f"--seeds: {part[:40]!r} is not a seed or a range; write them like 1-10,42")
        first, last = int(match[1]), int(match[2] or match[1])
        if last < first:
            raise InputError(f"--seeds: the range {first}-{last} runs backwards")
        if len(found) + last - first >= MAX_SEEDS:
            raise InputError(f"--seeds: more than the limit of {MAX_SEEDS:,} seeds")
        if last > MAX_SEED:
            raise InputError(f"--seeds: {last} is above the largest seed, {MAX_SEED}")
        found |= dict.fromkeys(range(first, last + 1))
    if not found:
        raise InputError("--seeds: no seed given")
    return list(found)


def reserved_for(seed: int) -> str | None:
    return next((purpose for purpose, seeds in _RESERVED.items() if seed in seeds), None)
