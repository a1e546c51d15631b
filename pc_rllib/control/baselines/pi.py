"""Proportional-integral control of the total inflow, and two ways to split it over the gates."""

import numpy as np

from pc_rllib.control.controller import GateController
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Gains
from pc_rllib.sim.snapshot import Flags, Floats, Integers, Snapshot


def pi_inflow(q_before: float, ttt: float, ttt_before: float, critical: float, gains: Gains) -> float:
    """Eq. 1, in vehicles an hour."""
    return q_before - gains.kp * (ttt - ttt_before) + gains.ki * (critical - ttt)


def split_by_queues(total: int, upper: Integers, waiting: Floats, storage: Floats, cycle_h: float) -> Integers:
    """Eq. A.1: the integers 0 <= q <= upper that sum to `total` and minimise sum(Nrel^2 * Nmax / T).

    Nrel = (waiting - T q) / Nmax. Each gate's cost is convex in its own q, so each further unit costs more
    than the last, and the `total` cheapest units of all gates are an exact optimum.
    """
    gates = np.repeat(np.arange(len(upper)), upper)
    units_before = np.arange(len(gates)) - np.repeat(np.cumsum(upper) - upper, upper)
    extra_cost = (cycle_h * (2 * units_before + 1) - 2 * waiting[gates]) / storage[gates]
    cheapest = np.argsort(extra_cost, kind="stable")[:total]
    return np.bincount(gates[cheapest], minlength=len(upper))


class Pi(GateController):
    """Each gate's share of the inflow becomes green time. For the rest of its phase the gate is closed."""

    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        gates = self.cordon.gates
        self._saturation = np.array([gate.inflow_lanes * self.control.saturation_flow_veh_h for gate in gates])
        self._capacity = np.floor(self._saturation * [gate.green_share for gate in gates]).astype(np.int64)
        self._is_inflow = np.array([movement.flow == "inflow" for movement in self.cordon.movements])
        self._cycles = 0
        self._ttt_before = 0.0
        self._admitted = 0.0
        self._unrestricted = np.ones(len(gates), dtype=bool)
        self._green_owed_s = np.zeros(len(gates))
        self.inflow_veh_h = float(self._capacity.sum())

    @property
    def gains(self) -> Gains:
        return self.control.pi

    def split(self, snapshot: Snapshot) -> Floats:
        """In proportion to the saturation flows. What a gate cannot pass goes to the others."""
        shares = np.zeros(len(self._capacity))
        left, saturation_left = self.inflow_veh_h, self._saturation.sum()
        for gate in np.argsort(self._capacity / self._saturation):
            shares[gate] = min(left * self._saturation[gate] / saturation_left, self._capacity[gate])
            left, saturation_left = left - shares[gate], saturation_left - self._saturation[gate]
        return shares

    def _start_cycle(self, snapshot: Snapshot) -> None:
        critical, ceiling = self.scenario.set_point(self.gains), float(self._capacity.sum())
        admitted_veh_h = self._admitted * 3600 / self.control.cycle_s
        q_before = self.inflow_veh_h
        if self._ttt_before <= critical < snapshot.ttt and self._unrestricted.all():
            # An order that the gates never used is wind-up: start from what they really let in.
            q_before = min(q_before, admitted_veh_h)
        q = pi_inflow(q_before, snapshot.ttt, self._ttt_before, critical, self.gains)
        if self._unrestricted.all() and snapshot.ttt <= critical:
            q = ceiling
        self.inflow_veh_h = float(np.clip(q, 0, ceiling))
        shares = self.split(snapshot)
        self._unrestricted = shares >= self._capacity - 1e-6
        # Greens come in whole steps with a minimum, so what a gate ran over or short by is carried on.
        min_green_s = self.scenario.settings.signals.min_green_s
        carried_s = np.clip(self._green_owed_s, -min_green_s, min_green_s)
        self._green_owed_s = carried_s + shares / self._saturation * self.control.cycle_s
        self._ttt_before, self._admitted = snapshot.ttt, 0.0

    def closed_gates(self, snapshot: Snapshot) -> Flags:
        self._admitted += float(snapshot.movement_passed[self._is_inflow].sum())
        self._green_owed_s -= np.where(self._unrestricted, self._green_owed_s, snapshot.gate_green_s)
        if snapshot.time_s >= (self._cycles + 1) * self.control.cycle_s:
            self._cycles += 1
            self._start_cycle(snapshot)
        return ~self._unrestricted & (self._green_owed_s <= 0)


class PiQueue(Pi):
    """The same total, split so that the gates' queues fill their storage evenly."""

    _SPACING_M = 7.5

    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        self._legs = [gate.leg for gate in self.cordon.gates]
        grid = scenario.settings.grid
        spacing_m = grid.vehicle_length_m + grid.vehicle_gap_m if grid else self._SPACING_M
        self._storage = np.array([self.cordon.legs[leg].approach.lane_m / spacing_m for leg in self._legs])
        self._arrivals = np.zeros(len(self._legs))

    @property
    def gains(self) -> Gains:
        return self.control.pi_queue

    def split(self, snapshot: Snapshot) -> Floats:
        """The last cycle's arrivals stand for the next one's."""
        waiting = snapshot.leg_vehicles[self._legs] + self._arrivals
        self._arrivals = np.zeros(len(self._legs))
        cycle_h = self.control.cycle_s / 3600
        return split_by_queues(round(self.inflow_veh_h), self._capacity, waiting, self._storage, cycle_h).astype(float)

    def closed_gates(self, snapshot: Snapshot) -> Flags:
        self._arrivals += snapshot.leg_arrived[self._legs]
        return super().closed_gates(snapshot)
