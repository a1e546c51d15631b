"""The fingerprint of each file that an episode depends on, by the name that a refusal gives it."""

from importlib.metadata import version
from pathlib import Path

from pc_rllib.config.scenario_file import file_paths
from pc_rllib.control.penalty import penalty_hook
from pc_rllib.files import user_code
from pc_rllib.files.user_code import digest
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.sumo_files import SumoFiles

POLICY = "the policy"
SUMO = "SUMO's version"
ALL_SUMO_FILES = "the network or its traffic"


def of_scenario(settings: Scenario, files: SumoFiles) -> dict[str, str]:
    """The user's own files come first, so that a refusal names one if it can."""
    files = files.without_events
    found = {}
    for name, path in files.origins.items():
        label = f"{path.parent.name}/{path.name}" if path.name in found else path.name
        found[label] = digest(files.contents[name])
    if settings.sumocfg:
        found[Path(settings.sumocfg).name] = digest(repr(sorted(files.options.items())).encode())
    for key, path in file_paths(settings).items():
        if key.startswith(("region", "traffic.counts")) and path.is_file():
            found[f"{path.name} ({key})"] = digest(path.read_bytes())
    if function := settings.control.penalty_function:
        found |= user_code.fingerprints(penalty_hook(function, max(len(settings.regions), 1)).function)
    return found | {ALL_SUMO_FILES: files.fingerprint, SUMO: version("eclipse-sumo")}
