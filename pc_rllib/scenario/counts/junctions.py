"""The network's junctions as a count sheet sees them: roads in, roads out, and the ways between them."""

import math
from collections.abc import Iterable
from functools import cached_property

import networkx as nx
from sumolib.geomhelper import polyLength, positionAtShapeOffset
from sumolib.net import Net
from sumolib.net.edge import Edge
from sumolib.net.node import Node

from pc_rllib.scenario.counts.count import Ids, Roads
from pc_rllib.scenario.signals import roads

_ONE_JUNCTION_M = 40  # a signal's nodes that are this close are one junction, as across a dual carriageway
_BEARING_OVER_M = 30  # past the flare at the stop line
_SLIP_ROAD_REACH_M = 120


def ids_of(net: Net) -> Ids:
    junctions = (*net.getNodes(), *net.getTrafficLights())
    return Ids({road.getID() for road in net.getEdges()}, {junction.getID() for junction in junctions})


def road_graph(net: Net) -> nx.DiGraph:
    """The turns that a car can make, between roads."""
    graph = nx.DiGraph()
    graph.add_nodes_from(roads.car_roads(net))
    for road in list(graph):
        lanes = roads.car_lanes(road)
        for following, links in road.getOutgoing().items():
            usable = (link for link in links if link.getFromLane() in lanes and link.allows("passenger"))
            if following in graph and any(link.getToLane() in roads.car_lanes(following) for link in usable):
                graph.add_edge(road, following, length_m=following.getLength())
    return graph


def bearing_deg(road: Edge, at_end: bool) -> float:
    """Of travel along its last or first stretch, clockwise from north."""
    shape = road.getLane(0).getShape()
    length_m = polyLength(shape)
    start_m = max(length_m - _BEARING_OVER_M, 0) if at_end else 0
    x0, y0 = positionAtShapeOffset(shape, start_m)
    x1, y1 = positionAtShapeOffset(shape, min(start_m + _BEARING_OVER_M, length_m))
    return math.degrees(math.atan2(x1 - x0, y1 - y0)) % 360


class Junction:
    """One node of the network, or several that are counted as one."""

    def __init__(self, nodes: Iterable[Node], graph: nx.DiGraph) -> None:
        self.nodes = sorted(set(nodes), key=Node.getID)
        self._graph = graph
        self._arriving = [road for node in self.nodes for road in node.getIncoming() if road in graph]
        leaving = [road for node in self.nodes for road in node.getOutgoing() if road in graph]
        self.approaches = [road for road in self._arriving if road not in leaving]
        self.exits = [road for road in leaving if road not in self._arriving]
        self._ways: dict[Edge, dict[Edge, Roads]] = {}

    @cached_property
    def signals(self) -> list[str]:
        lit = (road.getTLS().getID() for road in self._arriving if road.getTLS())
        return list(dict.fromkeys(lit))

    @property
    def name(self) -> str:
        return " ".join(map(Node.getID, self.nodes))

    @cached_property
    def streets(self) -> list[str]:
        return sorted({road.getName() for road in self.approaches + self.exits} - {""})

    def _slip_road(self, approach: Edge, way_out: Edge) -> Roads:
        """A turn that leaves before the junction and joins after it."""
        before = roads.follow_upstream(approach, {}, _SLIP_ROAD_REACH_M).links[1:]
        after = roads.follow_downstream(way_out, _SLIP_ROAD_REACH_M, _SLIP_ROAD_REACH_M).links[:-1]
        forks = [road for road in roads.feeders(approach) if road.getID() in before]
        for fork in filter(self._graph.has_node, forks):
            for slip in self._graph.successors(fork):
                for joined in self._graph.successors(slip):
                    if slip is not approach and joined.getID() in after:
                        return fork.getID(), slip.getID(), joined.getID()
        return ()

    def ways_from(self, approach: Edge) -> dict[Edge, Roads]:
        """By each exit that a car can reach."""
        if approach not in self._ways:
            inside = [road for road in self._arriving if road not in self.approaches]
            ways = {}
            for way_out in self.exits:
                within = self._graph.subgraph([approach, *inside, way_out])
                if nx.has_path(within, approach, way_out):
                    ways[way_out] = tuple(map(Edge.getID, nx.shortest_path(within, approach, way_out, "length_m")))
                elif slip_road := self._slip_road(approach, way_out):
                    ways[way_out] = slip_road
            self._ways[approach] = ways
        return self._ways[approach]


def junctions_of(net: Net, graph: nx.DiGraph) -> list[Junction]:
    """Every node is in one. A roundabout is one, and so are those nodes of a joined signal that are close."""
    close = nx.Graph()
    close.add_nodes_from(net.getNodes())
    for road in graph:
        signals_before = [earlier.getTLS() for earlier in road.getFromNode().getIncoming()]
        if road.getLength() <= _ONE_JUNCTION_M and road.getTLS() and road.getTLS() in signals_before:
            close.add_edge(road.getFromNode(), road.getToNode())
    for roundabout in net.getRoundabouts():
        nx.add_path(close, map(net.getNode, roundabout.getNodes()))
    return [Junction(nodes, graph) for nodes in nx.connected_components(close)]
