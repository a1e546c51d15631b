"""YAML 1.2, with limits on its size, and with ids kept as they are written."""

from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events, nodes
from ruamel.yaml.constructor import DuplicateKeyError
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from pc_rllib.errors import InputError
from pc_rllib.files.text import read_text

MAX_BYTES = 1_000_000
MAX_VALUES = 100_000
MAX_DEPTH = 20

_TAG = "tag:yaml.org,2002:"
# Ids and paths are taken as written: signal 1.10 is not signal 1.1, and an edge may be called `no`.
_TEXT_KEYS = (
    *("name", "sumocfg", "polygon", "edges", "add_edges", "remove_edges", "exclude", "own_programs"),
    *("scenario", "start_from", "policy", "signals", "net", "close", "to", "dead_detectors", "counts", "start"),
)


def _check_size(text: str, source: str) -> None:
    """Count values as they would stand with every alias expanded, without expanding any."""
    total = 0
    anchored: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    for event in YAML(typ="safe", pure=True).parse(text):
        if isinstance(event, events.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise InputError(f"{source}: the alias *{event.anchor} refers to itself")
            total += anchored.get(event.anchor, 1)
        elif isinstance(event, events.ScalarEvent):
            total += 1
        elif isinstance(event, events.CollectionStartEvent):
            opened.append((event.anchor, total))
            total += 1
        elif isinstance(event, events.CollectionEndEvent):
            anchor, start = opened.pop()
            anchored[anchor] = total - start
        if len(opened) > MAX_DEPTH:
            raise InputError(f"{source}: nested deeper than the limit of {MAX_DEPTH} levels")
        if total > MAX_VALUES:
            raise InputError(f"{source}: more than the limit of {MAX_VALUES:,} values, counting aliases")


def _keep_text(node: nodes.Node, key: str, is_in_list: bool = False) -> None:
    """Mark as text every key, and the values of the keys that hold ids or paths. No setting is a date."""
    if isinstance(node, nodes.MappingNode):
        for name, value in node.value:
            if isinstance(name, nodes.ScalarNode) and name.tag != _TAG + "merge":
                name.tag = _TAG + "str"
            _keep_text(value, f"{key}.{name.value}")
    elif isinstance(node, nodes.SequenceNode):
        for item in node.value:
            _keep_text(item, key, is_in_list=True)
    elif is_in_list or node.tag != _TAG + "null":
        holds_text = key.rpartition(".")[2] in _TEXT_KEYS or "drop_stages." in key or "traffic.match." in key
        if holds_text or node.tag == _TAG + "timestamp":
            node.tag = _TAG + "str"


def parse_yaml(text: str, source: str, key: str = "") -> Any:
    """`key` is the setting that the text is the value of, if it is not a whole file."""
    yaml = YAML(typ="safe", pure=True)
    try:
        _check_size(text, source)
        root = yaml.compose(text)
        if root is None:
            return None
        _keep_text(root, key)
        return yaml.constructor.construct_document(root)
    except DuplicateKeyError as error:
        cause = str(error.problem).partition(" with value")[0]
        raise InputError(f"{source}: line {error.problem_mark.line + 1}: {cause}") from None
    except MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        hint = " (indent with spaces, not tabs)" if "'\\t'" in str(error.problem) else ""
        if "\xa0" in text:
            hint += " (the file has no-break spaces: replace them with plain ones)"
        raise InputError(f"{source}: {line}not valid YAML: {error.problem}{hint}") from None
    except (YAMLError, ValueError, TypeError, AssertionError) as error:  # the last for an unknown version of YAML
        raise InputError(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None


def read_mapping(path: Path) -> dict[str, Any]:
    content = parse_yaml(read_text(path, MAX_BYTES), str(path))
    if not isinstance(content, dict):
        raise InputError(f"{path}: {'is empty' if content is None else 'must hold `key: value` lines'}")
    return content
