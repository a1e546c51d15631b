"""The two controllers with no state."""

from pc_rllib.control.card import FEEDBACK, LOAD_FACTOR, Axis, Card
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


CARDS = (
    Card("fixed", "The network's own signal programs.", "#444444", Fixed),
    Card(
        "bang-bang",
        "The own programs, with every gate closed while the load is over a threshold.",
        "#56b4e9",
        BangBang,
        reads=(*FEEDBACK, "bang_bang"),
        axes=lambda scenario: [
            Axis("control.bang_bang.threshold", scenario.bang_bang_threshold or 1, LOAD_FACTOR, is_load=True)
        ],
    ),
)
