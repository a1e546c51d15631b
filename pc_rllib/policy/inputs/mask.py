"""The phases that are worth asking for: not one that serves nobody who can move, while another does."""

import numpy as np

from pc_rllib.scenario.network import OPEN, Movement, Network, Signal
from pc_rllib.sim.snapshot import Flags, Fronts, Snapshot

_LEAST_ROOM_M = 10  # for one more car
_STANDING_M_S = 0.1
_STARTING_S = 10  # of green, by when a queue that can move is moving
_LONGEST_YIELD_S = 60  # of green without a gap
_TOO_MANY_INSIDE = 3  # to get out of the way within a yellow


def _gates_closed(signal: Signal) -> list[int]:
    """For each phase, the one that is the same with the inflows closed."""
    inflows = signal.inflow_indices
    places = {phase.state: place for place, phase in enumerate(signal.phases)}
    closed = ("".join("r" if n in inflows else light for n, light in enumerate(phase.state)) for phase in signal.phases)
    return [places[state] for state in closed]


def _empties(move: Movement, state: str, greens: list[str]) -> bool:
    """A turn through a joined signal may have no protected stage, but one that lets out those who are inside."""
    return (
        bool(move.onward)
        and move.leaves_in(state)
        and not move.enters_in(state)
        and not any(map(move.protected_in, greens))
    )


class _Relation:
    """Which phases stand in some relation to which movements, as pairs of their numbers in the whole network."""

    def __init__(self, pairs: list[tuple[int, int]], network: Network) -> None:
        self._phases, self._movements = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        self._phase_count = network.phase_slices[-1].stop
        self._movement_count = len(network.movements)

    def phases_of(self, movements: Flags) -> Flags:
        return np.bincount(self._phases, movements[self._movements], self._phase_count) > 0

    def movements_of(self, phases: Flags) -> Flags:
        return np.bincount(self._movements, phases[self._phases], self._movement_count) > 0


class PhaseMask:
    def __init__(self, network: Network, step_s: float) -> None:
        permits, protects, clears, empties, closed = [], [], [], [], []
        for signal, phases, moves in zip(network.signals, network.phase_slices, network.movement_slices, strict=True):
            greens = [phase.state for phase in signal.phases if not phase.is_pc]
            for column, move in enumerate(signal.movements, moves.start):
                lines = (move.connections, *move.onward)
                lights = {state[index] for state in greens for line in lines for _, index in line}
                if len(lights) == 1 and len(greens) > 1:
                    continue  # a turn that every phase shows the same is no reason for any of them
                for row, phase in enumerate(signal.phases, phases.start):
                    state, pair = phase.state, (row, column)
                    if move.served_by(state) and move.protected_in(state):
                        protects.append(pair)
                    elif move.served_by(state):
                        permits.append(pair)
                    if move.onward and all(any(state[index] in OPEN for _, index in line) for line in move.onward):
                        clears.append(pair)
                    if _empties(move, state, greens):
                        empties.append(pair)
            closed += [phases.start + place for place in _gates_closed(signal)]
        self._serves = _Relation(permits + protects, network)
        self._permits = _Relation(permits, network)
        self._protects = _Relation(protects, network)
        self._clears = _Relation(clears, network)  # lets those who are inside a joined signal go on
        self._empties = _Relation(empties, network)
        self._closed = np.array(closed)
        self._step_s = step_s
        self._starts = np.array([phases.start for phases in network.phase_slices])
        self._signals = np.repeat(np.arange(len(network.signals)), [len(signal.phases) for signal in network.signals])
        self._yielded_s = np.zeros(len(network.movements))

    def _any_at_signal(self, by_phase: Flags) -> Flags:
        """For each phase, whether it holds for any of that signal's."""
        return np.logical_or.reduceat(by_phase, self._starts)[self._signals]

    def _with_turn_stages(self, allowed: Flags, fronts: Fronts, yields: Flags, is_stalled: Flags) -> Flags:
        """Turns that must give way get their protected stage, before they are left in the junction or never go."""
        is_inside = yields & (fronts.halted_inside >= _TOO_MANY_INSIDE)
        protecting = self._protects.phases_of(is_inside)
        still_serving = allowed & self._serves.phases_of(is_inside)
        allowed = np.where(self._any_at_signal(protecting), protecting | still_serving, allowed)
        owed = self._protects.phases_of(yields & (self._yielded_s >= _LONGEST_YIELD_S))
        owed |= self._empties.phases_of(is_inside & is_stalled)
        return np.where(self._any_at_signal(owed), owed, allowed)

    def __call__(self, snapshot: Snapshot) -> Flags:
        """For each phase of each signal, once a step. Whatever is allowed is also allowed with its gates closed."""
        fronts = snapshot.fronts
        assert fronts is not None
        shown = np.zeros(len(self._signals), dtype=bool)
        shown[self._starts + snapshot.action] = True
        has_room = fronts.room_ahead_m > _LEAST_ROOM_M
        is_waiting = fronts.leading > 0
        has_passed = snapshot.movement_passed > 0
        yields = self._permits.movements_of(shown) & has_room
        stands = np.isfinite(fronts.first_m) & (fronts.speed_m_s < _STANDING_M_S) & ~has_passed
        is_stalled = stands & (fronts.green_s >= _STARTING_S)
        self._yielded_s[stands & yields] += self._step_s
        self._yielded_s[has_passed | ~is_waiting | self._protects.movements_of(shown)] = 0

        def phases_that_move(movements: Flags) -> Flags:
            return (
                self._serves.phases_of(movements & has_room & ~is_stalled)
                | self._protects.phases_of(movements & yields)
                | self._clears.phases_of((fronts.halted_inside > 0) & has_room)
            )

        useful = phases_that_move(is_waiting)
        has_reason = self._any_at_signal(phases_that_move(is_waiting & (fronts.near > 0)) | (useful & shown))
        allowed = self._with_turn_stages(useful | ~has_reason, fronts, yields, is_stalled)
        allowed[self._closed[allowed]] = True
        return allowed
