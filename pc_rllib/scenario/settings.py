"""A scenario's settings, with their defaults and ranges. `config.scenario_file` adds each controller's section."""

import contextlib
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from pc_rllib.files.settings import Settings, validate, with_overrides
from pc_rllib.scenario.network import ASSUMED_MINIMUM_S
from pc_rllib.scenario.places import MAX_EVENTS, MAX_REGIONS, Event, NamedRegion, Region, StartShare
from pc_rllib.scenario.signals.actuation import Actuation

OWN, UNTOUCHED, GENERAL = "own", "fixed", "general"  # in `drive`
MAX_GRID_SIDE = 40
MAX_COUNT_FILES = 500
MAX_GRID_TRIPS = 2_000_000
_PEAK_GATE_FLOW_VEH_H = 1440
USUAL_ALL_RED_S = 2
_PAPERS_TIMING = {"order": "free", "step_s": 5, "min_green_s": 10}
DAY_S = 86_400
_WEEK_S = 7 * DAY_S
_RESCO = {
    "signals.order": "free",
    "signals.step_s": 10,
    "signals.yellow_s": 3,
    "signals.min_green_s": 5,  # so that it is over by the next step
    "simulation.teleports": False,
    "simulation.drain": False,
    "simulation.gridlock_s": _WEEK_S,  # a locked run is measured at the end time too
}

_OF_THE_PENALTY = ("ks", "auto_strength", "start_share", "penalty", "penalty_function", "async_refresh_s")
_OF_METERING = ("critical_ttt", "ttt_window_s", *_OF_THE_PENALTY)
Share = Annotated[float, Field(ge=0, le=1)]


class Grid(Settings):
    rows: int = Field(default=5, ge=2, le=MAX_GRID_SIDE)
    """Signals from north to south. Those on the border are the cordon."""
    columns: int = Field(default=5, ge=2, le=MAX_GRID_SIDE)
    """Signals from west to east."""
    link_length_m: float = Field(default=300, ge=60, le=10_000)
    """Between the centres of two junctions."""
    gate_length_m: float = Field(default=1000, ge=60, le=10_000)
    """Of each road that leads into the grid."""
    lanes: int = Field(default=2, ge=1, le=6)
    """Each way."""
    speed_kmh: float = Field(default=50, ge=10, le=130)
    """The speed limit."""
    green_s: int = Field(default=30, ge=5, le=300)
    """Each of the fixed plan's two greens."""
    vehicle_length_m: float = Field(default=5, ge=1, le=20)
    """Of every car."""
    vehicle_gap_m: float = Field(default=2.5, ge=0.5, le=10)
    """Between two cars that stand."""
    measured_links: Literal["all", "interior"] = "all"
    """With `interior`, the load, PN-TTT and PN-TTD leave out the links that join two cordon signals."""


class Town(Settings):
    seed: int | None = Field(default=1, ge=0, le=2**31 - 1)
    """Which town. With null, a training draws another for each episode."""
    demand_s: float = Field(default=1200, ge=60, le=86_400)
    """For how long trips start."""
    kind: Literal["mixed", "wide", "dense", "avenues", "nema", "tangled"] = "mixed"
    """Its style of streets and programs: `mixed`, `wide`, `dense`, `avenues`, `nema` or `tangled`."""
    has_region: bool = True
    """Whether its centre is a region, with gates."""


