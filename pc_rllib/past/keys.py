"""Keys that have been replaced or were added later, and the defaults of `rules: 1`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from pc_rllib.inputs.settings import Settings, flatten, is_built_in, with_overrides
from pc_rllib.scenario.signals.actuation import Actuation

Rules = Literal[1, 2]
TODAYS_RULES: Rules = 2


class _Inner(Settings):
    control: Literal["own", "actuated", "max-pressure", "general"] = "own"
    signals: tuple[str, ...] | None = Field(default=None, min_length=1)  # by default all inside the cordon
    switch_margin: float = Field(default=15, ge=0, le=1e4)
    actuated: Actuation = Actuation()


class OldScenario(Settings):
    rules: Rules = TODAYS_RULES
    inner: _Inner = _Inner()


class OldCordon(Settings):
    exclude: tuple[str, ...] = ()


class OldControl(Settings):
    own_programs: tuple[str, ...] = ()


def takes_later_trials(settings: OldScenario) -> bool:
    """A calibration by the first rules tries neither `lowest_share` nor whether the agents do harm."""
    return settings.rules > 1


def behaviour_json(description: Any) -> str:
    """What a policy's fingerprint covers. Stored results name it by that, so a later setting counts only when on."""
    is_general = description.network.kind == "general"
    later = {
        "observation": {key for key in ("stop_lines", "action_mask") if not getattr(description.observation, key)},
        "network": {*["kind"] * (not is_general), *["dueling"] * (description.network.dueling == is_general)},
    }
    return str(description.model_dump_json(include={"network", "observation"}, exclude=later))


def recipe_as_begun(content: dict[str, Any], recorded: Mapping[str, Any]) -> dict[str, Any]:
    """A built-in recipe keeps the inputs and reward that a run `recorded`, and `general` all of its first form."""
    if recorded.get("sharing") and content.get("observation", {}).get("action_mask"):
        is_general = recorded["network"].get("kind") == "general"
        if is_general and not recorded["observation"].get("action_mask"):
            return dict(recorded)
    return content | {key: own for key, own in recorded.items() if key in ("observation", "reward")}


def rules_alone(recorded: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """What a run's other scenarios share with the one that it `recorded`."""
    return {"rules": recorded.get("rules", 1)} if recorded else None


def as_first_written(
    content: dict[str, Any], recorded: Mapping[str, Any], name_or_path: str | Path, path: Path
) -> dict[str, Any]:
    """A scenario file's content as it was read when a run `recorded` it, or its episodes would not be comparable."""
    if recorded.get("rules", 1) == 1:
        given, defaults = flatten(content), {"rules": 1, "control.cycle_s": 70}
        content = with_overrides(content, {key: value for key, value in defaults.items() if key not in given})
    if is_built_in(name_or_path, path) and recorded.get("name") == name_or_path:  # it may have been tuned since
        content = with_overrides(content, {"control": recorded.get("control", {})})
    return content
