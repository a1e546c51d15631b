"""Proportional-integral control of the total inflow, and two ways to split it over the gates."""

import numpy as np
from pydantic import Field

from pc_rllib.control.card import FEEDBACK, GAIN_FACTOR, LOAD_FACTOR, Axis, Card
from pc_rllib.control.controller import Controller
from pc_rllib.inputs.settings import Settings
from pc_rllib.past import gating, keys
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Share
from pc_rllib.sim.attachment import Panel
from pc_rllib.sim.snapshot import Flags, Floats, Integers, Snapshot

PI_SETTINGS = (*FEEDBACK, "cycle_s", "saturation_flow_veh_h")


class Gains(Settings):
    kp: float = Field(default=2.0, ge=0, le=1e4)
    ki: float = Field(default=0.5, ge=0, le=1e4)
    set_point: float | None = Field(default=None, ge=0)
    lowest_share: Share = 0

    def set_points(self, scenario: PreparedScenario) -> list[float]:
        """The TTT to hold in each region."""
        return [ttt if self.set_point is None else self.set_point for ttt in scenario.critical_ttts]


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
    """Each gate's share of its region's inflow becomes green time. For the rest of its phase the gate is closed."""

    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        gates, regions = self.cordon.gates, range(len(self.cordon.regions))
        self._allowances = gating.allowances(scenario)
        self._saturation = np.array([gate.inflow_lanes * self.control.saturation_flow_veh_h for gate in gates])
        self.capacity = np.floor(self._saturation * self._allowances.green_share).astype(np.int64)
        # Ordering less than gets in anyway would only wind up.
        lowest = np.maximum(self._saturation * self._allowances.forced_share, self.gains.lowest_share * self.capacity)
        self.lowest = np.minimum(lowest, self.capacity).astype(np.int64)
        self._gates = [np.flatnonzero([gate.region == region for gate in gates]) for region in regions]
        self._enters = np.array([[move.enters == region for move in self.cordon.movements] for region in regions])
        self._cycle_s = scenario.cycle_s
        self._cycles = 0
        self._ttts_before, self._admitted = np.zeros((2, len(regions)))
        self._unrestricted = np.ones(len(gates), dtype=bool)
        self._shares = self.capacity.astype(float)
        self.inflows_veh_h = [float(self.capacity[own].sum()) for own in self._gates]

    @property
    def gains(self) -> Gains:
        return self.control.pi

    def split(self, snapshot: Snapshot, inflow_veh_h: float, gates: Integers) -> Floats:
        """Above each gate's lowest flow, by saturation flow. What a gate cannot pass goes to the others."""
        lowest, saturation = self.lowest[gates], self._saturation[gates]
        shares, room = np.zeros(len(gates)), self.capacity[gates] - lowest
        left, saturation_left = inflow_veh_h - lowest.sum(), saturation.sum()
        for gate in np.argsort(room / saturation):
            shares[gate] = min(left * saturation[gate] / saturation_left, room[gate])
            left, saturation_left = left - shares[gate], saturation_left - saturation[gate]
        return lowest + shares

    def _inflow_veh_h(self, region: int, ttt: float) -> float:
        gates, ttt_before, q_before = self._gates[region], self._ttts_before[region], self.inflows_veh_h[region]
        critical, ceiling = self.gains.set_points(self.scenario)[region], float(self.capacity[gates].sum())
        if self._unrestricted[gates].all():
            if ttt <= critical:
                return ceiling
            if ttt_before <= critical:
                # An order that the gates never used is wind-up: start from what they really let in.
                q_before = min(q_before, self._admitted[region] * 3600 / self._cycle_s)
        return float(
            np.clip(pi_inflow(q_before, ttt, ttt_before, critical, self.gains), self.lowest[gates].sum(), ceiling)
        )

    def closed_movements(self, snapshot: Snapshot) -> Flags:
        self._admitted += self._enters @ snapshot.movement_passed
        if snapshot.time_s >= (self._cycles + 1) * self._cycle_s:
            self._cycles += 1
            self.inflows_veh_h = [self._inflow_veh_h(*pair) for pair in enumerate(snapshot.region_ttts)]
            for inflow_veh_h, gates in zip(self.inflows_veh_h, self._gates, strict=True):
                self._shares[gates] = self.split(snapshot, inflow_veh_h, gates)
            self._unrestricted = self._shares >= self.capacity - 1e-6
            self._ttts_before[:], self._admitted[:] = snapshot.region_ttts, 0
        return self._allowances.closed_movements(snapshot, self._shares / self._saturation, self._unrestricted)

    def act(self, panel: Panel) -> None:
        self._allowances.close(panel, self.closed_movements(panel.snapshot))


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

    def split(self, snapshot: Snapshot, inflow_veh_h: float, gates: Integers) -> Floats:
        """The last cycle's arrivals stand for the next one's."""
        waiting = (snapshot.leg_vehicles[self._legs] + self._arrivals)[gates]
        self._arrivals[gates] = 0
        cycle_h, lowest = self._cycle_s / 3600, self.lowest[gates]
        total, room = round(inflow_veh_h) - lowest.sum(), self.capacity[gates] - lowest
        more = split_by_queues(total, room, waiting - cycle_h * lowest, self._storage[gates], cycle_h)
        return (lowest + more).astype(float)

    def closed_movements(self, snapshot: Snapshot) -> Flags:
        self._arrivals += snapshot.leg_arrived[self._legs]
        return super().closed_movements(snapshot)


def gain_axes(scenario: PreparedScenario, section: str) -> list[Axis]:
    """Each starts from the scenario's own value, or from above 0."""
    key, gains = f"control.{section}", getattr(scenario.settings.control, section)
    axes = [
        Axis(f"{key}.kp", gains.kp or 0.1, GAIN_FACTOR, highest=1e4),
        Axis(f"{key}.ki", gains.ki or 0.1, GAIN_FACTOR, highest=1e4),
        Axis(f"{key}.set_point", gains.set_points(scenario)[0] or 1, LOAD_FACTOR, is_load=True),
    ]
    # A grid's gates are long and block nobody. A city's spill back over other junctions if they close fully.
    if keys.takes_later_trials(scenario.settings) and (scenario.settings.grid is None or gains.lowest_share):
        axes.append(Axis(f"{key}.lowest_share", gains.lowest_share or 0.3, 1.7, highest=1))
    return axes


CARDS = (
    Card(
        "pi",
        "Feedback sets the total inflow each cycle, split by the gates' saturation flows.",
        "#0072b2",
        Pi,
        Gains,
        reads=(*PI_SETTINGS, "pi"),
        axes=lambda scenario: gain_axes(scenario, "pi"),
    ),
    Card(
        "pi-queue",
        "The same feedback, split so that the gates' queues stay even.",
        "#6a3d9a",
        PiQueue,
        Gains,
        reads=(*PI_SETTINGS, "pi_queue"),
        axes=lambda scenario: gain_axes(scenario, "pi_queue"),
    ),
)
