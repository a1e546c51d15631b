"""Controllers by name. Each built-in one declares itself on a `Card` in its own file."""

import hashlib
import importlib
import inspect
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from pc_rllib.control import learned
from pc_rllib.control.card import Card
from pc_rllib.errors import InputError
from pc_rllib.inputs.settings import suggest

if TYPE_CHECKING:
    from pc_rllib.control.controller import Controller

_BASELINE_MODULES = ("simple", "max_pressure", "pi", "actuated", "greedy", "cyclic_pressure")
LEARNED = tuple(card.name for card in learned.CARDS)
# The paper's comparison, in its order. Programs rely on it staying these eight.
ALL = (*LEARNED, "fixed", "max-pressure", "bang-bang", "pi", "pi-queue")


@cache
def cards() -> dict[str, Card]:
    """In the order of the tables. They are imported on first use, so that bad input is refused at once."""
    modules = [learned, *(importlib.import_module(f"pc_rllib.control.baselines.{name}") for name in _BASELINE_MODULES)]
    found = {card.name: card for module in modules for card in module.CARDS}
    return {name: found[name] for name in ALL} | found


def baselines() -> list[str]:
    return [name for name, card in cards().items() if card.is_baseline]


def reads(controller: str, key: str) -> bool:
    """Whether the scenario's dotted `key` can change this controller's episodes."""
    if not key.startswith("control.") or controller not in cards():
        return True
    return any(f"{key}.".startswith(f"control.{name}.") for name in cards()[controller].reads)


def parse_controllers(controllers: str | Iterable[str]) -> list[str]:
    """Names, `all`, `baselines`, or import paths like `my_module:MyController`, each once in the order given."""
    names: list[str] = []
    groups = {"all": list(ALL), "baselines": baselines()}
    for word in controllers.split(",") if isinstance(controllers, str) else controllers:
        name = word.strip()
        if ":" in name:
            controller_class(name)
        elif name not in (*cards(), *groups):
            known = suggest(name, (*cards(), *groups, "or MODULE:CLASS for your own"))
            raise InputError(f"--controllers: unknown controller {name!r}; {known}")
        names += groups.get(name, [name])
    if not names:
        raise InputError("--controllers: no controller given")
    return list(dict.fromkeys(names))


def parse_tuned(controllers: str | Iterable[str]) -> list[str]:
    """Those of the controllers that have settings to tune."""
    names = parse_controllers(controllers)
    if own := [name for name in names if name not in cards()]:
        raise InputError(f"--controllers: {own[0]} is your own, so tune it with evaluate --sweep on the tuning seeds")
    wanted = {cards()[name].tuned_as or name for name in names}
    return [name for name, card in cards().items() if card.axes and name in wanted]


def controller_class(name: str) -> type["Controller"]:
    """A user's module is looked for in the current folder too."""
    from pc_rllib.control.controller import Controller

    if name in cards() and (built_in := cards()[name].kind):
        return built_in
    module, _, attribute = name.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        kind = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # the user's module may raise anything
        raise InputError(f"--controllers: cannot import {name}: {type(error).__name__}: {error}") from None
    if not (inspect.isclass(kind) and issubclass(kind, Controller)) or inspect.isabstract(kind):
        raise InputError(
            f"--controllers: {name} must subclass GateController and define closed_gates,"
            " PhaseController and define phases, or PolicyController and define decide"
        )
    return kind


def source_fingerprint(name: str) -> str:
    """Changes when the user edits their controller's module, or its policy's files."""
    from pc_rllib.control.own_policy import files_of

    try:
        source = inspect.getsource(sys.modules[controller_class(name).__module__])
    except (OSError, TypeError):  # defined in a notebook
        source = ""
    digest = hashlib.sha256(source.encode())
    for file, content in files_of(controller_class(name)).items():
        digest.update(file.encode() + hashlib.sha256(content).digest())
    return digest.hexdigest()[:20]
