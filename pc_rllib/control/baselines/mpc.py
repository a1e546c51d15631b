"""Model-predictive control of the flow over each border, on the regions' MFDs."""

from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from pc_rllib.control.baselines.metering import METERING_SETTINGS, Metering
from pc_rllib.control.baselines.rolling_horizon import Model
from pc_rllib.control.card import LOAD_FACTOR, Axis, Gating, axis
from pc_rllib.files.settings import Settings
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Share
from pc_rllib.sim.snapshot import Flags, Floats, Snapshot

# Until one is measured: outflow over its top, at multiples of the critical load.
_USUAL_MFD = ((0, 0), (0.25, 0.45), (0.5, 0.77), (0.75, 0.95), (1, 1), (1.5, 0.9), (2, 0.65), (3, 0.2), (4, 0.02))
_USUAL_TOP = 0.5  # of what its gates can pass
_MEMORY = 0.3  # how much of each cycle goes into the estimates of demand
_MOST_TURNING = 0.8

Curve = Annotated[
    tuple[tuple[Annotated[float, Field(ge=0)], Annotated[float, Field(ge=0)]], ...], Field(min_length=2, max_length=200)
]


class MpcSettings(Settings):
    set_point: float | None = Field(default=None, gt=0)
    """The MFDs are stretched so that the critical TTT comes at this load, in vehicle-seconds."""
    horizon_s: float = Field(default=900, ge=60, le=7200)
    """How many seconds it plans ahead."""
    lowest_share: Share = 0
    """No gate is ordered less than this share of what it can pass."""
    mfds: tuple[Curve, ...] = ()
    """Each region's MFD as points of TTT and outflow in vehicles an hour, a usual shape until `calibrate` fits it."""

    @field_validator("mfds")
    @classmethod
    def _loads_rise(cls, mfds: tuple[Curve, ...]) -> tuple[Curve, ...]:
        if any((np.diff([ttt for ttt, _ in curve]) <= 0).any() for curve in mfds):
            raise ValueError("each point's TTT must be above the one before")
        return mfds


class Mpc(Metering):
    """Demand is taken to go on as it has lately. Whatever the model misses counts as demand that no gate meters."""

    def __init__(self, scenario: PreparedScenario, section: str) -> None:
        self._settings: MpcSettings = getattr(scenario.settings.control, section)
        super().__init__(scenario, self._settings.lowest_share)
        self._lowest = np.array([self.lowest[border.gates].sum() / 3600 for border in self.borders])
        self._highest = np.array([self.capacity[border.gates].sum() / 3600 for border in self.borders])
        self._mfds = [self._mfd(region) for region in range(len(self.cordon.regions))]
        self._demands = np.zeros(len(self._mfds))
        self._arrivals = np.zeros(len(self.borders))
        self._queues_before = np.zeros(len(self.borders))
        self._queues_seen: list[list[Floats]] = []  # by step of this cycle, and border

    def _mfd(self, region: int) -> tuple[Floats, Floats]:
        """In vehicles, and vehicles a second."""
        settings = self._settings
        critical_ttt = max(self.scenario.critical_ttts[region], 1)
        if region < len(settings.mfds):
            ttts, outflows = np.transpose(settings.mfds[region]) / [[1], [3600]]
        else:
            top = _USUAL_TOP * self._highest @ [border.region == region for border in self.borders]
            ttts, outflows = np.transpose(_USUAL_MFD) * [[critical_ttt], [top]]
        stretch = 1.0
        if settings.set_point:
            stretch = self.scenario.like_first_region(settings.set_point)[region] / critical_ttt
        return ttts * stretch / self.control.ttt_window_s, outflows

    def closed_movements(self, snapshot: Snapshot) -> Flags:
        self._queues_seen.append([border.movements @ snapshot.movement_vehicles for border in self.borders])
        return super().closed_movements(snapshot)

    def orders_veh_h(self, snapshot: Snapshot) -> list[float]:
        cycle_s = self.cycle_s
        sources = [border.source for border in self.borders]
        regions = [border.region for border in self.borders]
        loads = np.array(snapshot.region_ttts) / self.control.ttt_window_s
        loads_before = self.ttts_before / self.control.ttt_window_s
        queues = np.mean(self._queues_seen, axis=0)
        self._queues_seen = []

        # Bring the estimates of demand up to date: at each border, and what enters each region unmetered.
        arrived = np.maximum(self.admitted + queues - self._queues_before, 0)
        self._arrivals += _MEMORY * (arrived / cycle_s - self._arrivals)
        self._queues_before = queues
        mean_loads = (loads + loads_before) / 2
        outflows = np.array([np.interp(load, *mfd) for load, mfd in zip(mean_loads, self._mfds, strict=True)])
        metered = np.bincount(regions, self.admitted, len(loads))
        self._demands += _MEMORY * ((loads - loads_before - metered) / cycle_s + outflows - self._demands)

        waiting = queues.copy()
        turning = np.zeros(len(queues))
        for place, source in enumerate(sources):
            if source is not None:
                turning[place] = min(self._arrivals[place] / max(outflows[source], 1e-3), _MOST_TURNING)
                waiting[place] = min(max(turning[place] * loads[source], queues[place]), loads[source])
        model = Model(
            self._mfds, self._demands, sources, regions, self._lowest, self._highest, self._arrivals, turning, cycle_s
        )
        flows = model.best_flows(loads, waiting, max(round(self._settings.horizon_s / cycle_s), 2))
        return list(3600 * np.clip(flows, self._lowest, self._highest))


def _axes(scenario: PreparedScenario, section: str) -> list[Axis]:
    return [
        axis(scenario, f"{section}.set_point", LOAD_FACTOR, if_unset=scenario.critical_ttt or 1, is_load=True),
        axis(scenario, f"{section}.lowest_share", 1.7, if_unset=0.3),
        axis(scenario, f"{section}.horizon_s", 1.7),
    ]


MPC = Gating(kind=Mpc, settings=MpcSettings, reads=METERING_SETTINGS, axes=_axes)
