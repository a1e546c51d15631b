"""The phases that are worth asking for: not one that serves nobody who can move, while another does."""

import numpy as np

from pc_rllib.scenario.network import OPEN, Network, Signal
from pc_rllib.sim.snapshot import Flags, Snapshot

_LEAST_ROOM_M = 10  # for one more car


def _gates_closed(signal: Signal) -> list[int]:
    """For each phase, the one that is the same with the inflows closed."""
    inflows = {index for move in signal.movements if move.flow == "inflow" for index in move.indices}
    places = {phase.state: place for place, phase in enumerate(signal.phases)}
    return [places["".join("r" if n in inflows else light for n, light in enumerate(p.state))] for p in signal.phases]


class PhaseMask:
    def __init__(self, network: Network) -> None:
        pairs, inside, closed = [], [], []
        for signal, phases, moves in zip(network.signals, network.phase_slices, network.movement_slices, strict=True):
            greens = [phase.state for phase in signal.phases if not phase.is_pc]
            for column, move in enumerate(signal.movements, moves.start):
                lines = (move.connections, *move.onward)
                # A turn that every phase shows the same is no reason for any of them.
                if len({state[index] for state in greens for line in lines for _, index in line}) == 1 < len(greens):
                    continue
                for row, phase in enumerate(signal.phases, phases.start):
                    pairs += [(row, column)] * move.served_by(phase.state)
                    clears = all(any(phase.state[index] in OPEN for _, index in line) for line in lines[1:] or lines)
                    inside += [(row, column)] * (clears and bool(move.onward))
            closed += [phases.start + place for place in _gates_closed(signal)]
        self._pairs, self._inside = (np.array(own, dtype=np.int64).reshape(-1, 2).T for own in (pairs, inside))
        self._closed = np.array(closed)
        self._starts = np.array([phases.start for phases in network.phase_slices])
        self._signals = np.repeat(np.arange(len(network.signals)), [len(signal.phases) for signal in network.signals])

    def _serves(self, pairs: np.ndarray, by_movement: Flags) -> Flags:
        return np.bincount(pairs[0], by_movement[pairs[1]], len(self._signals)) > 0

    def __call__(self, snapshot: Snapshot) -> Flags:
        """For each phase of each signal. Whatever is allowed is also allowed with its gates closed."""
        fronts = snapshot.fronts
        assert fronts is not None
        has_room = fronts.room_ahead_m > _LEAST_ROOM_M
        clears = self._serves(self._inside, (fronts.halted_inside > 0) & has_room)
        useful = self._serves(self._pairs, (fronts.leading > 0) & has_room) | clears
        is_needed = self._serves(self._pairs, (fronts.leading > 0) & (fronts.near > 0) & has_room) | clears
        has_reason = np.logical_or.reduceat(is_needed, self._starts) | useful[self._starts + snapshot.action]
        allowed = useful | ~has_reason[self._signals]
        allowed[self._closed[allowed]] = True
        return allowed
