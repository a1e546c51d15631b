"""From observations to actions. Evaluation runners alone get `OverloadPenalty` in between."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from ray.rllib.algorithms.dqn.dqn_learner import QF_PREDS
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.columns import Columns
from ray.rllib.core.rl_module.apis import QNetAPI
from ray.rllib.env.multi_agent_episode import MultiAgentEpisode

from pc_rllib.control.penalty import MASKED, Penalty
from pc_rllib.errors import RunError
from pc_rllib.policy.inputs.kinds import Inputs
from pc_rllib.sim.snapshot import Floats

Batch = dict[str, Any]
Exploration = float | Callable[[int], float]  # epsilon for a whole episode, or by its step
_LEAD_SHARE = 0.1  # how much of each draw's lead goes into the usual one


def _agents_by_module(episode: MultiAgentEpisode) -> dict[str, list[str]]:
    """In a fixed order. RLlib's own connectors go through sets, whose order differs between processes."""
    grouped: dict[str, list[str]] = {}
    for agent in sorted(episode.agent_episodes):
        grouped.setdefault(episode.module_for(agent), []).append(agent)
    return grouped


class StackObservations(ConnectorV2):
    """Env to module: one batch for each shared policy."""

    def __init__(self, inputs: Inputs, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._stacked = inputs.batch

    def __call__(self, *, episodes: list[MultiAgentEpisode], **kwargs: Any) -> Batch:
        (episode,) = episodes
        return {
            module: {Columns.OBS: self._stacked([episode.agent_episodes[a].get_observations(-1) for a in agents])}
            for module, agents in _agents_by_module(episode).items()
        }


class QValuesByAgent(ConnectorV2):
    """Module to env: undo the stacking."""

    def __call__(self, *, batch: Batch, episodes: list[MultiAgentEpisode], **kwargs: Any) -> Batch:
        (episode,) = episodes
        return {
            QF_PREDS: {
                agent: q_values[q_values != -np.inf]  # without the padding for a signal with more phases
                for module, agents in _agents_by_module(episode).items()
                for agent, q_values in zip(agents, batch[module][QF_PREDS].numpy(), strict=True)
            }
        }


@torch.no_grad()
def _q_values(module: Any, episode: MultiAgentEpisode, agent: str) -> Any:
    """RLlib's own DQN module returns only its action, so it is asked again."""
    if not isinstance(module, QNetAPI) or module.is_stateful():
        raise RunError(f"the penalty needs a score for each action: let the module return `{QF_PREDS}` or logits")
    observation = episode.agent_episodes[agent].get_observations(-1)
    batch = {Columns.OBS: torch.tensor(observation[None], device=next(module.parameters()).device)}
    return module.compute_q_values(batch)[QF_PREDS][0].cpu().numpy()


class OverloadPenalty(ConnectorV2):
    """Module to env: Q'(s, a) = Q(s, a) - w(a) p, with the TTT behind p refreshed every `refresh_s`.

    It also serves RLlib's own modules. Under overload DQN takes its best penalised action, unless it is exploring,
    and PPO draws from its penalised logits, which are stored with the action's log-probability.

    Args:
        critical_ttt: The load at which the penalty starts, in vehicle-seconds, or one for each region.
            The environment's `penalty_ttt` is the one that `marl` uses.
        ks: The overload that takes 1 off a score for each unit of occupancy, or "auto" to scale it by the scores.
        refresh_s: How often it reads the load.
        auto_strength: A factor on what "auto" finds.
        function: MODULE:NAME of your own penalty, in place of the formula.
    """

    def __init__(
        self,
        critical_ttt: float | Sequence[float],
        ks: float | str = "auto",
        refresh_s: float = 1,
        auto_strength: float = 1,
        function: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        starts = np.atleast_1d(critical_ttt).tolist()
        self._new_penalty = partial(Penalty, starts, ks, refresh_s, auto_strength, function)
        self._penalties: dict[str, Penalty] = {}

    def _penalised(self, episode: MultiAgentEpisode, agent: str, scores: Floats) -> Floats:
        info = episode.agent_episodes[agent].get_infos(-1)
        # A wrapper written for one region passes on only that region's weights and load.
        weights = info["region_weights"] if "region_weights" in info else np.atleast_2d(info["penalty_weights"])
        ttts = info["region_ttts"] if "region_ttts" in info else [info["ttt"]]
        return self._penalties[episode.id_](agent, scores, weights, info["time_s"], ttts)

    def _choose_again(self, batch: Batch, episodes: dict[str, MultiAgentEpisode], modules: Any, explore: bool) -> None:
        """RLlib's default connectors have already split a stock module's output by agent, and chosen from it."""
        for key, (action,) in batch[Columns.ACTIONS].items():
            episode_id, agent, module_id = key
            episode = episodes[episode_id]
            has_logits = key in batch.get(Columns.ACTION_DIST_INPUTS, ())
            column = Columns.ACTION_DIST_INPUTS if has_logits else QF_PREDS
            is_given = key in batch.get(column, ())
            scores = batch[column][key][0] if is_given else _q_values(modules[module_id], episode, agent)
            penalised = self._penalised(episode, agent, scores)
            if penalised is scores:
                continue
            if is_given:
                batch[column][key] = [penalised.astype(scores.dtype)]
            if explore and has_logits:
                chances = torch.distributions.Categorical(logits=torch.tensor(batch[column][key][0]))
                drawn = chances.sample()
                batch[Columns.ACTIONS][key] = [np.int64(drawn)]
                batch[Columns.ACTION_LOGP][key] = [np.float32(chances.log_prob(drawn))]
            elif not explore or action == scores.argmax():
                batch[Columns.ACTIONS][key] = [penalised.argmax()]

    def __call__(
        self, *, batch: Batch, episodes: list[MultiAgentEpisode], rl_module: Any = None, explore: bool = False, **_: Any
    ) -> Batch:
        by_id = {episode.id_: episode for episode in episodes}
        self._penalties = {key: self._penalties.get(key) or self._new_penalty() for key in by_id}
        if Columns.ACTIONS in batch:
            self._choose_again(batch, by_id, rl_module, explore)
            return batch
        (episode,) = episodes
        return {QF_PREDS: {agent: self._penalised(episode, agent, q) for agent, q in batch[QF_PREDS].items()}}


class EpsilonGreedy(ConnectorV2):
    """Module to env: the best action, or when exploring a random one with probability `epsilon`.

    A random action is held for n steps with a chance in proportion to 1 / n^2, up to `max_hold_steps`
    (Dabney et al., arXiv 2006.01782). That shows the agents the long reds that the penalty will cause.
    With a `temperature`, an action is drawn the more seldom, the further it lies behind the best.
    """

    def __init__(self, max_hold_steps: int = 1, temperature: float | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._max_hold_steps = max_hold_steps
        self._temperature = temperature
        self.start_episode(0.0, 0)

    def start_episode(self, epsilon: Exploration, seed: int) -> None:
        self._epsilon = epsilon
        self._step = 0
        self._random = np.random.default_rng([seed, 1])
        self._held: dict[str, list[int]] = defaultdict(list)  # each agent's random action, once for each step left
        self._usual_leads: dict[str, float] = {}  # of each agent's best action over its second best

    def _draw(self, agent: str, q_values: Floats) -> int:
        """A place among these, which are all allowed."""
        if self._temperature is None:
            return int(self._random.integers(len(q_values)))
        behind = q_values.max() - q_values.astype(float)
        lead = np.sort(behind)[1]
        usual = self._usual_leads.get(agent, lead)
        self._usual_leads[agent] = usual = usual + _LEAD_SHARE * (lead - usual)
        return int(np.argmin(behind - self._temperature * usual * self._random.gumbel(size=len(behind))))

    def _explore(self, agent: str, q_values: Floats, epsilon: float) -> int:
        held = self._held[agent]
        if not epsilon and not held:
            return int(q_values.argmax())
        allowed = np.flatnonzero(q_values > MASKED)
        if held and held[0] not in allowed:
            held.clear()
        if self._temperature and len(allowed) == 1:  # it has no lead, and a hold must not run out during a change
            return int(allowed[0])
        if not held and self._random.random() < epsilon:
            action = int(allowed[self._draw(agent, q_values[allowed])])
            steps = min(self._random.zipf(2), self._max_hold_steps) if self._max_hold_steps > 1 else 1
            held += [action] * steps
        return held.pop() if held else int(q_values.argmax())

    def __call__(self, *, batch: Batch, explore: bool | None = None, **kwargs: Any) -> Batch:
        epsilon = self._epsilon(self._step) if callable(self._epsilon) else self._epsilon
        self._step += 1
        actions = {
            agent: self._explore(agent, q_values, epsilon if explore else 0)
            for agent, q_values in batch[QF_PREDS].items()
        }
        return {Columns.ACTIONS: [actions]}
