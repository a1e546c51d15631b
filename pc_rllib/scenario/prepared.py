"""A scenario made ready to run: its settings, its SUMO files, its signals and regions, and who drives which."""

import contextlib
import statistics
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from sumolib.net import Net

from pc_rllib.errors import InputError
from pc_rllib.past import assignment as old_keys
from pc_rllib.past import reading
from pc_rllib.scenario.assignment import Assignment, Team
from pc_rllib.scenario.city.copying import copy_city
from pc_rllib.scenario.city.loading import Start, load_city
from pc_rllib.scenario.drawing import map_of, roads_of
from pc_rllib.scenario.episode_files import episode_options, export_episode
from pc_rllib.scenario.generated import grid
from pc_rllib.scenario.network import Network
from pc_rllib.scenario.pace import Cutoff, Pace
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.signals.programs import Logic, read_programs
from pc_rllib.scenario.signals.reader import read_network
from pc_rllib.scenario.sumo_files import SumoFiles

# The published critical load over the published grid's lanes: a first guess until a calibration.
_CRITICAL_VEHICLES_PER_LANE_KM = 18
# Factors on the load at which `ks: auto` starts. docs/method.md gives the reasons.
_AUTO_OVER_GUESS = 2
_AUTO_WHERE_QUEUES_BLOCK = 1.5

Regions = Sequence[frozenset[str]]  # the links of each


@dataclass(frozen=True)
class PreparedScenario:
    settings: Scenario
    files: SumoFiles
    network: Network  # every signal that can be driven
    not_driven: dict[str, str]  # the others, and why
    logics: dict[str, Logic]
    start: Start
    roads: list[dict[str, Any]]  # for the map
    assignment: Assignment
    watched: Network  # the signals that an episode senses and measures, whichever controller is compared
    cordon: Network  # those of one controller: by default the compared one
    pace: Pace | Cutoff | None = None  # an episode that falls behind it is dropped

    @cached_property
    def map(self) -> dict[str, Any]:
        return map_of(self.roads, self.watched)

    @property
    def critical_ttts(self) -> list[float]:
        """For each region."""
        regions, window_s = self.network.regions, self.settings.control.ttt_window_s
        return [
            _CRITICAL_VEHICLES_PER_LANE_KM * region.lane_m / 1000 * window_s if given is None else given
            for region, given in zip(regions, self.settings.of_regions("critical_ttt", len(regions)), strict=True)
        ]

    @property
    def is_measured(self) -> bool:
        """No critical TTT is a guess."""
        return None not in self.settings.of_regions("critical_ttt", len(self.network.regions))

    @property
    def start_shares(self) -> list[float]:
        """For each region, the share of its critical TTT at which the agents' penalty starts."""
        regions, is_auto = self.network.regions, self.settings.control.ks == "auto"
        given = (self.settings.of_regions(key, len(regions)) for key in ("start_share", "critical_ttt"))
        return [
            share
            or (_AUTO_OVER_GUESS if is_auto and critical_ttt is None else 1)
            * (_AUTO_WHERE_QUEUES_BLOCK if is_auto and region.queues_block_roads else 1)
            for region, share, critical_ttt in zip(regions, *given, strict=True)
        ]

    @property
    def penalty_ttts(self) -> list[float]:
        return [ttt * share for ttt, share in zip(self.critical_ttts, self.start_shares, strict=True)]

    def like_first_region(self, ttt: float) -> list[float]:
        """A load that is set for the first region, for each in proportion to its critical TTT."""
        first, *others = self.critical_ttts or [0]
        return [ttt, *(ttt * own / first if first else ttt for own in others)][: len(self.network.regions)]

    @property
    def critical_ttt(self) -> float:
        """The first region's, or 0 with none."""
        return next(iter(self.critical_ttts), 0)

    @property
    def penalty_ttt(self) -> float:
        """The first region's, or 0 with none."""
        return next(iter(self.penalty_ttts), 0)

    @property
    def cycle_s(self) -> int:
        """How often feedback acts: by default once in the middle one of the cordon signals' cycles."""
        step_s, signals = self.settings.signals.step_s, self.network.of(self.network.cordon_ids).signals
        middle_s = min(max(statistics.median(signal.cycle_s for signal in signals or self.network.signals), 10), 3600)
        return self.settings.control.cycle_s or step_s * max(round(middle_s / step_s), 1)

    def check_has_traffic(self) -> None:
        self.start.check_has_traffic(self.settings.city)

    def with_settings(self, settings: Scenario) -> "PreparedScenario":
        """For settings that leave the files and the table of signals as they are."""
        with _blaming(settings):
            assignment = old_keys.assignment(settings, self.network, self.not_driven)
        is_same = assignment == self.assignment and self.watched is not self.network
        watched = self.watched if is_same else assignment.watched(self.network)
        cordon = watched.of(assignment.compared)
        return replace(self, settings=settings, assignment=assignment, watched=watched, cordon=cordon)

    def with_network(self, network: Network) -> "PreparedScenario":
        return replace(self, network=network, watched=network).with_settings(self.settings)

    def for_team(self, team: Team) -> "PreparedScenario":
        """As the team's controller is given it."""
        settings = self.settings.changed({"control": team.control}) if team.control else self.settings
        return replace(self, settings=settings, cordon=self.watched.of(team.signals))

    def episode_options(self, seed: int, folder: Path) -> dict[str, str]:
        return episode_options(self.settings, self.files, seed, folder)

    def export(self, seed: int, folder: Path) -> Path:
        return export_episode(self.settings, self.files, seed, folder)


