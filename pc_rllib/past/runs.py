"""The records of runs that an earlier release began."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pc_rllib.inputs.settings import flatten, validate, with_overrides
from pc_rllib.scenario.settings import OWN, Scenario
from pc_rllib.scenario.sumo_files import SumoFiles


def old_key_notes(settings: Mapping[str, Any]) -> list[str]:
    """For the report."""
    notes = []
    if own := settings["control"].get("own_programs"):
        notes.append(f"The agents left these signals on their own programs: {', '.join(own)}.")
    if (inner := settings.get("inner", {}).get("control", OWN)) != OWN:
        notes.append(f"Signals inside the region ran `{inner}` and not their own programs.")
    return notes


def as_of_today(stored: Mapping[str, Any], settings: Scenario, files: SumoFiles) -> dict[str, Any]:
    """A stored record with the settings that did not exist when it was written.

    Its episodes ran with their defaults. A whole new section of `control` belongs to a controller that it has no
    episode of, so that is free.
    """
    wanted, recorded = settings.model_dump(mode="json"), flatten(stored["scenario"])
    new_sections = {
        name: section
        for name, section in wanted["control"].items()
        if isinstance(section, dict) and name not in stored["scenario"].get("control", {})
    }
    blank = {"name": wanted["name"], "grid": {}, "rules": 1}
    defaults = flatten(validate(Scenario, blank, "").model_dump(mode="json", exclude={"grid", "town", "region"}))
    defaults |= flatten(new_sections, "control.")
    later = {
        key: value for key, value in defaults.items() if not any(f"{own}.".startswith(f"{key}.") for own in recorded)
    }
    record = {**stored, "scenario": with_overrides(stored["scenario"], later)}
    written = files.options_as_written
    if written and stored.get("sumo_files") == replace(files, options=written).fingerprint:
        record["sumo_files"] = files.fingerprint  # the first release left ${VARIABLES} in
    return record
