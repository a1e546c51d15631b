"""The two controllers with no state."""

from pc_rllib.control.controller import GateController
from pc_rllib.sim.snapshot import Snapshot


class Fixed(GateController):
    """The network's own programs."""

    def closed_gates(self, snapshot: Snapshot) -> bool:
        return False


class BangBang(GateController):
    """Every gate closed while TTT exceeds a threshold."""

    def closed_gates(self, snapshot: Snapshot) -> bool:
        return snapshot.ttt > self.scenario.bang_bang_threshold
