"""A recipe checked against its scenarios: all that training needs, settled before Ray starts."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pc_rllib.config.recipe import LoadedRecipe, Recipe
from pc_rllib.errors import InputError
from pc_rllib.files.seeds import FIRST_TRAINING_SEED, FIRST_VALIDATION_SEED, MAX_SEED
from pc_rllib.files.user_code import name_of
from pc_rllib.policy.file import ANY_SIGNAL, Arrays, Configuration, Policy, PolicyDescription, code_of, load_policy
from pc_rllib.policy.inputs.kinds import Inputs, inputs_of
from pc_rllib.policy.reward import Pay, RewardFunction
from pc_rllib.rl.envs.episode import AgentEpisode
from pc_rllib.rl.envs.settings import EnvSettings, agents_team
from pc_rllib.scenario.first_reading import TODAYS_RULES, as_learned
from pc_rllib.scenario.network import Signal
from pc_rllib.scenario.prepared import PreparedScenario, prepare
from pc_rllib.scenario.settings import DAY_S, Scenario

OF_AN_EPISODE = ("delay_s", "en_ttt", "halted_a_signal", "changes_a_signal_hour", "teleports")  # kept in the curve
_TRIAL_S = 200
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, in step with no other rotation
_ROOT_2 = 2**0.5  # nor with these


@dataclass(frozen=True)
class Source:
    """A scenario that episodes are drawn from. For a family, `prepared` is only an example."""

    prepared: PreparedScenario = field(repr=False)
    family_key: str | None
    rules: int  # by which the policy reads its signals

    @classmethod
    def of(cls, scenario: Scenario, rules: int) -> "Source":
        key = scenario.family_key
        prepared = _prepared(scenario.changed({key: FIRST_VALIDATION_SEED} if key else {}), rules)
        prepared.check_has_traffic()
        return cls(prepared, key, rules)

    def drawn(self, seed: int, changes: dict[str, Any]) -> PreparedScenario:
        settings = self.prepared.settings.changed(changes)
        if self.family_key:
            return _prepared(settings.changed({self.family_key: seed}), self.rules)
        return replace(self.prepared, settings=settings)

    def parts_of_demand(self, recipe: Recipe) -> list[dict[str, Any]]:
        """The changes to the scenario for each of the episodes that it takes to play all of its demand."""
        settings, start = self.prepared.settings, self.prepared.start
        length_s = recipe.episode_limit_s
        if length_s is None:
            return [{}]
        begin_s, end_s = settings.simulation.window_s or (start.begin_s, start.end_s)
        first_s, last_s = start.departures_s or (0, settings.demand_s or end_s)
        last_s = min(last_s, end_s)
        if settings.simulation.time_limit_s != DAY_S:
            last_s = min(last_s, begin_s + settings.simulation.time_limit_s)
        if recipe.episode_starts == "beginning" or not length_s < last_s - begin_s < math.inf:
            return [{"simulation.time_limit_s": length_s}]
        first_s = max(first_s, begin_s)
        count = max(math.ceil((last_s - first_s) / length_s), 1)
        starts_s = np.linspace(first_s, last_s - length_s, count).round().tolist()
        if "load-state" in self.prepared.files.options:  # a saved state is the only place to start from
            return [{"simulation.time_limit_s": start_s + length_s - start.begin_s} for start_s in starts_s]
        end_s = min(end_s, last_s + length_s)
        return [{"simulation.window_s": (start_s, end_s), "simulation.time_limit_s": length_s} for start_s in starts_s]


def _prepared(settings: Scenario, rules: int) -> PreparedScenario:
    """With the agents' signals as its `cordon`."""
    scenario = prepare(settings)
    team = agents_team(scenario)
    return as_learned(scenario, rules, team.signals).for_team(team)


@dataclass(frozen=True)
class TrainingPlan:
    recipe: Recipe
    sources: list[Source]  # the recipe's `scenario`, then its others
    evaluation: list[Source]  # one, or the recipe's cases
    start_from: Policy | None = field(repr=False)
    pay: Pay
    recipe_name: str | None  # of a built-in one
    code: dict[str, str] = field(default_factory=dict)  # the digests of the policy's own modules

    @property
    def inputs(self) -> Inputs:
        return inputs_of(self.recipe.network, self.recipe.observation)

    @property
    def scenario(self) -> PreparedScenario:
        return self.sources[0].prepared

    @property
    def agents(self) -> tuple[str, ...]:
        return learning_signals(self.recipe.learning_signals, self.scenario)

    def __post_init__(self) -> None:
        _check_sharing(self)
        if self.start_from is not None:
            _check_start(self.start_from, self.recipe, self.scenario)

    def source_of(self, episodes: Any) -> Any:
        """The place in `sources` for an episode's number, or for each of an array."""
        ends = np.cumsum([other.share for other in self.recipe.other_scenarios])
        return (np.searchsorted(ends, (episodes + 1) * _GOLDEN % 1) + 1) % len(self.sources)

    def episode_changes(self, episode: int) -> dict[str, Any]:
        """How this training episode departs from its scenario."""
        recipe = self.recipe
        places = self.source_of(np.arange(episode + 1))
        source = self.sources[places[-1]]
        parts = source.parts_of_demand(recipe)
        # Each pass through the parts has an order of its own, so that a part meets every demand factor.
        passes, turn = divmod(np.count_nonzero(places[:-1] == places[-1]), len(parts))
        changes = parts[np.random.default_rng(passes).permutation(len(parts))[turn]]
        changes["demand.scale"] = source.prepared.settings.demand.scale * recipe.demand_factor(episode)
        if episode * _ROOT_2 % 1 < recipe.camera_share:
            changes["sensing"] = "camera"
        return changes

    def policy(self, weights: dict[str, Arrays], training: dict[str, Any]) -> Policy:
        recipe = self.recipe
        if recipe.sharing == "all":
            configurations = {ANY_SIGNAL: Configuration.of(None, self.inputs)}
        else:
            by_name = self.scenario.cordon.configurations
            configurations = {name: Configuration.of(signals[0], self.inputs) for name, signals in by_name.items()}
        description = PolicyDescription(
            rules=self.sources[0].rules,
            step_s=self.scenario.settings.signals.step_s,
            network=recipe.network,
            observation=recipe.observation,
            configurations=configurations,
            code=self.code,
            recipe=recipe.model_dump(mode="json"),
            training=training,
        )
        return Policy(description, weights)


