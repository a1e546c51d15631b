"""Counts over time: which part of the day is simulated, and each place's flow within it."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pc_rllib.scenario.counts.count import Count, Place, Series

QUARTER_S = 900
_WELL_COVERED = 0.9  # of the most that any period has of places and time


def flows_veh_h(counts: Sequence[Count], marks_s: NDArray[np.float64]) -> dict[Place, Series]:
    """Between each two marks, or NaN where nothing was counted. Several days of one place give their mean."""
    by_place = defaultdict(list)
    for count in counts:
        by_place[count.place].append((count.begin_s, count.end_s, count.vehicles))
    flows = {}
    for place, intervals in by_place.items():
        begins_s, ends_s, vehicles = np.array(intervals).T[:, :, None]
        overlaps_s = (np.minimum(ends_s, marks_s[1:]) - np.maximum(begins_s, marks_s[:-1])).clip(0)
        passed = (vehicles * overlaps_s / (ends_s - begins_s)).sum(axis=0)
        with np.errstate(invalid="ignore"):
            flows[place] = 3600 * passed / overlaps_s.sum(axis=0)
    return flows


def _quarters_s(counts: Sequence[Count]) -> NDArray[np.float64]:
    first_s = min(count.begin_s for count in counts)
    last_s = max(count.end_s for count in counts)
    return np.append(np.arange(first_s, last_s, QUARTER_S), last_s)


def by_quarter_hour(counts: Sequence[Count]) -> dict[Place, Series]:
    return flows_veh_h(counts, _quarters_s(counts))


def busiest_start_s(counts: Sequence[Count], length_s: float) -> float:
    """Among the periods in which nearly all places were counted."""
    flows = np.array(list(by_quarter_hour(counts).values()))
    window = np.ones(min(math.ceil(length_s / QUARTER_S), flows.shape[1]))
    covered = np.convolve(np.isfinite(flows).sum(axis=0), window, "valid")
    volumes = np.convolve(np.nansum(flows, axis=0), window, "valid").round(3)
    return float(_quarters_s(counts)[np.argmax(volumes * (covered >= _WELL_COVERED * covered.max()))])