class Traffic(Settings):
    """For a network that brings none: fitted to counts, or else invented."""

    counts: tuple[str, ...] = Field(default=(), max_length=MAX_COUNT_FILES)
    """Count files: tables in CSV or workbooks, or SUMO's edgeData and edgeRelation. A `sumocfg` that has traffic keeps
    it, and is checked against them."""
    match: dict[str, str] = {}
    """The network's id for a counted junction, approach or turn, such as `{Oak Ave: J3, Oak Ave NB: E7}`. `none` leaves
    it out."""
    start: str | None = None
    """When the counted period begins, such as `07:30`. By default it is the busiest one."""
    seed: int | None = Field(default=1, ge=0, le=2**31 - 1)
    """Which routes it gets. With null, a training draws others for each episode."""
    demand_s: float = Field(default=3600, ge=60, le=86_400)
    """For how long trips start."""

    @field_validator("counts", mode="before")
    @classmethod
    def _one_file_or_several(cls, files: Any) -> Any:
        files = [files] if isinstance(files, (str, Path)) else files
        return [str(file) for file in files] if isinstance(files, (list, tuple)) else files

    @field_validator("start", mode="before")
    @classmethod
    def _is_a_time_of_day(cls, start: Any) -> Any:
        if start is not None and not re.fullmatch("[0-9]{1,3}:[0-5][0-9]", str(start)):
            raise ValueError(f"should be a time such as 07:30 or 16:00, not {repr(start)[:60]}")
        return start

    @model_validator(mode="after")
    def _has_counts(self) -> Self:
        if (self.match or self.start) and not self.counts:
            raise ValueError("`match` and `start` go with `counts`")
        return self


class Demand(Settings):
    """Only `scale` applies to a city, which brings its own routes."""

    scale: float = Field(default=1.0, gt=0, le=20)
    """A factor on the traffic."""
    pattern: int = Field(default=1, ge=1, le=2)
    """The paper's demand 1, in which a side's gates are alike, or its demand 2."""
    period_s: float = Field(default=1200, ge=5, le=86_400)
    """Flows are drawn anew for each period."""
    periods: int = Field(default=4, ge=1, le=100)
    """How many periods there are."""
    straight_share: Share = 0.6
    """Of the trips, those that make no turn."""
    ending_inside_share: Share = 0.27
    """Of the trips, those that enter by a gate and end inside the region."""
    internal_share: Share = 0.10
    """Of the trips, those that start and end inside the region."""

    @model_validator(mode="after")
    def _shares_fit(self) -> Self:
        if self.ending_inside_share + self.internal_share > 1:
            raise ValueError("ending_inside_share and internal_share add up to more than 1")
        return self


class Drive(Settings):
    signals: Literal["cordon", "region", "all"] | tuple[str, ...] | None = None
    """Those of the controller that is compared: `cordon`, `region`, `all` or a list of ids. By default the cordon, or
    with no region all."""
    others: str = OWN
    """The controller of all other signals. `own` is their own programs."""
    by_signal: dict[str, str] = {}
    """A controller for single signals, by id. It comes before the other two."""

    @field_validator("signals", mode="wrap")
    @classmethod
    def _group_or_ids(cls, value: Any, parse: ValidatorFunctionWrapHandler) -> Any:
        with contextlib.suppress(ValidationError):
            if (signals := parse(value)) != ():
                return signals
        raise ValueError(f"should be cordon, region, all, or a list of ids such as [A, B], not {repr(value)[:60]}")


class Inner(Settings):
    """An older way to write `drive` for the signals inside the cordon."""

    control: Literal["own", "actuated", "max-pressure", "general"] = "own"
    """Their controller. `own` is their own programs."""
    signals: tuple[str, ...] | None = Field(default=None, min_length=1)
    """By default all that are inside the cordon."""
    switch_margin: float = Field(default=15, ge=0, le=1e4)
    """Of `max-pressure` on those signals."""
    actuated: Actuation = Actuation()
    """The settings of `actuated` on those signals."""


class CordonChoices(Settings):
    exclude: tuple[str, ...] = ()
    """Signals that are no part of the cordon, and keep their own programs."""
    phases: dict[str, tuple[int, ...]] = {}
    """By signal, the numbers of the program's phases to use as its stages."""
    leg_reach_m: float = Field(default=300, ge=0, le=5000)
    """How far a leg that is split into several edges is followed upstream."""


