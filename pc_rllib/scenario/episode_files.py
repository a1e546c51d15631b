"""What one episode adds to a scenario's SUMO files."""

from pathlib import Path

from pc_rllib.scenario.generated.grid_demand import route_lines
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.sumo_files import CONFIGURATION, SumoFiles, configuration_file

_ROUTES = "demand.rou.xml"
_TELEPORT_TIMES = ("time-to-teleport", "time-to-teleport.highways", "time-to-teleport.bidi")


def episode_options(settings: Scenario, files: SumoFiles, seed: int, folder: Path) -> dict[str, str]:
    """A grid's demand is written into `folder`."""
    options = {"seed": str(seed)}
    if window_s := settings.simulation.window_s:
        # A saved state sets its own beginning.
        options |= {"end": str(window_s[1])} | ({} if "load-state" in files.options else {"begin": str(window_s[0])})
    if settings.grid is not None:
        with (folder / _ROUTES).open("w") as routes:
            routes.writelines(route_lines(settings.grid, settings.demand, seed))
        options["route-files"] = _ROUTES
        return options
    own, simulation = files.options, settings.simulation
    if "device.ssm.file" not in own:  # by default each equipped vehicle writes a file in the working folder
        options["device.ssm.file"] = "NUL"
    if settings.demand.scale != 1:
        options["scale"] = str(float(own.get("scale", 1)) * settings.demand.scale)
    if simulation.drain:
        options |= {"max-depart-delay": "-1", "time-to-teleport.remove": "false"}
        options |= {name: "teleport" for name in own if name.endswith("collision.action") and own[name] == "remove"}
    if not simulation.teleports:
        options |= dict.fromkeys(_TELEPORT_TIMES, "-1")
    return options


def export_episode(settings: Scenario, files: SumoFiles, seed: int, folder: Path) -> Path:
    """Write one episode as ordinary SUMO files, and return the configuration's path."""
    files.write(folder)
    options = files.options | episode_options(settings, files, seed, folder)
    (folder / CONFIGURATION).write_bytes(configuration_file(options))
    return folder / CONFIGURATION
