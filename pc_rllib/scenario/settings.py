"""The scenario file: every setting, its default and its range. docs/scenarios.md explains them."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator, model_validator

from pc_rllib.inputs.locations import fetch_beside
from pc_rllib.inputs.settings import (
    Settings,
    flatten,
    is_built_in,
    locate,
    source_name,
    user_path,
    validate,
    with_overrides,
)
from pc_rllib.inputs.yaml_file import read_mapping

MAX_GRID_SIDE = 40
MAX_GRID_TRIPS = 2_000_000
_PEAK_GATE_FLOW_VEH_H = 1440
_WEEK_S = 7 * 86_400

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


class Town(Settings):
    seed: int | None = Field(default=1, ge=0, le=2**31 - 1)  # None is the whole family, which only training takes
    demand_s: float = Field(default=1200, ge=60, le=86_400)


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


class Region(Settings):
    """The protected network of a city: one of `box`, `polygon` and `edges`, then the user's corrections."""

    box: tuple[float, float, float, float] | None = None
    polygon: str | None = None
    edges: str | None = None
    add_edges: tuple[str, ...] = ()
    remove_edges: tuple[str, ...] = ()

    @field_validator("box", mode="before")
    @classmethod
    def _four_numbers(cls, box: Any) -> Any:
        if isinstance(box, (list, tuple)) and len(box) != 4:
            raise ValueError(f"needs the four numbers X0,Y0,X1,Y1, not {len(box)}")
        return box

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if sum(shape is not None for shape in (self.box, self.polygon, self.edges)) != 1:
            raise ValueError("give exactly one of box, polygon and edges")
        return self


class CordonChoices(Settings):
    exclude: tuple[str, ...] = ()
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

    @model_validator(mode="after")
    def _red_limit_can_be_met(self) -> Self:
        shortest = self.min_green_s + 2 * (self.yellow_s + self.all_red_s) + self.step_s
        if self.max_red_s is not None and self.max_red_s < shortest:
            raise ValueError(f"max_red_s must be at least {shortest}: a green, two changes and a step")
        return self


class SimulationSettings(Settings):
    backend: Literal["libsumo", "traci"] = "libsumo"
    time_limit_s: float = Field(default=86_400, ge=5, le=_WEEK_S)
    gridlock_s: float = Field(default=600, ge=30, le=_WEEK_S)
    drain: bool = False
    teleports: bool = True


class Gains(Settings):
    kp: float = Field(default=2.0, ge=0, le=1e4)
    ki: float = Field(default=0.5, ge=0, le=1e4)
    set_point: float | None = Field(default=None, ge=0)
    lowest_share: Share = 0


class BangBang(Settings):
    threshold: float | None = Field(default=None, ge=0)


class MaxPressure(Settings):
    switch_margin: float = Field(default=0, ge=0, le=1e4)
    ks: float = Field(default=50, gt=0)


class Actuation(Settings):
    """Factors on each signal's own values, so that one setting suits signals of every size."""

    min_green_factor: float = Field(default=1, ge=0.1, le=10)
    max_green_factor: float = Field(default=1, ge=0.1, le=10)
    gap_factor: float = Field(default=1, ge=0.1, le=10)


class Greedy(Settings):
    reach_m: float = Field(default=50, ge=5, le=1000)
    switch_margin: float = Field(default=0, ge=0, le=1e4)


class CyclicPressure(Settings):
    cycle_factor: float = Field(default=1, ge=0.1, le=10)
    max_shift_s: float = Field(default=5, ge=0, le=600)


class Control(Settings):
    critical_ttt: float | None = Field(default=None, ge=0)
    ttt_window_s: int = Field(default=20, ge=1, le=3600)
    ks: float | Literal["auto"] = 750.0
    auto_strength: float = Field(default=1, gt=0, le=1000)  # a factor on what `ks: auto` finds
    penalty: Literal["leg", "movement", "none"] = "leg"
    own_programs: tuple[str, ...] = ()  # signals that the agents leave alone
    async_refresh_s: int = Field(default=70, ge=1, le=3600)
    cycle_s: int | None = Field(default=None, ge=10, le=3600)
    saturation_flow_veh_h: float = Field(default=1800, ge=100, le=4000)
    pi: Gains = Gains()
    pi_queue: Gains = Gains()
    bang_bang: BangBang = BangBang()
    max_pressure: MaxPressure = MaxPressure()
    actuated: Actuation = Actuation()
    actuated_gating: Gains = Gains()
    greedy: Greedy = Greedy()
    max_pressure_cyclic: CyclicPressure = CyclicPressure()
    custom: dict[str, float] = {}

    @field_validator("ks", mode="wrap")
    @classmethod
    def _number_or_auto(cls, value: Any, parse: ValidatorFunctionWrapHandler) -> Any:
        with contextlib.suppress(ValidationError):
            if (ks := parse(value)) == "auto" or ks > 0:
                return ks
        raise ValueError(f"should be greater than 0, or `auto`, not {repr(value)[:60]}")


