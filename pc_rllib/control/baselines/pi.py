"""Proportional-integral control of the flow over each border, and two ways to split it over the gates."""

import numpy as np
from pydantic import Field

from pc_rllib.control.baselines.metering import METERING_SETTINGS, Metering
from pc_rllib.control.card import GAIN_FACTOR, LOAD_FACTOR, Axis, Card
from pc_rllib.inputs.settings import Settings
from pc_rllib.past import keys
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Share
from pc_rllib.sim.snapshot import Flags, Floats, Integers, Snapshot


class Gains(Settings):
    kp: float = Field(default=2.0, ge=0, le=1e4)
    ki: float = Field(default=0.5, ge=0, le=1e4)
    set_point: float | None = Field(default=None, ge=0)
    lowest_share: Share = 0
    coupling: float = Field(default=0.5, ge=0, le=10)  # of the gains, for the overload of the region that a flow leaves

    def set_points(self, scenario: PreparedScenario) -> list[float]:
        """The TTT to hold in each region."""
        return scenario.critical_ttts if self.set_point is None else scenario.like_first_region(self.set_point)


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

    section = "pi"

    def __init__(self, scenario: PreparedScenario) -> None:
        self.gains: Gains = getattr(scenario.settings.control, self.section)
        super().__init__(scenario, self.gains.lowest_share)
        self._set_points = self.gains.set_points(scenario)

    def _order_veh_h(self, place: int, ttts: tuple[float, ...]) -> float:
        source, region, gates, _ = self.borders[place]
        ttt, ttt_before, q_before = ttts[region], self.ttts_before[region], self.inflows_veh_h[place]
        critical, ceiling = self._set_points[region], float(self.capacity[gates].sum())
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
        share = ceiling / max(sum(self.capacity[own.gates].sum() for own in self.borders if own.region == region), 1)
        return float(np.clip(q_before + share * change, self.lowest[gates].sum(), ceiling))

    def orders_veh_h(self, snapshot: Snapshot) -> list[float]:
        return [self._order_veh_h(place, snapshot.region_ttts) for place in range(len(self.borders))]


class PiQueue(Pi):
    """The same total, split so that the gates' queues fill their storage evenly."""

    section = "pi_queue"
    _SPACING_M = 7.5

    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        self._legs = [gate.leg for gate in self.cordon.gates]
        grid = scenario.settings.grid
        spacing_m = grid.vehicle_length_m + grid.vehicle_gap_m if grid else self._SPACING_M
        self._storage = np.array([self.cordon.legs[leg].approach.lane_m / spacing_m for leg in self._legs])
        self._arrivals = np.zeros(len(self._legs))

    def split(self, snapshot: Snapshot, inflow_veh_h: float, gates: Integers) -> Floats:
        """The last cycle's arrivals stand for the next one's."""
        waiting = (snapshot.leg_vehicles[self._legs] + self._arrivals)[gates]
        self._arrivals[gates] = 0
        cycle_h, lowest = self.cycle_s / 3600, self.lowest[gates]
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
    return axes + [Axis(f"{key}.coupling", gains.coupling or 0.1, 2, highest=10)] * (len(scenario.network.regions) > 1)


CARDS = (
    Card(
        "pi",
        "Feedback sets the total inflow each cycle, split by the gates' saturation flows.",
        "#0072b2",
        Pi,
        Gains,
        reads=(*METERING_SETTINGS, "pi"),
        axes=lambda scenario: gain_axes(scenario, "pi"),
    ),
    Card(
        "pi-queue",
        "The same feedback, split so that the gates' queues stay even.",
        "#6a3d9a",
        PiQueue,
        Gains,
        reads=(*METERING_SETTINGS, "pi_queue"),
        axes=lambda scenario: gain_axes(scenario, "pi_queue"),
    ),
)
