"""What the feedback baselines share: an order of flow over each border, once a cycle, turned into greens."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from pc_rllib.control.card import FEEDBACK
from pc_rllib.control.controller import Controller
from pc_rllib.past import gating
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.attachment import Panel
from pc_rllib.sim.snapshot import Flags, Floats, Integers, Snapshot

METERING_SETTINGS = (*FEEDBACK, "cycle_s", "saturation_flow_veh_h")


class Border(NamedTuple):
    """The way into one region from one other, or from outside."""

    source: int | None
    region: int
    gates: Integers
    movements: Flags


class Metering(Controller):
    """Each gate's share of its border's flow becomes green time. For the rest of its phase the gate is closed."""

    def __init__(self, scenario: PreparedScenario, lowest_share: float) -> None:
        super().__init__(scenario)
        cordon, gates = self.cordon, self.cordon.gates
        self._allowances = gating.allowances(scenario)
        self._saturation = np.array([gate.inflow_lanes * self.control.saturation_flow_veh_h for gate in gates])
        self.capacity = np.floor(self._saturation * self._allowances.green_share).astype(np.int64)
        # Ordering less than gets in anyway would only wind up.
        lowest = np.maximum(self._saturation * self._allowances.forced_share, lowest_share * self.capacity)
        self.lowest = np.minimum(lowest, self.capacity).astype(np.int64)
        ends = [(move.leaves, move.enters) for move in cordon.movements]
        sources = {leg: own[0] for leg, own in zip(cordon.movement_legs, ends, strict=True) if own[1] is not None}
        gate_ends = [(sources[gate.leg], gate.region) for gate in gates]
        self.borders = [
            Border(*pair, np.flatnonzero([own == pair for own in gate_ends]), np.array([own == pair for own in ends]))
            for pair in dict.fromkeys(gate_ends)
        ]
        self.cycle_s = scenario.cycle_s
        self._cycles = 0
        self.ttts_before = np.zeros(len(cordon.regions))
        self.admitted = np.zeros(len(self.borders))  # in this cycle
        self.unrestricted = np.ones(len(gates), dtype=bool)
        self._shares = self.capacity.astype(float)
        self.inflows_veh_h = [float(self.capacity[border.gates].sum()) for border in self.borders]

    @abstractmethod
    def orders_veh_h(self, snapshot: Snapshot) -> list[float]:
        """For each border, the flow of the coming cycle."""

    def split(self, snapshot: Snapshot, inflow_veh_h: float, gates: Integers) -> Floats:
        """Above each gate's lowest flow, by saturation flow. What a gate cannot pass goes to the others."""
        lowest, saturation = self.lowest[gates], self._saturation[gates]
        shares, room = np.zeros(len(gates)), self.capacity[gates] - lowest
        left, saturation_left = inflow_veh_h - lowest.sum(), saturation.sum()
        for gate in np.argsort(room / saturation):
            shares[gate] = min(left * saturation[gate] / saturation_left, room[gate])
            left, saturation_left = left - shares[gate], saturation_left - saturation[gate]
        return lowest + shares

    def closed_movements(self, snapshot: Snapshot) -> Flags:
        self.admitted += [border.movements @ snapshot.movement_passed for border in self.borders]
        if snapshot.time_s >= (self._cycles + 1) * self.cycle_s:
            self._cycles += 1
            self.inflows_veh_h = self.orders_veh_h(snapshot)
            for inflow_veh_h, border in zip(self.inflows_veh_h, self.borders, strict=True):
                self._shares[border.gates] = self.split(snapshot, inflow_veh_h, border.gates)
            self.unrestricted = self._shares >= self.capacity - 1e-6
            self.ttts_before[:], self.admitted[:] = snapshot.region_ttts, 0
        return self._allowances.closed_movements(snapshot, self._shares / self._saturation, self.unrestricted)

    def act(self, panel: Panel) -> None:
        self._allowances.close(panel, self.closed_movements(panel.snapshot))
