"""How quickly the queues at a signal really leave. A tight turn or a busy road beyond can halve the usual rate."""

from collections.abc import Container, Sequence

import numpy as np


class Discharge:
    """Its figures are by way, and are those of the way's lane. They fade with time."""

    def __init__(self, lanes: Sequence[str], step_s: float) -> None:
        self._ways_of = {lane: np.flatnonzero(np.array(lanes) == lane) for lane in lanes}
        self._step_s = step_s
        self._shown = ""  # at the last look
        self.busy: dict[str, list[str]] = {}  # by lane, the queues that had green then
        self.busy_s = np.zeros(len(lanes))
        self.passed = np.zeros(len(lanes))

    def count(self, elapsed_s: float, fading: float, in_sight: Container[str], shown: str) -> None:
        self.busy_s *= fading
        self.passed *= fading
        have_lights_changed = shown != self._shown or elapsed_s > self._step_s
        self._shown = shown
        if have_lights_changed:
            return
        for lane, queue in self.busy.items():
            self.busy_s[self._ways_of[lane]] += elapsed_s
            self.passed[self._ways_of[lane]] += sum(vehicle not in in_sight for vehicle in queue)
