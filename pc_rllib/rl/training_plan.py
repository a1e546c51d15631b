"""A recipe checked against its scenarios: all that training needs, settled before Ray starts."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pc_rllib.control.observation import layout
from pc_rllib.errors import InputError
from pc_rllib.inputs.seeds import FIRST_TRAINING_SEED, MAX_SEED
from pc_rllib.rl.policy_file import Arrays, Configuration, Policy, PolicyDescription, load_policy
from pc_rllib.rl.recipe import LoadedRecipe, Recipe
from pc_rllib.scenario.cordon import Signal
from pc_rllib.scenario.prepared import PreparedScenario, prepare
from pc_rllib.scenario.signals.configuration import describe


@dataclass(frozen=True)
class TrainingPlan:
    recipe: Recipe
    scenario: PreparedScenario = field(repr=False)
    evaluation_scenario: PreparedScenario = field(repr=False)
    agents: tuple[str, ...]
    start_from: Policy | None = field(repr=False)

    def episode_changes(self, episode: int) -> dict[str, Any]:
        """How this training episode departs from the scenario."""
        recipe, settings = self.recipe, self.scenario.settings
        factor = recipe.demand_factors[episode % len(recipe.demand_factors)]
        return {
            "demand.scale": settings.demand.scale * factor,
            "simulation.time_limit_s": recipe.episode_limit_s or settings.simulation.time_limit_s,
        }

    def policy(self, weights: dict[str, Arrays], training: dict[str, Any]) -> Policy:
        recipe = self.recipe
        configurations = {
            name: Configuration(
                description=describe(signal),
                observation_layout=tuple(layout(signal, recipe.observation)),
                actions=len(signal.phases),
            )
            for name, (signal, *_) in self.scenario.cordon.configurations.items()
        }
        description = PolicyDescription(
            rules=self.scenario.settings.rules,
            step_s=self.scenario.settings.signals.step_s,
            network=recipe.network,
            observation=recipe.observation,
            configurations=configurations,
            recipe=recipe.model_dump(mode="json"),
            training=training,
        )
        return Policy(description, weights)


def episode_seed(training_seed: int, episode: int) -> int:
    return int(np.random.default_rng([training_seed, episode]).integers(FIRST_TRAINING_SEED, MAX_SEED))


def _is_northern(signal: Signal) -> bool:
    return any(leg.role == "inflow" and abs(leg.heading_deg - 180) < 45 for leg in signal.legs)


def _starting_policy(policy: Policy, recipe: Recipe, scenario: PreparedScenario) -> Policy:
    for key in ("network", "observation"):
        theirs = getattr(policy.description, key)
        if theirs != getattr(recipe, key):
            raise InputError(
                f"start_from: {policy.source} needs the recipe's `{key}` to be {theirs.model_dump(mode='json')}"
            )
    if len(policy.unmatched_signals(scenario)) == len(scenario.cordon.signals):
        raise InputError(f"start_from: {policy.source} has none of the configurations of {scenario.settings.name}")
    return policy


def plan_training(loaded: LoadedRecipe) -> TrainingPlan:
    recipe, start = loaded.recipe, None if loaded.start_from is None else load_policy(loaded.start_from)
    # A policy goes on reading signals as it learned to.
    rules = {"rules": start.description.rules} if start and loaded.scenario.rules > 1 else {}
    scenario = prepare(loaded.scenario.changed(rules))
    scenario.check_has_traffic()
    same = loaded.evaluation_scenario == loaded.scenario
    evaluation_scenario = scenario if same else prepare(loaded.evaluation_scenario.changed(rules))
    learners = [
        signal for signal in scenario.cordon.signals if recipe.learning_signals == "all" or _is_northern(signal)
    ]
    trained = {signal.configuration for signal in learners}
    for key, cordon, remedy in (
        ("learning_signals", scenario.cordon, "set it to `all`"),
        ("evaluation.scenario", evaluation_scenario.cordon, "leave it out"),
    ):
        if untrained := [signal.id for signal in cordon.signals if signal.configuration not in trained]:
            raise InputError(f"{key}: no learning signal has the configuration of {', '.join(untrained)}; {remedy}")
    if evaluation_scenario.settings.signals.step_s != scenario.settings.signals.step_s:
        raise InputError("evaluation.scenario: its signals.step_s differs from the training scenario's")
    start_from = start and _starting_policy(start, recipe, scenario)
    return TrainingPlan(recipe, scenario, evaluation_scenario, tuple(signal.id for signal in learners), start_from)
