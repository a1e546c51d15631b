"""Under overload, close the gates that have room to store their queue."""

import numpy as np
from numpy.typing import NDArray

from pc_rllib import GateController, Snapshot


class ShortQueuesFirst(GateController):
    def closed_gates(self, snapshot: Snapshot) -> NDArray[np.bool_]:
        occupancy = snapshot.leg_occupancy[[gate.leg for gate in self.cordon.gates]]
        has_room = occupancy < self.control.custom.get("full", 0.4)
        return has_room & (snapshot.ttt > self.scenario.critical_ttt)
