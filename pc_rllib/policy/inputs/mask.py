"""The phases that are worth asking for: not one that serves nobody who can move, while another does."""

import numpy as np

from pc_rllib.scenario.network import OPEN, Movement, Network, Signal
from pc_rllib.sim.snapshot import Flags, Fronts, Integers, Snapshot

_LEAST_ROOM_M = 10  # for one more car
_STANDING_M_S = 0.1
_STARTING_S = 10  # of green, by when a queue that can move is moving
_LONGEST_YIELD_S = 60  # of green without a gap
_TOO_MANY_INSIDE = 3  # to get out of the way within a yellow


def _gates_closed(signal: Signal) -> list[int]:
    """For each phase, the one that is the same with the inflows closed."""
    inflows = {index for move in signal.movements if move.flow == "inflow" for index in move.indices}
    places = {phase.state: place for place, phase in enumerate(signal.phases)}
    return [places["".join("r" if n in inflows else light for n, light in enumerate(p.state))] for p in signal.phases]


def _empties(move: Movement, state: str, greens: list[str]) -> bool:
    """A turn through a joined signal may have no protected stage, but one that lets out those who are inside."""
    return (
        bool(move.onward)
        and move.leaves_in(state)
        and not move.enters_in(state)
        and not any(map(move.protected_in, greens))
    )


class PhaseMask:
    def __init__(self, network: Network, step_s: float) -> None:
        pairs, inside, emptying, closed = [], [], [], []
        for signal, phases, moves in zip(network.signals, network.phase_slices, network.movement_slices, strict=True):
            greens = [phase.state for phase in signal.phases if not phase.is_pc]
            for column, move in enumerate(signal.movements, moves.start):
                lines = (move.connections, *move.onward)
                # A turn that every phase shows the same is no reason for any of them.
                if len({state[index] for state in greens for line in lines for _, index in line}) == 1 < len(greens):
                    continue
                for row, phase in enumerate(signal.phases, phases.start):
                    pairs += [(row, column, move.protected_in(phase.state))] * move.served_by(phase.state)
                    clears = all(any(phase.state[index] in OPEN for _, index in line) for line in lines[1:] or lines)
                    inside += [(row, column)] * (clears and bool(move.onward))
                    emptying += [(row, column)] * _empties(move, phase.state, greens)
            closed += [phases.start + place for place in _gates_closed(signal)]
        served = np.array(pairs, dtype=np.int64).reshape(-1, 3).T
        self._open, self._permitted, self._protected = served[:2], *(served[:2, served[2] == own] for own in (0, 1))
        self._inside, self._emptying = (np.array(own, dtype=np.int64).reshape(-1, 2).T for own in (inside, emptying))
        self._closed, self._step_s = np.array(closed), step_s
        self._starts = np.array([phases.start for phases in network.phase_slices])
        self._signals = np.repeat(np.arange(len(network.signals)), [len(signal.phases) for signal in network.signals])
        self._yielded_s = np.zeros(len(network.movements))

    def _serves(self, pairs: Integers, by_movement: Flags) -> Flags:
        return np.bincount(pairs[0], by_movement[pairs[1]], len(self._signals)) > 0

    def _served(self, pairs: Integers, by_phase: Flags) -> Flags:
        return np.bincount(pairs[1], by_phase[pairs[0]], len(self._yielded_s)) > 0

    def _at_signal(self, by_phase: Flags) -> Flags:
        """For each phase, whether it holds for any of that signal's."""
        return np.logical_or.reduceat(by_phase, self._starts)[self._signals]

    def _turn_stages(self, allowed: Flags, fronts: Fronts, yields: Flags, is_stalled: Flags) -> Flags:
        """Turns that must give way get their protected stage, before they are left in the junction or never go."""
        is_inside = yields & (fronts.halted_inside >= _TOO_MANY_INSIDE)
        clearing = self._serves(self._protected, is_inside)
        allowed = np.where(self._at_signal(clearing), clearing | allowed & self._serves(self._open, is_inside), allowed)
        owed = self._serves(self._protected, yields & (self._yielded_s >= _LONGEST_YIELD_S))
        owed |= self._serves(self._emptying, is_inside & is_stalled)
        return np.where(self._at_signal(owed), owed, allowed)

    def __call__(self, snapshot: Snapshot) -> Flags:
        """For each phase of each signal, once a step. Whatever is allowed is also allowed with its gates closed."""
        fronts, shown = snapshot.fronts, np.zeros(len(self._signals), dtype=bool)
        assert fronts is not None
        shown[self._starts + snapshot.action] = True
        has_room = fronts.room_ahead_m > _LEAST_ROOM_M
        yields = self._served(self._permitted, shown) & has_room
        stands = np.isfinite(fronts.first_m) & (fronts.speed_m_s < _STANDING_M_S) & (snapshot.movement_passed == 0)
        is_relieved = (snapshot.movement_passed > 0) | (fronts.leading == 0) | self._served(self._protected, shown)
        self._yielded_s = (self._yielded_s + self._step_s * (stands & yields)) * ~is_relieved
        is_stalled = stands & (fronts.green_s >= _STARTING_S)

        def serving(waits: Flags) -> Flags:
            return (
                self._serves(self._open, waits & has_room & ~is_stalled)
                | self._serves(self._protected, waits & yields)
                | self._serves(self._inside, (fronts.halted_inside > 0) & has_room)
            )

        useful = serving(fronts.leading > 0)
        has_reason = self._at_signal(serving((fronts.leading > 0) & (fronts.near > 0)) | useful & shown)
        allowed = self._turn_stages(useful | ~has_reason, fronts, yields, is_stalled)
        allowed[self._closed[allowed]] = True
        return allowed
