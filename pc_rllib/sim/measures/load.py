"""The load on a region, sampled once a step."""

import itertools
from collections import deque
from typing import Any

import numpy as np

from pc_rllib.scenario.network import Region
from pc_rllib.sim.sensing.lanes import read
from pc_rllib.sim.snapshot import Floats


class Load:
    def __init__(self, sumo: Any, region: Region, window_s: int, step_s: int, has_stops: bool) -> None:
        self._lane, self._speed = sumo.lane, sumo.vehicle.getSpeed
        self._has_stops = has_stops
        self._lanes = [lane.id for lanes in region.lanes.values() for lane in lanes] + list(region.junction_lanes)
        self._link_ends = np.cumsum([len(lanes) for lanes in region.lanes.values()])
        self._counts = np.array(
            [link not in region.unmeasured for link, lanes in region.lanes.items() for _ in lanes]
            + [True] * len(region.junction_lanes)
        )
        samples = max(round(window_s / step_s), 1)
        self._sample_s = window_s / samples
        self._recent: deque[float] = deque(maxlen=samples)
        self._by_lane = np.zeros(len(self._lanes))
        self.vehicles = 0.0

    def sample(self) -> None:
        self._by_lane = read(self._lane.getLastStepVehicleNumber, self._lanes)
        self.vehicles = float(self._by_lane @ self._counts)
        self._recent.append(self.vehicles)

    @property
    def ttt(self) -> float:
        return sum(self._recent) * self._sample_s

    def link_vehicles(self) -> Floats:
        return np.diff(self._by_lane.cumsum()[self._link_ends - 1], prepend=0)

    def metres_per_s(self, fresh: bool = False) -> float:
        """On the lanes that were in use at the last sample, or if `fresh`, on all."""
        used = np.flatnonzero(self._counts * (1 if fresh else self._by_lane))
        lanes = [self._lanes[lane] for lane in used.tolist()]
        if self._has_stops:  # a lane's mean speed leaves out the vehicles at a stop
            vehicles = itertools.chain.from_iterable(map(self._lane.getLastStepVehicleIDs, lanes))
            return float(sum(map(self._speed, vehicles)))
        return float(read(self._lane.getLastStepMeanSpeed, lanes) @ self._by_lane[used])
