"""A town's trips: where they start and end, the routes that they take, and when."""

import itertools
import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from sumolib.net import Net
from sumolib.net.edge import Edge

from pc_rllib.files.xml_file import xml_bytes
from pc_rllib.scenario.signals import roads

_PERIODS = 4
_OPINIONS = 4  # drivers differ in which roads they think are quick
_TURN_S = {"s": 0, "r": 4, "R": 2, "l": 14, "L": 6}

Route = tuple[str, ...]


@dataclass(frozen=True)
class Traffic:
    shares: dict[Route, float]  # of all trips

    def turn_shares(self) -> dict[tuple[str, str], float]:
        turns: dict[tuple[str, str], float] = defaultdict(float)
        for route, share in self.shares.items():
            for turn in itertools.pairwise(route):
                turns[turn] += share
        return turns

    def by_origin(self) -> dict[str, dict[Route, float]]:
        groups: dict[str, dict[Route, float]] = defaultdict(dict)
        for route, share in self.shares.items():
            groups[route[0]][route] = share
        return groups


def add_route_choice(parent: ET.Element, name: str, weights: Mapping[Route, float]) -> None:
    choice = ET.SubElement(parent, "routeDistribution", id=name)
    for number, (route, weight) in enumerate(weights.items()):
        ET.SubElement(choice, "route", id=f"{name}#{number}", edges=" ".join(route), probability=f"{weight:.3g}")


def _weight(edge: Edge, end: str, inside: float, random: np.random.Generator) -> float:
    """How many trips start, or end, on the edge, by the junction at that `end` of it."""
    if end.endswith(".pocket"):  # a road only widens there
        return 0.0
    if end.startswith("out"):
        return float(len(roads.car_lanes(edge)) * random.lognormal(0, 0.45))
    return 0.12 if end.startswith("yard") else inside * (edge.getLength() > 80) * (random.random() < 0.3)


def draw_traffic(net: Net, random: np.random.Generator) -> Traffic:
    edges = [edge for edge in net.getEdges() if roads.is_road(edge)]
    place = {edge: number for number, edge in enumerate(edges)}
    turns = [
        (place[edge], place[following], _TURN_S.get(links[0].getDirection(), 0))
        for edge in edges
        for following, links in roads.successors(edge).items()
        if any(link.getFromLane().allows("passenger") and link.getToLane().allows("passenger") for link in links)
    ]
    before, after, turn_s = np.array(turns).T
    inside = random.uniform(0.02, 0.25)
    starts = np.array([_weight(edge, edge.getFromNode().getID(), inside / 2, random) for edge in edges])
    ends = np.array([_weight(edge, edge.getToNode().getID(), inside, random) for edge in edges])
    free_s = np.array([edge.getLength() / edge.getSpeed() / len(roads.car_lanes(edge)) ** 0.4 for edge in edges])
    origins, destinations = np.flatnonzero(starts), np.flatnonzero(ends)
    shares: dict[Route, float] = defaultdict(float)
    for _ in range(_OPINIONS):
        costs_s = free_s[after] * random.lognormal(0, 0.3, len(edges))[after] + turn_s
        graph = csr_array((costs_s, (before, after)), shape=(len(edges),) * 2)
        _, previous = dijkstra(graph, indices=origins, return_predecessors=True)
        for origin, tree in zip(origins, previous.tolist(), strict=True):
            routes = {}
            for destination in destinations.tolist():
                path = [destination]
                while tree[path[-1]] >= 0:
                    path.append(tree[path[-1]])
                junctions = [edges[number].getToNode() for number in path]
                if len(path) > 2 and len(set(junctions)) == len(path):  # it passes no junction twice
                    # Most trips cross the town with few turns.
                    bends = sum(
                        edges[earlier].getOutgoing()[edges[later]][0].getDirection() != "s"
                        for later, earlier in itertools.pairwise(path)
                    )
                    routes[tuple(edges[number].getID() for number in path[::-1])] = ends[destination] * 0.3**bends
            for route, weight in routes.items():
                shares[route] += starts[origin] * weight / sum(routes.values())
    total = sum(shares.values())
    return Traffic({route: share / total for route, share in shares.items()})


def _add_buses(routes: ET.Element, net: Net, traffic: Traffic, end_s: float, random: np.random.Generator) -> None:
    busiest = sorted(traffic.shares, key=traffic.shares.__getitem__, reverse=True)[:10]
    for number in range(random.integers(0, 4)):
        route = busiest[random.integers(len(busiest))]
        times = {"begin": "0", "end": f"{end_s:g}", "period": f"{random.uniform(150, 400):.0f}"}
        line = ET.SubElement(routes, "flow", times, id=f"bus{number}", type="bus", departLane="best")
        ET.SubElement(line, "route", edges=" ".join(route))
        for edge in map(net.getEdge, route[1:]):
            if edge.getLength() > 110 and random.random() < 0.5:
                lane = next(lane for lane in edge.getLanes() if lane.allows("bus"))
                ET.SubElement(line, "stop", lane=lane.getID(), endPos="50", duration="15")


def _add_walkers(routes: ET.Element, net: Net, end_s: float, random: np.random.Generator) -> None:
    """Across one leg of each signal that has crossings."""
    for junction in net.getNodes():
        crossings = [edge for edge in junction.getIncoming() if edge.getFunction() == "crossing"]
        paved = [edge for edge in junction.getIncoming() if roads.is_road(edge) and edge.allows("pedestrian")]
        if crossings and junction.getType() == "traffic_light" and len(paved) > 1:
            start, end = (paved[place].getID() for place in random.choice(len(paved), 2, replace=False))
            times = {"begin": "0", "end": f"{end_s:g}", "period": f"{random.uniform(60, 200):.0f}"}
            walkers = ET.SubElement(routes, "personFlow", times, id=f"walk-{junction.getID()}", departPos="-10")
            ET.SubElement(walkers, "walk", {"from": start, "to": end, "arrivalPos": "-10"})


def route_file(net: Net, traffic: Traffic, veh_h: float, end_s: float, random: np.random.Generator) -> bytes:
    """Arrivals are Poisson, drawn from SUMO's seed. Each origin's rate changes from one period to the next."""
    routes = ET.Element("routes")
    ET.SubElement(routes, "vType", id="bus", vClass="bus")
    kinds = ET.SubElement(routes, "vTypeDistribution", id="traffic")
    car = {"length": random.uniform(4.2, 5), "minGap": random.uniform(1.5, 2.5), "sigma": random.uniform(0.3, 0.6)}
    ET.SubElement(kinds, "vType", {key: f"{value:.1f}" for key, value in car.items()}, id="car", probability="1")
    ET.SubElement(kinds, "vType", id="lorry", vClass="truck", probability=f"{random.uniform(0, 0.08):.3f}")
    by_origin = traffic.by_origin()
    for origin, shares in by_origin.items():
        add_route_choice(routes, origin, shares)
    _add_buses(routes, net, traffic, end_s, random)
    _add_walkers(routes, net, end_s, random)
    for period, (begin_s, until_s) in enumerate(itertools.pairwise(np.linspace(0, end_s, _PERIODS + 1))):
        for origin, shares in by_origin.items():
            rate = veh_h * sum(shares.values()) * random.uniform(0.65, 1.35) / 3600
            times = {"begin": f"{begin_s:.0f}", "end": f"{until_s:.0f}", "period": f"exp({rate:.6f})"}
            entry = {"type": "traffic", "departLane": "best", "departSpeed": "max"}
            ET.SubElement(routes, "flow", times | entry, id=f"{origin}.{period}", route=origin)
    return xml_bytes(routes)
