"""A user's own class or function, named as `MODULE:NAME`."""

import ast
import contextlib
import hashlib
import importlib
import importlib.util
import inspect
import re
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pc_rllib.errors import InputError

HOOKS: dict[str, Any] = {}  # those that this process has imported, or has been sent, by MODULE:NAME


def _search_current_folder() -> None:
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def imported(path: str, source: str) -> Any:
    """The module is looked for in the current folder too."""
    module, _, attribute = path.partition(":")
    _search_current_folder()
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:  # the user's module may raise anything
        raise InputError(f"{source}: cannot import {path}: {type(error).__name__}: {error}") from None


def name_of(function: Any) -> str:
    return f"{getattr(function, '__module__', '')}:{getattr(function, '__qualname__', type(function).__name__)}"


class Hook:
    """The function that a setting names. Whatever goes wrong in it becomes one message with the key and the name."""

    def __init__(self, key: str, path: str, function: Any = None) -> None:
        """With the `function` itself, `path` is only its name."""
        self._label = f"{key}: {path}"
        self.function = function
        if function is not None:
            return
        if not re.fullmatch(r"[\w.]+:\w+", path):
            raise InputError(f"{key}: should be MODULE:NAME, such as my_ideas:my_function, not {path[:60]!r}")
        was_sent = path in HOOKS and path.partition(":")[0] not in sys.modules
        self.function = HOOKS[path] if was_sent else imported(path, key)
        if not callable(self.function):
            raise self.error("is not a function")
        HOOKS[path] = self.function

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._label} {cause}")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # the user's code may raise anything
            module = getattr(self.function, "__module__", None)
            frames = traceback.walk_tb(error.__traceback__)
            lines = [f" in line {line}" for frame, line in frames if frame.f_globals.get("__name__") == module]
            cause = str(error).partition("\n")[0]
            raise self.error(f"raised {type(error).__name__}{''.join(lines[-1:])}: {cause}") from error

    def numbers(self, *arguments: Any, count: int | None, of_what: str) -> NDArray[np.float64]:
        """Calls it for a flat list of finite numbers: so many, or with no `count` at least one."""
        with self.blamed():
            returned = self.function(*arguments)
        try:
            values = np.asarray(returned, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != (count or max(values.size, 1),) or not np.isfinite(values).all():
            wanted = f"a flat list of {count or 'some'} finite numbers, {of_what}"
            raise self.error(f"must return {wanted}, not {' '.join(repr(returned).split())[:80]}")
        return values


def check_at_hand(path: str, source: str, beside: Path | None = None) -> None:
    """A policy may be a stranger's. So it can have only the user's own modules imported, and none that came with it.

    `beside` is the folder that it came in. Nothing is imported here.
    """
    package = path.partition(":")[0].partition(".")[0]
    _search_current_folder()
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        spec = None
    if spec is None:
        raise InputError(f"{source}: needs {path}, and there is no {package}.py in this folder or on PYTHONPATH")
    places = [Path(place).resolve() for place in spec.submodule_search_locations or [spec.origin or ""]]
    if _is_library(package) or any(map(_is_installed, places)):
        raise InputError(f"{source}: {path} must be in a module of your own. For an installed one, import it in yours")
    file = Path(*path.partition(":")[0].split(".")[1:])
    if beside and any((place / file).is_relative_to(beside.resolve()) for place in places):
        raise InputError(f"{source}: {path} came with the policy. If you trust it, move it out of {beside}")


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _file_of(module: str) -> Path | None:
    try:
        spec = importlib.util.find_spec(module)
    except (ImportError, ValueError):  # such as a function's name, after `from module import`
        return None
    return Path(spec.origin) if spec and spec.origin and spec.origin.endswith(".py") else None


def _is_installed(path: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def _is_library(package: str) -> bool:
    if package == "pc_rllib" or package in sys.stdlib_module_names:
        return True
    file = _file_of(package)
    return file is not None and _is_installed(file)


def _imports_of(source: bytes, package: str) -> Iterator[str]:
    """Every module that it may import, late ones and their packages included."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            parent = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{parent}.{alias.name}" for alias in node.names)


def fingerprints(code: Any) -> dict[str, str]:
    """By file name: the module of a user's class or function, and each of the user's modules that it imports."""
    first = getattr(code, "__module__", None) or "__main__"
    first_file = getattr(sys.modules.get(first), "__file__", None)
    if first_file is None or not Path(first_file).is_file():  # defined in a notebook
        return {first: digest(_source_of(code).encode())}
    found, seen, waiting = {}, {first, ""}, [(first, Path(first_file))]
    while waiting:
        module, file = waiting.pop()
        is_package = file.name == "__init__.py"
        package = module if is_package else module.rpartition(".")[0]
        found["/".join([*filter(None, package.split(".")), file.name])] = digest(file.read_bytes())
        for name in _imports_of(file.read_bytes(), package):
            top = name.partition(".")[0]
            is_users = top == first.partition(".")[0] or not _is_library(top)
            while is_users and name not in seen:
                seen.add(name)
                if imported_file := _file_of(name):
                    waiting.append((name, imported_file))
                name = name.rpartition(".")[0]
    return found


def _source_of(code: Any) -> str:
    try:
        return inspect.getsource(code)
    except (OSError, TypeError):  # defined in a notebook
        return ""
