"""The parts of a scenario file that name places in the network: its regions and its events."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from pc_rllib.files.settings import Settings

MAX_REGIONS = 20
MAX_EVENTS = 200
MAX_SURGE_TRIPS = 1_000_000

StartShare = Annotated[float, Field(gt=0, le=100)]


def _four_numbers(box: Any) -> Any:
    if isinstance(box, (list, tuple)) and len(box) != 4:
        raise ValueError(f"needs the four numbers X0,Y0,X1,Y1, not {len(box)}")
    return box


class Region(Settings):
    """The protected network of a city: one of `box`, `polygon` and `edges`, then the user's corrections."""

    box: tuple[float, float, float, float] | None = None
    """`[X0, Y0, X1, Y1]`, in the network's coordinates."""
    polygon: str | None = None
    """A SUMO poly file, or GeoJSON in longitude and latitude."""
    edges: str | None = None
    """A netedit selection, or a file with one edge id a line."""
    add_edges: tuple[str, ...] = ()
    """Single edges to put into the region."""
    remove_edges: tuple[str, ...] = ()
    """Single edges to take out of it."""

    _box = field_validator("box", mode="before")(_four_numbers)

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if sum(shape is not None for shape in (self.box, self.polygon, self.edges)) != 1:
            raise ValueError("give exactly one of box, polygon and edges")
        return self


class NamedRegion(Region):
    """One of several. What it leaves out comes from `control`."""

    name: str = Field(min_length=1, max_length=100)
    """As shown in results. It also picks the polygon of that name from a file with several."""
    critical_ttt: float | None = Field(default=None, ge=0)
    """By default `control.critical_ttt`."""
    start_share: StartShare | None = None
    """By default `control.start_share`."""


class Event(Settings):
    """A closure, a surge of trips, or a failure of detection. Its times are on SUMO's clock."""

    begin_s: float = Field(ge=0)
    """When it begins, on SUMO's clock."""
    end_s: float
    """When it ends."""
    close: tuple[str, ...] = ()
    """The roads or lanes to close."""
    dead_detectors: tuple[str, ...] = ()
    """The roads on which detection reports nobody. A road that ends at a signal stands for its whole leg."""
    surge: int | None = Field(default=None, ge=1, le=MAX_SURGE_TRIPS)
    """The number of trips to add."""
    to: tuple[str, ...] = ()
    """Where a surge goes: roads, or the names of regions. By default the one region."""
    box: tuple[float, float, float, float] | None = None
    """The same as `[X0, Y0, X1, Y1]`."""

    _box = field_validator("box", mode="before")(_four_numbers)

    @field_validator("close", "dead_detectors", "to", mode="before")
    @classmethod
    def _one_or_many(cls, names: Any) -> Any:
        return [names] if isinstance(names, (str, int, float)) else names

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(map(bool, (self.close, self.surge, self.dead_detectors))) != 1:
            raise ValueError("give one of `close` or `dead_detectors` with roads, or `surge` with a number of trips")
        if (self.to and self.box) or (not self.surge and (self.to or self.box)):
            raise ValueError("`to` and `box` say where a surge goes, so give one of them, with `surge`")
        if self.end_s <= self.begin_s:
            raise ValueError(f"end_s: must be after begin_s, {self.begin_s:g}")
        return self
