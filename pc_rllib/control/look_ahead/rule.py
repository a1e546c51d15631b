"""The stage that delays the people in sight least."""

import numpy as np
from pydantic import Field

from pc_rllib.control.card import Rule
from pc_rllib.control.penalty import RULED_OUT
from pc_rllib.control.scoring import ScoringController
from pc_rllib.files.settings import Settings
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.snapshot import Detection, Floats, Snapshot


class LookAheadSettings(Settings):
    priority: float = Field(default=1, ge=0, le=100)
    """How much a bus's or tram's passenger counts against a person in a car. With 0 they get no priority."""


class LookAhead(ScoringController):
    def __init__(self, scenario: PreparedScenario) -> None:
        from pc_rllib.control.look_ahead.planner import Planner  # numba is slow to import

        super().__init__(scenario)
        priority = self.control.look_ahead.priority
        self._planners = [Planner(signal, scenario.settings.signals, priority) for signal in self.cordon.signals]

    def sumo_detection(self) -> Detection:
        return Detection(turns=False, each_second=False, outlooks=True)

    def scores(self, snapshot: Snapshot) -> list[Floats]:
        assert snapshot.signal_outlook is not None
        signals = zip(self._planners, snapshot.signal_outlook, snapshot.action, strict=True)
        costs = (planner.costs(outlook, action, self.is_penalised) for planner, outlook, action in signals)
        return [np.maximum(-by_phase, RULED_OUT) for by_phase in costs]


LOOK_AHEAD = Rule(
    name="look-ahead",
    in_words="the look-ahead rule",
    equipment="the position of each vehicle on each road in and out, and a controller that can choose stages",
    detection="Each vehicle within 250 m of a stop line with its turn, and those in the first 100 m of each road that"
    " leads away, every {step_s} s.",
    kind=LookAhead,
    settings=LookAheadSettings,
)
