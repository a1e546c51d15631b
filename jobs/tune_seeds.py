"""Train one recipe with several seeds under Ray Tune, and export the best trial's policy.

Run it as a job: python jobs/tune_seeds.py RECIPE --out /absolute/folder --seeds 1 2 3
"""

import argparse
import sys
from pathlib import Path

from ray import tune

from pc_rllib import PerimeterDQN, PerimeterDQNConfig
from pc_rllib.config.recipe import load_recipe
from pc_rllib.files.settings import parse_assignments
from pc_rllib.rl.results import best_of

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("recipe")
parser.add_argument("--out", type=Path, required=True)
parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
arguments = parser.parse_args()

overrides = parse_assignments(arguments.set)
episodes = load_recipe(arguments.recipe, overrides, evaluates_on_demand=True).recipe.episodes
config = (
    # Trials are compared by their last policy, so each ends with an evaluation, whatever the recipe says.
    PerimeterDQNConfig.from_recipe(arguments.recipe, overrides | {"evaluation.every_episodes": episodes})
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

evaluations = {number: result.metrics["evaluation"] for number, result in enumerate(results)}
for number, means in evaluations.items():
    outcome = "did not finish" if means["unfinished"] else f"EN-TTT {means['en_ttt']:,.0f} veh·s"
    print(f"seed {results[number].config['seed']}: {outcome}")
winner = best_of(evaluations)
if winner is None:
    sys.exit("No trial finished its evaluation, so none is the best and no policy is exported")
best = results[winner]
algorithm = PerimeterDQN.from_checkpoint(best.checkpoint.path)
algorithm.save_policy(arguments.out / "policy")
algorithm.stop()
print(f"Policy of seed {best.config['seed']}: {arguments.out / 'policy'}")
