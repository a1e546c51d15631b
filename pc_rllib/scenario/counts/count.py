"""A count as its file gives it, and the same on the network's roads."""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pc_rllib.scenario.counts.words import HEADINGS_DEG

Roads = tuple[str, ...]  # one road, or those of a turn from its approach to its exit
Series = NDArray[np.float64]  # vehicles an hour in each interval, or NaN where nothing was counted
Site = tuple[str, ...]  # all that a file calls one junction, the most telling name first


class Ids(NamedTuple):
    """The network's."""

    roads: Container[str] = ()
    junctions: Container[str] = ()


class Place(NamedTuple):
    site: Site  # empty where a road's id says it all
    approach: str  # such as NB, or a road's id or name
    turn: str  # such as L, or a road's id. Empty for all of the approach's traffic.

    @property
    def has_compass(self) -> bool:
        """With no junction, `NB` is a road's id."""
        return bool(self.site) and self.approach in HEADINGS_DEG

    @property
    def label(self) -> str:
        is_a_road = self.approach and not self.has_compass
        return " ".join([*(() if is_a_road else self.site[:1]), self.approach, self.turn]).strip()


class Count(NamedTuple):
    place: Place
    begin_s: float
    end_s: float
    vehicles: float
    where: str  # its file and row, for messages


class Target(NamedTuple):
    """What the simulated flow is checked against."""

    label: str
    roads: Roads  # empty for a movement that the network lacks
    veh_h: float


@dataclass(frozen=True)
class Targets:
    begin_s: float  # on SUMO's clock
    end_s: float
    places: tuple[Target, ...]
    road_names: Mapping[str, str]  # of the approaches, such as `Main St & Oak Ave (NB)`


def clock(time_s: float) -> str:
    return f"{time_s // 3600:02.0f}:{time_s % 3600 // 60:02.0f}"
