"""Each agent's reward: the three published parts (Eq. 4 to 7), and four more that recipes may add."""

import numpy as np

from pc_rllib.control.agent_settings import RewardSettings
from pc_rllib.scenario.cordon import Cordon
from pc_rllib.sim.snapshot import Floats, Snapshot

PARTS = ("delay", "spillback", "switching", "queue", "throughput", "pressure", "long_wait")

_PATIENCE_S = 60
_FULL_QUEUE_PER_LANE = 25
_FULL_OCCUPANCY = 2 / 3


class Reward:
    def __init__(self, cordon: Cordon, settings: RewardSettings) -> None:
        self._settings = settings
        self._weights = np.array([getattr(settings, part) for part in PARTS])
        self._leg_starts = [legs.start for legs in cordon.leg_slices]
        self._movement_starts = [movements.start for movements in cordon.movement_slices]
        self._widths = np.array([leg.approach.width for leg in cordon.legs], dtype=float)
        self._movement_legs = np.array(cordon.movement_legs)
        self._stopped_before_s = np.zeros(len(cordon.signals))

    def _by_signal(self, by_leg: Floats) -> Floats:
        return np.add.reduceat(by_leg, self._leg_starts)

    def _pressure_relieved(self, snapshot: Snapshot) -> Floats:
        """Each vehicle served counts by how much fuller its own leg is than the link that it joins."""
        if snapshot.queues is None:
            return np.zeros(len(self._leg_starts))
        own = np.minimum(snapshot.queues.leg_queue / self._widths / _FULL_QUEUE_PER_LANE, 1)
        pressure = own[self._movement_legs] - snapshot.queues.downstream_occupancy / _FULL_OCCUPANCY
        return np.add.reduceat(snapshot.movement_passed * pressure, self._movement_starts)

    def parts(self, snapshot: Snapshot, yellows: Floats) -> Floats:
        """For each signal (rows), the weighted `PARTS` (columns) of the step that `snapshot` ends."""
        settings = self._settings
        stopped_s = self._by_signal(snapshot.leg_stopped_s)
        delay = np.where(stopped_s < self._stopped_before_s, 1.0, -1.0)  # Eq. 5
        self._stopped_before_s = stopped_s
        spillback = -self._by_signal((snapshot.leg_occupancy >= settings.spillback_occupancy).astype(float))  # Eq. 6
        switching = -1.0 * (yellows > settings.max_yellows)  # Eq. 7

        lanes = self._by_signal(self._widths)
        queue = -self._by_signal(self._widths * np.sqrt(snapshot.leg_halted / self._widths)) / lanes
        throughput = np.add.reduceat(snapshot.movement_passed, self._movement_starts) / lanes
        pressure = self._pressure_relieved(snapshot) / lanes
        long_wait = -self._by_signal(np.clip(snapshot.leg_red_s / _PATIENCE_S - 1, 0, 3))
        return np.stack([delay, spillback, switching, queue, throughput, pressure, long_wait], axis=1) * self._weights
