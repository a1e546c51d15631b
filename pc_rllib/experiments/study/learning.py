"""Where time allows, a study goes on training the general agents on its city, and races them against the shipped."""

import re
import time
from dataclasses import replace
from typing import NamedTuple

from pc_rllib.config.recipe import Recipe, load_recipe
from pc_rllib.errors import RunError
from pc_rllib.experiments.records.record import read_record
from pc_rllib.experiments.records.search_parts import Learned
from pc_rllib.experiments.search.candidate import Candidate, Traffic
from pc_rllib.experiments.search.outcomes import paired, saving_percent
from pc_rllib.experiments.search.race import Budget, Racer
from pc_rllib.experiments.study.metering import FIRST_SEED
from pc_rllib.experiments.study.scope import AGENTS, LOCAL_AGENTS
from pc_rllib.experiments.training import run_training
from pc_rllib.experiments.variants import Variants
from pc_rllib.files.storage import Folder
from pc_rllib.policy.file import Policy, load_policy
from pc_rllib.policy.reward import Pay
from pc_rllib.progress import duration, say, warn
from pc_rllib.rl.envs.settings import agents_team
from pc_rllib.rl.learning.training_plan import Source, TrainingPlan
from pc_rllib.workers.connection import MAX_WORKERS, Resources, cluster, likely_workers

_TRAINING = "training"  # the folder of an ordinary training
_RECIPE = "city"
_TRAINING_SHARE = 0.3  # of the study's time
_RACE_SHARE = 0.15  # of the time that is left after it
_RACE_SEEDS = 4
_LEAST_ROUNDS = 10
_MOST_ROUNDS = 100
_KEPT_FOR_THE_REST = 60  # episodes. With fewer, choosing and testing a plan are a better use of the time.
_MOST_UPDATES_A_ROUND = 800  # or with many workers, they would all wait for the learner
_UPDATE_S = 0.012
_TRAINING_OVER_EPISODE = 1.5  # sensing for the agents and their reward


class Time(NamedTuple):
    seconds: float  # all that the study has
    deadline: float  # its end, by the monotonic clock
    episode_s: float  # what a whole episode takes


def writes(name: str) -> bool:
    """Whether it would use this name in the study's folder."""
    return name == _TRAINING or re.fullmatch(r"policy-\d+-episodes", name) is not None


def _recipe(folder: Folder, name: str, shipped: Policy, workers: int) -> Recipe:
    """A training that has begun keeps its own."""
    if stored := read_record(folder).training:
        return Recipe.model_validate(stored.recipe)
    # The race judges the result, so the training spends no episodes on that.
    recipe = load_recipe(_RECIPE, {"evaluation.every_episodes": 0, "max_episodes_per_round": MAX_WORKERS}).recipe
    updates = min(recipe.learning.updates_per_episode, max(_MOST_UPDATES_A_ROUND // workers, 1))
    return recipe.model_copy(
        update={
            "scenario": name,
            "network": shipped.description.network,
            "observation": shipped.description.observation,
            "learning": recipe.learning.model_copy(update={"updates_per_episode": updates}),
        }
    )


def _workers(resources: Resources) -> int:
    if resources.is_embedded:
        return likely_workers(resources)
    with cluster(resources) as workers:
        return workers.processes


def affordable_episodes(seconds: float, episode_s: float, round_s: float, workers: int) -> int:
    """How many training episodes a study of so many `seconds` has room for. `episode_s` is of a whole one."""
    rounds = min(int(_TRAINING_SHARE * seconds / round_s), _MOST_ROUNDS)
    episodes_after = (seconds - rounds * round_s) / episode_s * workers
    return rounds * workers if rounds >= _LEAST_ROUNDS and episodes_after >= _KEPT_FOR_THE_REST else 0


def agents_among(singles: dict[str, Candidate]) -> Candidate | None:
    """The plan that has the agents on all the signals, unless the study is not to try them."""
    return singles.get(LOCAL_AGENTS) or singles.get(AGENTS)


def train(out: Folder, variants: Variants, agents: Candidate, resources: Resources, given: Time) -> Learned | None:
    """Trains the policy of `variants` at the signals of `agents`. More time goes on with the same training."""
    shipped = variants.policy
    assert shipped is not None
    folder = out / _TRAINING
    scenario = variants.scenario(replace(agents, controller=agents.name).episode(0)).at_step(shipped.description.step_s)
    source = Source(scenario.for_team(agents_team(scenario)), None, shipped.description.rules)
    workers = _workers(resources)
    recipe = _recipe(folder, scenario.settings.name, shipped, workers)

    part_s = given.episode_s / len(source.parts_of_demand(recipe))
    round_s = _TRAINING_OVER_EPISODE * part_s + workers * recipe.learning.updates_per_episode * _UPDATE_S
    episodes = affordable_episodes(given.seconds, given.episode_s, round_s, workers)
    spare_s = _TRAINING_SHARE * (given.deadline - time.monotonic())
    if not episodes:
        say("There is no time to train the agents on this city. More --minutes or --workers would allow it")
    elif spare_s > round_s:
        say(f"Training the agents on this city for at most {duration(spare_s)}")
        recipe = recipe.model_copy(update={"episodes": episodes})
        plan = TrainingPlan(recipe, [source], [source], shipped, Pay.of(recipe.reward, None, _RECIPE), None)
        try:
            run_training(plan, folder, 0, True, resources.with_workers(workers), until=time.monotonic() + spare_s)
        except RunError as error:
            warn(f"the training stopped, and the study goes on with what it has: {error}")

    if not (folder / "policy").names():
        return None
    # A copy under a name of its own, so that stored episodes keep their meaning if the training goes on.
    policy = load_policy(folder)
    episodes = policy.description.training["episodes"]
    learned = Learned(f"policy-{episodes}-episodes", episodes)
    policy.save(out / learned.folder)
    return learned


def race(racer: Racer, learned: Learned, agents: Candidate, traffic: Traffic) -> Learned:
    """Against the shipped `agents`, on the seeds for choosing. The training met none of these."""
    say("Racing the trained agents against the shipped ones")
    clock = racer.clock
    trained = replace(agents.with_settings({"policy": learned.folder}), name=f"{agents.name}, trained here")
    budget = Budget(until=clock.now() + _RACE_SHARE * clock.left_s, least=2)
    results = racer.race([agents, trained], range(FIRST_SEED, FIRST_SEED + _RACE_SEEDS), budget, traffic)
    rows = {result.candidate is trained: result.rows for result in results}
    learned = replace(
        learned,
        seeds=len(paired(rows[True], rows[False])[0]),
        saving_percent=saving_percent(rows[True], rows[False]),
        is_kept=results[0].candidate is trained,
    )
    say(learned.text)
    return learned
