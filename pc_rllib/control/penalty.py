"""The penalty for network overload, which is taken off the Q-values at evaluation."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pc_rllib.files.user_code import Hook
from pc_rllib.scenario.network import Network, Signal
from pc_rllib.sim.snapshot import Floats, Snapshot

AUTO_GAIN = 10
MASKED = -1e9  # policies rule an action out with a score below this
RULED_OUT = -1e30  # as ours do: no penalty brings another score so low


def overload(ttts: ArrayLike, critical_ttts: ArrayLike, ks: float) -> Floats:
    """p = max((TTT - critical) / Ks, 0), for each region."""
    return np.maximum(np.subtract(ttts, critical_ttts) / ks, 0.0)


def penalised(q_values: Floats, weights: Floats, p: Floats) -> Floats:
    """Q'(s, a) = Q(s, a) - w(a) p, summed over the regions, which are the rows of `weights`."""
    return q_values - p @ weights


def relative_overload(ttts: ArrayLike, critical_ttts: ArrayLike) -> Floats:
    """For `ks: auto`: max(TTT / critical - 1, 0), which means the same in a network of any size."""
    return np.maximum(np.subtract(ttts, critical_ttts), 0.0) / np.maximum(critical_ttts, 1)


class PenaltySettings(NamedTuple):
    """The arguments of `Penalty`."""

    starts: Sequence[float]
    ks: float | str
    refresh_s: float
    auto_strength: float = 1
    function: str | None = None


def penalty_hook(function: str, regions: int) -> Hook:
    """It is tried once on invented numbers, so that a fault shows before any episode."""
    hook = Hook("control.penalty_function", function)
    _by_own_function(hook, np.array([0.0, -1.0, -3.0]), np.full((regions, 3), 0.1), [2000] * regions, [1000] * regions)
    return hook


def _by_own_function(
    hook: Hook, scores: Floats, weights: Floats, ttts: Sequence[float], starts: Sequence[float]
) -> Floats:
    """It sees only the actions that are not ruled out, and so cannot bring one back."""
    is_allowed = scores > MASKED
    given = scores[is_allowed], weights[:, is_allowed], np.array(ttts, dtype=float), np.array(starts, dtype=float)
    changed = np.array(scores, dtype=float)
    if is_allowed.any():
        changed[is_allowed] = hook.numbers(*given, count=int(is_allowed.sum()), of_what="one for each score")
    return scores if np.array_equal(changed, scores) else changed


class Penalty:
    """One episode's penalty, with the TTT behind it refreshed every `refresh_s`.

    With `ks: auto` an agent's unit is its own mean lead so far: how far its best score lies above the mean of its
    scores. So the same rule suits a policy whose scores are in thousands, and one whose scores are in tenths.
    """

    def __init__(
        self,
        starts: Sequence[float],
        ks: float | str,
        refresh_s: float,
        auto_strength: float = 1,
        function: str | None = None,
    ) -> None:
        """`starts` has the load above which each region is penalised. A user's `function` takes the formula's place."""
        self._hook = penalty_hook(function, len(starts)) if function and starts else None
        self._ttts: Sequence[float] = ()
        self._starts = starts
        self._refresh_s = refresh_s
        self._ks = None if isinstance(ks, str) else ks
        self._gain = AUTO_GAIN * auto_strength
        self._period: int | None = None
        self._overloads: Floats | None = None
        self._leads: dict[str, tuple[int, float]] = {}  # their count and sum

    def _mean_lead(self, agent: str, scores: Floats) -> float:
        allowed = [score for score in scores.tolist() if score > MASKED]
        count, total = self._leads.get(agent, (0, 0.0))
        count += 1
        total = total + max(allowed) - sum(allowed) / len(allowed)
        self._leads[agent] = count, total
        return total / count

    def __call__(self, agent: str, scores: Floats, weights: Floats, time_s: float, ttts: Sequence[float]) -> Floats:
        """The very same `scores` while no region is overloaded."""
        if not self._starts:
            return scores
        period = int(time_s // self._refresh_s)
        if period != self._period:
            p = relative_overload(ttts, self._starts) if self._ks is None else overload(ttts, self._starts, self._ks)
            self._period = period
            self._ttts = ttts
            self._overloads = p if p.any() else None
        if self._hook:
            return _by_own_function(self._hook, scores, weights, self._ttts, self._starts)
        unit = self._gain * self._mean_lead(agent, scores) if self._ks is None else 1
        if self._overloads is None or not unit:
            return scores
        return penalised(scores, weights, unit * self._overloads)


def _leg_terms(signal: Signal, state: str, region: int) -> list[bool]:
    """Eq. 8: the inflow legs that the phase serves, and the outflow legs that it holds.

    A leg is held too while any turn into another region is, as that turn's queue blocks the rest.
    """
    served = [move for move in signal.movements if move.served_by(state)]
    entering = {move.leg for move in served if move.enters == region}
    leaving = {move.leg for move in served if move.leaves == region}
    blocked = {m.leg for m in signal.movements if m.leaves == region and m.enters is not None and m not in served}
    return [
        place in entering | blocked or (leg.roles[region] == "outflow" and place not in leaving)
        for place, leg in enumerate(signal.legs)
    ]


def _movement_terms(signal: Signal, state: str, region: int) -> list[bool]:
    """Eq. 9: the inflow movements that the phase serves, and the outflow movements that it holds."""
    return [(move.enters if move.served_by(state) else move.leaves) == region for move in signal.movements]


class PenaltyWeights:
    """w(a): the summed occupancy of the terms above. As published, it is 0 for a PC phase.

    With `pc_phases_pay` they have their terms too, or under overload a signal can rest in one that shuts a way out.
    """

    def __init__(self, network: Network, by: Literal["leg", "movement", "none"], pc_phases_pay: bool = False) -> None:
        self._by_leg = by != "movement"
        slices, terms = (network.leg_slices, _leg_terms) if self._by_leg else (network.movement_slices, _movement_terms)
        # One cell for each region and phase, and one pair for each term, so that one sum serves all the signals.
        self._shape = len(network.regions), sum(len(signal.phases) for signal in network.signals)
        pairs = []
        for region in range(len(network.regions)):
            for signal, places, columns in zip(network.signals, slices, network.phase_slices, strict=True):
                for column, phase in enumerate(signal.phases, columns.start):
                    if by != "none" and (pc_phases_pay or not phase.is_pc):
                        counted = np.flatnonzero(terms(signal, phase.state, region)) + places.start
                        pairs += [(region * self._shape[1] + column, place) for place in counted]
        self._cells, self._terms = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        self._columns = network.phase_slices

    def __call__(self, snapshot: Snapshot) -> list[Floats]:
        """For each signal, the weights by region (rows) and phase (columns)."""
        occupancy = snapshot.leg_occupancy if self._by_leg else snapshot.movement_occupancy
        cells = np.bincount(self._cells, occupancy[self._terms], self._shape[0] * self._shape[1])
        weights = cells.astype(float).reshape(self._shape)
        return [weights[:, columns] for columns in self._columns]
