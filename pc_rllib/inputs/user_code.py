"""A user's own class or function, named as `MODULE:NAME`."""

import importlib
import inspect
import sys
from pathlib import Path
from typing import Any

from pc_rllib.errors import InputError


def imported(path: str, source: str) -> Any:
    """The module is looked for in the current folder too."""
    module, _, attribute = path.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:  # the user's module may raise anything
        raise InputError(f"{source}: cannot import {path}: {type(error).__name__}: {error}") from None


def source_of(code: Any) -> str:
    try:
        return inspect.getsource(code)
    except (OSError, TypeError):  # defined in a notebook
        return ""
