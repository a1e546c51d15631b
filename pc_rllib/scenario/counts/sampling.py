"""Routes that add up to the counts. SUMO's routeSampler picks them from likely ones.

Those are the quickest routes across the network, which lead well from one count to a distant one, and random walks
that turn as the counts say, which leave no count without a route.
"""

import itertools
import random
import xml.etree.ElementTree as ET
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import networkx as nx
import numpy as np
from sumolib.net.edge import Edge

from pc_rllib.files.xml_file import xml_bytes
from pc_rllib.scenario.counts.count import Roads, Series
from pc_rllib.scenario.signals import roads
from pc_rllib.scenario.sumo_tools import tool_output

_WALKS = 4000  # shared among the counts by their flows
_LEAST_WALKS = 10  # through each count
_UNCOUNTED_VEH_H = 200  # what a lane is taken to carry straight on, where nothing was counted
_TURNING = 0.05  # and the share of that in a turn, so that side streets add only what the counts need
_ENDING = 0.01  # the chance that a trip ends on any one road, as at a driveway
_FARTHEST_M = 1500  # from the last count
_OF_WALKS = 0.2  # their share, against the quickest routes
_FIRST_GUESS = 0.01  # of the counted flow. Balancing from so low a start favours few trips that pass many counts.
_BALANCING_ROUNDS = 200
_LEAST_VEH_H = 0.01
_MOST_MOVED = 3  # vehicles on or off a route in an interval. With no limit, the fit is made of a few odd routes.

Weights = Mapping[Roads, float]  # by route
Flows = Mapping[Roads, Series]


class _Walker:
    def __init__(self, graph: nx.DiGraph, veh_h: Mapping[Roads, float], seed: int) -> None:
        self._graph = graph
        self._random = random.Random(seed)
        self._roads = {road.getID(): road for road in graph}
        self._counted: dict[Roads, float] = defaultdict(float)  # by road, and by pair of roads
        for way, flow in veh_h.items():
            for step in itertools.pairwise(way) if len(way) > 1 else [way]:
                self._counted[step] += flow

    def _weight(self, road: Edge, following: Edge, new: Edge) -> float:
        if (turn := (road.getID(), following.getID())) in self._counted:
            return self._counted[turn]
        direction = road.getOutgoing()[following][0].getDirection()
        if direction in "tT":
            return 0
        flow = self._counted.get((new.getID(),), _UNCOUNTED_VEH_H * roads.capacity(new))
        return flow if direction == "s" else _TURNING * flow

    def _extend(self, route: list[Edge], forwards: bool) -> None:
        """It passes no junction twice."""
        uncounted_m = 0.0
        passed = {road.getToNode() for road in route[:-1]}
        while uncounted_m < _FARTHEST_M and self._random.random() > _ENDING:
            road = route[-1] if forwards else route[0]
            node = road.getToNode() if forwards else road.getFromNode()
            options = list(self._graph.successors(road) if forwards else self._graph.predecessors(road))
            turns = [(road, new) if forwards else (new, road) for new in options]
            weights = [self._weight(*turn, new) for turn, new in zip(turns, options, strict=True)]
            if node in passed or not any(weights):
                return
            (number,) = self._random.choices(range(len(options)), weights)
            new = options[number]
            passed.add(node)
            route.insert(len(route) if forwards else 0, new)
            is_counted = tuple(map(Edge.getID, turns[number])) in self._counted or (new.getID(),) in self._counted
            uncounted_m = 0 if is_counted else uncounted_m + new.getLength()

    def could_take(self, route: Roads) -> bool:
        """It makes no U-turn that was not counted."""
        turns = itertools.pairwise(map(self._roads.get, route))
        return all(self._graph.has_edge(road, new) and self._weight(road, new, new) for road, new in turns)

    def walk_through(self, way: Roads) -> Roads:
        route = [self._roads[name] for name in way]
        self._extend(route, forwards=True)
        self._extend(route, forwards=False)
        return tuple(map(Edge.getID, route))