class Inner(Settings):
    """The second layer: the signals inside the region, under whichever controller has the cordon."""

    control: Literal["own", "actuated", "max-pressure", "general"] = "own"
    signals: tuple[str, ...] | None = Field(default=None, min_length=1)  # by default all of them
    switch_margin: float = Field(default=15, ge=0, le=1e4)
    actuated: Actuation = Actuation()


class Scenario(Settings):
    version: Literal[1] = 1
    rules: Literal[1, 2] = 2  # 1 reads signals and meters gates as release 0.1 did, for what that release stored
    name: str = Field(min_length=1, max_length=200)
    grid: Grid | None = None
    town: Town | None = None
    sumocfg: str | None = None
    region: Region | None = None
    demand: Demand = Demand()
    cordon: CordonChoices = CordonChoices()
    signals: Timing = Timing()
    simulation: SimulationSettings = SimulationSettings()
    control: Control = Control()
    inner: Inner = Inner()
    policy: str | None = None  # for the agents when the command names none: a shipped one's name, or a folder
    _source: str = ""

    @property
    def source(self) -> str:
        """Where it came from, for messages."""
        return self._source or f"scenario {self.name}"

    @model_validator(mode="before")
    @classmethod
    def _cities_limit_red_by_default(cls, content: Any) -> Any:
        if isinstance(content, dict) and (content.get("sumocfg") or content.get("town") is not None):
            signals = content.get("signals") or {}
            if isinstance(signals, dict):
                return content | {"signals": {"max_red_s": 120} | signals}
        return content

    @model_validator(mode="after")
    def _grid_or_city(self) -> Self:
        if sum(network is not None for network in (self.grid, self.town, self.sumocfg)) != 1:
            raise ValueError("give either `grid` or `sumocfg`, or else `town`")
        if (self.region is None) != (self.sumocfg is None):
            raise ValueError("region: is needed with `sumocfg`, and only with it")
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
    def is_family(self) -> bool:
        return self.town is not None and self.town.seed is None

    def changed(self, overrides: Mapping[str, Any], source: str | None = None) -> "Scenario":
        """A copy with the dotted keys of `overrides` set."""
        content = with_overrides(self.model_dump(), overrides)
        return validate(Scenario, content, source or self.source).read_from(self.source)

    def read_from(self, source: str) -> Self:
        self._source = source
        return self


# Where the defaults of release 0.1 differ from today's.
FIRST_DEFAULTS = {"rules": 1, "control.cycle_s": 70}
_PATH_KEYS = ("sumocfg", "region.polygon", "region.edges", "policy")
SHIPPED = {"shipped": "policy", "general": "general-policy"}  # the built-in policies, and their folders


def file_paths(scenario: Scenario) -> dict[str, Path]:
    """The user's files that the scenario names, by dotted key."""
    region, policy = scenario.region, None if scenario.policy in SHIPPED else scenario.policy
    values = (scenario.sumocfg, region and region.polygon, region and region.edges, policy)
    return {key: Path(value) for key, value in zip(_PATH_KEYS, values, strict=True) if isinstance(value, str)}


def load_scenario(
    name_or_path: str | Path,
    overrides: Mapping[str, Any] | None = None,
    base: Path = Path(),
    rules: int = 2,
    recorded: Mapping[str, Any] | None = None,
) -> Scenario:
    """A built-in scenario or a YAML file, with the dotted keys of `overrides` set.

    With `rules` 1, what neither sets has the value that release 0.1 gave it. A built-in scenario is tuned anew
    from time to time, so for a run that has `recorded` it, its controllers keep their recorded settings.
    """
    overrides = overrides or {}
    path = locate(name_or_path, "sumo_assets", "scenario", base)
    content = {"name": Path(path.name.removesuffix(".gz")).stem} | read_mapping(path)
    if rules == 1:
        given = flatten(content)
        content = with_overrides(content, {key: value for key, value in FIRST_DEFAULTS.items() if key not in given})
    if recorded and is_built_in(name_or_path, path) and recorded.get("name") == name_or_path:
        content = with_overrides(content, {"control": recorded.get("control", {})})
    source = source_name(name_or_path, path)
    scenario = validate(Scenario, with_overrides(content, overrides), source, overrides)
    paths = {}
    for key, value in file_paths(scenario).items():
        folder = Path() if key in overrides else path.parent
        fetch_beside(user_path(str(value), folder), folder)
        paths[key] = str(user_path(str(value), folder).resolve())
    return scenario.read_from(source).changed(paths)
