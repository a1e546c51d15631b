"""Proportional-integral control of the total inflow, and two ways to split it over the gates."""

import numpy as np

from pc_rllib.control.baselines.allowances import Allowances
from pc_rllib.control.card import FEEDBACK, GAIN_FACTOR, LOAD_FACTOR, Axis, Card
from pc_rllib.control.controller import Controller
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Gains
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Flags, Floats, Integers, Snapshot

PI_SETTINGS = (*FEEDBACK, "cycle_s", "saturation_flow_veh_h")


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


class Pi(Controller):
    """Each gate's share of the inflow becomes green time. For the rest of its phase the gate is closed."""

    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        gates, timing = self.cordon.gates, scenario.settings.signals
        self._allowances = Allowances(scenario)
        self._saturation = np.array([gate.inflow_lanes * self.control.saturation_flow_veh_h for gate in gates])
        self.capacity = np.floor(self._saturation * self._allowances.green_share).astype(np.int64)
        # The limit on red lets this much in whatever is ordered, so ordering less would only wind up.
        forced = timing.min_green_s / (timing.max_red_s + timing.min_green_s) if timing.max_red_s else 0
        lowest = np.maximum(
            self._saturation * forced * (scenario.settings.rules > 1), self.gains.lowest_share * self.capacity
        )
        self.lowest = np.minimum(lowest, self.capacity).astype(np.int64)
        self._is_inflow = np.array([movement.flow == "inflow" for movement in self.cordon.movements])
        self._cycle_s = scenario.cycle_s
        self._cycles = 0
        self._ttt_before = 0.0
        self._admitted = 0.0
        self._unrestricted = np.ones(len(gates), dtype=bool)
        self._shares = self.capacity.astype(float)
        self.inflow_veh_h = float(self.capacity.sum())

    @property
    def gains(self) -> Gains:
        return self.control.pi

    def split(self, snapshot: Snapshot) -> Floats:
        """Above each gate's lowest flow, by saturation flow. What a gate cannot pass goes to the others."""
        shares, room = np.zeros(len(self.capacity)), self.capacity - self.lowest
        left, saturation_left = self.inflow_veh_h - self.lowest.sum(), self._saturation.sum()
        for gate in np.argsort(room / self._saturation):
            shares[gate] = min(left * self._saturation[gate] / saturation_left, room[gate])
            left, saturation_left = left - shares[gate], saturation_left - self._saturation[gate]
        return self.lowest + shares

    def _start_cycle(self, snapshot: Snapshot) -> None:
        critical, ceiling = self.scenario.set_point(self.gains), float(self.capacity.sum())
        admitted_veh_h = self._admitted * 3600 / self._cycle_s
        q_before = self.inflow_veh_h
        if self._ttt_before <= critical < snapshot.ttt and self._unrestricted.all():
            # An order that the gates never used is wind-up: start from what they really let in.
            q_before = min(q_before, admitted_veh_h)
        q = pi_inflow(q_before, snapshot.ttt, self._ttt_before, critical, self.gains)
        if self._unrestricted.all() and snapshot.ttt <= critical:
            q = ceiling
        self.inflow_veh_h = float(np.clip(q, self.lowest.sum(), ceiling))
        self._shares = self.split(snapshot)
        self._unrestricted = self._shares >= self.capacity - 1e-6
        self._ttt_before, self._admitted = snapshot.ttt, 0.0

    def closed_movements(self, snapshot: Snapshot) -> Flags:
        self._admitted += float(snapshot.movement_passed[self._is_inflow].sum())
        if snapshot.time_s >= (self._cycles + 1) * self._cycle_s:
            self._cycles += 1
            self._start_cycle(snapshot)
        return self._allowances.closed_movements(snapshot, self._shares / self._saturation, self._unrestricted)

    def act(self, simulation: Simulation) -> None:
        closed = self.closed_movements(simulation.snapshot)
        if self.scenario.settings.rules > 1:
            simulation.close_movements(closed)
        else:
            by_leg = np.bincount(self.cordon.movement_legs, closed)
            simulation.close_gates(by_leg[[gate.leg for gate in self.cordon.gates]] > 0)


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
        cycle_h, lowest = self._cycle_s / 3600, self.lowest
        total, waiting = round(self.inflow_veh_h) - lowest.sum(), waiting - cycle_h * lowest
        return (lowest + split_by_queues(total, self.capacity - lowest, waiting, self._storage, cycle_h)).astype(float)

    def closed_movements(self, snapshot: Snapshot) -> Flags:
        self._arrivals += snapshot.leg_arrived[self._legs]
        return super().closed_movements(snapshot)


def gain_axes(scenario: PreparedScenario, section: str) -> list[Axis]:
    """Each starts from the scenario's own value, or from above 0."""
    key, gains = f"control.{section}", getattr(scenario.settings.control, section)
    axes = [
        Axis(f"{key}.kp", gains.kp or 0.1, GAIN_FACTOR, highest=1e4),
        Axis(f"{key}.ki", gains.ki or 0.1, GAIN_FACTOR, highest=1e4),
        Axis(f"{key}.set_point", scenario.set_point(gains) or 1, LOAD_FACTOR, is_load=True),
    ]
    # A grid's gates are long and block nobody. A city's spill back over other junctions if they close fully.
    if scenario.settings.rules > 1 and (scenario.settings.grid is None or gains.lowest_share):
        axes.append(Axis(f"{key}.lowest_share", gains.lowest_share or 0.3, 1.7, highest=1))
    return axes


CARDS = (
    Card(
        "pi",
        "Feedback sets the total inflow each cycle, split by the gates' saturation flows.",
        "#0072b2",
        Pi,
        reads=(*PI_SETTINGS, "pi"),
        axes=lambda scenario: gain_axes(scenario, "pi"),
    ),
    Card(
        "pi-queue",
        "The same feedback, split so that the gates' queues stay even.",
        "#6a3d9a",
        PiQueue,
        reads=(*PI_SETTINGS, "pi_queue"),
        axes=lambda scenario: gain_axes(scenario, "pi_queue"),
    ),
)
