"""What one episode adds to a scenario's SUMO files."""

import re
from dataclasses import replace

from pc_rllib.scenario.generated.grid_demand import route_lines
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.sumo_files import SumoFiles

TELEPORT_TIMES = [f"time-to-teleport{kind}" for kind in ("", ".highways", ".bidi", ".disconnected")]
_FLOW_WITH_NO_BEGIN = re.compile(rb"<(flow|personFlow|containerFlow)(?![^<]*\sbegin\s*=)(?=\s)")


def _in_window(files: SumoFiles, begin_s: float, end_s: float) -> SumoFiles:
    contents, options = dict(files.contents), files.options | {"end": str(end_s)}
    if "load-state" not in options:  # a saved state sets its own beginning
        # A flow with no `begin` would move with the run's, and SUMO would skip the earlier flows that follow it.
        pinned = rb'<\1 begin="%s"' % options.get("begin", "0").encode()
        for name in files.named_by("route-files"):
            if b"<interval" not in contents[name]:
                contents[name] = _FLOW_WITH_NO_BEGIN.sub(pinned, contents[name])
        options["begin"] = str(begin_s)
    return replace(files, contents=contents, options=options)


def episode_files(settings: Scenario, files: SumoFiles, seed: int) -> SumoFiles:
    simulation = settings.simulation
    if simulation.window_s:
        files = _in_window(files, *simulation.window_s)
    options = files.options | {"seed": str(seed)}
    if settings.grid is not None:
        demand = "".join(route_lines(settings.grid, settings.demand, seed))
        return replace(files, options=options).with_file("route-files", "demand.rou.xml", demand.encode())
    options.setdefault("device.ssm.file", "NUL")  # by default each equipped vehicle writes a file of its own
    if settings.demand.scale != 1:
        options["scale"] = str(float(options.get("scale", 1)) * settings.demand.scale)
    if simulation.drain:
        options |= {"max-depart-delay": "-1", "time-to-teleport.remove": "false"}
        options |= dict.fromkeys(removing_on_collision(files), "teleport")
    if not simulation.teleports:
        options |= dict.fromkeys(TELEPORT_TIMES, "-1")
    return replace(files, options=options)


def removing_on_collision(files: SumoFiles) -> list[str]:
    """The options that do."""
    return [name for name, value in files.options.items() if name.endswith("collision.action") and value == "remove"]