class Timing(Settings):
    order: Literal["own", "free"] = "own"
    """With `own`, stages come in the order of each signal's program, and within its maximums. `free` is any order,
    as on a grid."""
    step_s: int = Field(default=2, ge=1, le=60)
    """How often controllers decide. On a grid it is 5 s. Agents keep the step of their training."""
    min_green_s: int | None = Field(default=None, ge=1, le=120)
    """The least that any stage lasts. By default what its program states, or else 7 s or its planned green if that is
    shorter. On a grid it is 10 s."""
    min_green_by_signal: dict[str, Annotated[int, Field(ge=1, le=120)]] = {}
    """The same for single signals, by id. No value takes a stage below the minimum that its program states."""
    yellow_s: int = Field(default=3, ge=1, le=10)
    """The shortest yellow, and that of a grid's fixed plan."""
    all_red_s: int | None = Field(default=None, ge=0, le=20)
    """The shortest all-red. By default the network's own, which on a grid is 2 s."""
    max_red_s: float | None = Field(default=120, ge=10, le=3600)
    """The limit on red: the longest that a controller may keep a vehicle waiting. Null switches it off."""
    max_crossing_red_s: float | None = Field(default=None, ge=30, le=600)
    """The same for pedestrians. By default 60 s, or the red that the own program gives them if that is longer."""
    walking_speed_m_s: float = Field(default=1.2, ge=0.5, le=2)
    """For the time to clear a crossing."""
    drop_stages: dict[str, tuple[str, ...]] = {}
    """By signal, kept stages to leave out, each by the name or number of one of its phases."""

    @property
    def least_all_red_s(self) -> int:
        return self.all_red_s or 0

    def given_minimum_s(self, signal: str) -> int | None:
        return self.min_green_by_signal.get(signal, self.min_green_s)

    @property
    def usual_minimum_s(self) -> int:
        """Of a green whose program states none."""
        return self.min_green_s or ASSUMED_MINIMUM_S

    @model_validator(mode="after")
    def _red_limit_can_be_met(self) -> Self:
        shortest = self.usual_minimum_s + 2 * (self.yellow_s + self.least_all_red_s)
        if self.max_red_s is not None and self.max_red_s < shortest:
            raise ValueError(f"max_red_s must be at least {shortest}: a green and two changes")
        return self


class SimulationSettings(Settings):
    backend: Literal["libsumo", "traci"] = "libsumo"
    """`traci` is slower, and gives the same episode."""
    time_limit_s: float = Field(default=DAY_S, ge=5, le=_WEEK_S)
    """An episode ends unfinished after this long. By default a day, from the end of the city's demand."""
    gridlock_s: float = Field(default=600, ge=30, le=_WEEK_S)
    """How long a vehicle must stand with nothing to free it, for the episode to end in gridlock."""
    drain: bool = True
    """Serve every trip that is due by the city's `end`, and run until the network is empty. With false, stop at that
    end."""
    teleports: bool = True
    """With false, SUMO does not teleport vehicles that are stuck. On a grid it never does."""
    keep_outputs: bool = False
    """Keep the scenario's own SUMO outputs of each episode."""
    window_s: tuple[float, float] | None = None
    """`[BEGIN, END]` on SUMO's clock: run only the trips that start in that time."""

    @field_validator("window_s")
    @classmethod
    def _runs_forwards(cls, window: tuple[float, float] | None) -> Any:
        if window and not 0 <= window[0] < window[1]:
            raise ValueError("should be [BEGIN, END], with the end after the beginning")
        return window


