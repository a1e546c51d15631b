"""One episode of a sweep, with all that a worker needs to run it."""

from dataclasses import dataclass, replace

from pc_rllib.control.controller import Controller
from pc_rllib.control.registry import LEARNED
from pc_rllib.experiments.episodes import Episode
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.file import Policy
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.measures.totals import EpisodeResult


@dataclass(frozen=True)
class Job:
    episode: Episode
    scenario: PreparedScenario
    policy: Policy | None
    gui: bool

    def __call__(self, kind: type[Controller] | None = None) -> EpisodeResult:
        """`kind` is the controller's class, on a node that could not import it."""
        episode = self.episode
        scenario = replace(self.scenario, pace=episode.pace)
        if episode.controller not in LEARNED or self.policy is None:
            return run_episode(scenario, kind or episode.controller, episode.seed, self.gui, self.policy)
        from pc_rllib.rl.agents_config import evaluate_policy  # baselines do without torch

        return evaluate_policy(scenario, self.policy, episode.controller, episode.seed, self.gui)
