"""Candidate regions, as minimum cuts of the street graph.

A junction inside the region gains the congestion around it and pays for its road space. A street into the region
pays for its traffic unless a signal meters it. All terms are shares of the city's totals, so no size is special.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator

import networkx as nx
import numpy as np
from scipy.spatial import KDTree
from shapely import MultiPoint, contains_xy
from sumolib.net import Net
from sumolib.net.node import Node

from pc_rllib.scenario.signals import roads
from pc_rllib.sim.watching import Watched

_SPACE_PRICES = (0.15, 0.3, 0.5, 0.8, 1.2, 1.8, 3)
_LEAK_PRICES = (0.1, 0.4, 1.5)
_BOUNDARY_PRICE = 0.03  # on any traffic that enters, which keeps the boundary short
_SMOOTHING_M = 200
_WHOLE = 10**7  # the cut is exact only for integers
_MOST_PIECES = 3  # of one cut, the most congested
_INSIDE, _OUTSIDE = -1, -2


class StreetGraph:
    """Its vertices are junctions, with those of a joined signal as one."""

    def __init__(self, net: Net, watched: Watched) -> None:
        edges = [edge for edge in net.getEdges() if roads.is_road(edge)]
        joined = nx.utils.UnionFind()
        for edge in edges:
            for signal in filter(None, map(roads.signal_of, edge.getOutgoing().values())):
                joined.union(("signal", signal), ("node", edge.getToNode().getID()))
        nodes = dict.fromkeys(node for edge in edges for node in (edge.getFromNode(), edge.getToNode()))
        groups: dict[object, list[Node]] = defaultdict(list)
        for node in nodes:
            groups[joined["node", node.getID()]].append(node)
        self.junctions = list(groups.values())
        place = {node: number for number, own in enumerate(self.junctions) for node in own}
        self._congestion, self._space, self._starting = np.zeros((3, len(groups)))
        self._flows, self._leaks, self._streets = Counter[tuple[int, int]](), Counter[tuple[int, int]](), nx.Graph()
        for edge in edges:
            start, end = place[edge.getFromNode()], place[edge.getToNode()]
            self._streets.add_edge(start, end)
            is_used = watched.departures[edge.getID()] > 0
            self._starting[start] += watched.departures[edge.getID()]
            for following, links in roads.successors(edge).items():
                trips = watched.turns[edge.getID(), following.getID()]
                self._flows[start, end] += trips
                self._leaks[start, end] += 0 if roads.signal_of(links) else trips
                is_used |= trips > 0
            for values, amount in (
                (self._congestion, watched.lost_s.get(edge.getID(), 0)),
                (self._space, is_used * edge.getLength() * len(roads.car_lanes(edge))),
            ):
                np.add.at(values, [start, end], amount / 2)
        self._trips = watched.departures.total()
        self._positions = np.array([own[0].getCoord() for own in self.junctions])

    def _smoothed_congestion(self) -> np.ndarray:
        """Half of each junction's goes to the road space around it, so that hot spots join up."""
        smoothed = self._congestion / 2
        for number, near in enumerate(KDTree(self._positions).query_ball_point(self._positions, _SMOOTHING_M)):
            smoothed[near] += self._congestion[number] / 2 * self._space[near] / max(self._space[near].sum(), 1)
        return np.asarray(smoothed / max(smoothed.sum(), 1))

    def _cut(self, gains: np.ndarray, leak_price: float) -> set[int]:
        graph = nx.DiGraph()
        graph.add_nodes_from((_INSIDE, _OUTSIDE))
        for number, gain in enumerate(gains - leak_price * self._starting / self._trips):
            graph.add_edge(
                *((_INSIDE, number) if gain > 0 else (number, _OUTSIDE)), capacity=round(abs(gain) * _WHOLE) + 1
            )
        for (start, end), trips in self._flows.items():
            price = (leak_price * self._leaks[start, end] + _BOUNDARY_PRICE * trips) / self._trips
            if start != end:  # it is paid when the end is inside and the start is not
                graph.add_edge(end, start, capacity=round(price * _WHOLE))
        inside = nx.minimum_cut(graph, _INSIDE, _OUTSIDE, flow_func=nx.flow.boykov_kolmogorov)[1][0]
        return set(inside) - {_INSIDE}

    def _filled(self, piece: set[int]) -> set[int]:
        """With the quiet blocks that it surrounds."""
        hull = MultiPoint(self._positions[sorted(piece)]).convex_hull
        holes = nx.connected_components(self._streets.subgraph(self._streets.nodes - piece))
        return piece.union(*(hole for hole in holes if contains_xy(hull, self._positions[sorted(hole)]).all()))

    def candidates(self) -> Iterator[set[Node]]:
        """Connected regions, each once."""
        congestion, space, seen = self._smoothed_congestion(), self._space / max(self._space.sum(), 1), []
        for space_price, leak_price in itertools.product(_SPACE_PRICES, _LEAK_PRICES):
            inside = self._cut(congestion - space_price * space, leak_price)
            pieces = nx.connected_components(self._streets.subgraph(inside))
            for piece in sorted(pieces, key=lambda own: (-congestion[sorted(own)].sum(), min(own)))[:_MOST_PIECES]:
                if (region := self._filled(piece)) not in seen:
                    seen.append(region)
                    yield {node for number in region for node in self.junctions[number]}
