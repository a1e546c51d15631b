"""Transitions from one decision to the next, and a uniform replay of them in flat arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pc_rllib.policy.file import Arrays
from pc_rllib.policy.inputs.by_movement import Layout
from pc_rllib.policy.inputs.kinds import Inputs, MovementInputs
from pc_rllib.sim.snapshot import Flags, Floats, Integers

_PACKED = "packed"
_PLACES = ("obs", "new_obs")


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


def packed(transitions: Arrays) -> Arrays:
    """One agent's transitions for a `PackedReplay`. Each starts where the one before it ended."""
    observations = np.concatenate([transitions["obs"], transitions["new_obs"][-1:]])
    places = np.arange(len(observations)) * observations.shape[1]
    return transitions | {"obs": places[:-1], "new_obs": places[1:], _PACKED: observations.astype(np.float16).ravel()}


def over_decisions(transitions: Arrays, count: int, discount: float) -> Arrays:
    """One agent's transitions, each stretched over `count` decisions, or as many as are left."""
    rewards = transitions["rewards"].copy()
    steps = transitions["n_step"].copy()
    for ahead in range(1, min(count, len(rewards))):
        rewards[:-ahead] += discount ** steps[:-ahead] * transitions["rewards"][ahead:]
        steps[:-ahead] += transitions["n_step"][ahead:]
    last = np.minimum(np.arange(len(rewards)) + count - 1, len(rewards) - 1)
    ends = {column: transitions[column][last] for column in ("new_obs", "terminateds")}
    return transitions | ends | {"rewards": rewards, "n_step": steps}


def joined(parts: list[Arrays]) -> Arrays:
    if _PACKED in parts[0]:
        shifts = np.cumsum([0, *(len(part[_PACKED]) for part in parts[:-1])])
        parts = [part | {key: part[key] + shift for key in _PLACES} for part, shift in zip(parts, shifts, strict=True)]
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

    def sample(self, batches: int, batch_size: int, random: np.random.Generator) -> dict[str, Any]:
        """Each column with the shape (batches, batch_size, ...)."""
        rows = random.integers(len(self), size=(batches, batch_size))
        return {column: values[rows] for column, values in self.columns.items()}


class PackedReplay(Replay):
    """For observations of many sizes. Each is kept once, in `packed`, and `obs` and `new_obs` say where."""

    def __init__(self, capacity: int, layout: Layout) -> None:
        super().__init__(capacity)
        self._layout = layout
        self._store = np.zeros(0, dtype=np.float16)  # `packed` is a view of it, with room after it to grow into
        self._end = 0

    def _append(self, values: NDArray[np.float16]) -> NDArray[np.float16]:
        """Copying all the observations for each episode would cost more than the episode."""
        kept = self.columns.get(_PACKED, values[:0])
        if kept.base is not self._store or self._end + len(values) > len(self._store):
            self._store = np.empty((len(kept) + len(values)) * 3 // 2, dtype=np.float16)
            self._end = len(kept)
            self._store[: self._end] = kept
        self._store[self._end : self._end + len(values)] = values
        self._end += len(values)
        return self._store[self._end - len(kept) - len(values) : self._end]

    def add(self, transitions: Arrays) -> None:
        values = self._append(transitions[_PACKED])
        shift = len(values) - len(transitions[_PACKED])
        moved = transitions | {column: transitions[column] + shift for column in _PLACES}
        del moved[_PACKED]
        self.columns.pop(_PACKED, None)
        super().add(moved)
        first = self.columns["obs"][0]
        self.columns |= {column: self.columns[column] - first for column in _PLACES} | {_PACKED: values[first:]}

    def sample(self, batches: int, batch_size: int, random: np.random.Generator) -> dict[str, Any]:
        """The observations come as one `Unpacked` for each batch."""
        rows = random.integers(len(self), size=(batches, batch_size))
        drawn: dict[str, Any] = {column: values[rows] for column, values in self.columns.items() if column != _PACKED}
        for column in _PLACES:
            drawn[column] = [self._layout.unpack(self.columns[_PACKED], starts) for starts in drawn[column]]
        return drawn


def replay_for(inputs: Inputs, capacity: int) -> Replay:
    return PackedReplay(capacity, inputs.features) if isinstance(inputs, MovementInputs) else Replay(capacity)
