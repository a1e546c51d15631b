"""The scenario file: every setting, its default and its range. docs/scenarios.md and settings.md explain them."""

import contextlib
import re
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    Field,
    SerializeAsAny,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from pc_rllib.inputs.locations import fetch_beside
from pc_rllib.inputs.settings import (
    Settings,
    flatten,
    locate,
    source_name,
    suggest,
    user_path,
    validate,
    with_overrides,
)
from pc_rllib.inputs.yaml_file import read_mapping
from pc_rllib.past.keys import OldControl, OldCordon, OldScenario, as_first_written
from pc_rllib.scenario.places import MAX_EVENTS, MAX_REGIONS, Event, NamedRegion, Region, StartShare
from pc_rllib.scenario.sumo_tools import sumo_home

OWN, UNTOUCHED, GENERAL = "own", "fixed", "general"  # in `drive`
MAX_GRID_SIDE = 40
MAX_GRID_TRIPS = 2_000_000
_PEAK_GATE_FLOW_VEH_H = 1440
DAY_S = 86_400
_WEEK_S = 7 * DAY_S

Share = Annotated[float, Field(ge=0, le=1)]


class Grid(Settings):
    rows: int = Field(default=5, ge=2, le=MAX_GRID_SIDE)
    columns: int = Field(default=5, ge=2, le=MAX_GRID_SIDE)
    link_length_m: float = Field(default=300, ge=60, le=10_000)
    gate_length_m: float = Field(default=1000, ge=60, le=10_000)
    lanes: int = Field(default=2, ge=1, le=6)
    speed_kmh: float = Field(default=50, ge=10, le=130)
    green_s: int = Field(default=30, ge=5, le=300)
    vehicle_length_m: float = Field(default=5, ge=1, le=20)
    vehicle_gap_m: float = Field(default=2.5, ge=0.5, le=10)
    measured_links: Literal["all", "interior"] = "all"


class Town(Settings):
    seed: int | None = Field(default=1, ge=0, le=2**31 - 1)  # None is the whole family, which only training takes
    demand_s: float = Field(default=1200, ge=60, le=86_400)
    kind: Literal["mixed", "wide", "dense", "avenues"] = "mixed"


class Traffic(Settings):
    """Generated for a network that brings none."""

    seed: int | None = Field(default=1, ge=0, le=2**31 - 1)  # None draws new trips for each episode of a training
    demand_s: float = Field(default=3600, ge=60, le=86_400)


class Demand(Settings):
    """Only `scale` applies to a city, which brings its own routes."""

    scale: float = Field(default=1.0, gt=0, le=20)
    pattern: int = Field(default=1, ge=1, le=2)
    period_s: float = Field(default=1200, ge=5, le=86_400)
    periods: int = Field(default=4, ge=1, le=100)
    straight_share: Share = 0.6
    ending_inside_share: Share = 0.27
    internal_share: Share = 0.10

    @model_validator(mode="after")
    def _shares_fit(self) -> Self:
        if self.ending_inside_share + self.internal_share > 1:
            raise ValueError("ending_inside_share and internal_share add up to more than 1")
        return self


class Drive(Settings):
    signals: Literal["cordon", "region", "all"] | tuple[str, ...] | None = None  # by default the cordon, or else all
    others: str = OWN
    by_signal: dict[str, str] = {}

    @field_validator("signals", mode="wrap")
    @classmethod
    def _group_or_ids(cls, value: Any, parse: ValidatorFunctionWrapHandler) -> Any:
        with contextlib.suppress(ValidationError):
            if (signals := parse(value)) != ():
                return signals
        raise ValueError(f"should be cordon, region, all, or a list of ids such as [A, B], not {repr(value)[:60]}")

    @field_validator("others", "by_signal")
    @classmethod
    def _known_controllers(cls, value: str | dict[str, str]) -> Any:
        from pc_rllib.control.registry import cards

        for signal, name in value.items() if isinstance(value, dict) else [("", value)]:
            if name not in (known := (OWN, GENERAL, *cards())):
                raise ValueError(f"{f'{signal}: ' * bool(signal)}unknown controller {name!r}; {suggest(name, known)}")
        return value


