"""The recipe file: every number of the training. The defaults are the published schedule."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Protocol, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.errors import InputError
from pc_rllib.files.locations import lasting_if_missing
from pc_rllib.files.settings import (
    Settings,
    asset_folder,
    flatten,
    is_built_in,
    locate,
    overlap,
    source_name,
    suggest,
    user_path,
    validate,
    with_overrides,
)
from pc_rllib.files.storage import is_uri, public_name
from pc_rllib.files.yaml_file import read_mapping
from pc_rllib.policy.file import load_policy
from pc_rllib.policy.reward import PUBLISHED, RewardSettings, idle_reward_keys, is_own_term_alone
from pc_rllib.policy.settings import NetworkSettings, ObservationSettings
from pc_rllib.scenario.settings import SHIPPED, Scenario, Share

Content = dict[str, Any]

_USUAL_STEP_S = 5  # for networks by configuration, where a scenario states none: their discounts are for this


class Epsilon(Settings):
    start: Share = 1.0
    """The chance of a random action in the first episode."""
    end: Share = 0.02
    """The chance that it falls to, linearly."""
    episodes: int = Field(default=50, ge=1, le=100_000)
    """The episodes that the fall takes."""
    max_hold_steps: int = Field(default=1, ge=1, le=10_000)
    """A random action is held for n steps, up to this many, with a chance in proportion to 1/n²."""
    temperature: float | None = Field(default=None, gt=0, le=100)
    """If given, a random action is drawn by the softmax of the Q-values, at this share of the best one's usual lead."""
    by_steps: tuple[tuple[int, Share], ...] = Field(default=(), max_length=1000)
    """In place of that fall, RLlib's kind of schedule: `[step, epsilon]` points from step 0 on."""

    @field_validator("by_steps")
    @classmethod
    def _steps_rise_from_0(cls, points: tuple[tuple[int, float], ...]) -> tuple[tuple[int, float], ...]:
        steps = [step for step, _ in points]
        if steps and (steps[0] != 0 or steps != sorted(set(steps))):
            raise ValueError("the steps must start at 0 and rise")
        return points

    def at_step(self, steps: int) -> float:
        return float(np.interp(steps, *np.transpose(self.by_steps)))

    def at(self, episode: int) -> float:
        """For the episode with this number, counted from 0."""
        return self.start + (self.end - self.start) * min(episode / self.episodes, 1)


class Learning(Settings):
    discount: float = Field(default=0.95, ge=0, lt=1)
    """The factor on a reward that comes one step later."""
    learning_rate: float = Field(default=0.001, gt=0, le=1)
    """Adam's learning rate at the start."""
    final_learning_rate: float | None = Field(default=None, gt=0, le=1)
    """If given, the rate falls linearly to this by the last episode."""
    loss: Literal["squared", "huber"] = "squared"
    """What an error in a Q-value costs."""
    batch_size: int = Field(default=100, ge=1, le=10_000)
    """The transitions in an update, for each network."""
    replay_capacity: int = Field(default=50_000, ge=1, le=5_000_000)
    """The latest transitions that are kept, for each network."""
    updates_per_episode: int = Field(default=800, ge=0, le=100_000)
    """The updates that follow each episode."""
    target_sync_updates: int = Field(default=100, ge=1, le=10_000_000)
    """The updates between two syncs of the target network."""
    tau: float = Field(default=1, gt=0, le=1)
    """How far each sync moves the target network, where 1 is a copy."""
    double_q: bool = True
    """With `false`, the target network also chooses the next action."""
    n_step: int = Field(default=1, ge=1, le=100)
    """The decisions that a target sums rewards over."""
    grad_clip: float | None = Field(default=None, gt=0)
    """If given, gradients are clipped to this."""
    grad_clip_by: Literal["global_norm", "norm", "value"] = "global_norm"
    """What `grad_clip` limits."""
    overlap: bool = False
    """Learns from one round while the next is simulated."""
    gpus: float = Field(default=0, ge=0, le=1)
    """The share of a GPU that the learner takes."""


class Case(Settings):
    scenario: str
    """A built-in name, or a path relative to the recipe; it needs no region."""
    scenario_settings: Content = {}
    """Changes to that scenario."""


