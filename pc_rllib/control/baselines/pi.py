"""Proportional-integral control of the flow over each border, and two ways to split it over the gates."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from pc_rllib.control.baselines.metering import METERING_SETTINGS, Metering
from pc_rllib.control.card import GAIN_FACTOR, LOAD_FACTOR, Axis, Gating, axis
from pc_rllib.files.settings import Settings
from pc_rllib.scenario.network import JAM_SPACING_M
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Share
from pc_rllib.sim.snapshot import Flags, Floats, Integers, Snapshot


class Gains(Settings):
    kp: float = Field(default=2.0, ge=0, le=1e4)
    """The proportional gain, in vehicles an hour for each vehicle-second by which the load has risen."""
    ki: float = Field(default=0.5, ge=0, le=1e4)
    """The integral gain, in vehicles an hour for each vehicle-second by which the load is over the set point."""
    set_point: float | None = Field(default=None, ge=0)
    """The load to hold, in vehicle-seconds, by default the critical TTT."""
    lowest_share: Share = 0
    """No gate is ordered less than this share of what it can pass."""
    coupling: float = Field(default=0.5, ge=0, le=10)
    """Between two regions, the factor on the gains for the overload of the region that a flow leaves."""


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


class Pi(Metering):
    """With several regions, the multivariable regulator: each border answers to the loads on both of its sides."""

    def __init__(self, scenario: PreparedScenario, section: str = "pi") -> None:
        self.gains: Gains = getattr(scenario.settings.control, section)
        super().__init__(scenario, self.gains.lowest_share)
        set_point = self.gains.set_point
        self._set_points = scenario.critical_ttts if set_point is None else scenario.like_first_region(set_point)

    def _order_veh_h(self, place: int, ttts: tuple[float, ...]) -> float:
        source, region, gates, _ = self.borders[place]
        ttt = ttts[region]
        ttt_before = self.ttts_before[region]
        q_before = self.inflows_veh_h[place]
        critical = self._set_points[region]
        ceiling = float(self.capacity[gates].sum())
        if self.unrestricted[gates].all():
            if ttt <= critical:
                return ceiling
            if ttt_before <= critical:
                # An order that the gates never used is wind-up: start from what they really let in.
                q_before = min(q_before, self.admitted[place] * 3600 / self.cycle_s)
        change = pi_inflow(0, ttt, ttt_before, critical, self.gains)
        if source is not None:  # a region with room to spare is no reason to hold its traffic back
            theirs = self._set_points[source]
            loads = max(ttts[source], theirs), max(self.ttts_before[source], theirs)
            change -= self.gains.coupling * pi_inflow(0, *loads, theirs, self.gains)
        into_region = sum(self.capacity[border.gates].sum() for border in self.borders if border.region == region)
        share = ceiling / max(into_region, 1)
        return float(np.clip(q_before + share * change, self.lowest[gates].sum(), ceiling))

    def orders_veh_h(self, snapshot: Snapshot) -> list[float]:
        return [self._order_veh_h(place, snapshot.region_ttts) for place in range(len(self.borders))]


class PiQueue(Pi):
    """The same total, split so that the gates' queues fill their storage evenly."""

    def __init__(self, scenario: PreparedScenario, section: str = "pi_queue") -> None:
        super().__init__(scenario, section)
        self._legs = [gate.leg for gate in self.cordon.gates]
        grid = scenario.settings.grid
        spacing_m = grid.vehicle_length_m + grid.vehicle_gap_m if grid else JAM_SPACING_M
        self._storage = np.array([self.cordon.legs[leg].approach.lane_m / spacing_m for leg in self._legs])
        self._arrivals = np.zeros(len(self._legs))

    def split(self, snapshot: Snapshot, inflow_veh_h: float, gates: Integers) -> Floats:
        """The last cycle's arrivals stand for the next one's."""
        waiting = (snapshot.leg_vehicles[self._legs] + self._arrivals)[gates]
        self._arrivals[gates] = 0
        cycle_h = self.cycle_s / 3600
        lowest = self.lowest[gates]
        total = round(inflow_veh_h) - lowest.sum()
        room = self.capacity[gates] - lowest
        more = split_by_queues(total, room, waiting - cycle_h * lowest, self._storage[gates], cycle_h)
        return (lowest + more).astype(float)

    def closed_movements(self, snapshot: Snapshot) -> Flags:
        self._arrivals += snapshot.leg_arrived[self._legs]
        return super().closed_movements(snapshot)


def _axes(scenario: PreparedScenario, section: str) -> list[Axis]:
    axes = [
        axis(scenario, f"{section}.kp", GAIN_FACTOR, if_unset=0.1),
        axis(scenario, f"{section}.ki", GAIN_FACTOR, if_unset=0.1),
        axis(scenario, f"{section}.set_point", LOAD_FACTOR, if_unset=scenario.critical_ttt or 1, is_load=True),
    ]
    # A grid's gates are long and block nobody. A city's spill back over other junctions if they close fully.
    if scenario.settings.grid is None or getattr(scenario.settings.control, section).lowest_share:
        axes.append(axis(scenario, f"{section}.lowest_share", 1.7, if_unset=0.3))
    if len(scenario.network.regions) > 1:
        axes.append(axis(scenario, f"{section}.coupling", 2, if_unset=0.1))
    return axes


PI = Gating(kind=Pi, settings=Gains, reads=METERING_SETTINGS, axes=_axes)
PI_QUEUE = replace(PI, kind=PiQueue)
