"""Who truly stands at a stop line or a kerb. It asks the vehicles and the walkers, and no detector."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

_AT_STOP_LINE_M = 15
_NO_ROOM_M = 3


class Waiter(NamedTuple):
    link: int  # the index of the one that it wants
    since_s: float  # without a break, whatever the lights have been
    road: str
    is_walker: bool
    is_first: bool = False  # a vehicle with no room for another before it, on a lane that leads its way


class Waiting:
    def __init__(self, sumo: Any, signals: Iterable[str]) -> None:
        self._vehicle = sumo.vehicle
        self._person = sumo.person
        self._known: dict[tuple[str, float], tuple[str, Waiter] | None] = {}  # by vehicle, and since when it stands
        self._crossings: dict[tuple[str, str], tuple[str, int]] = {}  # by kerb and crossing: the signal and link
        self._lanes_beside: dict[tuple[str, int], set[str]] = {}  # by signal and link
        for signal in signals:
            for index, connections in enumerate(sumo.trafficlight.getControlledLinks(signal)):
                origins = {origin for origin, _, _ in connections}
                roads = set(map(sumo.lane.getEdgeID, origins))
                lanes = {f"{road}_{number}" for road in roads for number in range(sumo.edge.getLaneNumber(road))}
                self._lanes_beside[signal, index] = lanes - origins
                for origin, destination, _ in connections:
                    if origin.startswith(":"):
                        self._add_crossing(sumo.lane, origin, destination, (signal, index))

    def _add_crossing(self, lanes: Any, origin: str, destination: str, link: tuple[str, int]) -> None:
        """A link onto a crossing is for both its kerbs, unless the far one has a link of its own."""
        start, end = lanes.getEdgeID(origin), lanes.getEdgeID(destination)
        self._crossings[start, end] = self._crossings[end, start] = link
        for far_kerb, *_ in lanes.getLinks(destination):
            self._crossings.setdefault((lanes.getEdgeID(far_kerb), end), link)

    def _at_stop_line(self, name: str, since_s: float) -> tuple[str, Waiter] | None:
        for signal, index, distance_m, _ in self._vehicle.getNextTLS(name)[:1]:
            if distance_m <= _AT_STOP_LINE_M:
                must_change_lanes = self._vehicle.getLaneID(name) in self._lanes_beside.get((signal, index), ())
                is_first = distance_m < _NO_ROOM_M and not must_change_lanes
                return signal, Waiter(index, since_s, self._vehicle.getRoadID(name), False, is_first)
        return None

    def _vehicles(self, now_s: float) -> Iterator[tuple[str, Waiter]]:
        """The first that stands on each lane. Those behind it wait for that vehicle, and not for the lights."""
        vehicle = self._vehicle
        standing = sorted(filter(vehicle.getWaitingTime, vehicle.getIDList()), key=vehicle.getLanePosition)
        firsts = dict(zip(map(vehicle.getLaneID, standing), standing, strict=True))
        known, self._known = self._known, {}
        for name in firsts.values():
            key = name, round(now_s - vehicle.getWaitingTime(name), 3)
            found = self._known[key] = known[key] if key in known else self._at_stop_line(*key)
            if found:
                yield found

    def _walkers(self, now_s: float) -> Iterator[tuple[str, Waiter]]:
        person = self._person
        for name in filter(person.getWaitingTime, person.getIDList() if self._crossings else ()):
            kerb = person.getRoadID(name)
            if link := self._crossings.get((kerb, person.getNextEdge(name))):
                yield link[0], Waiter(link[1], round(now_s - person.getWaitingTime(name), 3), kerb, True)

    def by_signal(self, now_s: float) -> dict[str, list[Waiter]]:
        found = defaultdict(list)
        for signal, waiter in (*self._vehicles(now_s), *self._walkers(now_s)):
            found[signal].append(waiter)
        return found
