"""What agents are given at each step, whoever made their policy."""

from collections.abc import Iterable
from dataclasses import dataclass

from pc_rllib.control.penalty import PenaltyWeights
from pc_rllib.policy.inputs.by_leg import YellowCounter
from pc_rllib.policy.inputs.kinds import Inputs, Observation
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.snapshot import Detection, Floats, Snapshot


@dataclass(frozen=True)
class Seen:
    observations: dict[str, Observation]
    penalty_weights: dict[str, Floats]  # by region and phase
    yellows: Floats  # of each agent


class AgentView:
    def __init__(self, scenario: PreparedScenario, agents: Iterable[str], inputs: Inputs) -> None:
        watched = scenario.watched
        control = scenario.settings.control
        self._agents = list(agents)
        self._signals = [watched.numbers[agent] for agent in self._agents]
        self._observer = inputs.observer(watched, scenario.settings)
        self._yellows = YellowCounter(inputs.settings.yellow_window)
        self._weights = PenaltyWeights(watched, control.penalty, pc_phases_pay=control.ks == "auto")
        self.detection = inputs.detection | Detection(turns=control.penalty == "movement", each_second=False)

    def __call__(self, snapshot: Snapshot) -> Seen:
        """Once a step, as it remembers the steps before. The snapshot is of all the watched signals."""
        yellows = self._yellows.count(snapshot)
        weights = self._weights(snapshot)
        observations = self._observer.observe(snapshot, yellows, self._signals)
        return Seen(
            dict(zip(self._agents, observations, strict=True)),
            {agent: weights[number] for agent, number in zip(self._agents, self._signals, strict=True)},
            yellows[self._signals],
        )
