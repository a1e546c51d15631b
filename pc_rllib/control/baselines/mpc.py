"""Model-predictive control of the flow over each border, on the regions' MFDs."""

from typing import Annotated

import numpy as np
from pydantic import Field, field_validator

from pc_rllib.control.baselines.metering import METERING_SETTINGS, Metering
from pc_rllib.control.baselines.rolling_horizon import Model
from pc_rllib.control.card import LOAD_FACTOR, Axis, Card
from pc_rllib.inputs.settings import Settings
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
    set_point: float | None = Field(default=None, gt=0)  # the MFDs are stretched, so that the critical TTT comes here
    horizon_s: float = Field(default=900, ge=60, le=7200)
    lowest_share: Share = 0
    mfds: tuple[Curve, ...] = ()  # by region: points of TTT, and outflow in vehicles an hour. `calibrate` sets them.

    @field_validator("mfds")
    @classmethod
    def _loads_rise(cls, mfds: tuple[Curve, ...]) -> tuple[Curve, ...]:
        if any((np.diff([ttt for ttt, _ in curve]) <= 0).any() for curve in mfds):
            raise ValueError("each point's TTT must be above the one before")
        return mfds


class Mpc(Metering):
    """Demand is taken to go on as it has lately. Whatever the model misses counts as demand that no gate meters."""

    section = "mpc"

    def __init__(self, scenario: PreparedScenario) -> None:
        self._settings: MpcSettings = getattr(scenario.settings.control, self.section)
        super().__init__(scenario, self._settings.lowest_share)
        self._lowest, self._highest = (
            np.array([own[border.gates].sum() / 3600 for border in self.borders])
            for own in (self.lowest, self.capacity)
        )
        self._mfds = [self._mfd(region) for region in range(len(self.cordon.regions))]
        self._demands = np.zeros(len(self._mfds))
        self._arrivals, self._waiting = np.zeros((2, len(self.borders)))
        self._queues, self._looks = np.zeros(len(self.borders)), 0

    def _mfd(self, region: int) -> tuple[Floats, Floats]:
        """In vehicles, and vehicles a second."""
        settings, critical_ttt = self._settings, max(self.scenario.critical_ttts[region], 1)
        if region < len(settings.mfds):
            ttts, outflows = np.transpose(settings.mfds[region]) / [[1], [3600]]
        else:
            top = _USUAL_TOP * self._highest @ [border.region == region for border in self.borders]
            ttts, outflows = np.transpose(_USUAL_MFD) * [[critical_ttt], [top]]
        stretch = (
            self.scenario.like_first_region(settings.set_point)[region] / critical_ttt if settings.set_point else 1
        )
        return ttts * stretch / self.control.ttt_window_s, outflows

    def closed_movements(self, snapshot: Snapshot) -> Flags:
        self._queues += [border.movements @ snapshot.movement_vehicles for border in self.borders]
        self._looks += 1
        return super().closed_movements(snapshot)

    def orders_veh_h(self, snapshot: Snapshot) -> list[float]:
        window_s, cycle_s = self.control.ttt_window_s, self.cycle_s
        loads, before = np.array(snapshot.region_ttts) / window_s, self.ttts_before / window_s
        queues, self._queues, self._looks = self._queues / self._looks, 0 * self._queues, 0
        self._arrivals += _MEMORY * (np.maximum(self.admitted + queues - self._waiting, 0) / cycle_s - self._arrivals)
        outflows = np.array([np.interp(n, *mfd) for n, mfd in zip((loads + before) / 2, self._mfds, strict=True)])
        metered = np.bincount([border.region for border in self.borders], self.admitted, len(loads))
        self._demands += _MEMORY * ((loads - before - metered) / cycle_s + outflows - self._demands)
        self._waiting, waiting, turning = queues, queues.copy(), np.zeros(len(queues))
        for place, (source, *_) in enumerate(self.borders):
            if source is not None:
                turning[place] = min(self._arrivals[place] / max(outflows[source], 1e-3), _MOST_TURNING)
                waiting[place] = min(max(turning[place] * loads[source], queues[place]), loads[source])
        sources, regions = [border.source for border in self.borders], [border.region for border in self.borders]
        model = Model(
            self._mfds, self._demands, sources, regions, self._lowest, self._highest, self._arrivals, turning, cycle_s
        )
        flows = model.best_flows(loads, waiting, max(round(self._settings.horizon_s / cycle_s), 2))
        return list(3600 * np.clip(flows, self._lowest, self._highest))


def mpc_axes(scenario: PreparedScenario, section: str) -> list[Axis]:
    key, settings = f"control.{section}", getattr(scenario.settings.control, section)
    return [
        Axis(f"{key}.set_point", settings.set_point or scenario.critical_ttt or 1, LOAD_FACTOR, is_load=True),
        Axis(f"{key}.lowest_share", settings.lowest_share or 0.3, 1.7, highest=1),
        Axis(f"{key}.horizon_s", settings.horizon_s, 1.7, lowest=60, highest=7200),
    ]


CARDS = (
    Card(
        "mpc",
        "Plans the flow through the gates over a rolling horizon, on each region's MFD.",
        "#b03060",
        Mpc,
        MpcSettings,
        reads=(*METERING_SETTINGS, "mpc"),
        axes=lambda scenario: mpc_axes(scenario, "mpc"),
    ),
)
