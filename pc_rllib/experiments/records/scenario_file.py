"""A scenario file in an output folder, which any later command or job can use."""

from typing import Literal, TypeVar

from pc_rllib.config.scenario_file import file_paths
from pc_rllib.config.writing import portable_path, scenario_text
from pc_rllib.errors import InputError
from pc_rllib.experiments.records.record import check_may_go_on, read_record
from pc_rllib.experiments.records.search_parts import SearchPart
from pc_rllib.files.locations import is_temporary
from pc_rllib.files.storage import Folder
from pc_rllib.files.user_code import digest
from pc_rllib.policy.file import load_policy
from pc_rllib.progress import warn
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.sumo_files import CONFIGURATION

SCENARIO_FILE = "scenario.yaml"
CITY_FOLDER = "scenario-files"

Kind = Literal["calibration", "study"]
PartOfKind = TypeVar("PartOfKind", bound=SearchPart)


def resumed(out: Folder, kind: Kind, wanted: PartOfKind) -> PartOfKind:
    """The part to go on with, unless the folder holds another run or the user's own edits."""
    record = read_record(out)
    check_may_go_on(out, record, kind, wanted)
    part: PartOfKind = getattr(record, kind) or wanted
    part.fingerprints |= wanted.fingerprints
    written = out.read(SCENARIO_FILE)
    if written is not None and digest(written) not in part.scenario_digests:
        raise InputError(f"{out / SCENARIO_FILE}: has been edited; move it away, or choose another --out")
    for notice in wanted.notices:
        warn(notice)
    return part


def save_part(out: Folder, kind: Kind, part: SearchPart) -> None:
    read_record(out).model_copy(update={kind: part}).write(out)


def write_scenario(out: Folder, kind: Kind, part: SearchPart, prepared: PreparedScenario, comments: list[str]) -> None:
    """Files that would be out of reach from `out` are copied into it. A relative path already names one there."""
    names = {}
    for key, path in file_paths(prepared.settings).items():
        if not path.is_absolute():
            continue
        if out.local_path and not is_temporary(path):
            names[key] = portable_path(path, out.local_path)
        else:
            names[key] = f"{CITY_FOLDER}/{copy_file(prepared, key, out, out / CITY_FOLDER)}"
    content = scenario_text(prepared.settings, names, comments).encode()
    # The record comes first, and knows both, so that a stop between the two writes looks like no edit.
    part.scenario_digests = [digest(content), digest(out.read(SCENARIO_FILE) or content)]
    save_part(out, kind, part)
    out.write(SCENARIO_FILE, content)


def copy_file(prepared: PreparedScenario, key: str, out: Folder, target: Folder) -> str:
    """Copies what the scenario's `key` names, with all that belongs to it. Returns its name in `target`."""
    path = file_paths(prepared.settings)[key]
    if key == "policy":
        load_policy(path if path.is_absolute() else out / path.name).save(target / key)
        return key
    if key == "sumocfg":
        for name, content in prepared.files.without_events.with_configuration.items():
            target.write(name, content)
        return CONFIGURATION
    name = f"{key}/{path.name}"
    target.write(name, path.read_bytes() if path.is_absolute() else out.read(path.name) or b"")
    return name
