"""What `train()` and `evaluate()` return, under RLlib's usual names."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from ray.rllib.utils import metrics as names

from pc_rllib.rl.runner import Rollout
from pc_rllib.sim.service import Row, ranking, score

RULES = ("fixed", "actuated", "greedy")
YARDSTICKS = (*RULES, "look-ahead")  # a validation case is measured against the best of these
_COSTS = ("delay_s", "en_ttt", "pn_ttt", "backlog_ttt", "cordon_queue", "co2", "longest_red_s")
_COUNTS = ("arrived", "discarded", "left_over", "teleports", "ended_by_calibrators", "violations")
# The runners' own returns leave out what a lock cut off, so these are logged here.
_RETURNS = ("episode_return_", "episode_len_", names.EPISODE_AGENT_RETURN_MEAN, names.EPISODE_MODULE_RETURN_MEAN)


def log_round(metrics: Any, rollouts: list[Rollout], losses: dict[str, dict[str, float]], smoothing: int) -> None:
    key = names.ENV_RUNNER_RESULTS
    window = max(smoothing, len(rollouts))
    logged = [{name: value for name, value in r.logged.items() if not name.startswith(_RETURNS)} for r in rollouts]
    metrics.aggregate(logged, key=key)
    for rollout in rollouts:
        by_policy = {policy: sum(agents.values()) for policy, agents in rollout.returns.items()}
        by_agent = {agent: value for agents in rollout.returns.values() for agent, value in agents.items()}
        for reduce in ("mean", "min", "max"):
            values = {f"episode_return_{reduce}": sum(by_policy.values()), f"episode_len_{reduce}": rollout.steps}
            metrics.log_dict(values, key=key, reduce=reduce, window=window)
        shares = {names.EPISODE_MODULE_RETURN_MEAN: by_policy, names.EPISODE_AGENT_RETURN_MEAN: by_agent}
        metrics.log_dict(shares, key=key, window=window)
        metrics.log_value((key, names.NUM_ENV_STEPS_SAMPLED_LIFETIME), rollout.steps, reduce="lifetime_sum")
        metrics.log_value((key, "step_reward_mean"), sum(rollout.reward_parts.values()), window=window)
    metrics.log_dict(losses, key=names.LEARNER_RESULTS, window=1)


def delays_s(rows_by_case: Sequence[Sequence[Row]]) -> list[float]:
    """Infinite for a case that did not finish on every seed."""
    return [math.inf if found.unfinished else found.cost for found in map(score, rows_by_case)]


def evaluation_means(rows_by_case: Sequence[Sequence[Row]], best_rule_delays_s: Sequence[float]) -> dict[str, float]:
    """An episode that stops early stops adding to its costs, so they are then infinite, or it would look best."""
    rows = [row for case in rows_by_case for row in case]
    means: dict[str, float] = {"unfinished": sum(row["status"] != "completed" for row in rows)}
    for key in (*_COSTS, "pn_ttd", *_COUNTS):
        if means["unfinished"] and key in _COSTS:
            means[key] = math.inf
        elif all(row.get(key) is not None for row in rows):
            means[key] = fmean(row[key] for row in rows)
    if best_rule_delays_s:
        pairs = zip(delays_s(rows_by_case), best_rule_delays_s, strict=True)
        ratios = [ours / max(theirs, 1) if ours < math.inf else ours for ours, theirs in pairs]
        means |= {f"case_{number}": ratio for number, ratio in enumerate(ratios, 1)}
        means |= {"worst_case": max(ratios), "mean_case": fmean(ratios)}
    return means


def finite(means: Mapping[str, float]) -> dict[str, float]:
    """JSON has no infinity, so a curve has no costs for an evaluation that did not finish."""
    return {key: value for key, value in means.items() if math.isfinite(value)}


def best_of(evaluations: Mapping[int, Row]) -> int | None:
    """The key of the evaluation with the best score. One that did not finish cannot win."""
    finished = {key: means for key, means in evaluations.items() if not means["unfinished"]}
    if not finished:
        return None
    # The first release measured less, and its evaluations are compared on what they have.
    shared = set.intersection(*map(set, finished.values()))
    measure = None if "delay_s" in shared else "en_ttt"
    if "mean_case" in shared:  # the worst case is too noisy to choose by
        measure = "mean_case"
    rows = [{key: means[key] for key in shared} | {"status": "completed"} for means in finished.values()]
    return list(finished)[ranking([score([row], measure) for row in rows])[0]]
