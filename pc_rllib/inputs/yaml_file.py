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
# Ids and paths are taken as written: signal 1.10 is not signal 1.1, and an edge may be called `no`.
_TEXT_KEYS = (
    *("name", "sumocfg", "polygon", "edges", "add_edges", "remove_edges", "exclude", "own_programs"),
    *("scenario", "start_from", "policy", "signals", "net", "close", "to"),
)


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


def _keep_text(node: yaml.Node, key: str) -> None:
    """Mark as text every key, and the values of the keys that hold ids or paths."""
    is_text = key.rpartition(".")[2] in _TEXT_KEYS or "drop_stages." in key
    if isinstance(node, yaml.MappingNode):
        for name, value in node.value:
            if isinstance(name, yaml.ScalarNode) and name.tag != _TAG + "merge":
                name.tag = _TAG + "str"
            _keep_text(value, f"{key}.{name.value}")
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            if is_text and isinstance(item, yaml.ScalarNode):
                item.tag = _TAG + "str"
            _keep_text(item, key)
    elif is_text and node.tag != _TAG + "null":
        node.tag = _TAG + "str"


def parse_yaml(text: str, source: str, key: str = "") -> Any:
    """`key` is the setting that the text is the value of, if it is not a whole file."""
    try:
        _check_size(text, source)
        if (root := yaml.compose(text, _Loader)) is None:
            return None
        _check_keys(root, source)
        _keep_text(root, key)
        return _Loader("").construct_document(root)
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
