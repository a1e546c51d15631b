"""A scenario made ready to run: its settings, its SUMO files, its signals and regions, and who drives which."""

import contextlib
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from sumolib.net import Net

from pc_rllib.errors import InputError
from pc_rllib.scenario import older_keys
from pc_rllib.scenario.assignment import Assignment, Team
from pc_rllib.scenario.city.copying import copy_city
from pc_rllib.scenario.city.loading import Start, load_city
from pc_rllib.scenario.drawing import map_of, roads_of
from pc_rllib.scenario.episode_files import episode_files
from pc_rllib.scenario.generated import grid
from pc_rllib.scenario.network import Network
from pc_rllib.scenario.pace import Pace
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.signals.left_alone import checked
from pc_rllib.scenario.signals.programs import Logic, read_programs
from pc_rllib.scenario.signals.reader import Reader, read_network
from pc_rllib.scenario.signals.roads import by_signal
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
    pace: Pace | None = None  # an episode that falls behind it is dropped
    checks_movements: bool = False  # an episode also measures each movement, which takes time

    @property
    def notices(self) -> list[str]:
        """What a user should know of how the input was read, a sentence each."""
        notices = list(self.files.notices)
        if self.with_own_rules:
            notices.append(
                "These signals switch by a clock or by conditions of their own (`earliestEnd`, `latestEnd`,"
                " `earlyTarget` or `finalTarget`), so no controller chooses their stages, and a meter can only"
                f" close their gates: {', '.join(sorted(self.with_own_rules))}."
            )
        if gates := self.with_rings & self.network.cordon_ids:
            notices.append(
                "These cordon signals have NEMA programs, so only a controller that chooses stages can meter them."
                f" One that closes gates leaves them as they are: {', '.join(sorted(gates))}."
            )
        return notices

    @cached_property
    def with_own_rules(self) -> frozenset[str]:
        """The signals whose stages no controller may choose."""
        return frozenset(name for name in self.watched.numbers if self.logics[name].has_own_rules)

    @property
    def with_rings(self) -> frozenset[str]:
        """The signals whose gates cannot be closed over their programs, as SUMO does not say what those will show."""
        return frozenset(name for name in self.watched.numbers if self.logics[name].rings)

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
        regions = self.network.regions
        is_auto = self.settings.control.ks == "auto"
        given = (self.settings.of_regions(key, len(regions)) for key in ("start_share", "critical_ttt"))
        shares = []
        for region, share, critical_ttt in zip(regions, *given, strict=True):
            for_guess = _AUTO_OVER_GUESS if is_auto and critical_ttt is None else 1
            for_queues = _AUTO_WHERE_QUEUES_BLOCK if is_auto and region.queues_block_roads else 1
            shares.append(share or for_guess * for_queues)
        return shares

    @property
    def penalty_ttts(self) -> list[float]:
        return [ttt * share for ttt, share in zip(self.critical_ttts, self.start_shares, strict=True)]

    def like_first_region(self, ttt: float) -> list[float]:
        """A load that is set for the first region, for each in proportion to its critical TTT."""
        first, *others = self.critical_ttts or [0]
        return [ttt, *(ttt * other / first if first else ttt for other in others)][: len(self.network.regions)]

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

    def at_step(self, step_s: int) -> "PreparedScenario":
        """A preset keeps its own."""
        return replace(self, settings=self.settings.changed({"signals.step_s": step_s}))

    def with_settings(self, settings: Scenario) -> "PreparedScenario":
        """For settings that leave the files and the table of signals as they are."""
        with _blaming(settings):
            settings = older_keys.with_inner_settings(settings)
            assignment = older_keys.assignment(settings, self.network, self.not_driven)
        is_same = assignment == self.assignment and self.watched is not self.network
        watched = self.watched if is_same else assignment.watched(self.network)
        cordon = watched.of(assignment.compared)
        return replace(self, settings=settings, assignment=assignment, watched=watched, cordon=cordon)

    def with_network(self, network: Network) -> "PreparedScenario":
        return replace(self, network=network, watched=network).with_settings(self.settings)

    def for_team(self, team: Team) -> "PreparedScenario":
        """As the team's controller is given it."""
        return replace(self, cordon=self.watched.of(team.signals))

    def episode_files(self, seed: int) -> SumoFiles:
        return episode_files(self.settings, self.files, seed)

    def export(self, seed: int, folder: Path) -> Path:
        """Write one episode as ordinary SUMO files, and return the configuration's path."""
        return self.episode_files(seed).write(folder)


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
        from pc_rllib.scenario.generated.street_traffic import network_files, with_traffic

        if scenario.traffic.counts:
            return network_files(scenario, Path(str(scenario.net))), []
        return with_traffic(scenario), []
    from pc_rllib.scenario.generated.town import generate_town

    files, links = generate_town(scenario.town)
    return files, [links] if scenario.town.has_region else []


@dataclass(frozen=True)
class Loaded:
    """A scenario's network and traffic, before any region."""

    files: SumoFiles
    net: Net
    logics: dict[str, Logic]
    start: Start
    generated_regions: Regions

    @property
    def notices(self) -> list[str]:
        return list(self.files.notices)


def load_network(scenario: Scenario, reader: type[Reader] = Reader) -> Loaded:
    files, regions = _files_and_regions(scenario)
    start = Start()
    if scenario.city:
        files, start = load_city(files, scenario.city)
    if scenario.city and scenario.traffic.counts:
        from pc_rllib.scenario.counts.demand import with_counts

        files, start = with_counts(scenario, files, start)
    net = read_network(files.network)
    links = by_signal(net)
    logics = {name: checked(logic, links[name]) for name, logic in read_programs(files, start.programs).items()}
    reader.tidy(net, logics)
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
    reader = Reader(loaded.net, loaded.logics, loaded.files.vehicle_classes, regions, scenario)
    with _blaming(scenario):
        network = older_keys.without_excluded(reader.network(), scenario)
        not_driven = reader.not_driven(network)
        if not network.signals:
            examples = {reason: name for name, reason in reversed(not_driven.items())}
            reasons = ", or ".join(f"{reason} (such as {name!r})" for reason, name in examples.items())
            because = f": its signals {reasons}" if reasons else ""
            raise InputError(f"the network has no signal that can be driven{because}")
    unassigned = PreparedScenario(
        scenario,
        with_events(scenario, loaded, regions),
        network,
        not_driven,
        reader.logics,
        loaded.start,
        roads_of(loaded.net, loaded.files.counts.road_names if loaded.files.counts else {}),
        Assignment(frozenset()),
        watched=network,
        cordon=network,
    )
    return unassigned.with_settings(scenario)


def prepare(scenario: Scenario) -> PreparedScenario:
    """Grid, town and city differ only in where the files and the regions come from."""
    loaded = load_network(scenario)
    return with_regions(scenario, loaded, region_links(scenario, loaded))
