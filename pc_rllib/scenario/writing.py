"""Scenario files that we write for users."""

import os
from pathlib import Path
from typing import Any

import yaml

from pc_rllib.inputs.settings import with_overrides
from pc_rllib.scenario.settings import NEW_CITY, Scenario


def yaml_value(value: Any) -> str:
    """On one line, and quoted where it is text, so that an id such as 1e3 or 007 stays an id."""
    if isinstance(value, str):
        return yaml.safe_dump(value, default_style='"', allow_unicode=True, width=10**9).strip()
    if isinstance(value, dict):
        pairs = (f"{key if key.isidentifier() else yaml_value(key)}: {yaml_value(own)}" for key, own in value.items())
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(map(yaml_value, value))}]"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "null" if value is None else str(value)


def portable_path(path: Path, folder: Path) -> str:
    """Relative to the file's folder if the two lie together, so that they can move together."""
    if len(Path(os.path.commonpath([path, folder.resolve()])).parts) < 2:
        return str(path)
    return os.path.relpath(path, folder.resolve())


def scenario_text(scenario: Scenario, paths: dict[str, str], comments: list[str]) -> str:
    """The settings that differ from the defaults, and every controller's. `paths` name its files."""
    content: dict[str, Any] = {"version": scenario.version} | scenario.model_dump(exclude_defaults=True)
    if scenario.net or not scenario.has_region:  # such a file starts from other values
        content["control"] |= scenario.control.model_dump(include=set(NEW_CITY["control"]))
    changes: dict[str, Any] = dict(paths)
    if scenario.net or not scenario.has_region:
        changes["signals.all_red_s"] = scenario.signals.all_red_s
    if scenario.grid is None:
        changes["signals.max_red_s"] = scenario.signals.max_red_s
    content = with_overrides(content, changes)
    control = content.pop("control", {})
    lists = {key: content.pop(key) for key in ("regions", "events") if key in content}
    lines = [f"# {line}" for comment in comments for line in comment.splitlines()]
    lines += [f"{key}: {yaml_value(value)}" for key, value in content.items()]
    for key, entries in lists.items():
        lines += [f"{key}:", *(f"  - {yaml_value(entry)}" for entry in entries)]
    lines += ["control:"] * bool(control) + [f"  {key}: {yaml_value(value)}" for key, value in control.items()]
    return "\n".join(lines) + "\n"
