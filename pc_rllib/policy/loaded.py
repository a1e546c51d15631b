"""A policy with its networks built, which gives Q-values without Ray."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pc_rllib.errors import InputError
from pc_rllib.policy.choice import named_policy
from pc_rllib.policy.file import ANY_SIGNAL, Policy
from pc_rllib.policy.inputs.kinds import Observation
from pc_rllib.sim.snapshot import Floats


class LoadedPolicy:
    """What `load_policy` returns.

    Attributes:
        networks: The torch modules, by configuration. The general kind has one, named "general".
        description: What `policy.json` holds, such as `step_s`, `recipe` and each configuration's inputs.
    """

    def __init__(self, policy: Policy) -> None:
        from pc_rllib.policy.networks.torch_networks import loaded_networks  # baselines do without torch

        self.stored = policy
        self.description = policy.description
        self.networks = loaded_networks(policy)
        self._inputs = policy.inputs

    def q_values(
        self, observations: Mapping[str, Observation], configurations: Mapping[str, str] | None = None
    ) -> dict[str, Floats]:
        """For each agent, a Q-value for each of its actions, with no penalty. One that is ruled out has -1e30.

        Args:
            observations: By agent, as `parallel_env(scenario, observation=policy)` gives them.
            configurations: That environment's `configurations`. A policy for any junction needs none.
        """
        groups = defaultdict(list)
        for agent in observations:
            name = ANY_SIGNAL if self.stored.sharing == "all" else (configurations or {}).get(agent, "")
            if name not in self.networks:
                raise InputError(f"{self.stored.source}: has no network for {agent}; pass `env.configurations` too")
            groups[name].append(agent)
        found: dict[str, Floats] = {}
        for name, agents in groups.items():
            padded = self.networks[name].infer(self._inputs.batch([observations[agent] for agent in agents]))
            found |= {agent: row[row != -np.inf] for agent, row in zip(agents, padded.numpy(), strict=True)}
        return found


def load_policy(folder: str | Path) -> LoadedPolicy:
    """Read a policy, to ask it for Q-values. It needs no Ray, and runs no pickle.

    Args:
        folder: A policy or training folder, "general" or "shipped".
    """
    return LoadedPolicy(named_policy(folder))
