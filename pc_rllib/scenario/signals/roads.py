"""Walks over a sumolib network: which lanes carry traffic, and where a road comes from and goes."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

from sumolib.net import Net
from sumolib.net.connection import Connection
from sumolib.net.edge import Edge
from sumolib.net.lane import Lane as NetLane

from pc_rllib.scenario.network import Approach, Lane

_MOTOR_CLASSES = ("passenger", "bus", "truck", "taxi", "delivery", "private")
# A leg shorter than this is followed upstream even past a side street.
_SHORT_LEG_M = 100
_NEIGHBOUR_REACH_M = 10_000


def is_motor_lane(lane: NetLane) -> bool:
    return any(lane.allows(vehicle_class) for vehicle_class in _MOTOR_CLASSES)


def car_lanes(edge: Edge) -> list[NetLane]:
    return [lane for lane in edge.getLanes() if lane.allows("passenger") or lane.allows("private")]


def is_road(edge: Edge) -> bool:
    return not edge.isSpecial() and any(is_motor_lane(lane) for lane in edge.getLanes())


def car_roads(net: Net) -> list[Edge]:
    return [edge for edge in net.getEdges() if is_road(edge) and car_lanes(edge)]


def capacity(edge: Edge) -> float:
    """In lanes of a main road."""
    return float(len(car_lanes(edge)) * (min(edge.getSpeed(), 14) / 14) ** 2)


def vehicle_lanes(edge: Edge) -> list[NetLane]:
    """Every lane but the pavements."""
    return [lane for lane in edge.getLanes() if lane.getPermissions() - {"pedestrian"}]


def lane_m(edges: Iterable[Edge], lanes_of: Callable[[Edge], list[NetLane]] = car_lanes) -> float:
    return float(sum(lane.getLength() for edge in edges for lane in lanes_of(edge)))


def _traffic_lanes(edge: Edge) -> list[NetLane]:
    """The motor lanes, or on a cycleway or tramway its own."""
    return [lane for lane in edge.getLanes() if is_motor_lane(lane)] or vehicle_lanes(edge)


def _roads(connected: dict[Edge, list[Connection]]) -> dict[Edge, list[Connection]]:
    return {
        edge: connections
        for edge, connections in connected.items()
        if is_road(edge) and connections[0].getDirection() not in "tT"
    }


def feeders(edge: Edge) -> dict[Edge, list[Connection]]:
    """The roads that lead into `edge`, U-turns aside."""
    return _roads(edge.getIncoming())


def successors(edge: Edge) -> dict[Edge, list[Connection]]:
    """The roads that `edge` leads into, U-turns aside."""
    return _roads(edge.getOutgoing())


def all_connections(net: Net) -> list[Connection]:
    return [link for edge in net.getEdges() for group in edge.getOutgoing().values() for link in group]


def of_vehicles(links: Iterable[Connection]) -> list[Connection]:
    """Without those of crossings."""
    return [link for link in links if not link.getFrom().isSpecial() and not link.getTo().isSpecial()]


def by_signal(net: Net) -> dict[str, list[Connection]]:
    """The connections that each signal has a light for."""
    found = defaultdict(list)
    for link in all_connections(net):
        if link.getTLSID() and link.getTLLinkIndex() >= 0:
            found[link.getTLSID()].append(link)
    return found


def signal_of(connections: list[Connection]) -> str:
    return next((connection.getTLSID() for connection in connections if connection.getTLSID()), "")


def _main(roads: dict[Edge, list[Connection]]) -> Edge:
    """The straight one, else the widest."""
    return min(roads, key=lambda edge: (roads[edge][0].getDirection() != "s", -len(roads[edge]), edge.getID()))


def heading_deg(edge: Edge) -> float:
    """The direction of travel at the edge's end, clockwise from north."""
    (x0, y0), (x1, y1) = edge.getLane(0).getShape()[-2:]
    return math.degrees(math.atan2(x1 - x0, y1 - y0)) % 360


def _approach(edges: list[Edge]) -> Approach:
    lanes, to_stop_line_m = [], 0.0
    for edge in edges:
        lanes += [Lane(lane.getID(), lane.getLength(), to_stop_line_m) for lane in _traffic_lanes(edge)]
        to_stop_line_m += edge.getLength()
    inner_lanes = tuple(
        link.getViaLaneID()
        for later, earlier in itertools.pairwise(edges)
        for link in earlier.getOutgoing()[later]
        if link.getViaLaneID() and is_motor_lane(link.getFromLane())
    )
    links = tuple(edge.getID() for edge in edges)
    return Approach(links, tuple(lanes), inner_lanes, len(_traffic_lanes(edges[0])))


def follow_upstream(edge: Edge, region_of: Mapping[str, int], reach_m: float) -> Approach:
    """The leg that ends with `edge`: up to `reach_m`, a signal, a region's border, or a real junction."""
    edges = [edge]
    while (length_m := sum(link.getLength() for link in edges)) < reach_m and (roads := feeders(edges[-1])):
        upstream = _main(roads)
        if (
            upstream in edges
            or any(signal_of(connections) for connections in roads.values())
            or region_of.get(upstream.getID()) != region_of.get(edge.getID())
            or (len(roads) > 1 and length_m >= _SHORT_LEG_M)
        ):
            break
        edges.append(upstream)
    return _approach(edges)


def follow_downstream(edge: Edge, reach_m: float, shortest_m: float = 0) -> Approach:
    """The road that starts with `edge`: up to `reach_m`, a signal, or a fork that is `shortest_m` away."""
    edges = [edge]
    while (length_m := sum(link.getLength() for link in edges)) < reach_m and (roads := successors(edges[0])):
        downstream = _main(roads)
        if downstream in edges or signal_of(roads[downstream]) or (len(roads) > 1 and length_m >= shortest_m):
            break
        edges.insert(0, downstream)
    return _approach(edges)


def junction_lanes(net: Net, link: Connection) -> list[str]:
    """A connection's lanes inside its junction. A turn that waits there has a second."""
    lanes = []
    while via := link.getViaLaneID():
        lanes.append(via)
        link = net.getLane(via).getOutgoing()[0]
    return lanes


def upstream_signal(edge: Edge) -> tuple[str, tuple[int, ...]]:
    """The first signal up the main road, and the link indices of its main movement towards `edge`."""
    seen, length_m = {edge}, edge.getLength()
    while length_m <= _NEIGHBOUR_REACH_M and (roads := feeders(edge)):
        edge = _main(roads)
        if signal := signal_of(roads[edge]):
            return signal, tuple(link.getTLLinkIndex() for link in roads[edge] if link.getTLSID())
        if edge in seen:
            break
        seen.add(edge)
        length_m += edge.getLength()
    return "", ()


def has_junction_behind(edge: Edge) -> bool:
    """Whether a queue on `edge` can hold up traffic that is bound elsewhere."""
    edges, seen = [edge], {edge}
    while edges:
        for road in feeders(edges.pop()).keys() - seen:
            if len(successors(road)) > 1:
                return True
            seen.add(road)
            edges.append(road)
    return False