def _files_and_regions(scenario: Scenario) -> tuple[SumoFiles, Regions]:
    """A city's regions need its network, and come later."""
    if scenario.grid is not None:
        return grid.sumo_files(scenario.grid, scenario.signals), [grid.protected_links(scenario.grid)]
    if scenario.sumocfg is not None:
        return copy_city(Path(scenario.sumocfg), scenario.simulation.keep_outputs), []
    if key := scenario.family_key:
        raise InputError(f"{scenario.source}: {key}: only training draws its own. Give one, or --sweep {key}=1,2,3")
    # These two need scipy, which is slow to import.
    if scenario.town is None:
        from pc_rllib.scenario.generated.street_traffic import with_traffic

        return with_traffic(Path(str(scenario.net)), scenario.traffic), []
    from pc_rllib.scenario.generated.town import generate_town

    files, links = generate_town(scenario.town)
    return files, [links]


@dataclass(frozen=True)
class Loaded:
    """A scenario's network and traffic, before any region."""

    files: SumoFiles
    net: Net
    logics: dict[str, Logic]
    start: Start
    generated_regions: Regions


def load_network(scenario: Scenario) -> Loaded:
    (files, regions), city = _files_and_regions(scenario), scenario.city
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files.write(folder)
        start = load_city(folder, city) if city else Start()
        net = read_network(folder / files.options["net-file"])
        loaded = [folder / file for option in ("net-file", "additional-files") for file in files.named_by(option)]
        logics = read_programs(loaded, start.programs)
    reading.reader(scenario.rules).tidy(net, logics)
    return Loaded(files, net, logics, start, regions)


@contextlib.contextmanager
def _blaming(scenario: Scenario) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{scenario.source}: {error}") from None


def region_links(scenario: Scenario, loaded: Loaded) -> Regions:
    if scenario.region is None and not scenario.regions:
        return loaded.generated_regions
    from pc_rllib.scenario.city.region import protected_links, separate_links  # shapely is slow to import

    with _blaming(scenario):
        if scenario.region is None:
            return separate_links(loaded.net, scenario.regions)
        return [protected_links(loaded.net, scenario.region)]


def with_events(scenario: Scenario, loaded: Loaded, regions: Regions) -> SumoFiles:
    if not scenario.events:
        return loaded.files
    from pc_rllib.scenario.generated.events import add_events

    with _blaming(scenario):
        return add_events(loaded.files, scenario, loaded.net, loaded.start, regions)


def with_regions(scenario: Scenario, loaded: Loaded, regions: Regions) -> PreparedScenario:
    reader = reading.reader(scenario.rules)(loaded.net, loaded.logics, loaded.files.vehicle_classes, regions, scenario)
    with _blaming(scenario):
        network = old_keys.without_excluded(reader.network(), scenario)
        not_driven = reader.not_driven(network)
        if not network.signals:
            causes = f": its signals {', or '.join(dict.fromkeys(not_driven.values()))}" * bool(not_driven)
            raise InputError(f"the network has no signal that can be driven{causes}")
    parts = (
        with_events(scenario, loaded, regions),
        network,
        not_driven,
        reader.logics,
        loaded.start,
        roads_of(loaded.net),
    )
    return PreparedScenario(scenario, *parts, Assignment(frozenset()), network, network).with_settings(scenario)


def prepare(scenario: Scenario) -> PreparedScenario:
    """Grid, town and city differ only in where the files and the regions come from."""
    loaded = load_network(scenario)
    return with_regions(scenario, loaded, region_links(scenario, loaded))
