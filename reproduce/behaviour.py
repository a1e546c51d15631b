"""What the agents do in one episode while the network is overloaded, and how much of that is the penalty."""

import argparse
from collections.abc import Iterator

import numpy as np
import torch
from ray.rllib.algorithms.dqn.dqn_learner import QF_PREDS
from ray.rllib.core.columns import Columns

from pc_rllib.control.penalty import Penalty
from pc_rllib.inputs.seeds import FIRST_TUNING_SEED
from pc_rllib.inputs.settings import parse_assignments
from pc_rllib.policy.file import Policy, load_policy
from pc_rllib.rl.agents_config import evaluation_runner
from pc_rllib.scenario.prepared import PreparedScenario, prepare
from pc_rllib.scenario.settings import load_scenario


def describe_behaviour(scenario: PreparedScenario, policy: Policy, seed: int) -> Iterator[str]:
    runner, control = evaluation_runner(scenario, policy, "marl"), scenario.settings.control
    episode, result = runner.play(policy.weights, seed)
    row, ttt = result.row, result.series["network"]["ttt"]
    overloaded = ttt > scenario.penalty_ttt
    yield f"{row['status']}, EN-TTT {row['en_ttt']:,.0f} veh·s, longest red {row['longest_red_s']:.0f} s"
    yield f"overloaded in {overloaded.mean():.0%} of the steps; highest TTT {ttt.max():,.0f} veh·s"
    for name in policy.weights if overloaded.any() else ():
        scores, penalties, phases = [], [], []
        for agent, own in episode.agent_episodes.items():
            if episode.module_for(agent) != name:
                continue
            infos, penalty = own.get_infos(), Penalty(scenario.penalty_ttts, control.ks, 1, control.auto_strength)
            batch = {Columns.OBS: torch.from_numpy(np.array(own.get_observations()))}
            own_scores = runner.module[name].forward_inference(batch)[QF_PREDS].numpy()
            for q, info, after in zip(own_scores, infos, infos[1:], strict=False):
                taken_off = q - penalty(agent, q, info["region_weights"], info["time_s"], info["region_ttts"])
                if info["ttt"] > scenario.penalty_ttt:
                    phases.append(after["phase"])
                    if not after["overridden"]:
                        scores.append(q)
                        penalties.append(taken_off)
        q_values = np.array(scores)
        chosen = q_values.argmax(axis=1)
        shares = np.bincount(phases, minlength=q_values.shape[1]) / len(phases)
        yield (
            f"{name}: phase shares {' / '.join(f'{share:.0%}' for share in shares)};"
            f" median gap between the two best Q-values {np.median(np.diff(np.sort(q_values))[:, -1]):.2f};"
            f" median penalty on the best {np.median(np.array(penalties)[np.arange(len(chosen)), chosen]):.2f};"
            f" it changes {((q_values - penalties).argmax(axis=1) != chosen).mean():.0%} of the decisions"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m reproduce.behaviour", description=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("--seed", type=int, default=FIRST_TUNING_SEED)
    parser.add_argument("--policy")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    settings = load_scenario(arguments.scenario, parse_assignments(arguments.set, "--set"))
    print(*describe_behaviour(prepare(settings), load_policy(arguments.policy), arguments.seed), sep="\n")