def episode_seed(training_seed: int, episode: int) -> int:
    return int(np.random.default_rng([training_seed, episode]).integers(FIRST_TRAINING_SEED, MAX_SEED))


def _is_northern(signal: Signal) -> bool:
    return any(leg.role == "inflow" and abs(leg.heading_deg - 180) < 45 for leg in signal.legs)


def learning_signals(which: str, scenario: PreparedScenario) -> tuple[str, ...]:
    """`north` chooses among gates, so a signal with none always learns."""
    gated = scenario.network.cordon_ids if which == "north" else ()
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
    recipe, signals = plan.recipe, plan.scenario.cordon.signals
    if recipe.other_scenarios or recipe.evaluation.cases or plan.sources[0].family_key or plan.evaluation[0].family_key:
        if (recipe.sharing, recipe.learning_signals) != ("all", "all"):
            raise InputError(
                "sharing: several networks need one policy for any junction:"
                " set network.kind to `general`, and sharing and learning_signals to `all`"
            )
    elif not plan.agents:
        raise InputError("learning_signals: no signal has a gate from the north; set it to `all`")
    elif recipe.sharing == "configuration":
        trained = {signal.configuration for signal in signals if signal.id in plan.agents}
        for key, driven, remedy in (
            ("learning_signals", signals, "set it to `all`"),
            ("evaluation.scenario", plan.evaluation[0].prepared.cordon.signals, "leave it out"),
        ):
            if untrained := [signal.id for signal in driven if signal.configuration not in trained]:
                raise InputError(f"{key}: no learning signal has the configuration of {', '.join(untrained)}; {remedy}")


def _try_hooks(plan: TrainingPlan) -> None:
    """On the first minutes of an episode, so that a fault in the user's code shows before Ray starts."""
    recipe = plan.recipe
    scenario = plan.sources[0].drawn(FIRST_TRAINING_SEED, plan.episode_changes(0))
    env = EnvSettings(scenario, plan.agents, plan.inputs, plan.pay)
    episode = AgentEpisode(env, FIRST_TRAINING_SEED)
    with episode.simulation:
        while episode.result is None and episode.simulation.snapshot.time_s < _TRIAL_S:
            episode.step(dict.fromkeys(plan.agents, 0), [])
    if recipe.network.function:
        from pc_rllib.policy.networks.torch_networks import q_network

        for signal, *_ in env.network.configurations.values():
            q_network(recipe.network, recipe.observation, plan.inputs.size(signal), len(signal.phases))


def plan_training(
    loaded: LoadedRecipe, reward: RewardFunction | None = None, loads_start: bool = False
) -> TrainingPlan:
    """A checkpoint brings its own weights, so a resumed run has no policy to start from, unless it `loads_start`."""
    recipe = loaded.recipe
    start = None
    rules = loaded.resumed_rules or TODAYS_RULES
    changes: dict[str, Any] = {}
    if loaded.start_from is not None and (loads_start or loaded.resumed_rules is None):
        start = load_policy(loaded.start_from)
        rules = start.description.rules
        if loaded.is_built_in:  # it may have changed since it made that policy
            changes["observation"] = start.description.observation
            if start.description.network.kind == recipe.network.kind == "general":
                changes["network"] = start.description.network
            changes = {key: section for key, section in changes.items() if key not in loaded.set_by_flags}
    if reward is not None:
        changes["reward"] = recipe.reward.model_copy(update={"function": name_of(reward)})
    recipe = recipe.model_copy(update=changes)
    code = code_of(recipe.network, recipe.observation, loaded.source)
    pay = Pay.of(recipe.reward, reward, loaded.source)

    def source_of(scenario: Scenario) -> Source:
        if scenario is loaded.scenario:
            return main
        return Source.of(scenario.changed({"signals.step_s": loaded.scenario.signals.step_s}), rules)

    main = Source.of(loaded.scenario, rules)
    others = list(map(source_of, loaded.other_scenarios))
    evaluation = list(map(source_of, loaded.evaluation_scenarios))
    name = loaded.source if loaded.is_built_in else None
    plan = TrainingPlan(recipe, [main, *others], evaluation, start, pay, name, code)
    if code or pay.function or pay.own_term:
        _try_hooks(plan)
    return plan
