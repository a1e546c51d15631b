"""A recipe checked against its scenarios: all that training needs, settled before Ray starts."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pc_rllib.errors import InputError
from pc_rllib.inputs.seeds import FIRST_TRAINING_SEED, FIRST_VALIDATION_SEED, MAX_SEED
from pc_rllib.past.keys import Rules
from pc_rllib.past.policies import earlier_general
from pc_rllib.past.reading import as_learned
from pc_rllib.policy.driving import teams_under
from pc_rllib.policy.file import ANY_SIGNAL, Arrays, Configuration, Policy, PolicyDescription, load_policy
from pc_rllib.policy.inputs.kinds import Inputs, inputs_of
from pc_rllib.policy.reward import Pay, RewardFunction
from pc_rllib.progress import warn
from pc_rllib.rl.recipe import LoadedRecipe, Recipe
from pc_rllib.scenario.network import Signal
from pc_rllib.scenario.prepared import PreparedScenario, prepare
from pc_rllib.scenario.settings import GENERAL, Scenario

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, in step with no other rotation
_ROOT_2 = 2**0.5  # nor with these


@dataclass(frozen=True)
class Source:
    """A scenario that episodes are drawn from. For a family, `prepared` is only an example."""

    prepared: PreparedScenario = field(repr=False)
    family_key: str | None
    rules: Rules  # by which the policy reads its signals

    @classmethod
    def of(cls, scenario: Scenario, rules: Rules) -> "Source":
        key = scenario.family_key
        prepared = _prepared(scenario.changed({key: FIRST_VALIDATION_SEED} if key else {}), rules)
        prepared.check_has_traffic()
        return cls(prepared, key, rules)

    def drawn(self, seed: int, changes: dict[str, Any]) -> PreparedScenario:
        settings = self.prepared.settings.changed(changes)
        if self.family_key:
            return _prepared(settings.changed({self.family_key: seed}), self.rules)
        return replace(self.prepared, settings=settings)


def _prepared(settings: Scenario, rules: Rules) -> PreparedScenario:
    """With the agents' signals as its `cordon`."""
    scenario = prepare(settings)
    team = teams_under(scenario, "marl")[0]
    if not team.signals:
        raise InputError(f"{settings.source}: drive: leaves no signal to be an agent")
    return as_learned(scenario, rules, team.signals).for_team(team)


@dataclass(frozen=True)
class TrainingPlan:
    recipe: Recipe
    sources: tuple[Source, ...]  # the recipe's `scenario`, then its others
    evaluation: Source
    start_from: Policy | None = field(repr=False)
    pay: Pay
    cases: tuple[Source, ...] = ()

    @property
    def inputs(self) -> Inputs:
        return inputs_of(self.recipe.network, self.recipe.observation)

    @property
    def scenario(self) -> PreparedScenario:
        return self.sources[0].prepared

    @property
    def agents(self) -> tuple[str, ...]:
        return learning_signals(self.recipe, self.scenario)

    def with_recipe(self, recipe: Recipe) -> "TrainingPlan":
        """For other values of the learning's settings. The scenarios stay."""
        if self.start_from is not None:
            _check_start(self.start_from, recipe, self.scenario)
        return replace(self, recipe=recipe)

    def source_of(self, episode: int) -> int:
        """Its place in `sources`."""
        ends = np.cumsum([other.share for other in self.recipe.other_scenarios])
        return (int(np.searchsorted(ends, (episode + 1) * _GOLDEN % 1)) + 1) % len(self.sources)

    def episode_changes(self, episode: int) -> dict[str, Any]:
        """How this training episode departs from its scenario."""
        recipe, settings = self.recipe, self.sources[self.source_of(episode)].prepared.settings
        factor = recipe.demand_factors[episode % len(recipe.demand_factors)]
        return {
            "demand.scale": settings.demand.scale * factor,
            "sensing": "camera" if episode * _ROOT_2 % 1 < recipe.camera_share else settings.sensing,
            "simulation.time_limit_s": recipe.episode_limit_s or settings.simulation.time_limit_s,
        }

    def policy(self, weights: dict[str, Arrays], training: dict[str, Any]) -> Policy:
        recipe = self.recipe
        examples: dict[str, Signal | None] = {name: own[0] for name, own in self.scenario.cordon.configurations.items()}
        if recipe.sharing == "all":
            examples = {ANY_SIGNAL: None}
        description = PolicyDescription(
            rules=self.sources[0].rules,
            step_s=self.scenario.settings.signals.step_s,
            network=recipe.network,
            observation=recipe.observation,
            configurations={name: Configuration.of(signal, self.inputs) for name, signal in examples.items()},
            recipe=recipe.model_dump(mode="json"),
            training=training,
        )
        return Policy(description, weights)


