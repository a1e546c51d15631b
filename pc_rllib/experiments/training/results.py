"""What `train()` and `evaluate()` return, under RLlib's usual names."""

import math
from typing import Any

import numpy as np
from ray.rllib.utils import metrics as names

from pc_rllib.rl.runner import Rollout

RULES = ("fixed", "actuated", "greedy")  # what a validation case is measured against
_FAILED_S = 1e6
_COSTS = ("delay_s", "en_ttt", "pn_ttt", "backlog_ttt", "cordon_queue", "co2", "longest_red_s")
_COUNTS = ("arrived", "discarded", "left_over", "teleports", "ended_by_calibrators", "violations")
_RETURNS = (
    *(names.EPISODE_RETURN_MEAN, names.EPISODE_RETURN_MIN, names.EPISODE_RETURN_MAX),
    *(names.EPISODE_AGENT_RETURN_MEAN, names.EPISODE_MODULE_RETURN_MEAN),
    *(names.EPISODE_LEN_MEAN, names.EPISODE_LEN_MIN, names.EPISODE_LEN_MAX),
)


def log_round(metrics: Any, rollouts: list[Rollout], learned: dict[str, dict[str, float]], smoothing: int) -> None:
    key, window = names.ENV_RUNNER_RESULTS, max(smoothing, len(rollouts))
    # The runners' own returns leave out what a lock cut off.
    metrics.aggregate([{k: v for k, v in own.logged.items() if k not in _RETURNS} for own in rollouts], key=key)
    for rollout in rollouts:
        by_policy = {policy: sum(agents.values()) for policy, agents in rollout.returns.items()}
        by_agent = {agent: value for agents in rollout.returns.values() for agent, value in agents.items()}
        for reduce in ("mean", "min", "max"):
            values = {f"episode_return_{reduce}": sum(by_policy.values()), f"episode_len_{reduce}": rollout.steps}
            metrics.log_dict(values, key=key, reduce=reduce, window=window)
        shares = {names.EPISODE_MODULE_RETURN_MEAN: by_policy, names.EPISODE_AGENT_RETURN_MEAN: by_agent}
        metrics.log_dict(shares, key=key, window=window)
    steps = sum(rollout.steps for rollout in rollouts)
    reward = float(np.mean([sum(rollout.reward_parts.values()) for rollout in rollouts]))
    metrics.log_value((key, names.NUM_ENV_STEPS_SAMPLED_LIFETIME), steps, reduce="lifetime_sum")
    metrics.log_value((key, "step_reward_mean"), reward, window=1)
    metrics.log_dict(learned, key=names.LEARNER_RESULTS, window=1)


def evaluation_means(rows: list[dict[str, Any]], asked: int) -> dict[str, float]:
    keys = [key for key in (*_COSTS, "pn_ttd", *_COUNTS) if rows and all(row[key] is not None for row in rows)]
    means = {key: float(np.mean([row[key] for row in rows])) for key in keys}
    return means | {"unfinished": asked - sum(row["status"] == "completed" for row in rows)}


def case_delays_s(rows: dict[int, dict[str, Any]], cases: int, seeds: int) -> list[float]:
    """Each case's mean over its seeds, from rows that come case by case."""
    delays_s = [rows[number]["delay_s"] if number in rows else _FAILED_S for number in range(cases * seeds)]
    return [float(own) for own in np.reshape(delays_s, (cases, seeds)).mean(axis=1)]


def against_rules(delays_s: list[float], best_rule_delays_s: list[float]) -> dict[str, float]:
    """Each case's delay over that of its best simple rule."""
    ratios = [ours / max(theirs, 1) for ours, theirs in zip(delays_s, best_rule_delays_s, strict=True)]
    by_case = {f"case_{number}": ratio for number, ratio in enumerate(ratios, 1)}
    return by_case | {"worst_case": max(ratios), "mean_case": float(np.mean(ratios))}


def never_flattering(means: dict[str, float]) -> dict[str, float]:
    """An episode that stops early stops adding to its costs, and Tune would prefer it."""
    return means | (dict.fromkeys(_COSTS, math.inf) if means["unfinished"] else {})