class CordonChoices(OldCordon):
    phases: dict[str, tuple[int, ...]] = {}
    leg_reach_m: float = Field(default=300, ge=0, le=5000)


class Timing(Settings):
    step_s: int = Field(default=5, ge=1, le=60)
    min_green_s: int = Field(default=10, ge=1, le=120)
    yellow_s: int = Field(default=3, ge=1, le=10)
    all_red_s: int = Field(default=2, ge=0, le=20)
    max_red_s: float | None = Field(default=None, ge=10, le=3600)
    max_crossing_red_s: float = Field(default=120, ge=30, le=600)
    walking_speed_m_s: float = Field(default=1.2, ge=0.5, le=2)
    drop_stages: dict[str, tuple[str, ...]] = {}  # by signal: a phase's name or number in each stage to leave out

    @model_validator(mode="after")
    def _red_limit_can_be_met(self) -> Self:
        shortest = self.min_green_s + 2 * (self.yellow_s + self.all_red_s) + self.step_s
        if self.max_red_s is not None and self.max_red_s < shortest:
            raise ValueError(f"max_red_s must be at least {shortest}: a green, two changes and a step")
        return self


class SimulationSettings(Settings):
    backend: Literal["libsumo", "traci"] = "libsumo"
    time_limit_s: float = Field(default=DAY_S, ge=5, le=_WEEK_S)
    gridlock_s: float = Field(default=600, ge=30, le=_WEEK_S)
    drain: bool = False
    teleports: bool = True
    keep_outputs: bool = False
    window_s: tuple[float, float] | None = None  # only the trips that start between these times of SUMO's

    @field_validator("window_s")
    @classmethod
    def _runs_forwards(cls, window: tuple[float, float] | None) -> Any:
        if window and not 0 <= window[0] < window[1]:
            raise ValueError("should be [BEGIN, END], with the end after the beginning")
        return window


class Control(OldControl):
    """What controllers share. Each adds a section of its own, which its `Card` names."""

    critical_ttt: float | None = Field(default=None, ge=0)
    ttt_window_s: int = Field(default=20, ge=1, le=3600)
    ks: float | Literal["auto"] = 750.0
    auto_strength: float = Field(default=1, gt=0, le=1000)  # a factor on what `ks: auto` finds
    start_share: StartShare | None = None  # of the critical TTT, where the penalty starts
    penalty: Literal["leg", "movement", "none"] = "leg"
    async_refresh_s: int = Field(default=70, ge=1, le=3600)
    cycle_s: int | None = Field(default=None, ge=10, le=3600)
    saturation_flow_veh_h: float = Field(default=1800, ge=100, le=4000)
    custom: dict[str, float] = {}

    if TYPE_CHECKING:

        def __getattr__(self, section: str) -> Any: ...

    @field_validator("ks", mode="wrap")
    @classmethod
    def _number_or_auto(cls, value: Any, parse: ValidatorFunctionWrapHandler) -> Any:
        with contextlib.suppress(ValidationError):
            if (ks := parse(value)) == "auto" or ks > 0:
                return ks
        raise ValueError(f"should be greater than 0, or `auto`, not {repr(value)[:60]}")