def episode_seed(training_seed: int, episode: int) -> int:
    return int(np.random.default_rng([training_seed, episode]).integers(FIRST_TRAINING_SEED, MAX_SEED))


def _is_northern(signal: Signal) -> bool:
    return any(leg.role == "inflow" and abs(leg.heading_deg - 180) < 45 for leg in signal.legs)


def learning_signals(recipe: Recipe, scenario: PreparedScenario) -> tuple[str, ...]:
    """`north` chooses among gates, so a signal with none always learns."""
    gated = scenario.network.cordon_ids if recipe.learning_signals == "north" else ()
    return tuple(signal.id for signal in scenario.cordon.signals if signal.id not in gated or _is_northern(signal))


def _check_start(policy: Policy, recipe: Recipe, scenario: PreparedScenario) -> None:
    for key in ("network", "observation"):
        theirs = getattr(policy.description, key)
        if theirs != getattr(recipe, key):
            raise InputError(
                f"start_from: {policy.source} needs the recipe's `{key}` to be {theirs.model_dump(mode='json')}"
            )
    if recipe.sharing == "all" and policy.sharing != "all":
        raise InputError(f"start_from: {policy.source} has one network for each configuration, so `sharing` must too")
    if len(policy.unmatched_signals(scenario)) == len(scenario.cordon.signals):
        raise InputError(f"start_from: {policy.source} has none of the configurations of {scenario.settings.name}")


def _check_sharing(plan: TrainingPlan) -> None:
    recipe, cordon = plan.recipe, plan.scenario.cordon
    if len(plan.sources) > 1 or plan.sources[0].family_key or plan.evaluation.family_key or plan.cases:
        if (recipe.sharing, recipe.learning_signals) != ("all", "all"):
            raise InputError(
                "sharing: several networks need one policy for any junction:"
                " set network.kind to `general`, and sharing and learning_signals to `all`"
            )
    elif not plan.agents:
        raise InputError("learning_signals: no signal has a gate from the north; set it to `all`")
    elif recipe.sharing == "configuration":
        trained = {signal.configuration for signal in cordon.signals if signal.id in plan.agents}
        for key, signals, remedy in (
            ("learning_signals", cordon.signals, "set it to `all`"),
            ("evaluation.scenario", plan.evaluation.prepared.cordon.signals, "leave it out"),
        ):
            if untrained := [signal.id for signal in signals if signal.configuration not in trained]:
                raise InputError(f"{key}: no learning signal has the configuration of {', '.join(untrained)}; {remedy}")


def plan_training(loaded: LoadedRecipe, reward: RewardFunction | None = None) -> TrainingPlan:
    recipe, start = loaded.recipe, None if loaded.start_from is None else load_policy(loaded.start_from)
    if loaded.start_from == GENERAL == recipe.network.kind and not recipe.observation.action_mask:
        warn("start_from: the recipe has no observation.action_mask, so it starts from the earlier general policy")
        start = earlier_general()
    if start and loaded.takes_inputs_of_start:
        recipe = recipe.model_copy(update={"observation": start.description.observation})
        if start.description.network.kind == recipe.network.kind == "general":
            recipe = recipe.model_copy(update={"network": start.description.network})
    if reward is not None:
        name = f"{getattr(reward, '__module__', '')}:{getattr(reward, '__qualname__', type(reward).__name__)}"
        recipe = recipe.model_copy(update={"reward": recipe.reward.model_copy(update={"function": name})})
    pay, rules = Pay.of(recipe.reward, reward, "the recipe"), (start.description if start else loaded.scenario).rules
    sources = tuple(Source.of(scenario, rules) for scenario in (loaded.scenario, *loaded.other_scenarios))
    same = loaded.evaluation_scenario == loaded.scenario
    plan = TrainingPlan(
        recipe, sources, sources[0] if same else Source.of(loaded.evaluation_scenario, rules), start, pay
    )
    plan = replace(plan, cases=tuple(Source.of(case, rules) for case in loaded.cases))
    _check_sharing(plan)
    for key, others in (("evaluation.scenario", [plan.evaluation]), ("other_scenarios", list(sources))):
        if any(other.prepared.settings.signals.step_s != plan.scenario.settings.signals.step_s for other in others):
            raise InputError(f"{key}: its signals.step_s differs from the training scenario's")
    if start:
        _check_start(start, recipe, plan.scenario)
    return plan
