"""What the feedback baselines share: an order of flow over each border, once a cycle, turned into greens."""

from abc import abstractmethod
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from pc_rllib.control.baselines.allowances import Allowances
from pc_rllib.control.controller import Controller, PhaseController
from pc_rllib.control.scoring import ScoringController
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.attachment import Panel
from pc_rllib.sim.snapshot import Detection, Flags, Floats, Integers, Snapshot

METERING_SETTINGS = ("cycle_s", "saturation_flow_veh_h")
_LAST_RESORT = 1e9  # off a score, which still leaves it above those of the stages that are ruled out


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
        cordon = self.cordon
        gates = cordon.gates
        self._allowances = Allowances(scenario)
        self._saturation = np.array([gate.inflow_lanes * self.control.saturation_flow_veh_h for gate in gates])
        self.capacity = np.floor(self._saturation * self._allowances.green_share).astype(np.int64)
        # Ordering less than gets in anyway would only wind up.
        lowest = np.maximum(self._saturation * self._allowances.forced_share, lowest_share * self.capacity)
        self.lowest = np.minimum(lowest, self.capacity).astype(np.int64)
        ends = [(move.leaves, move.enters) for move in cordon.movements]
        legs = zip(cordon.movement_legs, cordon.movements, strict=True)
        sources = {leg: move.leaves for leg, move in legs if move.flow == "inflow"}
        gates_by_border = defaultdict(list)
        for number, gate in enumerate(gates):
            gates_by_border[sources[gate.leg], gate.region].append(number)
        self.borders = [
            Border(*border, np.array(numbers), np.array([end == border for end in ends]))
            for border, numbers in gates_by_border.items()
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
        lowest = self.lowest[gates]
        saturation = self._saturation[gates]
        room = self.capacity[gates] - lowest
        shares = np.zeros(len(gates))
        flow_left = inflow_veh_h - lowest.sum()
        saturation_left = saturation.sum()
        for gate in np.argsort(room / saturation):
            shares[gate] = min(flow_left * saturation[gate] / saturation_left, room[gate])
            flow_left -= shares[gate]
            saturation_left -= saturation[gate]
        return lowest + shares

    def closed_movements(self, snapshot: Snapshot) -> Flags:
        self.admitted += [border.movements @ snapshot.movement_passed for border in self.borders]
        if snapshot.time_s >= (self._cycles + 1) * self.cycle_s:
            self._cycles += 1
            self.inflows_veh_h = self.orders_veh_h(snapshot)
            for inflow_veh_h, border in zip(self.inflows_veh_h, self.borders, strict=True):
                self._shares[border.gates] = self.split(snapshot, inflow_veh_h, border.gates)
            self.unrestricted = self._shares >= self.capacity - 1e-6
            self.ttts_before[:] = snapshot.region_ttts
            self.admitted[:] = 0
        return self._allowances.closed_movements(snapshot, self._shares / self._saturation, self.unrestricted)

    def act(self, panel: Panel) -> None:
        panel.close_movements(self.closed_movements(panel.snapshot))


class Rationed(PhaseController):
    """A rule that gives scores, under a meter. While a gate's green is used up, its stages come only with it closed."""

    def __init__(self, rule: ScoringController, meter: Metering) -> None:
        super().__init__(rule.scenario)
        self._rule = rule
        self._meter = meter
        rule.is_metered = True
        self._closes_gates = [np.array([phase.is_pc for phase in signal.phases]) for signal in self.cordon.signals]
        # Between two regions a closed stage shuts both ways, and would keep a full region's traffic in.
        # There a held turn only loses its say in the scores.
        self._from_outside = np.array([movement.leaves is None for movement in self.cordon.movements])

    def sumo_detection(self) -> Detection:
        return self._rule.sumo_detection() | self._meter.sumo_detection()

    def phases(self, snapshot: Snapshot) -> list[int]:
        self._rule.held = self._meter.closed_movements(snapshot)
        shut = self._rule.held & self._from_outside
        closed_by_stage = self._rule.sum_by_stage(shut.astype(float))
        scores = self._rule.scores(snapshot)
        for number, closed in enumerate(closed_by_stage):
            is_unwanted = closed > 0 if closed.any() else self._closes_gates[number]
            scores[number] = scores[number] - _LAST_RESORT * is_unwanted
        return self._rule.choose(scores, snapshot)
