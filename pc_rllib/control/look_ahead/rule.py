"""The stage that delays the people in sight least."""

import numpy as np

from pc_rllib.control.card import Rule
from pc_rllib.control.penalty import RULED_OUT
from pc_rllib.control.scoring import ScoringController
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.snapshot import Detection, Floats, Snapshot


class LookAhead(ScoringController):
    def __init__(self, scenario: PreparedScenario) -> None:
        from pc_rllib.control.look_ahead.planner import Planners  # numba is slow to import

        super().__init__(scenario)
        self._planners = Planners(self.cordon, scenario.settings)

    def sumo_detection(self) -> Detection:
        return Detection(turns=False, each_second=False, outlooks=True)

    def scores(self, snapshot: Snapshot) -> list[Floats]:
        plans = self._planners.plans(snapshot, self.cordon.numbers.values(), self.is_metered, self.held)
        scores = []
        for number, signal in enumerate(self.cordon.signals):
            if number in plans:
                scores.append(np.maximum(-plans[number].costs, RULED_OUT))
            else:
                scores.append(np.full(len(signal.phases), RULED_OUT))
                scores[-1][snapshot.action[number]] = 0
        return scores


LOOK_AHEAD = Rule(
    name="look-ahead",
    in_words="the look-ahead rule",
    equipment="the position of each vehicle on each road in and out, and a controller that can choose stages",
    detection="Each vehicle within 250 m of a stop line with its turn, and those in the first 100 m of each road that"
    " leads away, every {step_s} s.",
    kind=LookAhead,
    reads=("priority",),
)
