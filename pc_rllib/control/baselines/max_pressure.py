"""Varaiya's max-pressure rule, and the penalty in the units of its scores."""

import numpy as np
from pydantic import Field

from pc_rllib.control.card import GAIN_FACTOR, Penalising, Rule, axis
from pc_rllib.control.penalty import PenaltySettings
from pc_rllib.control.scoring import ScoringController
from pc_rllib.files.settings import Settings
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.snapshot import Floats, Snapshot


class MaxPressureSettings(Settings):
    switch_margin: float = Field(default=15, ge=0, le=1e4)
    """A stage that is serving anyone is left only for one whose pressure is higher by this; 0 is the pure rule."""
    ks: float = Field(default=50, gt=0)
    """For `max-pressure-penalty`, the overload in vehicle-seconds that makes one unit of penalty."""


class MaxPressure(ScoringController):
    """Pressure is the sum, over a stage's movements, of lanes x (queue - turn-weighted queue downstream)."""

    reads_queues = True

    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        self.switch_margin = self.control.max_pressure.switch_margin
        self._lanes = np.array([len(dict(movement.connections)) for movement in self.cordon.movements])

    def scores(self, snapshot: Snapshot) -> list[Floats]:
        assert snapshot.queues is not None
        queue = snapshot.queues.movement_queue
        # A movement with nobody on it moves nobody, so it must not count against its stage.
        pressure = np.where(queue > 0, queue - snapshot.queues.downstream_queue, 0)
        return self.sum_by_stage(self._lanes * pressure)


def _penalty(scenario: PreparedScenario) -> PenaltySettings:
    settings = scenario.settings
    return PenaltySettings(scenario.critical_ttts, settings.control.max_pressure.ks, settings.signals.step_s)


MAX_PRESSURE = Rule(
    name="max-pressure",
    in_words="the max-pressure rule",
    equipment="queues on each road in and out, and a controller that can choose stages",
    detection="Counts and queues on each lane, by turn where lanes are shared, and on each road that leads away,"
    " every {step_s} s.",
    kind=MaxPressure,
    settings=MaxPressureSettings,
    reads=("max_pressure.switch_margin",),
    axes=lambda scenario, _: [axis(scenario, "max_pressure.switch_margin", 2.5, if_unset=10)],
)
PRESSURE_PENALTY = Penalising(
    penalty=_penalty,
    reads=("max_pressure.ks", "penalty"),
    axes=lambda scenario, _: [axis(scenario, "max_pressure.ks", GAIN_FACTOR)],
)
