"""A scenario file in an output folder, which any later command or job can use."""

from collections.abc import Iterable
from pathlib import Path

from pc_rllib.inputs.locations import is_temporary
from pc_rllib.policy.file import load_policy
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Scenario, file_paths
from pc_rllib.scenario.sumo_files import CONFIGURATION, configuration_file
from pc_rllib.scenario.writing import portable_path, scenario_text
from pc_rllib.storage import Folder, LocalFolder

SCENARIO_FILE = "scenario.yaml"
CITY_FOLDER = "scenario-files"


def region_text(links: Iterable[str]) -> str:
    """A selection that netedit opens."""
    return "".join(f"edge:{link}\n" for link in sorted(links))


def _copies(prepared: PreparedScenario, key: str, path: Path) -> tuple[str, dict[str, bytes]]:
    """The name for the scenario file to use, and the files behind it."""
    if key == "sumocfg":
        files = prepared.files.without_events
        return CONFIGURATION, files.contents | {CONFIGURATION: configuration_file(files.options)}
    if key == "policy":
        return key, {f"{key}/{name}": content for name, content in load_policy(path).files().items()}
    return f"{key}/{path.name}", {f"{key}/{path.name}": path.read_bytes()}


def text_for(
    out: Folder, prepared: PreparedScenario, settings: Scenario, comments: list[str], own: dict[str, str] | None = None
) -> str:
    """`own` names what lies in `out`. Other files that would be out of reach from there are copied into it."""
    names = dict(own or {})
    for key, path in file_paths(settings).items():
        if key in names:
            continue
        if isinstance(out, LocalFolder) and not is_temporary(path):
            names[key] = portable_path(path, out.path)
            continue
        name, contents = _copies(prepared, key, path)
        names[key] = f"{CITY_FOLDER}/{name}"
        for file, content in contents.items():
            out.write(f"{CITY_FOLDER}/{file}", content)
    return scenario_text(settings, names, comments)
