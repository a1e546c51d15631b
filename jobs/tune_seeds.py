"""Train one recipe with several seeds under Ray Tune, and export the best trial's policy.

Run it as a job: python jobs/tune_seeds.py RECIPE --out /absolute/folder --seeds 1 2 3
"""

import argparse
from pathlib import Path

from ray import tune

from pc_rllib import PerimeterDQN, PerimeterDQNConfig

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("recipe")
parser.add_argument("--out", type=Path, required=True)
parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
arguments = parser.parse_args()

config = (
    PerimeterDQNConfig.from_recipe(arguments.recipe)
    .env_runners(num_env_runners=1)  # each trial takes a CPU for this runner, and one for its learner
    .debugging(seed=tune.grid_search(arguments.seeds))
)
results = tune.Tuner(
    PerimeterDQN,
    param_space=config,
    run_config=tune.RunConfig(
        name="trials",
        storage_path=str(arguments.out.resolve()),
        checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=True),
        verbose=0,
    ),
).fit()
if results.errors:
    raise results.errors[0]

for result in results:
    print(f"seed {result.config['seed']}: EN-TTT {result.metrics['evaluation']['en_ttt']:,.0f} veh·s")
best = min(results, key=lambda r: (r.metrics["evaluation"]["unfinished"], r.metrics["evaluation"]["en_ttt"]))
algorithm = PerimeterDQN.from_checkpoint(best.checkpoint.path)
algorithm.save_policy(arguments.out / "policy")
algorithm.stop()
print(f"Policy of seed {best.config['seed']}: {arguments.out / 'policy'}")