class Validation(Settings):
    every_episodes: int = Field(default=10, ge=0, le=100_000)
    """The policy is evaluated after so many episodes and after the last, or with 0 never."""
    every_rounds: int = Field(default=0, ge=0, le=100_000)
    """It is also evaluated after so many rounds."""
    seeds: int = Field(default=1, ge=1, le=100)
    """The episodes of an evaluation, on seeds that training never uses."""
    controller: Literal["marl", "marl-async", "marl-local"] = "marl"
    """The controller that the agents are evaluated as."""
    scenario: str | None = None
    """The scenario to evaluate on, if not the recipe's own."""
    cases: tuple[Case, ...] = Field(default=(), max_length=100)
    """Several scenarios in its place, whose mean delay against the best rule of each chooses the policy."""


class OtherScenario(Case):
    share: float = Field(default=0.5, gt=0, lt=1)
    """Its share of the episodes."""


class Recipe(Case):
    version: Literal[1] = 1
    """The version of the file format."""
    other_scenarios: tuple[OtherScenario, ...] = Field(default=(), max_length=100)
    """More scenarios to train on, each with a share of the episodes."""
    episodes: int = Field(default=70, ge=1, le=100_000)
    """The training episodes, each with a seed of its own that is drawn from `--seed`."""
    max_episodes_per_round: int | None = Field(default=None, ge=1, le=100_000)
    """The most episodes that are collected with the same weights; by default a tenth of all, and at least one."""
    checkpoint_every_episodes: int = Field(default=1, ge=1, le=100_000)
    """A checkpoint follows the round that reaches each multiple of this."""
    episode_limit_s: float | None = Field(default=None, ge=5, le=604_800)
    """Cuts training episodes off after so many seconds."""
    episode_starts: Literal["spread", "beginning"] = "spread"
    """Where the demand outlasts `episode_limit_s`, episodes play each part of it in turn, or only its `beginning`."""
    demand_factors: tuple[Annotated[float, Field(gt=0, le=10)], ...] = Field(
        default=(1.0,), min_length=1, max_length=100
    )
    """Multiply the demand of successive episodes, in rotation."""
    camera_share: Share = 0
    """The share of the episodes that have `sensing: camera`."""
    learning_signals: Literal["north", "all"] = "north"
    """Which of the driven signals learn: those with a gate from the north, as published, or all."""
    sharing: Literal["configuration", "all"] = "configuration"
    """One network for each configuration, as published, or one for `all` signals."""
    start_from: str | None = None
    """A policy folder, `shipped` or `general`, whose weights training starts from."""
    epsilon: Epsilon = Epsilon()
    """How the agents explore."""
    network: NetworkSettings = NetworkSettings()
    """The Q-network."""
    learning: Learning = Learning()
    """The updates."""
    observation: ObservationSettings = ObservationSettings()
    """What an agent sees beside the published inputs."""
    reward: RewardSettings = PUBLISHED
    """The weight of each term that is paid; with no `reward` at all, the paper's three have 1 each."""
    evaluation: Validation = Validation()
    """The evaluations along the way, which choose the policy that is kept."""

    @property
    def largest_round(self) -> int:
        return self.max_episodes_per_round or max(self.episodes // 10, 1)

    def demand_factor(self, episode: int) -> float:
        return self.demand_factors[episode % len(self.demand_factors)]

    def learning_rate(self, episodes_done: int) -> float:
        first = self.learning.learning_rate
        last = self.learning.final_learning_rate or first
        return first + (last - first) * min(episodes_done / self.episodes, 1)

    @field_validator("scenario_settings")
    @classmethod
    def _dotted(cls, settings: Content) -> Content:
        return flatten(settings)

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        if self.sharing == "all" and self.network.kind != "general":
            raise ValueError("sharing: only `network.kind: general` can be shared by all signals")
        for key in ("action_mask", "look_ahead"):
            if getattr(self.observation, key) and self.network.kind != "general":
                raise ValueError(f"observation.{key}: needs `network.kind: general`")
        for key in ("observation", "network"):
            if getattr(self, key).function and self.network.kind == "general":
                raise ValueError(f"{key}.function: needs `network.kind: configuration`, as in the recipe `demo`")
        if sum(other.share for other in self.other_scenarios) >= 1:
            raise ValueError("other_scenarios: the shares must add up to less than 1, as `scenario` has the rest")
        return self


@dataclass(frozen=True)
class LoadedRecipe:
    recipe: Recipe
    source: str  # what messages call it
    is_built_in: bool
    scenario: Scenario
    other_scenarios: list[Scenario]
    evaluation_scenarios: list[Scenario]
    start_from: str | None
    set_by_flags: set[str]  # its top keys
    resumed_rules: int | None  # by which the policy of a resumed run reads signals


class Recorded(Protocol):
    """What a training's record says of how it began."""

    recipe_name: str | None  # of a built-in one, where that is known
    recipe: Content
    scenario: Content
    rules: int


def _recipe_key(key: str) -> str:
    """`scenario.demand.scale` and plain `demand.scale` both reach the recipe's scenario."""
    section = key.partition(".")[0]
    if key.startswith("scenario.") or (section in Scenario.model_fields and section not in Recipe.model_fields):
        return f"scenario_settings.{key.removeprefix('scenario.')}"
    return key


def _without_credentials(value: Any) -> Any:
    """A recipe is stored with the policy, which people share."""
    if isinstance(value, dict):
        return {key: _without_credentials(inner) for key, inner in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_without_credentials, value))
    return public_name(value) if isinstance(value, str) and is_uri(value) else value


