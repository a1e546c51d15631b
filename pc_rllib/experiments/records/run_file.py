"""`run.json`: what an output folder holds, so that no other run is mixed into it."""

import hashlib
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from typing import Any

from pc_rllib import __version__
from pc_rllib.errors import InputError
from pc_rllib.inputs.settings import differences
from pc_rllib.past.runs import CORRECTIONS
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.storage import Folder

FORMAT_VERSION = 1
RUN_FILE = "run.json"
KINDS = ("training", "evaluation", "calibration", "study")
_OUTPUTS = (
    *("episodes.parquet", "rows", "series", "report.html", "figures", "tables", "map.json"),
    *(
        "policy",
        "policy-last",
        "checkpoints",
        "tensorboard",
        "training.json",
        "calibration.json",
        "scenario.yaml",
        "verdict.json",
        "outputs",
    ),
)


def read_run(folder: Folder) -> dict[str, Any]:
    """The folder's run, or an empty one for a folder that is free to use."""
    names = folder.names()
    run = folder.read_json(RUN_FILE, FORMAT_VERSION)
    if run is None:
        if taken := [name for name in names if name in _OUTPUTS]:
            raise InputError(f"{folder}: holds {taken[0]} but no {RUN_FILE}; choose another --out")
        return {"format_version": FORMAT_VERSION}
    sections = [run[kind] for kind in KINDS if kind in run]
    if not sections or not all(isinstance(part, dict) and isinstance(part.get("scenario"), dict) for part in sections):
        raise InputError(f"{folder / RUN_FILE}: is damaged, or was not written by pc-rllib")
    return run


def write_run(folder: Folder, run: Mapping[str, Any]) -> None:
    versions = {"pc-rllib": __version__} | {name: version(name) for name in ("eclipse-sumo", "ray", "torch")}
    folder.write_json(RUN_FILE, {**run, "versions": versions})


def scenario_record(scenario: PreparedScenario) -> dict[str, Any]:
    links = "\n".join(" ".join(region.lanes) for region in scenario.network.regions)
    return {
        "scenario": scenario.settings.model_dump(mode="json"),
        "sumo_files": scenario.files.fingerprint,
        "protected_links": hashlib.sha256(links.encode()).hexdigest()[:20],
        "sumo_version": version("eclipse-sumo"),
        "corrections": CORRECTIONS,
    }


def refuse_other_kinds(folder: Folder, run: Mapping[str, Any], kinds: Iterable[str]) -> None:
    for kind in kinds:
        if kind in run:
            raise InputError(f"{folder}: already holds another run ({kind}); choose another --out")


def _by_region(record: dict[str, Any]) -> dict[str, Any]:
    """With each of `regions` as a section, less the path of its file."""
    listed = enumerate((record.get("scenario") or {}).get("regions") or ())
    regions = {str(n): {key: own[key] for key in own if key not in ("polygon", "edges")} for n, own in listed}
    return record | {"scenario": record["scenario"] | {"regions": regions}} if record.get("scenario") else record


def refuse_changes(
    folder: Folder,
    stored: Mapping[str, Any],
    wanted: Mapping[str, Any],
    remedy: str,
    ignored: Iterable[str] = (),
) -> None:
    """Paths may differ, as between two jobs: the files are compared by content."""
    free = (
        "scenario.sumocfg",
        "scenario.net",
        "scenario.policy",
        "scenario.region.polygon",
        "scenario.region.edges",
        "scenario.simulation.backend",
    )
    changes = differences(*(_by_region({key: own.get(key) for key in wanted}) for own in (stored, wanted)))
    if changes := [change for change in changes if change.partition(" ")[0] not in (*free, *ignored)]:
        raise InputError(f"{folder}: holds another run: {'; '.join(changes[:2])}. {remedy}")