class Scenario(OldScenario):
    version: Literal[1] = 1
    name: str = Field(min_length=1, max_length=200)
    grid: Grid | None = None
    town: Town | None = None
    sumocfg: str | None = None
    net: str | None = None
    traffic: Traffic = Traffic()
    region: Region | None = None
    regions: tuple[NamedRegion, ...] = Field(default=(), max_length=MAX_REGIONS)
    events: tuple[Event, ...] = Field(default=(), max_length=MAX_EVENTS)
    demand: Demand = Demand()
    drive: Drive = Drive()
    cordon: CordonChoices = CordonChoices()
    signals: Timing = Timing()
    sensing: Literal["exact", "camera"] = "exact"
    simulation: SimulationSettings = SimulationSettings()
    control: SerializeAsAny[Control] = Field(default=Control(), validate_default=True)
    policy: str | None = None  # for the agents when the command names none: a shipped one's name, or a folder
    _source: str = ""

    @property
    def source(self) -> str:
        """Where it came from, for messages."""
        return self._source or f"scenario {self.name}"

    @classmethod
    def section(cls, key: str) -> type[Settings] | None:
        if key != "control":
            return super().section(key)
        from pc_rllib.control.sections import AllControl  # late, as the controllers import this module

        return AllControl

    @field_validator("control", mode="wrap")
    @classmethod
    def _with_the_controllers_sections(cls, value: Any, _: ValidatorFunctionWrapHandler) -> Any:
        model: Any = cls.section("control")
        return model.model_validate(
            value.model_dump() if isinstance(value, Control) else {} if value is None else value
        )

    @model_validator(mode="before")
    @classmethod
    def _cities_limit_red_by_default(cls, content: Any) -> Any:
        if isinstance(content, dict) and (
            content.get("sumocfg") or content.get("net") or content.get("town") is not None
        ):
            signals = content.get("signals") or {}
            if isinstance(signals, dict):
                return content | {"signals": {"max_red_s": 120} | signals}
        return content

    @model_validator(mode="after")
    def _grid_or_city(self) -> Self:
        if sum(network is not None for network in (self.grid, self.town, self.sumocfg, self.net)) != 1:
            raise ValueError("give either `grid` or `sumocfg`, or else `town` or `net`")
        if self.traffic != Traffic() and self.net is None:
            raise ValueError("traffic: goes with `net`, as the others bring their own")
        if self.region is not None and self.city is None:
            raise ValueError("region: goes with `sumocfg` or `net`, as a grid or a town brings its own")
        if self.region is not None and self.regions:
            raise ValueError("regions: takes the place of `region`, so give only one of them")
        for name, count in Counter(region.name for region in self.regions).items():
            if count > 1:
                raise ValueError(f"regions: two are named {name!r}")
        if self.drive.signals in ("cordon", "region") and not self.has_region:
            raise ValueError(f"drive.signals: `{self.drive.signals}` needs a `region`; give one, or write `all`")
        if self.grid is None:
            if self.demand != Demand(scale=self.demand.scale):
                raise ValueError("demand: only `scale` applies to a city or a town, which brings its own routes")
        else:
            hours = self.demand.periods * self.demand.period_s / 3600
            gates = 2 * (self.grid.rows + self.grid.columns)
            if gates * hours * _PEAK_GATE_FLOW_VEH_H * self.demand.scale > MAX_GRID_TRIPS:
                raise ValueError(f"demand: more than the limit of {MAX_GRID_TRIPS:,} trips")
        return self

    @model_validator(mode="after")
    def _periods_are_whole_steps(self) -> Self:
        for key in ("ttt_window_s", "async_refresh_s", "cycle_s"):
            if (getattr(self.control, key) or 0) % self.signals.step_s:
                raise ValueError(f"control.{key}: must be a multiple of signals.step_s, {self.signals.step_s}")
        return self

    @property
    def city(self) -> str | None:
        """The user's own file, if it is not a generated network."""
        return self.sumocfg or self.net

    @property
    def has_region(self) -> bool:
        return bool(self.region or self.regions) or self.city is None

    @property
    def demand_s(self) -> float | None:
        """For how long generated trips start."""
        if self.grid is not None:
            return self.demand.periods * self.demand.period_s
        return self.town.demand_s if self.town else self.traffic.demand_s if self.net else None

    def of_regions(self, key: str, count: int) -> list[float | None]:
        """Each region's own `critical_ttt` or `start_share`, or else the one under `control`."""
        own = [getattr(region, key) for region in self.regions] or [None] * count
        return [getattr(self.control, key) if value is None else value for value in own]

    def region_key(self, place: int, key: str) -> str:
        """The dotted key that sets it for one region."""
        return f"regions.{place}.{key}" if self.regions else f"control.{key}"

    @property
    def family_key(self) -> str | None:
        """The seed that training draws for each episode, if there is one."""
        if self.town is not None and self.town.seed is None:
            return "town.seed"
        return "traffic.seed" if self.traffic.seed is None else None

    def changed(self, overrides: Mapping[str, Any], source: str | None = None) -> "Scenario":
        """A copy with the dotted keys of `overrides` set."""
        content = with_overrides(self.model_dump(), overrides)
        return validate(Scenario, content, source or self.source).read_from(self.source)

    def read_from(self, source: str) -> Self:
        self._source = source
        return self