def _changed(content: Content, changes: Content) -> Content:
    """A dotted key changes that one value. Another scenario, or another reward, also ends what went with the old."""
    content = with_overrides(content, {})
    if "scenario" in changes:
        content.pop("scenario_settings", None)
        content.pop("other_scenarios", None)
        if isinstance(content.get("evaluation"), dict):
            content["evaluation"].pop("cases", None)
    is_whole = "reward" in changes and not is_own_term_alone(changes["reward"])
    if is_whole or changes.get("reward.function") or content.get("reward") is None:
        content.pop("reward", None)
    return with_overrides(content, changes)


def _with_base(written: Content, source: str) -> Content:
    """A file that is `based_on` a built-in recipe holds only its changes to that."""
    changes = dict(written)
    if (name := changes.pop("based_on", None)) is None:
        return changes
    built_in = {path.stem: path for path in sorted(asset_folder("rllib_configs").glob("*.yaml"))}
    if str(name) not in built_in:
        raise InputError(f"{source}: based_on: is not a built-in recipe; {suggest(str(name), built_in)}")
    return _changed(_with_base(read_mapping(built_in[name]), name), changes)


def _idle_keys(recipe: Recipe, evaluates_on_demand: bool) -> dict[str, str]:
    """The keys that can have no effect in this recipe, each with the key that is the cause."""
    idle = {}

    def add(section: str, keys: Iterable[str], cause: str) -> None:
        idle.update({f"{section}.{key}": cause for key in keys})

    for key, cause in idle_reward_keys(recipe.reward).items():
        add("reward", [key], f"reward.{cause}")
    if recipe.epsilon.by_steps:
        add("epsilon", ["start", "end", "episodes"], "epsilon.by_steps")
    if not recipe.learning.grad_clip:
        add("learning", ["grad_clip_by"], "learning.grad_clip")
    if recipe.network.function:
        add("network", ["hidden", "activation", "dueling"], "network.function")
    if recipe.network.kind == "general":
        add("observation", ["leg_queues", "downstream", "red_time", "stop_lines"], "network.kind")
        if not recipe.reward.switching:
            add("observation", ["yellow_window"], "network.kind")
    if recipe.observation.look_ahead:
        add("observation", ["action_mask"], "observation.look_ahead")
    if recipe.evaluation.cases:
        add("evaluation", ["scenario"], "evaluation.cases")
    if not (recipe.evaluation.every_episodes or recipe.evaluation.every_rounds or evaluates_on_demand):
        add("evaluation", ["seeds", "controller", "scenario", "cases"], "evaluation.every_episodes")
    return idle


