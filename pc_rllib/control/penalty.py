"""The penalty for network overload, which is taken off the Q-values at evaluation."""

from typing import Literal

import numpy as np

from pc_rllib.scenario.cordon import Cordon, Signal
from pc_rllib.sim.snapshot import Floats, Snapshot

AUTO_GAIN = 10
_MASKED = -1e9  # policies rule an action out with a score below this


def overload(ttt: float, critical_ttt: float, ks: float) -> float:
    """p = max((TTT - critical) / Ks, 0)."""
    return max((ttt - critical_ttt) / ks, 0.0)


def penalised(q_values: Floats, weights: Floats, p: float) -> Floats:
    """Q'(s, a) = Q(s, a) - w(a) p."""
    return q_values - weights * p


def relative_overload(ttt: float, critical_ttt: float) -> float:
    """For `ks: auto`: max(TTT / critical - 1, 0), which means the same in a network of any size."""
    return max(ttt - critical_ttt, 0.0) / max(critical_ttt, 1)


class Penalty:
    """One episode's penalty, with the TTT behind it refreshed every `refresh_s`.

    With `ks: auto` an agent's unit is its own mean lead so far: how far its best score lies above the mean of its
    scores. So the same rule suits a policy whose scores are in thousands, and one whose scores are in tenths.
    """

    def __init__(self, critical_ttt: float, ks: float | str, refresh_s: float, auto_strength: float = 1) -> None:
        self._critical_ttt, self._refresh_s = critical_ttt, refresh_s
        self._ks = None if isinstance(ks, str) else ks
        self._gain = AUTO_GAIN * auto_strength
        self._period: int | None = None
        self._ttt = 0.0
        self._leads: dict[str, tuple[int, float]] = {}  # their count and sum

    def _mean_lead(self, agent: str, scores: Floats) -> float:
        allowed = [score for score in scores.tolist() if score > _MASKED]
        count, total = self._leads.get(agent, (0, 0.0))
        self._leads[agent] = count, total = count + 1, total + max(allowed) - sum(allowed) / len(allowed)
        return total / count

    def __call__(self, agent: str, scores: Floats, weights: Floats, time_s: float, ttt: float) -> Floats:
        if (period := int(time_s // self._refresh_s)) != self._period:
            self._period, self._ttt = period, ttt
        if self._ks is None:
            p = self._gain * self._mean_lead(agent, scores) * relative_overload(self._ttt, self._critical_ttt)
        else:
            p = overload(self._ttt, self._critical_ttt, self._ks)
        return penalised(scores, weights, p) if p else scores


def _leg_terms(signal: Signal, state: str) -> list[bool]:
    """Eq. 8: the inflow legs that the phase serves, and the outflow legs that it holds."""
    served = {(move.leg, move.flow) for move in signal.movements if move.served_by(state)}
    return [
        (leg.role == "inflow" and (place, "inflow") in served)
        or (leg.role == "outflow" and (place, "outflow") not in served)
        for place, leg in enumerate(signal.legs)
    ]


def _movement_terms(signal: Signal, state: str) -> list[bool]:
    """Eq. 9: the inflow movements that the phase serves, and the outflow movements that it holds."""
    return [move.flow == ("inflow" if move.served_by(state) else "outflow") for move in signal.movements]


class PenaltyWeights:
    """w(a): the summed occupancy of the terms above. As published, it is 0 for a PC phase.

    With `pc_phases_pay` they have their terms too, or under overload a signal can rest in one that shuts a way out.
    """

    def __init__(self, cordon: Cordon, by: Literal["leg", "movement", "none"], pc_phases_pay: bool = False) -> None:
        self._by_leg = by != "movement"
        slices, terms = (cordon.leg_slices, _leg_terms) if self._by_leg else (cordon.movement_slices, _movement_terms)
        # One row for each phase of each signal, and one pair for each term, so that one sum serves the whole cordon.
        phases = [
            (signal, phase, own) for signal, own in zip(cordon.signals, slices, strict=True) for phase in signal.phases
        ]
        pairs = [
            (row, own.start + place)
            for row, (signal, phase, own) in enumerate(phases)
            for place, counts in enumerate(terms(signal, phase.state))
            if counts and (pc_phases_pay or not phase.is_pc) and by != "none"
        ]
        self._rows, self._terms = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        self._row_count = len(phases)
        self._signal_rows = cordon.phase_slices

    def __call__(self, snapshot: Snapshot) -> list[Floats]:
        """For each signal, the weight of each of its phases."""
        occupancy = snapshot.leg_occupancy if self._by_leg else snapshot.movement_occupancy
        weights = np.bincount(self._rows, occupancy[self._terms], self._row_count).astype(float)
        return [weights[rows] for rows in self._signal_rows]
