"""The scenario files that `calibrate` and `study` wrote in version 1 leave out the defaults of their day."""

from pathlib import Path
from typing import Any

from pc_rllib.files.settings import with_overrides
from pc_rllib.files.text import read_text
from pc_rllib.files.yaml_file import MAX_BYTES

_FIRST_LINES = ("# Calibrated on seed", "# Made by `pc-rllib study`")
_DEFAULTS_THEN = {
    "signals": {"order": "free", "step_s": 5, "min_green_s": 10, "all_red_s": 2, "max_crossing_red_s": 120},
    "simulation": {"drain": False},
    "control": {"ks": 750, "max_pressure": {"switch_margin": 0}, "greedy": {"switch_margin": 0}},
}


def with_defaults_of_version_1(content: dict[str, Any]) -> dict[str, Any]:
    limit_on_red = {"signals.max_red_s": None} if content.get("grid") is not None else {}
    return with_overrides(with_overrides(_DEFAULTS_THEN, limit_on_red), content)


def as_stored(path: Path, content: dict[str, Any]) -> dict[str, Any]:
    """The content of a scenario file with the meaning that it had. One that a user wrote gets today's defaults."""
    content.pop("rules", None)  # how signals are read is now a property of a policy
    if content.get("version") != 1 or not read_text(path, MAX_BYTES).startswith(_FIRST_LINES):
        return content
    return with_defaults_of_version_1(content)
