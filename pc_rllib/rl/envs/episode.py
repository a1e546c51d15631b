"""One episode as agents meet it. Both environments are thin layers over this."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pc_rllib.control.agent_view import AgentView, Seen
from pc_rllib.control.reward import PARTS, Reward
from pc_rllib.errors import InputError
from pc_rllib.inputs.seeds import FIRST_TRAINING_SEED, MAX_SEED
from pc_rllib.rl.envs.settings import EnvSettings
from pc_rllib.rl.inner_layers import inner_layer
from pc_rllib.sim.connection import is_libsumo_taken
from pc_rllib.sim.measures import EpisodeResult
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Floats

ByAgent = dict[str, Any]


@dataclass(frozen=True)
class Step:
    observations: ByAgent
    rewards: ByAgent
    infos: ByAgent  # the network's TTT is here, for the penalty. It is in no observation or reward.
    terminated: bool = False
    truncated: bool = False


def seed_for(given: int | None, random: np.random.Generator) -> int:
    """SUMO takes 31 bits, and libraries pass 32 or more."""
    return int(random.integers(FIRST_TRAINING_SEED, MAX_SEED)) if given is None else int(given) % (MAX_SEED + 1)


class AgentEpisode:
    def __init__(self, settings: EnvSettings, seed: int) -> None:
        scenario, self._signals = settings.scenario, settings.signals
        self._view = AgentView(scenario, list(self._signals), settings.observation, settings.by_movement)
        self._reward = Reward(scenario.cordon, settings.reward)
        self.result: EpisodeResult | None = None  # once it has ended
        self.simulation = Simulation(
            scenario,
            seed,
            detailed=settings.detailed,
            detection=settings.detection,
            gui=settings.gui,
            inner=inner_layer(scenario),
            beside=is_libsumo_taken(),
        )
        no_reward = np.zeros((len(scenario.cordon.signals), len(PARTS)))
        seen = self._view(self.simulation.snapshot)
        self.start = Step(seen.observations, {}, self._infos(seen, no_reward))

    def step(self, actions: Mapping[str, Any]) -> Step:
        simulation = self.simulation
        for signal in self._signals.values():
            if actions.get(signal.id) not in range(len(signal.phases)):
                raise InputError(
                    f"{signal.id}: needs an action from 0 to {len(signal.phases) - 1}, not {actions.get(signal.id)}"
                )
        simulation.request_phases({n: int(actions[signal.id]) for n, signal in self._signals.items()})
        snapshot = simulation.advance()
        seen = self._view(snapshot)
        parts = self._reward.parts(snapshot, seen.yellows)
        totals, infos = parts.sum(axis=1).tolist(), self._infos(seen, parts)
        # A gridlock is a truncation too: as an ending it would be an escape from negative rewards.
        emptied = simulation.status == "completed" and simulation.is_empty
        if simulation.status is not None:
            self.result = simulation.result()
            simulation.close()
        rewards = {signal.id: totals[number] for number, signal in self._signals.items()}
        return Step(seen.observations, rewards, infos, emptied, simulation.status is not None and not emptied)

    def _infos(self, seen: Seen, reward_parts: Floats) -> ByAgent:
        snapshot = self.simulation.snapshot
        actions, overridden = snapshot.action.tolist(), snapshot.overridden.tolist()
        return {
            signal.id: {
                "time_s": snapshot.time_s,
                "ttt": snapshot.ttt,
                "penalty_weights": seen.penalty_weights[signal.id],
                "phase": actions[number],
                "overridden": overridden[number],
                "reward_parts": reward_parts[number],
            }
            for number, signal in self._signals.items()
        }


class CordonAgents:
    """What both environments offer beside their library's interface."""

    settings: EnvSettings
    _episode: AgentEpisode | None = None

    def _use(self, settings: EnvSettings) -> None:
        self.settings, signals = settings, settings.signals.values()
        self.possible_agents = [signal.id for signal in signals]
        self.agents = list(self.possible_agents)
        self.observation_spaces = {signal.id: settings.spaces(signal)[0] for signal in signals}
        self.action_spaces = {signal.id: settings.spaces(signal)[1] for signal in signals}
        self.configurations = {signal.id: signal.configuration for signal in signals}  # equal ones can share a policy
        self.critical_ttt = settings.scenario.critical_ttt

    def _start(self, seed: int) -> tuple[ByAgent, ByAgent]:
        self.close()
        self._episode = None  # should SUMO not start
        self._episode = AgentEpisode(self.settings, seed)
        self.agents = list(self.possible_agents)
        return self._episode.start.observations, self._episode.start.infos

    def _advance(self, actions: Mapping[str, Any]) -> Step:
        if self._episode is None or self._episode.simulation.is_closed:
            raise InputError("no episode is running: call reset first")
        return self._episode.step(actions)

    @property
    def result(self) -> EpisodeResult | None:
        """Of the episode that has just ended. Its `row` has the measures."""
        return None if self._episode is None else self._episode.result

    def close(self) -> None:
        if self._episode is not None:
            self._episode.simulation.close()
