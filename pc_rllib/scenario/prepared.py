"""A scenario made ready to run: its settings, its SUMO files and its cordon."""

import statistics
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from sumolib.net import Net

from pc_rllib.errors import InputError
from pc_rllib.scenario.city.copying import copy_city
from pc_rllib.scenario.city.loading import Start, load_city
from pc_rllib.scenario.cordon import Cordon
from pc_rllib.scenario.generated import grid
from pc_rllib.scenario.generated.grid_demand import route_lines
from pc_rllib.scenario.settings import Control, Gains, Scenario
from pc_rllib.scenario.signals import roads
from pc_rllib.scenario.signals.cordon_reader import forget_unlit_signals, read_cordon, read_inner, read_network
from pc_rllib.scenario.signals.programs import Logic, read_programs
from pc_rllib.scenario.sumo_files import CONFIGURATION, SumoFiles, configuration_file

_ROUTES = "demand.rou.xml"
# The published critical load over the published grid's lanes: a first guess until a calibration.
_CRITICAL_VEHICLES_PER_LANE_KM = 18
_BANG_BANG_OVER_CRITICAL = 20 / 17
_TELEPORT_TIMES = ("time-to-teleport", "time-to-teleport.highways", "time-to-teleport.bidi")


@dataclass(frozen=True)
class PreparedScenario:
    settings: Scenario
    files: SumoFiles
    cordon: Cordon
    map: dict[str, Any]
    logics: dict[str, Logic] = field(default_factory=dict)  # of the cordon signals
    start: Start = field(default_factory=Start)
    inner: "PreparedScenario | None" = None  # the same, with the second layer's signals in place of the cordon's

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

    @property
    def cycle_s(self) -> int:
        """How often feedback acts: by default once in the middle one of the cordon signals' cycles."""
        step_s = self.settings.signals.step_s
        middle_s = min(max(statistics.median(signal.cycle_s for signal in self.cordon.signals), 10), 3600)
        return self.settings.control.cycle_s or step_s * max(round(middle_s / step_s), 1)

    def check_has_traffic(self) -> None:
        if not self.start.has_traffic:
            raise InputError(f"{self.settings.sumocfg}: route-files: there is no traffic, so no controller can act")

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
            return options
        own, simulation = self.files.options, self.settings.simulation
        options["device.ssm.file"] = "NUL"  # by default each equipped vehicle writes a file in the working folder
        if self.settings.demand.scale != 1:
            options["scale"] = str(float(own.get("scale", 1)) * self.settings.demand.scale)
        if simulation.drain:
            options |= {"max-depart-delay": "-1", "time-to-teleport.remove": "false"}
            options |= {name: "teleport" for name in own if name.endswith("collision.action") and own[name] == "remove"}
        if not simulation.teleports:
            options |= dict.fromkeys(_TELEPORT_TIMES, "-1")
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


def _files_and_region(scenario: Scenario) -> tuple[SumoFiles, frozenset[str]]:
    """A city's region needs its network, and comes later."""
    if scenario.grid is not None:
        return grid.sumo_files(scenario.grid, scenario.signals), grid.protected_links(scenario.grid)
    if scenario.town is None:
        return copy_city(Path(str(scenario.sumocfg))), frozenset()
    if scenario.town.seed is None:
        raise InputError(
            f"{scenario.source}: town.seed: only training draws its own towns. Give one, or --sweep town.seed=1,2,3"
        )
    from pc_rllib.scenario.generated.town import generate_town  # scipy is slow to import

    return generate_town(scenario.town.seed, scenario.town.demand_s)


@dataclass(frozen=True)
class Loaded:
    """A scenario's network and traffic, before any region."""

    files: SumoFiles
    net: Net
    logics: dict[str, Logic]
    start: Start


def load_files(files: SumoFiles, city: str | None, rules: int = 2) -> Loaded:
    """`city` names a user's configuration, which SUMO is asked about."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files.write(folder)
        start = load_city(folder, city) if city else Start()
        net = read_network(folder / files.options["net-file"])
        loaded = [folder / file for option in ("net-file", "additional-files") for file in files.named_by(option)]
        logics = read_programs(loaded, start.programs)
    if rules > 1:
        forget_unlit_signals(net, logics)
    return Loaded(files, net, logics, start)


def with_cordon(scenario: Scenario, loaded: Loaded, protected: frozenset[str]) -> PreparedScenario:
    def around(cordon: Cordon, drawing: dict[str, Any]) -> PreparedScenario:
        own_logics = {signal.id: loaded.logics[signal.id] for signal in cordon.signals}
        return PreparedScenario(scenario, loaded.files, cordon, drawing, own_logics, loaded.start)

    cordon = read_cordon(loaded.net, loaded.logics, protected, scenario)
    inner = None if scenario.inner.control == "own" else read_inner(loaded.net, loaded.logics, cordon, scenario)
    return replace(around(cordon, _map(loaded.net, cordon)), inner=inner and around(inner, {}))


def prepare(scenario: Scenario) -> PreparedScenario:
    """Grid, town and city differ only in where the files and the protected links come from."""
    files, protected = _files_and_region(scenario)
    loaded = load_files(files, scenario.sumocfg, scenario.rules)
    try:
        if scenario.region is not None:
            from pc_rllib.scenario.city.region import protected_links  # shapely is slow to import

            protected = protected_links(loaded.net, scenario.region)
        return with_cordon(scenario, loaded, protected)
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None