class Control(Settings):
    """What controllers share. Each adds a section of its own, which its `Card` names."""

    critical_ttt: float | None = Field(default=None, ge=0)
    """The load at which the region moves most traffic, in vehicle-seconds a window. By default a guess of 18 vehicles a
    lane-km."""
    ttt_window_s: int = Field(default=20, ge=1, le=3600)
    """The load is the time spent in the region within this window."""
    ks: float | Literal["auto"] = "auto"
    """The overload that takes 1 off a score for each unit of occupancy. With `auto` the penalty finds its own
    strength."""
    auto_strength: float = Field(default=1, gt=0, le=1000)
    """A factor on the strength that `ks: auto` finds."""
    start_share: StartShare | None = None
    """The share of the critical TTT at which the penalty starts. By default 1, or with `ks: auto` one that suits the
    network."""
    penalty: Literal["leg", "movement", "none"] = "leg"
    """Whose occupancy weighs the penalty: each `leg`'s or each `movement`'s. `none` switches it off."""
    penalty_function: str | None = None
    """MODULE:NAME of your own penalty, in place of the formula."""
    async_refresh_s: int = Field(default=70, ge=1, le=3600)
    """How often `marl-async` is told the load."""
    cycle_s: int | None = Field(default=None, ge=10, le=3600)
    """How often feedback sets the inflow. By default the middle one of the cordon signals' cycles."""
    saturation_flow_veh_h: float = Field(default=1800, ge=100, le=4000)
    """What one lane passes at green, for turning an inflow into green time."""
    priority: float = Field(default=1, ge=0, le=100)
    """How much a bus's or tram's passenger counts against a person in a car, to `look-ahead` and to agents that start
    from it. With 0 they get no priority."""
    custom: dict[str, float] = {}
    """Numbers for your own controller, by name."""
    own_programs: tuple[str, ...] = ()
    """Signals that the agents leave on their own programs, while other controllers still drive them."""

    if TYPE_CHECKING:

        def __getattr__(self, section: str) -> Any: ...

    @field_validator("ks", mode="wrap")
    @classmethod
    def _number_or_auto(cls, value: Any, parse: ValidatorFunctionWrapHandler) -> Any:
        with contextlib.suppress(ValidationError):
            if (ks := parse(value)) == "auto" or ks > 0:
                return ks
        raise ValueError(f"should be greater than 0, or `auto`, not {repr(value)[:60]}")


class Scenario(Settings):
    version: Literal[1, 2] = 2
    """Of the file's format."""
    name: str = Field(min_length=1, max_length=200)
    """As shown in results. By default the file's."""
    grid: Grid | None = None
    """A generated grid of signals."""
    town: Town | None = None
    """A generated town."""
    sumocfg: str | None = None
    """A city's SUMO configuration."""
    net: str | None = None
    """A SUMO network or an OpenStreetMap file, which gets its traffic from counts, or else invented traffic."""
    driving_side: Literal["right", "left"] | None = None
    """`right` or `left`, for an OpenStreetMap file. By default as its tags say."""
    traffic: Traffic = Traffic()
    """The traffic that is made for a `net`."""
    region: Region | None = None
    """The part of a city to protect."""
    regions: tuple[NamedRegion, ...] = Field(default=(), max_length=MAX_REGIONS)
    """Several parts to protect, in place of `region`."""
    events: tuple[Event, ...] = Field(default=(), max_length=MAX_EVENTS)
    """Closures and surges."""
    demand: Demand = Demand()
    """How much traffic there is."""
    drive: Drive = Drive()
    """Which controller has which signals."""
    inner: Inner = Inner()
    """An older way to write `drive`."""
    cordon: CordonChoices = CordonChoices()
    """How signals are read."""
    signals: Timing = Timing()
    """The timing rules that bind every controller."""
    preset: Literal["resco"] | None = None
    """`resco` is the protocol of the RESCO benchmark. It replaces some values of `signals` and `simulation`."""
    sensing: Literal["exact", "camera"] = "exact"
    """What controllers see: `exact` is each vehicle and its next turn, and `camera` is what cameras could count."""
    simulation: SimulationSettings = SimulationSettings()
    """How an episode runs and ends."""
    control: Control = Control()
    """The controllers' settings."""
    policy: str | None = None
    """The agents' policy when `--policy` is not given: `general`, `shipped` or a folder."""
    _source: str = ""

    @property
    def source(self) -> str:
        """Where it came from, for messages."""
        return self._source or f"scenario {self.name}"

    @model_validator(mode="after")
    def _grid_or_city(self) -> Self:
        if sum(network is not None for network in (self.grid, self.town, self.sumocfg, self.net)) != 1:
            raise ValueError("give either `grid` or `sumocfg`, or else `town` or `net`")
        if self.traffic != Traffic() and self.net is None and not (self.sumocfg and self.traffic.counts):
            raise ValueError("traffic: goes with `net`, as the others bring their own. A `sumocfg` takes `counts`")
        if self.driving_side is not None and self.net is None:
            raise ValueError("driving_side: goes with an OpenStreetMap file, as a SUMO network states its own")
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

    @model_validator(mode="before")
    @classmethod
    def _grids_keep_the_papers_timing(cls, content: Any) -> Any:
        signals = content.get("signals") or {}
        if content.get("grid") is None or not isinstance(signals, dict):
            return content
        return content | {"signals": _PAPERS_TIMING | signals}

    @model_validator(mode="before")
    @classmethod
    def _follows_its_preset(cls, content: Any) -> Any:
        return with_overrides(content, _RESCO) if content.get("preset") else content

    @property
    def city(self) -> str | None:
        """The user's own file, if it is not a generated network."""
        return self.sumocfg or self.net

    @property
    def has_region(self) -> bool:
        is_generated = self.town.has_region if self.town else self.grid is not None
        return is_generated or bool(self.region or self.regions)

    @property
    def demand_s(self) -> float | None:
        """For how long invented trips start."""
        if self.traffic.counts:
            return None
        if self.grid is not None:
            return self.demand.periods * self.demand.period_s
        return self.town.demand_s if self.town else self.traffic.demand_s if self.net else None

    def of_regions(self, key: str, count: int) -> list[float | None]:
        """Each region's own `critical_ttt` or `start_share`, or else the one under `control`."""
        given = [getattr(region, key) for region in self.regions] or [None] * count
        return [getattr(self.control, key) if value is None else value for value in given]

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
        return validate(type(self), content, source or self.source).read_from(self.source)

    def read_from(self, source: str) -> Self:
        self._source = source
        return self


