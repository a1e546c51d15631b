"""`run.json`: what an output folder holds, so that no other run is mixed into it."""

from collections.abc import Collection
from importlib.metadata import version
from typing import Literal

from pydantic import BaseModel, ConfigDict

from pc_rllib import __version__
from pc_rllib.errors import InputError
from pc_rllib.experiments.records.migration import migrate
from pc_rllib.experiments.records.parts import Evaluation, Part, Training
from pc_rllib.experiments.records.search_parts import Calibration, Study
from pc_rllib.files.settings import flatten
from pc_rllib.files.storage import Folder

FORMAT_VERSION = 2
RUN_FILE = "run.json"
Kind = Literal["training", "evaluation", "calibration", "study"]
_KINDS: tuple[Kind, ...] = ("training", "study", "evaluation", "calibration")
# What a run writes, and so would overwrite in a folder that is somebody else's.
_OUTPUTS = (
    "calibration.json",
    "checkpoints",
    "episodes.parquet",
    "figures",
    "map.json",
    "outputs",
    "policy",
    "policy-last",
    "report.html",
    "rows",
    "scenario.yaml",
    "series",
    "tables",
    "tensorboard",
    "training.json",
    "verdict.json",
)
# Files are compared by their fingerprints, as their paths differ between two jobs.
_PATH_KEYS = (".sumocfg", ".net", ".policy", ".polygon", ".edges", ".scenario", ".start_from", ".counts")
_FREE_KEYS = (".version", ".simulation.backend", "recipe.episodes", ".learning.gpus", ".checkpoint_every_episodes")


class Record(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)

    format_version: int = FORMAT_VERSION
    versions: dict[str, str] = {}  # of the packages that wrote it
    training: Training | None = None
    evaluation: Evaluation | None = None
    calibration: Calibration | None = None
    study: Study | None = None

    @property
    def kinds(self) -> list[Kind]:
        return [kind for kind in _KINDS if getattr(self, kind) is not None]

    def write(self, folder: Folder) -> None:
        self.versions = {"pc-rllib": __version__} | {name: version(name) for name in ("eclipse-sumo", "ray", "torch")}
        folder.write_json(RUN_FILE, self.model_dump(mode="json"))


def read_record(folder: Folder) -> Record:
    """The folder's record in today's format, or an empty one for a folder that is free to use."""
    names = folder.names()
    content = folder.read_json(RUN_FILE, FORMAT_VERSION)
    if content is None:
        if taken := [name for name in names if name in _OUTPUTS]:
            raise InputError(f"{folder}: holds {taken[0]} but no {RUN_FILE}; choose another --out")
        return Record()
    try:
        record = Record.model_validate(migrate(content))
    except (ValueError, KeyError, TypeError, AttributeError):
        record = Record()
    if not record.kinds:
        raise InputError(f"{folder / RUN_FILE}: is damaged, or was not written by pc-rllib")
    return record


def _flat_settings(part: Part) -> dict[str, object]:
    settings = part.binding_settings()
    regions = dict(enumerate(part.scenario.get("regions", ())))  # so that each region's keys are compared
    flat = flatten(settings | {"scenario": part.scenario | {"regions": regions}})
    return {key: value for key, value in flat.items() if not key.endswith(_PATH_KEYS + _FREE_KEYS)}


def differences(stored: Part, wanted: Part) -> list[str]:
    """A file or a policy binds a folder from the first time that it is used."""
    there, here = _flat_settings(stored), _flat_settings(wanted)
    changed_settings = [
        f"{key} is {there.get(key)!r} there and {here.get(key)!r} here"
        for key in there | here
        if there.get(key) != here.get(key)
    ]
    changed_files = [
        f"{name} has changed"
        for name, fingerprint in wanted.fingerprints.items()
        if stored.fingerprints.get(name, fingerprint) != fingerprint
    ]
    return changed_settings + changed_files


def refuse_if_closed(folder: Folder, stored: Part | None) -> None:
    if stored is not None and stored.is_closed:
        raise InputError(
            f"{folder}: was written by an earlier release, so it takes no new episodes."
            " Its files and its report still open; choose another --out"
        )


def check_may_go_on(folder: Folder, record: Record, kind: Kind, wanted: Part, beside: Collection[Kind] = ()) -> None:
    """Refuses unless the folder holds this very run, or else nothing but the kinds that it may stand `beside`."""
    stored: Part | None = getattr(record, kind)
    refuse_if_closed(folder, stored)
    if stored is None:
        if others := [other for other in record.kinds if other not in beside]:
            raise InputError(f"{folder}: already holds another run ({others[0]}); choose another --out")
    elif found := differences(stored, wanted):
        raise InputError(f"{folder}: holds another run: {found[0]}. Choose another --out")
