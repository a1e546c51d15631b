"""The base of all settings: validation with one clear message, and `--set` overrides."""

import copy
import difflib
import re
import typing
from collections.abc import Collection, Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from pc_rllib.errors import InputError
from pc_rllib.files.locations import fetch_beside, fetched, lasting_if_missing
from pc_rllib.files.storage import is_uri, public_name
from pc_rllib.files.yaml_file import parse_yaml

_MOST_LISTED = 40
# What follows one of these is an id or a name, which may hold dots.
_KEYED_BY_ID = re.compile(r"(?:(?<=cordon\.phases)|(?<=by_signal)|(?<=signals\.drop_stages)|(?<=traffic\.match))\.")


class Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @classmethod
    def section(cls, key: str) -> "type[Settings] | None":
        """The model of the settings under `key`."""
        annotation = cls.model_fields[key].annotation if key in cls.model_fields else None
        options = (annotation, *typing.get_args(annotation))
        return next((option for option in options if isinstance(option, type) and issubclass(option, Settings)), None)

    @field_validator("*", mode="before")
    @classmethod
    def _as_meant(cls, value: Any, info: ValidationInfo) -> Any:
        field = cls.model_fields[str(info.field_name)]
        if value is None and isinstance(field.default, Settings):
            return {}  # a section whose lines are all commented out
        if value is None and field.default in ((), {}):
            return field.default
        # pydantic would take `true` for 1.
        if isinstance(value, bool) and field.annotation is not bool:
            raise ValueError("is not a yes-or-no setting (write null to switch a limit off)")
        return value


SettingsT = TypeVar("SettingsT", bound=Settings)


def suggest(name: str, known: Iterable[str]) -> str:
    names = list(known)
    close = difflib.get_close_matches(name, names, n=1)
    guess = f"did you mean {close[0]}? " if close else ""
    more = ", ..." if len(names) > _MOST_LISTED else ""
    return f"{guess}Known: {', '.join(names[:_MOST_LISTED])}{more}"


def _keys_at(model: type[Settings], location: Iterable[Any]) -> list[str]:
    for key in location:
        model = model.section(key) or model
    return list(model.model_fields)


def overlap(one: str, other: str) -> bool:
    """Whether two dotted keys are the same, or one is inside the other."""
    return f"{one}.".startswith(f"{other}.") or other.startswith(f"{one}.")


def validate(
    model: type[SettingsT],
    content: Mapping[str, Any],
    source: str,
    overridden: Iterable[str] = (),
    by_recipe: Collection[str] = (),
) -> SettingsT:
    """Check `content`. An `overridden` key is blamed on a flag unless it is `by_recipe`, any other on `source`."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        # A misspelt key also causes the "missing" error, so it is the one to show.
        problem = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
    location = problem["loc"]
    key = ".".join(str(part) for part in location)
    if problem["type"] == "extra_forbidden":
        cause = f"unknown key; {suggest(str(location[-1]), _keys_at(model, location[:-1]))}"
    elif problem["type"] == "missing":
        cause = "is required"
    elif problem["type"] == "value_error":
        cause = problem["msg"].removeprefix("Value error, ")
    elif problem["type"] == "model_type":
        cause = f"must hold `key: value` lines, not {repr(problem['input'])[:60]}"
    else:
        cause = f"{problem['msg'].removeprefix('Input ')}, not {repr(problem['input'])[:60]}"
    if blamed := [name for name in overridden if overlap(name, key)]:
        is_recipes = all(name in by_recipe for name in blamed)
        source += " (as changed by scenario_settings)" if is_recipes else " (as changed on the command line)"
    raise InputError(f"{source}: {key}: {cause}" if key else f"{source}: {cause}")


def parse_assignments(assignments: Iterable[str], flag: str = "--set") -> dict[str, Any]:
    """`KEY=VALUE` words as a mapping. Values are YAML."""
    values: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not key or not equals or not text:
            raise InputError(f"{flag} {assignment}: expected KEY=VALUE, such as control.ks=500")
        if key in values:
            raise InputError(f"{flag} {key}: given twice")
        values[key] = parse_yaml(text, f"{flag} {key}", key)
    return values


def _section_in(parent: dict[str, Any] | list[Any], name: str, dotted: str) -> Any:
    """An entry of a list goes by its `name`, or by its place from 0."""
    if isinstance(parent, list):
        entries = {str(entry.get("name")): entry for entry in parent}
        entries |= {str(place): entry for place, entry in enumerate(parent)}
        if name not in entries:
            raise InputError(f"{dotted}: unknown key; the list has no entry {name}")
        return entries[name]
    section = parent[name] = {} if parent.get(name) is None else parent[name]
    is_list = isinstance(section, (list, tuple)) and bool(section)
    if is_list and (name == "counts" or all(isinstance(entry, dict) for entry in section)):
        section = parent[name] = list(section)
    elif not isinstance(section, dict):
        raise InputError(f"{dotted}: unknown key; {name} is a value, not a section")
    return section


def with_overrides(content: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `content` with each dotted key set. A mapping is merged into the section it names."""
    result = copy.deepcopy(dict(content))
    for dotted, value in flatten(overrides).items():
        before, *by_id = _KEYED_BY_ID.split(dotted, 1)
        *sections, last = before.split(".") + by_id
        section: Any = result
        for name in sections:
            section = _section_in(section, name, dotted)
        if isinstance(section, list):
            if sections[-1] != "counts" or last not in map(str, range(len(section))):
                raise InputError(f"{dotted}: unknown key; name an entry of the list and one of its keys")
            section[int(last)] = value
        elif value != {} or last not in section:
            section[last] = str(value) if isinstance(value, Path) else value
    return result


def flatten(content: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in content.items():
        if isinstance(value, Mapping) and value:
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def asset_folder(package: str) -> Path:
    return Path(str(resources.files(package)))


def locate(name_or_path: str | Path, package: str, kind: str, base: Path = Path()) -> Path:
    """The YAML file for a built-in name, or for a path relative to `base`."""
    built_in = {path.stem: path for path in sorted(asset_folder(package).glob("*.yaml"))}
    if isinstance(name_or_path, str) and name_or_path in built_in:
        return built_in[name_or_path]
    written = str(name_or_path)
    if is_uri(written):
        return fetched(written)
    fetch_beside(user_path(written, base), base)
    path = lasting_if_missing(user_path(written, base), written)
    path = fetched(str(path)) if is_uri(path) else Path(path)
    if not path.exists():
        raise InputError(f"{path}: no such {kind} file or built-in {kind}; {suggest(path.name, built_in)}")
    return path


def is_built_in(name_or_path: str | Path, path: Path) -> bool:
    """Whether `locate` found `path` by a built-in name."""
    return name_or_path == path.stem


def source_name(name_or_path: str | Path, path: Path) -> str:
    """What messages call a file that `locate` found."""
    if is_uri(name_or_path):
        return public_name(str(name_or_path))
    return str(name_or_path if is_built_in(name_or_path, path) else path)


def user_path(text: str, base: Path) -> Path:
    """A path as written in a file in the folder `base`, perhaps on Windows."""
    try:
        path = base / Path(text).expanduser()
        return path if path.exists() else base / Path(text.replace("\\", "/")).expanduser()
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{text[:80]!r}: not a usable path ({getattr(error, 'strerror', error)})") from None
