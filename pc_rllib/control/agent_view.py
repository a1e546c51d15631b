"""What agents are given at each step, whoever made their policy."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pc_rllib.control.agent_settings import ObservationSettings
from pc_rllib.control.movement_observation import MovementObserver
from pc_rllib.control.observation import Observer, YellowCounter
from pc_rllib.control.penalty import PenaltyWeights
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.snapshot import Floats, Snapshot


@dataclass(frozen=True)
class Seen:
    observations: dict[str, NDArray[np.float32]]
    penalty_weights: dict[str, Floats]
    yellows: Floats = field(repr=False)  # of every cordon signal


class AgentView:
    def __init__(
        self,
        scenario: PreparedScenario,
        signals: list[int],
        observation: ObservationSettings,
        by_movement: bool = False,
    ) -> None:
        """`signals` are the agents' places in the cordon."""
        cordon, timing = scenario.cordon, scenario.settings.signals
        self._signals, self._agents = signals, [cordon.signals[number].id for number in signals]
        self._observer = (
            MovementObserver(cordon, timing) if by_movement else Observer(cordon, observation, timing.step_s)
        )
        self._yellows = YellowCounter(observation.yellow_window)
        control = scenario.settings.control
        self._weights = PenaltyWeights(cordon, control.penalty, pc_phases_pay=control.ks == "auto")

    def __call__(self, snapshot: Snapshot) -> Seen:
        """Once a step, as it remembers the steps before."""
        yellows, weights = self._yellows.count(snapshot), self._weights(snapshot)
        observations = self._observer.observe(snapshot, yellows, self._signals)
        return Seen(
            dict(zip(self._agents, observations, strict=True)),
            {agent: weights[number] for agent, number in zip(self._agents, self._signals, strict=True)},
            yellows,
        )
