"""The tables of the settings page, from the fields of the scenario and the recipe."""

import ast
import inspect
import itertools
import json
import textwrap
from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from pydantic.fields import FieldInfo

from pc_rllib.config.recipe import Recipe
from pc_rllib.config.scenario_file import ScenarioFile
from pc_rllib.files.settings import Settings
from reproduce.cells import Cells

_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


class Setting(NamedTuple):
    key: str
    field: FieldInfo
    meaning: str
    section: type[Settings] | None  # the model under this key, if it has keys of its own


@cache
def _docstrings(model: type[Settings]) -> dict[str, str]:
    """The text on the line below each field, in the model and its bases."""
    found = {}
    for base in reversed(model.__mro__):
        try:
            (definition,) = ast.parse(textwrap.dedent(inspect.getsource(base))).body
        except (OSError, TypeError):  # built in, or made by `create_model`
            continue
        assert isinstance(definition, ast.ClassDef)
        for field, text in itertools.pairwise(definition.body):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                found[ast.unparse(field.target)] = " ".join(ast.literal_eval(text.value).split())
    return found


def every_setting(model: type[Settings], prefix: str = "") -> Iterator[Setting]:
    """Each section is followed by its keys. `[]` in a key stands for a list's item."""
    docstrings = _docstrings(model)
    for name, field in model.model_fields.items():
        section = model.section(name)
        yield Setting(prefix + name, field, field.description or docstrings.get(name, ""), section)
        if section is not None:
            separator = "[]." if isinstance(field.default, tuple) else "."
            yield from every_setting(section, prefix + name + separator)


def _default(field: FieldInfo) -> str:
    default = field.get_default(call_default_factory=True)
    if field.is_required() or default in (None, (), {}):
        return ""
    return f"`{json.dumps(default)}`".replace('"', "")


def _bounds(constraints: list[Any]) -> list[str]:
    return [
        f"{sign} {getattr(constraint, name):.10g}"
        for name, sign in _BOUNDS.items()
        for constraint in constraints
        if hasattr(constraint, name)
    ]


def _allowed(field: FieldInfo) -> str:
    """A number's bounds, or the words to choose from."""
    if get_origin(field.annotation) is Literal:
        return ", ".join(f"`{word}`" for word in get_args(field.annotation))
    constraints = list(field.metadata)
    if type(None) in get_args(field.annotation):
        optional = get_args(field.annotation)[0]
        if get_origin(optional) is Annotated:
            constraints += get_args(optional)[1].metadata
    return ", ".join(_bounds(constraints))


def _is_control(key: str) -> bool:
    return key.partition(".")[0] == "control"


def _home(section: type[Settings], listed: list[Setting]) -> str:
    """Of the sections of one kind, the one whose keys are listed. The others refer to it."""
    keys = [setting.key for setting in listed if setting.section is section]
    return min(keys, key=lambda key: (not _is_control(key), len(key)))


def settings(of: str) -> Cells:
    """Of the `recipe`, of `control`, or of the rest of the `scenario`."""
    listed = list(every_setting(Recipe if of == "recipe" else ScenarioFile))
    cells = [["Key", "Default", "Allowed", "Meaning"]]
    listed_elsewhere: tuple[str, ...] = ()
    for key, field, meaning, section in listed:
        if _is_control(key) != (of == "control") or key.startswith(listed_elsewhere):
            continue
        if section is None:
            # A leading digit would make the whole column count as numbers.
            sentence = f"It is {meaning}" if meaning[:1].isdigit() else meaning
            cells.append([f"`{key}`", _default(field), _allowed(field), sentence])
            continue
        home = _home(section, listed)
        if home != key:
            listed_elsewhere += (f"{key}.",)
            meaning = f"{meaning} It has the keys of `{home}`.".strip()
        if meaning:
            cells.append([f"**`{key}`**", "", "", meaning])
    return cells
