"""Train RLlib's stock PPO on the public environment, and put it in one table with our agents and `fixed`.

Run it as a job: python jobs/train_ppo.py small --out /absolute/folder
"""

import argparse
from pathlib import Path
from typing import Any

import ray
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.rl_module import RLModule

import pc_rllib

OBSERVATION = {"leg_queues": True, "downstream": True, "red_time": True}
REWARD = {"throughput": 1, "pressure": 2.5, "queue": 0.2, "long_wait": 0.1}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scenario")
parser.add_argument("--out", type=Path, required=True)
parser.add_argument("--iterations", type=int, default=25)
parser.add_argument("--seeds", default="1-3")
arguments = parser.parse_args()
modules = arguments.out.resolve() / "modules"

env = pc_rllib.parallel_env(
    arguments.scenario, observation=OBSERVATION, reward=REWARD, overrides={"simulation.time_limit_s": 1400}
)
shared = env.configurations  # signals of one configuration share a policy
ray.init("auto")
algorithm = (
    PPOConfig()
    .environment(pc_rllib.PerimeterEnv, env_config={"settings": env.settings})
    .multi_agent(policies=set(shared.values()), policy_mapping_fn=lambda agent, *_, **__: shared[agent])
    .rl_module(model_config={"fcnet_hiddens": [96, 96], "fcnet_activation": "relu"})
    .env_runners(num_env_runners=0)
    .training(gamma=0.85, lambda_=0.7, lr=0.001, train_batch_size_per_learner=280, minibatch_size=256, num_epochs=8)
    .debugging(seed=1)
    .build_algo()
)
for iteration in range(arguments.iterations):
    print(iteration + 1, algorithm.train()["env_runners"].get("episode_return_mean"))
for name in set(shared.values()):
    algorithm.get_module(name).save_to_path(modules / name)
algorithm.stop()


class Ppo(pc_rllib.PolicyController):
    observation = OBSERVATION
    folder = modules

    def __init__(self, scenario: Any) -> None:
        super().__init__(scenario)
        self.modules = {name: RLModule.from_checkpoint(self.folder / name) for name in set(shared.values())}

    def logits(self, agent: str, seen: Any) -> Any:
        output = self.modules[self.configurations[agent]].forward_inference({"obs": torch.from_numpy(seen)[None]})
        return output["action_dist_inputs"][0].detach().numpy()

    def decide(self, observations: dict[str, Any]) -> dict[str, Any]:
        return {agent: self.logits(agent, seen) for agent, seen in observations.items()}


results = pc_rllib.evaluate(
    arguments.scenario,
    arguments.out / "sweep",
    controllers="__main__:Ppo,marl,fixed",
    seeds=arguments.seeds,
)
for row in results.rows:
    print(f"{row['controller']}, seed {row['seed']}: {row['status']}, EN-TTT {row['en_ttt']:,.0f} veh·s")
print(f"Report: {results.report}")