SHIPPED = {"shipped": "policy", "general": "general-policy"}  # the built-in policies, and their folders


def is_about_control(key: str) -> bool:
    """Whether the dotted key leaves the network and its traffic as they are."""
    is_threshold = key.startswith("regions.") and key.endswith((".critical_ttt", ".start_share"))
    return is_threshold or key.startswith(("control.", "drive.", "policy"))


def why_idle(scenario: Scenario, key: str) -> str | None:
    """Why the dotted key cannot change any episode of this scenario, if it cannot."""
    name = key.rpartition(".")[2]
    if name in ("name", "version"):
        return "it is only a label"
    if key in _RESCO and scenario.preset:
        return f"`preset: {scenario.preset}` sets it"
    if key == "simulation.teleports" and scenario.grid:
        return "a grid never teleports"
    if key == "simulation.drain" and not scenario.sumocfg and not scenario.simulation.window_s:
        return "generated traffic always runs until the network is empty"
    if key == "control.auto_strength" and scenario.control.ks != "auto":
        return "it goes with `ks: auto`"
    if key == "control.auto_strength" and scenario.control.penalty_function:
        return "`control.penalty_function` takes the place of the formula"
    if key.removeprefix("control.") in _OF_METERING and not scenario.has_region:
        return "with no region nothing is metered"
    if key == "inner.switch_margin" and scenario.inner.control != "max-pressure":
        return "it goes with `inner.control: max-pressure`"
    if key.startswith("inner.actuated") and scenario.inner.control != "actuated":
        return "it goes with `inner.control: actuated`"
    if name == "coupling" and len(scenario.regions) < 2:
        return "it needs two regions"
    if key.startswith("control.") and name in ("critical_ttt", "start_share") and scenario.regions:
        return "each region gives its own" if all(getattr(r, name) is not None for r in scenario.regions) else None
    return None
