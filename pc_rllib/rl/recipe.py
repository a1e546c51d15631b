"""The recipe file: every number of the training. The defaults are the published schedule."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from pc_rllib.errors import InputError
from pc_rllib.inputs.locations import lasting_if_missing
from pc_rllib.inputs.settings import (
    Settings,
    flatten,
    is_built_in,
    locate,
    overlap,
    source_name,
    user_path,
    validate,
    with_overrides,
)
from pc_rllib.inputs.yaml_file import read_mapping
from pc_rllib.past.keys import recipe_as_begun, rules_alone
from pc_rllib.policy.settings import NetworkSettings, ObservationSettings, RewardSettings
from pc_rllib.scenario.settings import SHIPPED, Scenario, Share, load_scenario
from pc_rllib.storage import is_uri, public_name


class Epsilon(Settings):
    start: Share = 1.0
    end: Share = 0.02
    episodes: int = Field(default=50, ge=1, le=100_000)
    max_hold_steps: int = Field(default=1, ge=1, le=10_000)
    by_steps: tuple[tuple[int, Share], ...] = Field(default=(), max_length=1000)  # RLlib's kind, in place of the fall

    @field_validator("by_steps")
    @classmethod
    def _steps_rise_from_0(cls, points: tuple[tuple[int, float], ...]) -> tuple[tuple[int, float], ...]:
        if points and (points[0][0] != 0 or any(a[0] >= b[0] for a, b in itertools.pairwise(points))):
            raise ValueError("the steps must start at 0 and rise")
        return points

    def at_step(self, steps: int) -> float:
        for (start, first), (end, last) in itertools.pairwise(self.by_steps):
            if steps < end:
                return first + (last - first) * (steps - start) / (end - start)
        return self.by_steps[-1][1]

    def at(self, episode: int) -> float:
        """For the episode with this number, counted from 0."""
        return self.start + (self.end - self.start) * min(episode / self.episodes, 1)


class Learning(Settings):
    discount: float = Field(default=0.95, ge=0, lt=1)
    learning_rate: float = Field(default=0.001, gt=0, le=1)
    final_learning_rate: float | None = Field(default=None, gt=0, le=1)
    loss: Literal["squared", "huber"] = "squared"
    batch_size: int = Field(default=100, ge=1, le=10_000)
    replay_capacity: int = Field(default=50_000, ge=1, le=5_000_000)
    updates_per_episode: int = Field(default=800, ge=0, le=100_000)
    target_sync_updates: int = Field(default=100, ge=1, le=10_000_000)
    tau: float = Field(default=1, gt=0, le=1)
    double_q: bool = True
    n_step: int = Field(default=1, ge=1, le=100)
    grad_clip: float | None = Field(default=None, gt=0)
    grad_clip_by: Literal["global_norm", "norm", "value"] = "global_norm"
    overlap: bool = False
    gpus: float = Field(default=0, ge=0, le=1)


class Case(Settings):
    scenario: str
    scenario_settings: dict[str, Any] = {}


class Validation(Settings):
    every_episodes: int = Field(default=10, ge=0, le=100_000)
    every_rounds: int = Field(default=0, ge=0, le=100_000)
    seeds: int = Field(default=1, ge=1, le=100)
    controller: Literal["marl", "marl-async", "marl-local"] = "marl"
    scenario: str | None = None
    cases: tuple[Case, ...] = Field(default=(), max_length=100)  # in its place: the worst of these decides


class OtherScenario(Case):
    share: float = Field(default=0.5, gt=0, lt=1)  # of the episodes


class Recipe(Settings):
    version: Literal[1] = 1
    scenario: str
    scenario_settings: dict[str, Any] = {}
    other_scenarios: tuple[OtherScenario, ...] = Field(default=(), max_length=100)
    episodes: int = Field(default=70, ge=1, le=100_000)
    checkpoint_every_episodes: int = Field(default=1, ge=1, le=100_000)
    episode_limit_s: float | None = Field(default=None, ge=5, le=604_800)
    demand_factors: tuple[Annotated[float, Field(gt=0, le=10)], ...] = Field(
        default=(1.0,), min_length=1, max_length=100
    )
    camera_share: Share = 0  # of the episodes, with `sensing: camera`
    learning_signals: Literal["north", "all"] = "north"  # of those that are driven
    sharing: Literal["configuration", "all"] = "configuration"
    start_from: str | None = None
    epsilon: Epsilon = Epsilon()
    network: NetworkSettings = NetworkSettings()
    learning: Learning = Learning()
    observation: ObservationSettings = ObservationSettings()
    reward: RewardSettings = RewardSettings()
    evaluation: Validation = Validation()

    @field_validator("scenario_settings")
    @classmethod
    def _dotted(cls, settings: dict[str, Any]) -> dict[str, Any]:
        return flatten(settings)

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        if self.sharing == "all" and self.network.kind != "general":
            raise ValueError("sharing: only `network.kind: general` can be shared by all signals")
        if self.observation.action_mask and self.network.kind != "general":
            raise ValueError("observation.action_mask: needs `network.kind: general`")
        if sum(other.share for other in self.other_scenarios) >= 1:
            raise ValueError("other_scenarios: the shares must add up to less than 1, as `scenario` has the rest")
        return self


@dataclass(frozen=True)
class LoadedRecipe:
    recipe: Recipe
    scenario: Scenario
    evaluation_scenario: Scenario
    start_from: str | None
    other_scenarios: tuple[Scenario, ...] = ()
    cases: tuple[Scenario, ...] = ()
    takes_inputs_of_start: bool = False  # a built-in recipe's own may have changed since it made that policy


def _recipe_key(key: str) -> str:
    """`scenario.demand.scale` and plain `demand.scale` both reach the recipe's scenario."""
    section = key.partition(".")[0]
    if key.startswith("scenario.") or (section in Scenario.model_fields and section not in Recipe.model_fields):
        return f"scenario_settings.{key.removeprefix('scenario.')}"
    return key


