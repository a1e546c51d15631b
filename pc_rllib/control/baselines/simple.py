"""The two controllers with no state."""

from pydantic import Field

from pc_rllib.control.card import FEEDBACK, LOAD_FACTOR, Axis, Card
from pc_rllib.control.controller import Controller, GateController
from pc_rllib.inputs.settings import Settings
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.attachment import Panel
from pc_rllib.sim.snapshot import Detection, Snapshot

_THRESHOLD_OVER_CRITICAL = 20 / 17  # as published


class Fixed(Controller):
    """The network's own programs."""

    def sumo_detection(self) -> Detection:
        return Detection(each_second=False)

    def act(self, panel: Panel) -> None:
        pass


class BangBangSettings(Settings):
    threshold: float | None = Field(default=None, ge=0)


def _thresholds(scenario: PreparedScenario) -> list[float]:
    given = scenario.settings.control.bang_bang.threshold
    usual = [_THRESHOLD_OVER_CRITICAL * ttt for ttt in scenario.critical_ttts]
    return usual if given is None else scenario.like_first_region(given)


class BangBang(GateController):
    """Every gate of a region closed while its TTT exceeds a threshold."""

    def closed_gates(self, snapshot: Snapshot) -> list[bool]:
        thresholds = _thresholds(self.scenario)
        return [snapshot.region_ttts[gate.region] > thresholds[gate.region] for gate in self.cordon.gates]


CARDS = (
    Card("fixed", "The network's own signal programs.", "#444444", Fixed),
    Card(
        "bang-bang",
        "The own programs, with every gate closed while the load is over a threshold.",
        "#56b4e9",
        BangBang,
        BangBangSettings,
        reads=(*FEEDBACK, "bang_bang"),
        axes=lambda scenario: [
            Axis("control.bang_bang.threshold", _thresholds(scenario)[0] or 1, LOAD_FACTOR, is_load=True)
        ],
    ),
)
