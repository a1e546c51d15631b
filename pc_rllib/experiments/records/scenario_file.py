"""A scenario file in an output folder, which any later command or job can use."""

from pathlib import Path

from pc_rllib.inputs.locations import is_temporary
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Scenario, file_paths
from pc_rllib.scenario.sumo_files import CONFIGURATION, configuration_file
from pc_rllib.scenario.writing import portable_path, scenario_text
from pc_rllib.storage import Folder, LocalFolder

SCENARIO_FILE = "scenario.yaml"
CITY_FOLDER = "city"


def text_for(out: Folder, prepared: PreparedScenario, settings: Scenario, comments: list[str]) -> str:
    """Where the city's files would be out of reach from `out`, it gets a copy of them, which the text names."""
    paths = file_paths(settings)
    if isinstance(out, LocalFolder) and not any(map(is_temporary, paths.values())):
        return scenario_text(settings, {key: portable_path(path, out.path) for key, path in paths.items()}, comments)
    names = {key: CONFIGURATION if key == "sumocfg" else f"{key}/{path.name}" for key, path in paths.items()}
    contents = {names[key]: Path(path).read_bytes() for key, path in paths.items()}
    if paths:
        contents |= prepared.files.contents | {CONFIGURATION: configuration_file(prepared.files.options)}
    for name, content in contents.items():
        out.write(f"{CITY_FOLDER}/{name}", content)
    return scenario_text(settings, {key: f"{CITY_FOLDER}/{name}" for key, name in names.items()}, comments)
