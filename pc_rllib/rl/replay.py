"""Transitions from one decision to the next, and a uniform replay of them in flat arrays."""

import numpy as np
from numpy.typing import NDArray

from pc_rllib.rl.policy_file import Arrays
from pc_rllib.sim.snapshot import Flags, Floats, Integers


def decision_transitions(
    observations: NDArray[np.float32],
    actions: Integers,
    rewards: Floats,
    overridden: Flags,
    terminated: bool,
    discount: float,
) -> Arrays:
    """One agent's episode, with RLlib's column names.

    A step whose action the timing rules overrode is no decision, so it starts no transition. Its reward
    goes, discounted, to the decision before it, and `n_step` says how many steps that decision lasted.
    """
    starts = np.flatnonzero(~overridden)
    ends = np.append(starts[1:], len(actions))
    steps_since_decision = np.arange(len(actions)) - np.repeat(starts, ends - starts)
    return {
        "obs": observations[starts],
        "actions": actions[starts],
        "rewards": np.add.reduceat(rewards * discount**steps_since_decision, starts).astype(np.float32),
        "new_obs": observations[ends],
        "n_step": (ends - starts).astype(np.float32),
        "terminateds": (ends == len(actions)) & terminated,
    }


def joined(parts: list[Arrays]) -> Arrays:
    return {column: np.concatenate([part[column] for part in parts]) for column in parts[0]}


class Replay:
    """The latest `capacity` transitions, oldest first."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self.columns: Arrays = {}

    def __len__(self) -> int:
        return len(self.columns.get("actions", ()))

    def add(self, transitions: Arrays) -> None:
        everything = joined([self.columns, transitions] if self.columns else [transitions])
        self.columns = {column: values[-self._capacity :] for column, values in everything.items()}

    def sample(self, batches: int, batch_size: int, random: np.random.Generator) -> Arrays:
        """Each column with the shape (batches, batch_size, ...)."""
        rows = random.integers(len(self), size=(batches, batch_size))
        return {column: values[rows] for column, values in self.columns.items()}
