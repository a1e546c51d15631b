"""Controllers by name. Each built-in one declares itself on a `Card` in its own file."""

import importlib
import inspect
from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING

from pc_rllib.control import learned
from pc_rllib.control.card import Card
from pc_rllib.errors import InputError
from pc_rllib.inputs.settings import suggest
from pc_rllib.inputs.user_code import imported
from pc_rllib.progress import say
from pc_rllib.scenario.settings import UNTOUCHED, is_about_control

if TYPE_CHECKING:
    from pc_rllib.control.controller import Controller

_BASELINE_MODULES = ("simple", "max_pressure", "pi", "actuated", "greedy", "cyclic_pressure", "mpc", "retimed")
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
    if key.startswith("drive."):
        return controller != UNTOUCHED
    if key.startswith("regions.") and is_about_control(key):
        key = f"control.{key.rpartition('.')[2]}"
    if not key.startswith("control.") or controller not in cards():
        return True
    return any(f"{key}.".startswith(f"control.{name}.") for name in cards()[controller].reads)


def _is_about_metering(name: str) -> bool:
    return cards()[name].meters or name in LEARNED


def parse_controllers(controllers: str | Iterable[str], has_region: bool = True) -> list[str]:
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
        idle = [own for own in groups.get(name, ()) if not has_region and own != "marl" and _is_about_metering(own)]
        if idle:
            say(f"With no region there is nothing to meter, so `{name}` leaves out {', '.join(idle)}")
        names += [own for own in groups.get(name, [name]) if own not in idle]
    if not names:
        raise InputError("--controllers: no controller given")
    return list(dict.fromkeys(names))


def parse_tuned(controllers: str | Iterable[str], has_region: bool = True) -> list[str]:
    """Those of the controllers that have settings to tune."""
    names = parse_controllers(controllers, has_region)
    if own := [name for name in names if name not in cards()]:
        raise InputError(f"--controllers: {own[0]} is your own, so tune it with evaluate --sweep on the tuning seeds")
    wanted = {cards()[name].tuned_as or name for name in names}
    return [name for name, card in cards().items() if card.axes and name in wanted]


def controller_class(name: str) -> type["Controller"]:
    """A user's module is looked for in the current folder too."""
    from pc_rllib.control.controller import Controller

    if name in cards() and (built_in := cards()[name].kind):
        return built_in
    kind = imported(name, "--controllers")
    if not (inspect.isclass(kind) and issubclass(kind, Controller)) or inspect.isabstract(kind):
        raise InputError(
            f"--controllers: {name} must subclass GateController and define closed_gates,"
            " PhaseController and define phases, or PolicyController and define decide"
        )
    return kind
