"""One episode as agents meet it. Both environments are thin layers over this."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from pc_rllib.errors import InputError
from pc_rllib.files.seeds import FIRST_TRAINING_SEED, MAX_SEED
from pc_rllib.policy.driving import Crew, teams_under
from pc_rllib.policy.inputs.kinds import Observation
from pc_rllib.policy.reward import PARTS, Reward
from pc_rllib.policy.view import AgentView, Seen
from pc_rllib.rl.envs.settings import EnvSettings
from pc_rllib.sim.attachment import Panel
from pc_rllib.sim.connection import is_libsumo_taken
from pc_rllib.sim.measures.totals import EpisodeResult
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Floats, Snapshot

ByAgent = dict[str, Any]
# Observations, rewards, terminations, truncations and infos. The regions' loads are only in the infos, for the penalty.
Outcome = tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]


def seed_for(given: int | None, random: np.random.Generator) -> int:
    """SUMO takes 31 bits, and libraries pass 32 or more."""
    return int(random.integers(FIRST_TRAINING_SEED, MAX_SEED)) if given is None else int(given) % (MAX_SEED + 1)


class AgentEpisode:
    def __init__(self, settings: EnvSettings, seed: int) -> None:
        scenario = settings.scenario
        network = settings.network
        self._signals = network.signals
        self._inputs = settings.inputs
        self._view = AgentView(scenario, network.numbers, settings.inputs)
        self._reward = Reward(network, settings.pay)
        self._others = Crew(scenario, teams_under(scenario, settings.controller)[1:], settings.policy)
        self.result: EpisodeResult | None = None  # once it has ended
        self.simulation = Simulation(
            scenario,
            seed,
            detailed=settings.detailed,
            detection=self._view.detection | settings.pay.detection | self._others.detection,
            gui=settings.gui,
            programs=self._others.programs,
            beside=is_libsumo_taken(),
        )
        self._panel = Panel(self.simulation.attachment, network)
        seen = self._view(self._panel.whole_snapshot)
        no_reward = np.zeros((len(self._signals), len(PARTS)))
        self._observations = seen.observations
        self.start = seen.observations, self._infos(self._panel.snapshot, seen, no_reward)

    def step(self, actions: Mapping[str, Any], enders: list[str]) -> Outcome:
        simulation = self.simulation
        for signal in self._signals:
            if actions.get(signal.id) not in range(len(signal.phases)):
                raise InputError(
                    f"{signal.id}: needs an action from 0 to {len(signal.phases) - 1}, not {actions.get(signal.id)}"
                )
        self._panel.request_phases({place: int(actions[signal.id]) for place, signal in enumerate(self._signals)})
        self._others.act(simulation.attachment)
        snapshot = self._panel.own_part(simulation.advance())
        seen = self._view(self._panel.whole_snapshot)
        self._observations = seen.observations
        parts = self._reward.parts(snapshot, seen.yellows)
        infos = self._infos(snapshot, seen, parts)
        rewards = dict(zip(infos, self._reward.totals(snapshot, parts).tolist(), strict=True))
        # A gridlock is a truncation too: as an ending it would be an escape from negative rewards.
        emptied = simulation.status == "completed" and simulation.is_empty
        if simulation.status is not None:
            self.result = simulation.result()
            simulation.close()
        is_cut_off = simulation.status is not None and not emptied
        return seen.observations, rewards, dict.fromkeys(enders, emptied), dict.fromkeys(enders, is_cut_off), infos

    def state(self) -> Observation:
        attachment = self.simulation.attachment
        loads = np.divide(attachment.sensed.region_ttts, np.maximum(attachment.scenario.critical_ttts, 1))
        return np.concatenate([*self._observations.values(), loads], dtype=np.float32)

    def _infos(self, snapshot: Snapshot, seen: Seen, reward_parts: Floats) -> ByAgent:
        return {
            agent: {
                "time_s": snapshot.time_s,
                "ttt": snapshot.ttt,
                "penalty_weights": weights[0] if len(weights) else np.zeros(weights.shape[1]),
                "region_ttts": snapshot.region_ttts,
                "region_weights": weights,
                "phase": int(snapshot.action[place]),
                "overridden": bool(snapshot.overridden[place]),
                "reward_parts": reward_parts[place],
                **self._inputs.infos(seen.observations[agent]),
            }
            for place, (agent, weights) in enumerate(seen.penalty_weights.items())
        }


class CordonAgents:
    """What both environments offer beside their library's interface."""

    settings: EnvSettings
    _episode: AgentEpisode | None = None

    def use(self, settings: EnvSettings) -> None:
        self.settings = settings
        signals = settings.network.signals
        self.possible_agents = [signal.id for signal in signals]
        self.agents = list(self.possible_agents)
        self.observation_spaces = {signal.id: settings.spaces(signal)[0] for signal in signals}
        self.action_spaces = {signal.id: settings.spaces(signal)[1] for signal in signals}
        sizes = [space.shape[0] for space in self.observation_spaces.values()]
        self.state_space = Box(-np.inf, np.inf, (sum(sizes) + len(settings.network.regions),), np.float32)
        self.configurations = {signal.id: signal.configuration for signal in signals}  # equal ones can share a policy
        self.critical_ttt = settings.scenario.critical_ttt
        self.penalty_ttt = settings.scenario.penalty_ttt  # where the penalty of `marl` starts

    def _start(self, seed: int) -> tuple[ByAgent, ByAgent]:
        self.close()
        self._episode = None  # should SUMO not start
        self._episode = AgentEpisode(self.settings, seed)
        self.agents = list(self.possible_agents)
        return self._episode.start

    def _advance(self, actions: Mapping[str, Any], enders: list[str]) -> Outcome:
        """`enders` are the keys under which the library wants to hear that the episode has ended."""
        if self._episode is None or self._episode.simulation.is_closed:
            raise InputError("no episode is running: call reset first")
        return self._episode.step(actions, enders)

    def state(self) -> Observation:
        """For a centralised critic: every agent's observation, then each region's load over its critical TTT."""
        if self._episode is None:
            raise InputError("no episode has begun: call reset first")
        return self._episode.state()

    @property
    def result(self) -> EpisodeResult | None:
        """Of the episode that has just ended. Its `row` has the measures."""
        return None if self._episode is None else self._episode.result

    def close(self) -> None:
        if self._episode is not None:
            self._episode.simulation.close()
