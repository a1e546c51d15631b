"""Rules that give each stage a score, and the penalty as their meter."""

from abc import abstractmethod

import numpy as np

from pc_rllib.control.controller import PhaseController
from pc_rllib.control.penalty import Penalty, PenaltySettings, PenaltyWeights
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.snapshot import Detection, Flags, Floats, Snapshot


class ScoringController(PhaseController):
    """Each signal takes the stage with the highest score."""

    switch_margin: float = 0  # by how much that must beat the stage that is shown
    is_metered = False  # only then has it a use for the phases that close gates
    held: Flags | None = None  # the movements that its meter keeps at red in this step

    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        self._served = [
            np.array([[movement.served_by(stage.state) for movement in signal.movements] for stage in signal.phases])
            for signal in self.cordon.signals
        ]

    def sum_by_stage(self, by_movement: Floats) -> list[Floats]:
        """For each signal and stage, the sum over the movements that it serves."""
        signals = zip(self._served, self.cordon.movement_slices, strict=True)
        return [served @ by_movement[movements] for served, movements in signals]

    @abstractmethod
    def scores(self, snapshot: Snapshot) -> list[Floats]:
        """For each of `cordon.signals`, a score for each of its `phases`."""

    def choose(self, scores: list[Floats], snapshot: Snapshot) -> list[int]:
        stages = []
        for by_stage, shown in zip(scores, snapshot.action, strict=True):
            # The margin pays for the green lost in a change, of which there is none if nobody is being served.
            margin = self.switch_margin if by_stage[shown] else 0
            stages.append(int(by_stage.argmax() if by_stage.max() > by_stage[shown] + margin else shown))
        return stages

    def phases(self, snapshot: Snapshot) -> list[int]:
        return self.choose(self.scores(snapshot), snapshot)


class Penalised(PhaseController):
    """The rule chooses as ever, but from scores that the penalty has come off."""

    def __init__(self, rule: ScoringController, settings: PenaltySettings) -> None:
        super().__init__(rule.scenario)
        self._rule = rule
        rule.is_metered = True
        self._penalty = Penalty(*settings)
        self._weights = PenaltyWeights(self.cordon, self.control.penalty, pc_phases_pay=settings.ks == "auto")

    def sumo_detection(self) -> Detection:
        return self._rule.sumo_detection() | Detection(turns=self.control.penalty == "movement", each_second=False)

    def phases(self, snapshot: Snapshot) -> list[int]:
        signals = zip(self.cordon.numbers, self._rule.scores(snapshot), self._weights(snapshot), strict=True)
        scores = [self._penalty(*signal, snapshot.time_s, snapshot.region_ttts) for signal in signals]
        return self._rule.choose(scores, snapshot)
