"""Controllers by name, and the settings that each one reads."""

import hashlib
import importlib
import inspect
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from pc_rllib.errors import InputError
from pc_rllib.inputs.settings import suggest

if TYPE_CHECKING:
    from pc_rllib.control.controller import Controller

LEARNED = ("marl", "marl-async", "marl-local")
BASELINES = ("fixed", "max-pressure", "bang-bang", "pi", "pi-queue")
ALL = LEARNED + BASELINES

_CLASSES = {
    "fixed": "pc_rllib.control.baselines.simple:Fixed",
    "bang-bang": "pc_rllib.control.baselines.simple:BangBang",
    "pi": "pc_rllib.control.baselines.pi:Pi",
    "pi-queue": "pc_rllib.control.baselines.pi:PiQueue",
    "max-pressure": "pc_rllib.control.baselines.max_pressure:MaxPressure",
    "max-pressure-penalty": "pc_rllib.control.baselines.max_pressure:PenalisedMaxPressure",
}
KNOWN = (*ALL, "max-pressure-penalty")
TUNED = ("marl", "bang-bang", "max-pressure", "pi", "pi-queue")

_FEEDBACK = ("critical_ttt", "ttt_window_s")
_READS = {
    "marl": (*_FEEDBACK, "ks", "penalty"),
    "marl-async": (*_FEEDBACK, "ks", "penalty", "async_refresh_s"),
    "marl-local": (),
    "fixed": (),
    "max-pressure": ("max_pressure.switch_margin",),
    "max-pressure-penalty": (*_FEEDBACK, "max_pressure", "penalty"),
    "bang-bang": (*_FEEDBACK, "bang_bang"),
    "pi": (*_FEEDBACK, "pi", "cycle_s", "saturation_flow_veh_h"),
    "pi-queue": (*_FEEDBACK, "pi_queue", "cycle_s", "saturation_flow_veh_h"),
}


def reads(controller: str, key: str) -> bool:
    """Whether the scenario's dotted `key` can change this controller's episodes."""
    if not key.startswith("control.") or controller not in _READS:
        return True
    return any(f"{key}.".startswith(f"control.{name}.") for name in _READS[controller])


def parse_controllers(controllers: str | Iterable[str]) -> list[str]:
    """Names, `all`, or import paths like `my_module:MyController`, each once in the order given."""
    names: list[str] = []
    for word in controllers.split(",") if isinstance(controllers, str) else controllers:
        name = word.strip()
        if ":" in name:
            controller_class(name)
        elif name not in (*KNOWN, "all"):
            known = suggest(name, (*KNOWN, "all", "or MODULE:CLASS for your own"))
            raise InputError(f"--controllers: unknown controller {name!r}; {known}")
        names += ALL if name == "all" else [name]
    if not names:
        raise InputError("--controllers: no controller given")
    return list(dict.fromkeys(names))


def parse_tuned(controllers: str | Iterable[str]) -> list[str]:
    """Those of the controllers that have settings to tune. `marl-async` uses what is found for `marl`."""
    names = ["marl" if name == "marl-async" else name for name in parse_controllers(controllers)]
    if own := [name for name in names if name not in KNOWN]:
        raise InputError(f"--controllers: {own[0]} is your own, so tune it with evaluate --sweep on the tuning seeds")
    return [name for name in (*TUNED, "max-pressure-penalty") if name in names]


def controller_class(name: str) -> type["Controller"]:
    """A user's module is looked for in the current folder too."""
    from pc_rllib.control.controller import Controller

    module, _, attribute = _CLASSES.get(name, name).partition(":")
    if str(Path.cwd()) not in sys.path and name not in _CLASSES:
        sys.path.append(str(Path.cwd()))
    try:
        kind = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # the user's module may raise anything
        raise InputError(f"--controllers: cannot import {name}: {type(error).__name__}: {error}") from None
    if not (inspect.isclass(kind) and issubclass(kind, Controller)) or inspect.isabstract(kind):
        raise InputError(
            f"--controllers: {name} must subclass GateController and define closed_gates,"
            " or subclass PhaseController and define phases"
        )
    return kind


def source_fingerprint(name: str) -> str:
    """Changes when the user edits their controller's module."""
    try:
        source = inspect.getsource(sys.modules[controller_class(name).__module__])
    except (OSError, TypeError):  # defined in a notebook
        source = ""
    return hashlib.sha256(source.encode()).hexdigest()[:20]
