"""The parts of a scenario file that name places in the network: its regions and its events."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from pc_rllib.inputs.settings import Settings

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
    polygon: str | None = None
    edges: str | None = None
    add_edges: tuple[str, ...] = ()
    remove_edges: tuple[str, ...] = ()

    _box = field_validator("box", mode="before")(_four_numbers)

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if sum(shape is not None for shape in (self.box, self.polygon, self.edges)) != 1:
            raise ValueError("give exactly one of box, polygon and edges")
        return self


class NamedRegion(Region):
    """One of several. What it leaves out comes from `control`."""

    name: str = Field(min_length=1, max_length=100)
    critical_ttt: float | None = Field(default=None, ge=0)
    start_share: StartShare | None = None


class Event(Settings):
    """A closure, or a surge of trips. Its times are on SUMO's clock."""

    begin_s: float = Field(ge=0)
    end_s: float
    close: tuple[str, ...] = ()  # roads or lanes
    surge: int | None = Field(default=None, ge=1, le=MAX_SURGE_TRIPS)  # trips
    to: tuple[str, ...] = ()  # roads, or the names of regions
    box: tuple[float, float, float, float] | None = None  # in place of `to`

    _box = field_validator("box", mode="before")(_four_numbers)

    @field_validator("close", "to", mode="before")
    @classmethod
    def _one_or_many(cls, names: Any) -> Any:
        return [names] if isinstance(names, (str, int, float)) else names

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.close) == bool(self.surge):
            raise ValueError("give either `close` with roads or lanes, or `surge` with a number of trips")
        if bool(self.to) + bool(self.box) > bool(self.surge):
            raise ValueError("`to` and `box` say where a surge goes, so give one of them, with `surge`")
        if self.end_s <= self.begin_s:
            raise ValueError(f"end_s: must be after begin_s, {self.begin_s:g}")
        return self
