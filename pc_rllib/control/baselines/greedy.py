"""The stage with the most vehicles near its stop lines: the rule that RESCO calls greedy, or max-wave."""

from pydantic import Field

from pc_rllib.control.card import Axis, Rule, axis
from pc_rllib.control.scoring import ScoringController
from pc_rllib.files.settings import Settings
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.snapshot import Detection, Floats, Snapshot


class GreedySettings(Settings):
    reach_m: float = Field(default=50, ge=5, le=1000)
    """Vehicles within this many metres of a stop line are counted."""
    switch_margin: float = Field(default=4, ge=0, le=1e4)
    """A stage that is serving anyone is left only for one with this many more vehicles."""


class Greedy(ScoringController):
    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        self.switch_margin = self.control.greedy.switch_margin

    def sumo_detection(self) -> Detection:
        return Detection(each_second=False, near_m=self.control.greedy.reach_m)

    def scores(self, snapshot: Snapshot) -> list[Floats]:
        assert snapshot.movement_near is not None
        return self.sum_by_stage(snapshot.movement_near)


def _axes(scenario: PreparedScenario, _: str) -> list[Axis]:
    return [axis(scenario, "greedy.switch_margin", 2.5, if_unset=4), axis(scenario, "greedy.reach_m", 1.6)]


GREEDY = Rule(
    name="greedy",
    in_words="the longest-queue rule",
    equipment="counts near each stop line, and a controller that can choose stages",
    detection="The vehicles within {reach_m:g} m of each stop line, by turn, every {step_s} s.",
    kind=Greedy,
    settings=GreedySettings,
    axes=_axes,
)
