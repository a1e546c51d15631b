"""The ways through one signal, which may be joined over several junctions."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from sumolib.net.connection import Connection
from sumolib.net.edge import Edge

from pc_rllib.scenario.signals import roads

_MOST_HOPS = 8
_STRAIGHT_DEG = 35
_BACK_DEG = 160

Hop = tuple[Connection, ...]  # from one link to the next


@dataclass(frozen=True)
class Path:
    hops: tuple[Hop, ...]

    @property
    def origin(self) -> Edge:
        return self.hops[0][0].getFrom()

    @property
    def destination(self) -> Edge:
        return self.hops[-1][0].getTo()

    @property
    def turn(self) -> str:
        """SUMO's direction letter, or for a path that bends inside the signal, one from its two ends."""
        letters = {hop[0].getDirection() for hop in self.hops}
        if len(self.hops) == 1 or letters == {"s"}:
            return str(letters.pop())
        (x0, y0), (x1, y1) = self.destination.getLane(0).getShape()[:2]
        angle = (math.degrees(math.atan2(x1 - x0, y1 - y0)) - roads.heading_deg(self.origin) + 180) % 360 - 180
        return "s" if abs(angle) < _STRAIGHT_DEG else "t" if abs(angle) > _BACK_DEG else "r" if angle > 0 else "l"


def _carries_vehicles(link: Connection) -> bool:
    origin = link.getFrom()
    return not origin.isSpecial() and not link.getTo().isSpecial() and link.getFromLane() in roads.vehicle_lanes(origin)


def inside_links(controlled: list[Connection], longest_m: float) -> set[Edge]:
    """The short stretches from one of the signal's junctions to another."""
    junctions = {link.getFrom().getToNode() for link in controlled if _carries_vehicles(link)}
    inside: set[Edge] = set()
    stretches = [[edge] for junction in junctions for edge in junction.getOutgoing() if not edge.isSpecial()]
    while stretches:
        stretch = stretches.pop()
        if sum(edge.getLength() for edge in stretch) > longest_m or len(stretch) >= _MOST_HOPS:
            continue
        if (end := stretch[-1].getToNode()) not in junctions:
            stretches += [[*stretch, edge] for edge in roads.successors(stretch[-1])]
        elif end is not stretch[0].getFromNode():
            inside.update(stretch)
    # Traffic that starts on such a link, or can get nowhere from it, has no other leg to be counted on.
    return {edge for edge in inside if _hops_from(edge) and any(map(_hops_from, edge.getIncoming()))}


def _hops_from(edge: Edge) -> list[Hop]:
    hops = (tuple(filter(_carries_vehicles, links)) for links in edge.getOutgoing().values())
    return [hop for hop in hops if hop]


def _ways_on(hops: tuple[Hop, ...], inside: set[Edge]) -> Iterator[tuple[Hop, ...]]:
    edge = hops[-1][0].getTo()
    if edge not in inside:
        yield hops
    elif len(hops) < _MOST_HOPS and all(hop[0].getFrom() is not edge for hop in hops):
        for hop in _hops_from(edge):
            yield from _ways_on((*hops, hop), inside)


def paths_through(controlled: list[Connection], inside: set[Edge]) -> list[Path]:
    """The shortest path from each road that enters to each that leaves, if it meets one of the signal's lights."""
    first_hops: dict[tuple[Edge, Edge], list[Connection]] = defaultdict(list)
    entering = [
        link for edge in sorted(inside, key=Edge.getID) for links in edge.getIncoming().values() for link in links
    ]
    for link in dict.fromkeys([*controlled, *entering]):
        if _carries_vehicles(link) and link.getFrom() not in inside:
            first_hops[link.getFrom(), link.getTo()].append(link)
    lit, paths = set(controlled), dict[tuple[Edge, Edge], Path]()
    for hop in first_hops.values():
        for path in map(Path, _ways_on((tuple(hop),), inside)):
            ends = (path.origin, path.destination)
            is_shorter = ends not in paths or len(path.hops) < len(paths[ends].hops)
            if is_shorter and any(link in lit for hop in path.hops for link in hop):
                paths[ends] = path
    return list(paths.values())