# Where a new city's settings differ from the defaults, which stored files rely on.
NEW_CITY = {"control": {"ks": "auto", "max_pressure": {"switch_margin": 15}, "greedy": {"switch_margin": 4}}}
OWN_CLEARANCES = {"signals.all_red_s": 0}  # no more than the city's programs have
SHIPPED = {"shipped": "policy", "general": "general-policy"}  # the built-in policies, and their folders


def file_paths(scenario: Scenario) -> dict[str, Path]:
    """The user's files that the scenario names, by dotted key."""
    values = {"sumocfg": scenario.sumocfg, "net": scenario.net}
    for key, region in (
        ("region", scenario.region),
        *((f"regions.{n}", own) for n, own in enumerate(scenario.regions)),
    ):
        values |= {f"{key}.polygon": region.polygon, f"{key}.edges": region.edges} if region else {}
    values["policy"] = None if scenario.policy in SHIPPED else scenario.policy
    return {key: Path(value) for key, value in values.items() if value is not None}


def is_about_control(key: str) -> bool:
    """Whether the dotted key leaves the network and its traffic as they are."""
    is_threshold = key.startswith("regions.") and key.endswith((".critical_ttt", ".start_share"))
    return is_threshold or key.startswith(("control.", "drive."))


def is_sumo_configuration(name_or_path: str | Path) -> bool:
    return Path(str(name_or_path).lower().removesuffix(".gz")).suffix in (".sumocfg", ".cfg", ".xml")


def is_network(name_or_path: str | Path) -> bool:
    return is_street_map(name_or_path) or str(name_or_path).lower().removesuffix(".gz").endswith(("net.xml", ".net"))


def is_street_map(name_or_path: str | Path) -> bool:
    return str(name_or_path).lower().removesuffix(".gz").endswith((".osm", "osm.xml", ".pbf"))


def load_scenario(
    name_or_path: str | Path,
    overrides: Mapping[str, Any] | None = None,
    base: Path = Path(),
    recorded: Mapping[str, Any] | None = None,
    by_recipe: Collection[str] = (),
) -> Scenario:
    """A built-in scenario, a YAML file or a SUMO configuration, with the dotted keys of `overrides` set.

    `recorded` is the scenario as a run that is to go on has stored it. `by_recipe` are the keys of `overrides`
    that a recipe's file gave, for the messages.
    """
    overrides = overrides or {}
    path = locate(name_or_path, "sumo_assets", "scenario", base)
    is_net = is_network(path)
    is_bare = is_net or is_sumo_configuration(path)
    content = {"net" if is_net else "sumocfg": path.name} if is_bare else read_mapping(path)
    content = {"name": Path(re.sub(r"(?<=.)(\.net\.xml|\.osm\.xml)?(\.gz)?$", "", path.name, count=1)).stem} | content
    if (
        is_bare
        or content.get("net")
        or (content.get("sumocfg") and not with_overrides(content, overrides).get("region"))
    ):
        given = flatten(content)
        usual = flatten(NEW_CITY) | OWN_CLEARANCES
        content = with_overrides(content, {key: own for key, own in usual.items() if key not in given})
    if recorded:
        content = as_first_written(content, recorded, name_or_path, path)
    source = source_name(name_or_path, path)
    scenario = validate(Scenario, with_overrides(content, overrides), source, overrides, by_recipe)
    paths = {}
    for key, value in file_paths(scenario).items():
        folder = Path() if key in overrides or (key.startswith("regions.") and "regions" in overrides) else path.parent
        found = user_path(str(value).replace("${SUMO_HOME}", str(sumo_home())), folder)
        fetch_beside(found, folder)
        paths[key] = str(found.resolve())
    return scenario.read_from(source).changed(paths)
