"""Varaiya's max-pressure rule, alone and with the agents' penalty."""

import numpy as np
from pydantic import Field

from pc_rllib.control.card import FEEDBACK, GAIN_FACTOR, Axis, Card
from pc_rllib.control.controller import PhaseController
from pc_rllib.control.penalty import PenaltyWeights, overload, penalised
from pc_rllib.inputs.settings import Settings
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.snapshot import Floats, Snapshot


class MaxPressureSettings(Settings):
    switch_margin: float = Field(default=0, ge=0, le=1e4)
    ks: float = Field(default=50, gt=0)  # of max-pressure-penalty


def highest_scoring(scores: list[Floats], snapshot: Snapshot, switch_margin: float) -> list[int]:
    """The margin pays for the green lost in a change, of which there is none if nobody is being served."""
    return [
        int(own.argmax() if own.max() > own[current] + switch_margin * (own[current] != 0) else current)
        for own, current in zip(scores, snapshot.action, strict=True)
    ]


class MaxPressure(PhaseController):
    """Pressure is the sum, over a phase's movements, of lanes x (own queue - turn-weighted queue downstream)."""

    reads_queues = True

    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        self._lanes_served = [
            np.array(
                [
                    [len(dict(move.connections)) * move.served_by(phase.state) for move in signal.movements]
                    for phase in signal.phases
                ]
            )
            for signal in self.cordon.signals
        ]

    def scores(self, snapshot: Snapshot) -> list[Floats]:
        """For each signal, the pressure of each of its phases."""
        assert snapshot.queues is not None
        own, downstream = snapshot.queues.movement_queue, snapshot.queues.downstream_queue
        # A movement with nobody on it moves nobody, so it must not count against its phase.
        pressures = np.where(own > 0, own - downstream, 0)
        return [
            lanes @ pressures[moves]
            for lanes, moves in zip(self._lanes_served, self.cordon.movement_slices, strict=True)
        ]

    def phases(self, snapshot: Snapshot) -> list[int]:
        return highest_scoring(self.scores(snapshot), snapshot, self.control.max_pressure.switch_margin)


class PenalisedMaxPressure(MaxPressure):
    """The penalty without the learning: it comes off the pressures instead of the Q-values."""

    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        self._weights = PenaltyWeights(self.cordon, self.control.penalty)

    def scores(self, snapshot: Snapshot) -> list[Floats]:
        p = overload(np.array(snapshot.region_ttts), self.scenario.critical_ttts, self.control.max_pressure.ks)
        return [penalised(*pair, p) for pair in zip(super().scores(snapshot), self._weights(snapshot), strict=True)]


CARDS = (
    Card(
        "max-pressure",
        "Each signal serves the phase whose queues most exceed those downstream.",
        "#009e73",
        MaxPressure,
        MaxPressureSettings,
        reads=("max_pressure.switch_margin",),
        axes=lambda scenario: [
            Axis("control.max_pressure.switch_margin", scenario.settings.control.max_pressure.switch_margin or 10, 2.5)
        ],
    ),
    Card(
        "max-pressure-penalty",
        "Max-pressure with the agents' penalty and no learning.",
        "#8c9900",
        PenalisedMaxPressure,
        reads=(*FEEDBACK, "max_pressure", "penalty"),
        axes=lambda scenario: [Axis("control.max_pressure.ks", scenario.settings.control.max_pressure.ks, GAIN_FACTOR)],
        unmetered="max-pressure",
        is_baseline=False,
    ),
)
