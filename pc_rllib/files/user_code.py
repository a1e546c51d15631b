"""A user's own class or function, named as `MODULE:NAME`."""

import ast
import hashlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Iterator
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


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _file_of(module: str) -> Path | None:
    try:
        spec = importlib.util.find_spec(module)
    except (ImportError, ValueError):  # such as a function's name, after `from module import`
        return None
    return Path(spec.origin) if spec and spec.origin and spec.origin.endswith(".py") else None


def _is_library(package: str) -> bool:
    if package == "pc_rllib" or package in sys.stdlib_module_names:
        return True
    file = _file_of(package)
    return file is not None and not {"site-packages", "dist-packages"}.isdisjoint(file.parts)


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
