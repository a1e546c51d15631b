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
        place = {node: number for number, junction in enumerate(self.junctions) for node in junction}
        self._congestion, self._space, self._starting = np.zeros((3, len(groups)))
        self._flows = Counter[tuple[int, int]]()  # trips, by a street's two ends
        self._leaks = Counter[tuple[int, int]]()  # those of them that no signal meters
        self._streets = nx.Graph()
        for edge in edges:
            start, end = place[edge.getFromNode()], place[edge.getToNode()]
            self._streets.add_edge(start, end)
            is_used = watched.departures[edge.getID()] > 0
            self._starting[start] += watched.departures[edge.getID()]
            for following, links in roads.successors(edge).items():
                trips = watched.turns[edge.getID(), following.getID()]
                self._flows[start, end] += trips
                if not roads.signal_of(links):
                    self._leaks[start, end] += trips
                is_used |= trips > 0
            np.add.at(self._congestion, [start, end], watched.lost_s.get(edge.getID(), 0) / 2)
            if is_used:
                np.add.at(self._space, [start, end], edge.getLength() * len(roads.car_lanes(edge)) / 2)
        self._trips = watched.departures.total()
        self._positions = np.array([junction[0].getCoord() for junction in self.junctions])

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
            ends = (_INSIDE, number) if gain > 0 else (number, _OUTSIDE)
            graph.add_edge(*ends, capacity=round(abs(gain) * _WHOLE) + 1)
        for (start, end), trips in self._flows.items():
            price = (leak_price * self._leaks[start, end] + _BOUNDARY_PRICE * trips) / self._trips
            if start != end:  # it is paid when the end is inside and the start is not
                graph.add_edge(end, start, capacity=round(price * _WHOLE))
        _, (inside, _) = nx.minimum_cut(graph, _INSIDE, _OUTSIDE, flow_func=nx.flow.boykov_kolmogorov)
        return set(inside) - {_INSIDE}

    def _filled(self, piece: set[int]) -> set[int]:
        """With the quiet blocks that it surrounds."""
        hull = MultiPoint(self._positions[sorted(piece)]).convex_hull
        holes = nx.connected_components(self._streets.subgraph(self._streets.nodes - piece))
        return piece.union(*(hole for hole in holes if contains_xy(hull, self._positions[sorted(hole)]).all()))

    def candidates(self) -> Iterator[set[Node]]:
        """Connected regions, each once."""
        congestion = self._smoothed_congestion()
        space = self._space / max(self._space.sum(), 1)
        seen = []
        for space_price, leak_price in itertools.product(_SPACE_PRICES, _LEAK_PRICES):
            inside = self._cut(congestion - space_price * space, leak_price)
            pieces = nx.connected_components(self._streets.subgraph(inside))
            worst_first = sorted(pieces, key=lambda piece: (-congestion[sorted(piece)].sum(), min(piece)))
            for region in map(self._filled, worst_first[:_MOST_PIECES]):
                if region not in seen:
                    seen.append(region)
                    yield {node for number in region for node in self.junctions[number]}
