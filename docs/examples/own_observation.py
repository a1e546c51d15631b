"""Adds to the built-in inputs the longest wait on each leg, in minutes."""

import numpy as np
from numpy.typing import NDArray

from pc_rllib import Signal, Snapshot


def with_waits(signal: Signal, snapshot: Snapshot, built_in: NDArray) -> NDArray:
    waits_s = [
        max((vehicle.waited_s for lane in lanes for vehicle in lane.vehicles), default=0)
        for lanes in snapshot.leg_lanes
    ]
    return np.append(built_in, np.divide(waits_s, 60))
