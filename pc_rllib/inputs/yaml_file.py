"""YAML with limits, no duplicate keys, and numbers read as people mean them."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from pc_rllib.errors import InputError
from pc_rllib.inputs.text import read_text

MAX_BYTES = 1_000_000
MAX_VALUES = 100_000
MAX_DEPTH = 20

_TAG = "tag:yaml.org,2002:"


class _Loader(yaml.SafeLoader):
    """YAML 1.2 scalars: `1e-3` is a number, while `010`, `1:30` and dates are not read as something else."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        first: [entry for entry in entries if entry[0].removeprefix(_TAG) in ("null", "bool", "merge")]
        for first, entries in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }


_Loader.add_implicit_resolver(_TAG + "int", re.compile(r"[-+]?(0|[1-9][0-9]{0,17})$"), list("-+0123456789"))
_Loader.add_implicit_resolver(
    _TAG + "float",
    re.compile(r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)$"),
    list("-+0123456789."),
)


def _check_size(text: str, source: str) -> None:
    """Count values as they would stand with every alias expanded, without expanding any."""
    total = 0
    anchored: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise InputError(f"{source}: the alias *{event.anchor} refers to itself")
            total += anchored.get(event.anchor, 1)
        elif isinstance(event, yaml.ScalarEvent):
            total += 1
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, total))
            total += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            anchored[anchor] = total - start
        if len(opened) > MAX_DEPTH:
            raise InputError(f"{source}: nested deeper than the limit of {MAX_DEPTH} levels")
        if total > MAX_VALUES:
            raise InputError(f"{source}: more than the limit of {MAX_VALUES:,} values, counting aliases")


def _check_keys(node: yaml.Node | None, source: str, prefix: str = "") -> None:
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check_keys(item, source, prefix)
    elif isinstance(node, yaml.MappingNode):
        lines: dict[str, int] = {}
        for key, value in node.value:
            name, line = str(key.value), key.start_mark.line + 1
            if name in lines:
                raise InputError(f"{source}: {prefix}{name}: duplicate key, on lines {lines[name]} and {line}")
            lines[name] = line
            _check_keys(value, source, f"{prefix}{name}.")


def parse_yaml(text: str, source: str) -> Any:
    try:
        _check_size(text, source)
        _check_keys(yaml.compose(text, _Loader), source)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        hint = " (indent with spaces, not tabs)" if "'\\t'" in str(error.problem) else ""
        hint += " (the file has no-break spaces: replace them with plain ones)" * ("\xa0" in text)
        raise InputError(f"{source}: {line}not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None


def read_mapping(path: Path) -> dict[str, Any]:
    content = parse_yaml(read_text(path, MAX_BYTES), str(path))
    if not isinstance(content, dict):
        raise InputError(f"{path}: {'is empty' if content is None else 'must hold `key: value` lines'}")
    return content
