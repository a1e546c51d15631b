"""The penalty for network overload, which is taken off the Q-values at evaluation."""

from typing import Literal

import numpy as np

from pc_rllib.scenario.cordon import Cordon, Signal
from pc_rllib.sim.snapshot import Floats, Snapshot


def overload(ttt: float, critical_ttt: float, ks: float) -> float:
    """p = max((TTT - critical) / Ks, 0)."""
    return max((ttt - critical_ttt) / ks, 0.0)


def penalised(q_values: Floats, weights: Floats, p: float) -> Floats:
    """Q'(s, a) = Q(s, a) - w(a) p."""
    return q_values - weights * p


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
    """w(a): the summed occupancy of the terms above, and 0 for a PC phase."""

    def __init__(self, cordon: Cordon, by: Literal["leg", "movement", "none"]) -> None:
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
            if counts and not phase.is_pc and by != "none"
        ]
        self._rows, self._terms = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        self._row_count = len(phases)
        self._signal_rows = cordon.phase_slices

    def __call__(self, snapshot: Snapshot) -> list[Floats]:
        """For each signal, the weight of each of its phases."""
        occupancy = snapshot.leg_occupancy if self._by_leg else snapshot.movement_occupancy
        weights = np.bincount(self._rows, occupancy[self._terms], self._row_count).astype(float)
        return [weights[rows] for rows in self._signal_rows]
