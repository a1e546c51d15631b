"""Readings by lane, and how they add up to readings by road."""

import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pc_rllib.scenario.network import JAM_SPACING_M, Approach, Network
from pc_rllib.sim.snapshot import Flags, Floats, Integers

HALTED_M_S = 0.1  # as SUMO counts a lane's halted vehicles


def read(getter: Any, names: Sequence[str]) -> Floats:
    return np.fromiter(map(getter, names), dtype=float, count=len(names))


def receivers_of(network: Network) -> tuple[list[Approach], Integers]:
    """The roads that the movements lead into, each once, and each movement's place among them."""
    places: dict[Approach, int] = {}
    by_movement = [places.setdefault(movement.receiver, len(places)) for movement in network.movements]
    return list(places), np.array(by_movement)


def length_m(approach: Approach) -> float:
    return max(lane.length_m + lane.to_stop_line_m for lane in approach.lanes)


class Groups:
    """From a value for each lane or link index to one for each of several groups of them. No group is empty."""

    def __init__(self, groups: Sequence[Sequence[int]]) -> None:
        self.members = np.array([*itertools.chain(*groups)], dtype=int)
        self._starts = np.cumsum([0, *map(len, groups)])[:-1]

    def combine(self, how: np.ufunc, by_member: Floats) -> Floats:
        combined: Floats = how.reduceat(by_member, self._starts)
        return combined

    def total(self, values: Floats) -> Floats:
        return self.combine(np.add, values[self.members])

    def most(self, values: Floats) -> Floats:
        return self.combine(np.maximum, values[self.members])


class Lanes:
    """Every lane that is sensed. Each is read once, however many approaches it is part of."""

    def __init__(self, sumo: Any) -> None:
        self._lane = sumo.lane
        self._places: dict[str, int] = {}
        self._on_roads = 0
        self.occupancy = self.halted = np.zeros(0)

    def places(self, ids: Iterable[str]) -> list[int]:
        return [self._places.setdefault(lane, len(self._places)) for lane in ids]

    @cached_property
    def ids(self) -> NDArray[np.object_]:
        """Ask only once every lane has its place."""
        return np.array(list(self._places), dtype=object)

    def end_of_roads(self) -> None:
        """The lanes that come later are inside junctions, where only halted vehicles count."""
        self._on_roads = len(self._places)

    def read(self, getter: Any, wanted: Flags) -> Floats:
        """For every lane, with 0 for those that the mask does not ask for."""
        values = np.zeros(len(self.ids))
        values[wanted] = read(getter, self.ids[wanted].tolist())
        return values

    def refresh(self) -> None:
        is_road = np.arange(len(self.ids)) < self._on_roads
        self.occupancy = self.read(self._lane.getLastStepOccupancy, is_road)
        self.halted = self.read(self._lane.getLastStepHaltingNumber, (self.occupancy != 0) | ~is_road)

    def losing(self) -> Floats:
        """Each lane's vehicles, each counted by how far it is below the speed limit."""
        is_used = self.occupancy != 0
        counts = self.read(self._lane.getLastStepVehicleNumber, is_used)
        speeds = self.read(self._lane.getLastStepMeanSpeed, is_used)
        limits = self.read(self._lane.getMaxSpeed, is_used)
        return counts * np.maximum(1 - speeds / np.maximum(limits, 0.1), 0)


class Roads(Groups):
    """The lanes of several approaches."""

    def __init__(self, approaches: Sequence[Approach], lanes: Lanes) -> None:
        super().__init__([lanes.places(lane.id for lane in road.lanes) for road in approaches])
        self._length_share = np.array([lane.length_m / road.lane_m for road in approaches for lane in road.lanes])
        self._room = np.array([lane.length_m / JAM_SPACING_M + 1 for road in approaches for lane in road.lanes])

    def mean(self, by_lane: Floats) -> Floats:
        return self.combine(np.add, by_lane[self.members] * self._length_share)

    def spill(self, losing: Floats) -> Floats:
        """Squared, as a queue does no more than its own harm until it nears the junction behind it."""
        shares = np.minimum(losing[self.members] / self._room, 1)
        return self.combine(np.add, shares**2 * self._length_share)
