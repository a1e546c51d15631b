"""Turn each gate's share of the inflow into green time for each of its turns."""

import numpy as np

from pc_rllib.scenario.network import GREEN, Movement, Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.snapshot import Flags, Floats, Snapshot


def _green_share(signal: Signal, movement: Movement) -> float:
    green = (phase for phase in signal.program if any(phase.state[index] in GREEN for index in movement.indices))
    return sum(phase.duration_s for phase in green) / signal.cycle_s


class Allowances:
    """Every turn of a gate keeps the same part of its own green, renewed once in its own signal's cycle.

    So a turn that is green in several phases, or that may go on red, takes nothing from the others.
    """

    def __init__(self, scenario: PreparedScenario) -> None:
        cordon = scenario.cordon
        gate_of: dict[tuple[int, int | None], int] = {
            (gate.leg, gate.region): number for number, gate in enumerate(cordon.gates)
        }
        self._movements = np.flatnonzero([movement.flow == "inflow" for movement in cordon.movements])
        self._gates = np.array([gate_of[cordon.movement_legs[n], cordon.movements[n].enters] for n in self._movements])
        turns = [
            (cordon.signals[cordon.gates[gate].signal], cordon.movements[number])
            for gate, number in zip(self._gates, self._movements, strict=True)
        ]
        shares = np.array([_green_share(*turn) for turn in turns])
        self.green_share = np.array([self._mean_over_lanes(turns, shares, gate) for gate in gate_of.values()])
        self._turn_factor = shares / np.maximum(self.green_share[self._gates], 1e-9)
        self._cycle_s = np.array([signal.cycle_s for signal, _ in turns])
        self._min_green_s = np.array([max(map(signal.least_green_s, move.indices)) for signal, move in turns])
        # The limit on red gives each gate this share of the time, whatever is ordered.
        max_red_s = scenario.settings.signals.max_red_s or np.inf
        least_s = np.array([self._min_green_s[self._gates == gate].min() for gate in gate_of.values()])
        self.forced_share = least_s / (max_red_s + least_s)
        self._cycles = np.zeros(len(turns))
        self._unrestricted = np.ones(len(turns), dtype=bool)
        self._owed_s = np.zeros(len(turns))

    def _mean_over_lanes(self, turns: list[tuple[Signal, Movement]], shares: Floats, gate: int) -> float:
        """A lane flows no longer than the turn on it that has least green, unless that turn has none."""
        by_lane: dict[str, list[float]] = {}
        for place in np.flatnonzero(self._gates == gate):
            for lane, _ in turns[place][1].connections:
                by_lane.setdefault(lane, []).append(shares[place])
        least = [min(filter(None, of_turns), default=0.0) for of_turns in by_lane.values()]
        return least[0] if len(set(least)) == 1 else float(np.mean(least))

    def closed_movements(self, snapshot: Snapshot, green_share: Floats, unrestricted: Flags) -> Flags:
        """`green_share` is the part of the time that each gate is to be green from its next cycle on."""
        assert snapshot.movement_green_s is not None
        self._owed_s = np.where(self._unrestricted, 0, self._owed_s - snapshot.movement_green_s[self._movements])
        due = snapshot.time_s >= (self._cycles + 1) * self._cycle_s
        if due.any():
            self._cycles += due
            # Greens come in whole steps with a minimum, so what a turn ran over or short by is carried on.
            carried_s = np.clip(self._owed_s, -self._min_green_s, self._min_green_s)
            granted_s = green_share[self._gates] * self._cycle_s * self._turn_factor
            self._owed_s = np.where(due, carried_s + granted_s, self._owed_s)
            self._unrestricted = np.where(due, unrestricted[self._gates], self._unrestricted)
        closed = np.zeros(len(snapshot.movement_green_s), dtype=bool)
        closed[self._movements] = ~self._unrestricted & (self._owed_s <= 0)
        return closed