def _candidates(graph: nx.DiGraph, veh_h: Mapping[Roads, float], quick: Weights, seed: int) -> Weights:
    """With weights that are scaled, count by count, until they nearly add up to all of them."""
    walker = _Walker(graph, veh_h, seed)
    walks: dict[Roads, float] = defaultdict(float)
    for way, flow in veh_h.items():
        draws = _LEAST_WALKS + round(_WALKS * flow / sum(veh_h.values()))
        for _ in range(draws if flow else 0):
            walks[walker.walk_through(way)] += flow / draws
    routes = [*walks, *(route for route in quick if route not in walks and walker.could_take(route))]
    texts = [f" {' '.join(route)} " for route in routes]
    passes = np.array([[f" {' '.join(way)} " in text for text in texts] for way in veh_h])
    counts_passed = passes.sum(axis=0)
    weights = np.zeros(len(routes))
    for share, given in ((_OF_WALKS, walks), (1 - _OF_WALKS, quick)):
        of_kind = np.array([given.get(route, 0) for route in routes]) * (counts_passed > 0)
        weights += share * of_kind / max(of_kind @ counts_passed, 1e-9)
    weights *= _FIRST_GUESS * sum(veh_h.values())
    passing_each = [np.flatnonzero(row) for row in passes]
    for _ in range(_BALANCING_ROUNDS):
        for passing, flow in zip(passing_each, veh_h.values(), strict=True):
            weights[passing] *= flow / max(weights[passing].sum(), 1e-9)
    return {route: weight for route, weight in zip(routes, weights, strict=True) if weight > _LEAST_VEH_H}


def _count_file(flows: Flows, marks_s: Sequence[float]) -> bytes:
    """Whole vehicles, rounded so that each place keeps its total."""
    root = ET.Element("data")
    intervals = [ET.SubElement(root, "interval", begin=f"{b:g}", end=f"{e:g}") for b, e in itertools.pairwise(marks_s)]
    for way, veh_h in flows.items():
        counts = np.diff(np.cumsum(veh_h * np.diff(marks_s) / 3600).round(), prepend=0)
        for interval, count in zip(intervals, counts, strict=True):
            names = {"id": way[0]} if len(way) == 1 else {"from": way[0], "to": way[-1]}
            if len(way) > 2:
                names["via"] = " ".join(way[1:-1])
            ET.SubElement(interval, "edge" if len(way) == 1 else "edgeRelation", names, count=f"{count:.0f}")
    return xml_bytes(root)


def sample_routes(
    graph: nx.DiGraph, flows: Flows, marks_s: Sequence[float], quick: Weights, seed: int, source: str
) -> list[Counter[Roads]]:
    """The vehicles on each route, in each interval between `marks_s`."""
    # By their numbers, since routeSampler writes ids without escaping them.
    names = [road.getID() for road in graph]
    numbers = {name: str(number) for number, name in enumerate(names)}
    candidates = ET.Element("routes")
    for route, weight in _candidates(graph, {way: float(flows[way].mean()) for way in flows}, quick, seed).items():
        edges = " ".join(map(numbers.__getitem__, route))
        ET.SubElement(candidates, "route", id=str(len(candidates)), edges=edges, probability=f"{weight:.4g}")
    counts = _count_file({tuple(map(numbers.__getitem__, way)): flows[way] for way in flows}, marks_s)
    inputs = {"routes.xml": xml_bytes(candidates), "counts.xml": counts}
    options = "-r routes.xml -t counts.xml -d counts.xml --edgedata-attribute count -o out.xml --weighted"
    options += f" --optimize {_MOST_MOVED} --seed {seed} --interval {marks_s[1] - marks_s[0]:g}"
    sampled, _ = tool_output("routeSampler.py", inputs, options.split(), source)
    by_interval: dict[int, Counter[Roads]] = defaultdict(Counter)
    for vehicle in sampled.iter("vehicle"):
        number = min(int(np.searchsorted(marks_s, float(vehicle.attrib["depart"]), "right")), len(marks_s) - 1) - 1
        by_interval[number][tuple(names[int(road)] for road in vehicle[0].attrib["edges"].split())] += 1
    return [by_interval[number] for number in range(len(marks_s) - 1)]