def _without_credentials(recipe: Recipe) -> Recipe:
    """It is stored with the policy, which people share."""

    def cleaned(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: cleaned(own) for key, own in value.items()}
        if isinstance(value, tuple):
            return tuple(map(cleaned, value))
        return public_name(value) if isinstance(value, str) and is_uri(value) else value

    return Recipe.model_validate(cleaned(recipe.model_dump()))


def load_recipe(
    name_or_path: str | Path,
    overrides: Mapping[str, Any] | None = None,
    recorded: Mapping[str, Any] | None = None,
) -> LoadedRecipe:
    """A built-in recipe or a YAML file, with the dotted keys of `overrides` set.

    For a run whose training record is `recorded`, a built-in recipe keeps the inputs and the reward that it had then.
    """
    recorded = recorded or {}
    changes = {_recipe_key(key): value for key, value in (overrides or {}).items()}
    path = locate(name_or_path, "rllib_configs", "recipe")
    source = source_name(name_or_path, path)
    content = read_mapping(path)
    if is_built_in(name_or_path, path):
        content = recipe_as_begun(content, recorded.get("recipe", {}))
    if "scenario" in changes:
        for key in ("scenario_settings", "other_scenarios"):  # they were made for the recipe's own scenario
            content.pop(key, None)
        if isinstance(evaluation := content.get("evaluation"), dict) and evaluation.get("cases"):
            content["evaluation"] = {"every_episodes": 0}
    recipe = validate(Recipe, with_overrides(content, changes), source, changes)

    def base(key: str) -> Path:
        return Path() if key in changes else path.parent

    same_rules = rules_alone(recorded.get("scenario"))

    def scenario_at(
        key: str, name: str, settings: Mapping[str, Any], record: Mapping[str, Any] | None = same_rules
    ) -> Scenario:
        where = "scenario_settings" if key == "scenario" else key
        from_file = [own for own in settings if not any(overlap(f"{where}.{own}", flag) for flag in changes)]
        try:
            return load_scenario(name, settings, base(key), record, from_file)
        except InputError as error:
            raise InputError(f"{source}: {key}: {error}") from None

    scenario = scenario_at("scenario", recipe.scenario, recipe.scenario_settings, recorded.get("scenario"))
    evaluation_scenario = scenario
    others = tuple(scenario_at("other_scenarios", o.scenario, o.scenario_settings) for o in recipe.other_scenarios)
    cases = tuple(
        scenario_at("evaluation.cases", own.scenario, own.scenario_settings) for own in recipe.evaluation.cases
    )
    for own, factor in itertools.product((scenario, *others), recipe.demand_factors):
        own.changed({"demand.scale": own.demand.scale * factor}, f"{source}: demand_factors")
    if recipe.evaluation.scenario is not None:
        evaluation_scenario = scenario_at("evaluation.scenario", recipe.evaluation.scenario, {})
    start_from = recipe.start_from
    if start_from is not None and start_from not in SHIPPED and not is_uri(start_from):
        start_from = str(lasting_if_missing(user_path(start_from, base("start_from")), start_from))
    takes_inputs = is_built_in(name_or_path, path) and not any(key.startswith("observation") for key in changes)
    return LoadedRecipe(
        _without_credentials(recipe), scenario, evaluation_scenario, start_from, others, cases, takes_inputs
    )
