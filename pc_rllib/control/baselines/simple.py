"""The simplest rule, and the simplest meter."""

from pydantic import Field

from pc_rllib.control.card import LOAD_FACTOR, Axis, Gating, Rule, axis
from pc_rllib.control.controller import Controller, GateController
from pc_rllib.files.settings import Settings
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.attachment import Panel
from pc_rllib.sim.snapshot import Detection, Snapshot

_THRESHOLD_OVER_CRITICAL = 20 / 17  # as published


class Fixed(Controller):
    """The network's own programs."""

    def sumo_detection(self) -> Detection:
        return Detection(turns=False, each_second=False)

    def act(self, panel: Panel) -> None:
        pass


class BangBangSettings(Settings):
    threshold: float | None = Field(default=None, ge=0)
    """The load in vehicle-seconds above which every gate closes, by default 20/17 of the critical TTT."""


class BangBang(GateController):
    """Every gate of a region closed while its TTT exceeds a threshold."""

    def __init__(self, scenario: PreparedScenario, section: str = "bang_bang") -> None:
        super().__init__(scenario)
        threshold = getattr(self.control, section).threshold
        usual = [_THRESHOLD_OVER_CRITICAL * ttt for ttt in scenario.critical_ttts]
        self._thresholds = usual if threshold is None else scenario.like_first_region(threshold)

    def closed_gates(self, snapshot: Snapshot) -> list[bool]:
        return [snapshot.region_ttts[gate.region] > self._thresholds[gate.region] for gate in self.cordon.gates]


def _axes(scenario: PreparedScenario, section: str) -> list[Axis]:
    usual = _THRESHOLD_OVER_CRITICAL * scenario.critical_ttt
    return [axis(scenario, f"{section}.threshold", LOAD_FACTOR, if_unset=usual or 1, is_load=True)]


FIXED = Rule(name="fixed", in_words="its present program", equipment="nothing", kind=Fixed)
BANG_BANG = Gating(kind=BangBang, settings=BangBangSettings, axes=_axes)
