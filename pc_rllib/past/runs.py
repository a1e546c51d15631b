"""The records of runs that an earlier release began."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pc_rllib.inputs.settings import flatten, validate, with_overrides
from pc_rllib.past.policies import earlier_general
from pc_rllib.policy.file import load_policy
from pc_rllib.scenario.settings import GENERAL, OWN, UNTOUCHED, Scenario
from pc_rllib.scenario.sumo_files import SumoFiles

CORRECTIONS = 1  # how many times results have been corrected since the first release
_UNSEEN_S, _JUNCTION_M = 1.3, 25  # as a vehicle could cross a leg within a step


def is_outdated(row: Mapping[str, Any], settings: Scenario) -> bool:
    """Whether a correction may have changed a stored episode. On a grid hardly any does."""
    if row["violations"] is not None or row["status"] == "failed":
        return False
    if (grid := settings.grid) is None:
        return True
    has_layer = settings.inner.control != OWN or "inner.control=" in row["variant"].replace("inner.control=own", "")
    has_idle_neighbour = row["unmatched_signals"] or settings.control.own_programs or "own_programs" in row["variant"]
    shortest_m = min(grid.link_length_m, grid.gate_length_m) - _JUNCTION_M
    has_short_legs = (
        shortest_m < _UNSEEN_S * grid.speed_kmh / 3.6 * settings.signals.step_s or "grid." in row["variant"]
    )
    if row["controller"] == UNTOUCHED:
        return has_layer
    if settings.inner.control == GENERAL or f"inner.control={GENERAL}" in row["variant"]:
        return True  # that layer has other weights now
    return has_short_legs or bool(
        has_idle_neighbour and (row["controller"].startswith("marl") or ":" in row["controller"])
    )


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
    defaults |= flatten(new_sections, "control.") | ({"town.kind": "mixed"} if stored["scenario"].get("town") else {})
    defaults |= {"grid.measured_links": "all"} if stored["scenario"].get("grid") else {}
    later = {
        key: value for key, value in defaults.items() if not any(f"{own}.".startswith(f"{key}.") for own in recorded)
    }
    record = {"corrections": CORRECTIONS, **stored, "scenario": with_overrides(stored["scenario"], later)}
    if "corrections" not in stored and settings.town is not None:
        record["sumo_files"] = files.fingerprint  # its trips began on turning pockets
    if "inner_policy" in stored and stored["inner_policy"] == earlier_general().fingerprint:
        record["inner_policy"] = load_policy(GENERAL).fingerprint  # its rows are outdated
    written = files.options_as_written
    if written and stored.get("sumo_files") == replace(files, options=written).fingerprint:
        record["sumo_files"] = files.fingerprint  # the first release left ${VARIABLES} in
    return record