def _refuse_idle_keys(recipe: Recipe, idle: dict[str, str], written: Content, flags: Content, source: str) -> None:
    """But a flag may switch off what the file set up, and a key may repeat its default."""
    values = flatten(recipe.model_dump(mode="json"))
    changed = flatten(recipe.model_dump(exclude_defaults=True))
    for key, cause in idle.items():
        is_asked_for = key in flatten(flags) or (key in flatten(written) and cause not in flatten(flags))
        if is_asked_for and key in changed:
            raise InputError(f"{source}: {key}: has no effect while {cause} is {json.dumps(values[cause])[:60]}")


def load_recipe(
    name_or_path: str | Path,
    overrides: Mapping[str, Any] | None = None,
    recorded: Recorded | None = None,
    evaluates_on_demand: bool = False,
) -> LoadedRecipe:
    """A built-in recipe or a YAML file, with the dotted keys of `overrides` set.

    A run that is resumed has `recorded` its recipe and scenario, and those values stand in for the defaults.
    A caller that `evaluates_on_demand` has a use for the keys of `evaluation`, even with no schedule.
    """
    flags = {_recipe_key(key): value for key, value in (overrides or {}).items()}
    path = locate(name_or_path, "rllib_configs", "recipe")
    source = source_name(name_or_path, path)
    built_in = is_built_in(name_or_path, path)
    written = read_mapping(path)
    content = _changed(_with_base(written, source), flags)
    if recorded:
        may_have_changed_since = built_in and recorded.recipe_name in (None, source)
        content = with_overrides(recorded.recipe, flags if may_have_changed_since else content)
    recipe = validate(Recipe, content, source, flags)
    if not recorded:
        _refuse_idle_keys(recipe, _idle_keys(recipe, evaluates_on_demand), written, flags, source)

    def base(key: str) -> Path:
        return Path() if key in flags else path.parent

    def scenario_of(key: str, case: Case, record: Content | None = None) -> Scenario:
        where = "scenario_settings" if key == "scenario" else key
        settings = case.scenario_settings
        from_file = [name for name in settings if not any(overlap(f"{where}.{name}", flag) for flag in flags)]
        try:
            return load_scenario(case.scenario, settings, base(key), record, from_file)
        except InputError as error:
            raise InputError(f"{source}: {key}: {error}") from None

    start_from = recipe.start_from
    if start_from is not None and start_from not in SHIPPED and not is_uri(start_from):
        start_from = str(lasting_if_missing(user_path(start_from, base("start_from")), start_from))
    defaults = None if recipe.network.kind == "general" else {"name": "", "signals": {"step_s": _USUAL_STEP_S}}
    scenario = scenario_of("scenario", recipe, defaults)
    if recorded:
        # Of a family of networks the record holds one example, whose seed must not stand for all.
        drawn_anew = {scenario.family_key: None} if scenario.family_key else {}
        scenario = scenario_of("scenario", recipe, with_overrides(recorded.scenario, drawn_anew))
    if start_from and "signals.step_s" not in recipe.scenario_settings:  # its Q-values are for its own step
        step_s = recorded.scenario["signals"]["step_s"] if recorded else load_policy(start_from).description.step_s
        scenario = scenario.changed({"signals.step_s": step_s})
    others = [scenario_of("other_scenarios", other) for other in recipe.other_scenarios]
    for trained_on in (scenario, *others):
        highest_scale = trained_on.demand.scale * max(recipe.demand_factors)
        trained_on.changed({"demand.scale": highest_scale}, f"{source}: demand_factors")
    evaluated_on = [scenario]
    if recipe.evaluation.cases:
        evaluated_on = [scenario_of("evaluation.cases", case) for case in recipe.evaluation.cases]
    elif recipe.evaluation.scenario is not None:
        evaluated_on = [scenario_of("evaluation.scenario", Case(scenario=recipe.evaluation.scenario))]
    return LoadedRecipe(
        Recipe.model_validate(_without_credentials(recipe.model_dump())),
        source,
        built_in,
        scenario,
        others,
        evaluated_on,
        start_from,
        {key.partition(".")[0] for key in flags},
        recorded.rules if recorded else None,
    )
