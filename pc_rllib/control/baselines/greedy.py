"""The phase with the most vehicles near its stop lines: the rule that RESCO calls greedy, or max-wave."""

import numpy as np
from pydantic import Field

from pc_rllib.control.baselines.max_pressure import highest_scoring
from pc_rllib.control.card import Axis, Card
from pc_rllib.control.controller import PhaseController
from pc_rllib.inputs.settings import Settings
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.snapshot import Detection, Snapshot


class GreedySettings(Settings):
    reach_m: float = Field(default=50, ge=5, le=1000)
    switch_margin: float = Field(default=0, ge=0, le=1e4)


class Greedy(PhaseController):
    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        self._served = [
            np.array([[move.served_by(phase.state) for move in signal.movements] for phase in signal.phases], float)
            for signal in self.cordon.signals
        ]

    def sumo_detection(self) -> Detection:
        return Detection(each_second=False, near_m=self.control.greedy.reach_m)

    def phases(self, snapshot: Snapshot) -> list[int]:
        assert snapshot.movement_near is not None
        scores = [
            served @ snapshot.movement_near[moves]
            for served, moves in zip(self._served, self.cordon.movement_slices, strict=True)
        ]
        return highest_scoring(scores, snapshot, self.control.greedy.switch_margin)


def _axes(scenario: PreparedScenario) -> list[Axis]:
    settings = scenario.settings.control.greedy
    return [
        Axis("control.greedy.switch_margin", settings.switch_margin or 4, 2.5),
        Axis("control.greedy.reach_m", settings.reach_m, 1.6, lowest=5, highest=1000),
    ]


CARDS = (
    Card(
        "greedy",
        "Each signal serves the phase with the most vehicles near its stop lines.",
        "#a6761d",
        Greedy,
        GreedySettings,
        reads=("greedy",),
        axes=_axes,
    ),
)
