"""A scenario made ready to run: its settings, its SUMO files and its cordon."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sumolib.net import Net

from pc_rllib.errors import InputError
from pc_rllib.scenario.city import copying as city
from pc_rllib.scenario.cordon import Cordon
from pc_rllib.scenario.generated import grid
from pc_rllib.scenario.generated.grid_demand import route_lines
from pc_rllib.scenario.settings import Control, Gains, Scenario
from pc_rllib.scenario.signals import roads
from pc_rllib.scenario.signals.cordon_reader import read_cordon, read_network
from pc_rllib.scenario.signals.programs import read_programs
from pc_rllib.scenario.sumo_files import CONFIGURATION, SumoFiles, configuration_file

_ROUTES = "demand.rou.xml"
# The published critical load over the published grid's lanes: a first guess until a calibration.
_CRITICAL_VEHICLES_PER_LANE_KM = 18
_BANG_BANG_OVER_CRITICAL = 20 / 17


@dataclass(frozen=True)
class PreparedScenario:
    settings: Scenario
    files: SumoFiles
    cordon: Cordon
    map: dict[str, Any]

    @property
    def critical_ttt(self) -> float:
        control = self.settings.control
        if control.critical_ttt is not None:
            return control.critical_ttt
        return _CRITICAL_VEHICLES_PER_LANE_KM * self.cordon.protected_lane_m / 1000 * control.ttt_window_s

    @property
    def bang_bang_threshold(self) -> float:
        threshold = self.settings.control.bang_bang.threshold
        return _BANG_BANG_OVER_CRITICAL * self.critical_ttt if threshold is None else threshold

    def set_point(self, gains: Gains) -> float:
        """The TTT that a PI controller holds."""
        return self.critical_ttt if gains.set_point is None else gains.set_point

    def with_control(self, control: Control) -> "PreparedScenario":
        return replace(self, settings=self.settings.model_copy(update={"control": control}))

    def episode_options(self, seed: int, folder: Path) -> dict[str, str]:
        """What one episode adds to the SUMO options. A grid's demand is written into `folder`."""
        options = {"seed": str(seed)}
        if self.settings.grid is not None:
            with (folder / _ROUTES).open("w") as routes:
                routes.writelines(route_lines(self.settings.grid, self.settings.demand, seed))
            options["route-files"] = _ROUTES
        elif self.settings.demand.scale != 1:
            options["scale"] = str(float(self.files.options.get("scale", 1)) * self.settings.demand.scale)
        return options

    def export(self, seed: int, folder: Path) -> Path:
        """Write one episode as ordinary SUMO files, and return the configuration's path."""
        self.files.write(folder)
        options = self.files.options | self.episode_options(seed, folder)
        (folder / CONFIGURATION).write_bytes(configuration_file(options))
        return folder / CONFIGURATION


def _map(net: Net, cordon: Cordon) -> dict[str, Any]:
    """What a drawing of the cordon needs, as JSON values."""
    kinds = (
        dict.fromkeys(cordon.protected_lanes, "protected")
        | dict.fromkeys(cordon.unmetered_entries, "unmetered")
        | {link: "gate" for gate in cordon.gates for link in cordon.legs[gate.leg].approach.links}
    )
    return {
        "links": [
            {
                "id": edge.getID(),
                "kind": kinds.get(edge.getID(), "outside"),
                "shape": [[round(x, 1), round(y, 1)] for x, y in edge.getShape()],
            }
            for edge in net.getEdges()
            if roads.is_road(edge)
        ],
        "signals": [
            {"id": signal.id, "configuration": signal.configuration, "position": list(signal.position)}
            for signal in cordon.signals
        ],
        "gates": [{"id": gate.id, "signal": cordon.signals[gate.signal].id} for gate in cordon.gates],
    }


def prepare(scenario: Scenario) -> PreparedScenario:
    """Grid and city differ only in where the files and the protected links come from."""
    source = scenario.sumocfg or scenario.name
    files = grid.sumo_files(scenario.grid, scenario.signals) if scenario.grid else city.copy_city(Path(source))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files.write(folder)
        if scenario.sumocfg:
            city.check_loads(files, folder, source)
        net = read_network(folder / files.options["net-file"])
        loaded = [folder / file for option in ("net-file", "additional-files") for file in files.named_by(option)]
        programs = read_programs(loaded, files.options.get("begin", "0"))
    try:
        if scenario.region is not None:
            from pc_rllib.scenario.city.region import protected_links  # shapely is slow to import

            protected = protected_links(net, scenario.region)
        else:
            assert scenario.grid is not None
            protected = grid.protected_links(scenario.grid)
        cordon = read_cordon(net, programs, protected, scenario)
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None
    return PreparedScenario(scenario, files, cordon, _map(net, cordon))
