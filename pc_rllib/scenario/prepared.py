"""A scenario made ready to run: its settings, its SUMO files and its cordon."""

import contextlib
import statistics
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from sumolib.net import Net

from pc_rllib.errors import InputError
from pc_rllib.scenario.city.copying import copy_city
from pc_rllib.scenario.city.loading import Start, load_city
from pc_rllib.scenario.cordon import Cordon
from pc_rllib.scenario.drawing import map_of
from pc_rllib.scenario.episode_files import episode_options, export_episode
from pc_rllib.scenario.generated import grid
from pc_rllib.scenario.pace import Pace
from pc_rllib.scenario.settings import Control, Gains, Scenario
from pc_rllib.scenario.signals.cordon_reader import forget_unlit_signals, read_cordon, read_inner, read_network
from pc_rllib.scenario.signals.programs import Logic, read_programs
from pc_rllib.scenario.sumo_files import SumoFiles

# The published critical load over the published grid's lanes: a first guess until a calibration.
_CRITICAL_VEHICLES_PER_LANE_KM = 18
# Factors on the load at which `ks: auto` starts. docs/method.md gives the reasons.
_AUTO_OVER_GUESS = 2
_AUTO_WHERE_QUEUES_BLOCK = 1.5
_BANG_BANG_OVER_CRITICAL = 20 / 17


@dataclass(frozen=True)
class PreparedScenario:
    settings: Scenario
    files: SumoFiles
    cordon: Cordon
    map: dict[str, Any]
    logics: dict[str, Logic] = field(default_factory=dict)  # of the cordon signals
    start: Start = field(default_factory=Start)
    inner: "PreparedScenario | None" = None  # the same, with the second layer's signals in place of the cordon's
    pace: Pace | None = None  # an episode that falls behind it is dropped

    @property
    def critical_ttt(self) -> float:
        control = self.settings.control
        if control.critical_ttt is not None:
            return control.critical_ttt
        return _CRITICAL_VEHICLES_PER_LANE_KM * self.cordon.protected_lane_m / 1000 * control.ttt_window_s

    @property
    def penalty_ttt(self) -> float:
        """Where the agents' penalty starts."""
        control = self.settings.control
        if control.ks != "auto":
            return self.critical_ttt
        doubt = _AUTO_OVER_GUESS if control.critical_ttt is None else 1
        return self.critical_ttt * doubt * (_AUTO_WHERE_QUEUES_BLOCK if self.cordon.queues_block_roads else 1)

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
        self.start.check_has_traffic(self.settings.sumocfg)

    def set_point(self, gains: Gains) -> float:
        """The TTT that a PI controller holds."""
        return self.critical_ttt if gains.set_point is None else gains.set_point

    def with_control(self, control: Control) -> "PreparedScenario":
        return replace(self, settings=self.settings.model_copy(update={"control": control}))

    def episode_options(self, seed: int, folder: Path) -> dict[str, str]:
        return episode_options(self.settings, self.files, seed, folder)

    def export(self, seed: int, folder: Path) -> Path:
        return export_episode(self.settings, self.files, seed, folder)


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


def load_network(scenario: Scenario) -> tuple[Loaded, frozenset[str]]:
    """With the protected links of a generated one."""
    (files, protected), city = _files_and_region(scenario), scenario.sumocfg
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files.write(folder)
        start = load_city(folder, city) if city else Start()
        net = read_network(folder / files.options["net-file"])
        loaded = [folder / file for option in ("net-file", "additional-files") for file in files.named_by(option)]
        logics = read_programs(loaded, start.programs)
    if scenario.rules > 1:
        forget_unlit_signals(net, logics)
    return Loaded(files, net, logics, start), protected


@contextlib.contextmanager
def _blaming(scenario: Scenario) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None


def region_links(scenario: Scenario, loaded: Loaded, generated: frozenset[str]) -> frozenset[str]:
    if scenario.region is None:
        return generated
    from pc_rllib.scenario.city.region import protected_links  # shapely is slow to import

    with _blaming(scenario):
        return protected_links(loaded.net, scenario.region)


def with_cordon(scenario: Scenario, loaded: Loaded, protected: frozenset[str]) -> PreparedScenario:
    def around(cordon: Cordon, drawing: dict[str, Any]) -> PreparedScenario:
        own_logics = {signal.id: loaded.logics[signal.id] for signal in cordon.signals}
        return PreparedScenario(scenario, loaded.files, cordon, drawing, own_logics, loaded.start)

    with _blaming(scenario):
        cordon = read_cordon(loaded.net, loaded.logics, protected, scenario)
        inner = None if scenario.inner.control == "own" else read_inner(loaded.net, loaded.logics, cordon, scenario)
    return replace(around(cordon, map_of(loaded.net, cordon)), inner=around(inner, {}) if inner else None)


def prepare(scenario: Scenario) -> PreparedScenario:
    """Grid, town and city differ only in where the files and the protected links come from."""
    loaded, generated = load_network(scenario)
    return with_cordon(scenario, loaded, region_links(scenario, loaded, generated))
