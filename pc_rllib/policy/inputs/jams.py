"""For how long each leg has been backed up. The queue behind a full leg is out of sight, and grows with that time."""

import numpy as np

from pc_rllib.sim.snapshot import Floats, Snapshot

_FULL_SHARE = 0.8  # of a leg's room: a queue that is starting or stopping leaves gaps
_MEMORY_S = 165


class JamAges:
    def __init__(self, room: Floats) -> None:
        self._room = room
        self._ages = np.zeros(len(room))
        self._time_s = 0.0

    def __call__(self, snapshot: Snapshot) -> Floats:
        """By leg, once a step: from 0 for one that has been free, to 1 for one that has long been full."""
        elapsed_s = snapshot.time_s - self._time_s
        self._time_s = snapshot.time_s
        fullness = np.minimum(snapshot.leg_halted / (_FULL_SHARE * self._room), 1)
        self._ages = self._ages - np.expm1(-elapsed_s / _MEMORY_S) * (fullness**2 - self._ages)
        return self._ages
