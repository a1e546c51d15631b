"""The cordon as an RLlib multi-agent environment: one agent for each signal."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete
from ray.rllib.env.multi_agent_env import MultiAgentEnv

from pc_rllib.control.agent_settings import ObservationSettings, RewardSettings
from pc_rllib.control.movement_observation import MovementObserver, observation_size
from pc_rllib.control.observation import Observer, YellowCounter, layout
from pc_rllib.control.penalty import PenaltyWeights
from pc_rllib.control.reward import PARTS, Reward
from pc_rllib.inputs.seeds import FIRST_TRAINING_SEED, MAX_SEED
from pc_rllib.scenario.cordon import Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.measures import EpisodeResult
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Detection, Floats, Snapshot

ByAgent = dict[str, Any]


@dataclass(frozen=True)
class EnvSettings:
    scenario: PreparedScenario = field(repr=False)
    agents: tuple[str, ...]  # every other signal stays on its own program
    observation: ObservationSettings = field(default_factory=ObservationSettings)
    reward: RewardSettings = field(default_factory=RewardSettings)
    detailed: bool = False
    gui: bool = False
    by_movement: bool = False  # for the network that fits any junction, which has inputs of its own

    @property
    def signals(self) -> dict[int, Signal]:
        """The agents' signals, by their place in the cordon."""
        return {n: signal for n, signal in enumerate(self.scenario.cordon.signals) if signal.id in self.agents}

    @property
    def detection(self) -> Detection:
        """No more than the observation, the reward, the penalty and the measures need."""
        if self.by_movement:
            return Detection(queues=True, fronts=True)
        queues = self.observation.reads_queues or self.reward.reads_queues
        by_movement = self.scenario.settings.control.penalty == "movement"
        turns = queues or by_movement or self.reward.counts_passed or self.detailed
        return Detection(turns=turns, queues=queues, stop_lines=self.observation.stop_lines)

    def spaces(self, signal: Signal) -> tuple[Box, Discrete]:
        if self.by_movement:
            size = int(observation_size(len(signal.movements), len(signal.phases)))
        else:
            size = len(layout(signal, self.observation))
        return Box(0, np.inf, (size,), np.float32), Discrete(len(signal.phases))


class PerimeterEnv(MultiAgentEnv):
    """The network's TTT is in the infos, for the penalty connector. It is in no observation or reward."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        self._use(config["settings"])
        self.simulation: Simulation | None = None
        self.result: EpisodeResult | None = None  # of the last finished episode
        self._planned_seed: int | None = None

    def _use(self, settings: EnvSettings) -> None:
        self.settings = settings
        self._signals = settings.signals
        self.possible_agents = [signal.id for signal in self._signals.values()]
        self.agents = list(self.possible_agents)
        spaces = {signal.id: settings.spaces(signal) for signal in self._signals.values()}
        self.observation_spaces = {agent: pair[0] for agent, pair in spaces.items()}
        self.action_spaces = {agent: pair[1] for agent, pair in spaces.items()}

    def plan(self, seed: int, scenario: PreparedScenario | None = None, agents: tuple[str, ...] | None = None) -> None:
        """Fix the next episode's seed, and from then on its scenario and agents.

        An env runner passes `reset` the same seed every time, so the driver hands out seeds this way.
        """
        self._planned_seed = seed
        if scenario is not None:
            self._use(replace(self.settings, scenario=scenario, agents=agents or self.settings.agents))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        super().reset(seed=seed)
        self.close()
        if seed is None:
            seed = int(self.np_random.integers(FIRST_TRAINING_SEED, MAX_SEED))
        if self._planned_seed is not None:
            seed, self._planned_seed = self._planned_seed, None
        settings, scenario = self.settings, self.settings.scenario
        timing = scenario.settings.signals
        self._observer = (
            MovementObserver(scenario.cordon, timing)
            if settings.by_movement
            else Observer(scenario.cordon, settings.observation, timing.step_s)
        )
        self._yellows = YellowCounter(settings.observation.yellow_window)
        self._reward = Reward(scenario.cordon, settings.reward)
        self._penalty_weights = PenaltyWeights(scenario.cordon, scenario.settings.control.penalty)
        self.result = None
        self.simulation = Simulation(
            scenario, seed, detailed=settings.detailed, detection=settings.detection, gui=settings.gui
        )
        snapshot = self.simulation.snapshot
        no_reward = np.zeros((len(scenario.cordon.signals), len(PARTS)))
        return self._observations(snapshot, self._yellows.count(snapshot)), self._infos(snapshot, no_reward)

    def step(self, action_dict: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        simulation = self.simulation
        assert simulation is not None, "call reset first"
        simulation.request_phases({n: int(action_dict[signal.id]) for n, signal in self._signals.items()})
        snapshot = simulation.advance()
        yellows = self._yellows.count(snapshot)
        parts = self._reward.parts(snapshot, yellows)
        totals = parts.sum(axis=1).tolist()
        # A gridlock is a truncation too: as an ending it would be an escape from negative rewards.
        emptied = simulation.status == "completed" and simulation.is_empty
        cut_off = simulation.status is not None and not emptied
        if simulation.status is not None:
            self.result = simulation.result()
            self.close()
        return (
            self._observations(snapshot, yellows),
            {signal.id: totals[number] for number, signal in self._signals.items()},
            dict.fromkeys([*self.agents, "__all__"], emptied),
            dict.fromkeys([*self.agents, "__all__"], cut_off),
            self._infos(snapshot, parts),
        )

    def _observations(self, snapshot: Snapshot, yellows: Floats) -> ByAgent:
        return dict(zip(self.agents, self._observer.observe(snapshot, yellows, list(self._signals)), strict=True))

    def _infos(self, snapshot: Snapshot, reward_parts: Floats) -> ByAgent:
        weights = self._penalty_weights(snapshot)
        actions, overridden = snapshot.action.tolist(), snapshot.overridden.tolist()
        return {
            signal.id: {
                "time_s": snapshot.time_s,
                "ttt": snapshot.ttt,
                "penalty_weights": weights[number],
                "phase": actions[number],
                "overridden": overridden[number],
                "reward_parts": reward_parts[number],
            }
            for number, signal in self._signals.items()
        }

    def close(self) -> None:
        if self.simulation is not None:
            self.simulation.close()
            self.simulation = None
