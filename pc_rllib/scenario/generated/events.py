"""A scenario's events, as SUMO's own rerouters and flows."""

import xml.etree.ElementTree as ET
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import networkx as nx
import numpy as np
from sumolib.miscutils import parseTime
from sumolib.net import Net
from sumolib.net.edge import Edge

from pc_rllib.errors import InputError
from pc_rllib.files.settings import suggest
from pc_rllib.files.xml_file import xml_bytes
from pc_rllib.scenario.city.loading import Start
from pc_rllib.scenario.episode_files import TELEPORT_TIMES
from pc_rllib.scenario.generated.town_traffic import Route, add_route_choice
from pc_rllib.scenario.places import Event
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.signals import roads
from pc_rllib.scenario.sumo_files import SumoFiles

_FILE = "pc-rllib-events.add.xml"
_PREFIX = "pc-rllib-event"
_MOST_ORIGINS = 60
_ROUTES_AN_ORIGIN = 30


def _check_time(key: str, event: Event, scenario: Scenario, start: Start) -> None:
    end_s = scenario.demand_s or min(start.end_s, start.begin_s + scenario.simulation.time_limit_s)
    if not start.begin_s <= event.begin_s < end_s:
        raise InputError(
            f"{key}.begin_s: {event.begin_s:g} is outside the run, whose trips start"
            f" from {start.begin_s:g} to {end_s:g} s"
        )
    if event.surge and event.end_s > start.end_s:
        raise InputError(f"{key}.end_s: {event.end_s:g} is outside the run, which ends at {start.end_s:g} s")


def _add_closure(root: ET.Element, key: str, event: Event, net: Net) -> None:
    """Drivers learn of it on whichever road they are, and go round it if they can."""
    edges = {edge.getID(): edge for edge in net.getEdges(withInternal=False) if not edge.isSpecial()}
    lanes = {lane.getID() for edge in edges.values() for lane in edge.getLanes()}
    rerouter = ET.SubElement(root, "rerouter", id=f"{_PREFIX}-{key}", edges=" ".join(edges))
    interval = ET.SubElement(rerouter, "interval", begin=f"{event.begin_s}", end=f"{event.end_s}")
    for name in dict.fromkeys(event.close):
        if name not in edges and name not in lanes:
            raise InputError(f"{key}.close: the network has no road or lane {name[:80]!r}; {suggest(name, edges)}")
        kind = "closingReroute" if name in edges else "closingLaneReroute"
        ET.SubElement(interval, kind, id=name, allow="pedestrian")


def _check_roads(key: str, names: Sequence[str], net: Net) -> None:
    known = [edge.getID() for edge in net.getEdges(withInternal=False) if not edge.isSpecial()]
    for name in names:
        if name not in known:
            raise InputError(f"{key}: the network has no road {name[:80]!r}; {suggest(name, known)}")


def _destinations(key: str, event: Event, net: Net, regions: dict[str, frozenset[str]]) -> list[Edge]:
    edges = {edge.getID(): edge for edge in roads.car_roads(net)}
    names = set[str]()
    if event.box:
        from pc_rllib.scenario.city.region import links_in_box  # shapely is slow to import

        names = {edge.getID() for edge in links_in_box(net, event.box, f"{key}.box")}
    elif not event.to:
        if len(regions) != 1:
            raise InputError(f"{key}.to: say where the trips go, by a region's name or a list of roads, or give `box`")
        names = set(*regions.values())
    for name in event.to:
        if name not in regions and name not in edges:
            known = suggest(name, [*regions, *edges])
            raise InputError(f"{key}.to: {name[:80]!r} is no region, and no road for cars; {known}")
        names |= regions.get(name, {name})
    return [edges[name] for name in sorted(names & edges.keys())]


def _surge_routes(net: Net, ends: list[Edge], random: np.random.Generator) -> dict[Edge, Counter[Route]]:
    """By origin: the roads at the network's edge, or if it has none, those outside the area."""
    graph = nx.DiGraph()
    for edge in roads.car_roads(net):
        for following in filter(roads.car_lanes, edge.getAllowedOutgoing("passenger")):
            if not following.isSpecial():
                graph.add_edge(edge, following, weight=following.getLength() / following.getSpeed() + 2)
    inside = set(ends)
    graph.add_edges_from((edge, "the area") for edge in ends)
    reaching = nx.ancestors(graph, "the area") if ends else set()
    graph.remove_nodes_from(["the area"])
    outside = [edge for edge in graph if edge in reaching and edge not in inside]
    origins = [edge for edge in outside if not roads.feeders(edge)] or outside
    routes = defaultdict[Edge, Counter[Route]](Counter)
    for origin in sorted(origins, key=roads.capacity, reverse=True)[:_MOST_ORIGINS]:
        # Drivers differ in which roads they think are quick.
        factors = dict(zip(graph, random.lognormal(0, 0.2, len(graph)).tolist(), strict=True))
        paths = nx.single_source_dijkstra_path(graph, origin, weight=lambda _, b, turn: turn["weight"] * factors[b])  # noqa: B023
        reached = [edge for edge in ends if edge in paths]
        lengths_m = np.array([edge.getLength() for edge in reached])
        for place in random.choice(len(reached), _ROUTES_AN_ORIGIN, p=lengths_m / lengths_m.sum()):
            routes[origin][tuple(map(Edge.getID, paths[reached[place]]))] += 1
    return routes


def _add_surge(root: ET.Element, key: str, event: Event, net: Net, ends: list[Edge]) -> None:
    """The trips are shared out over the origins by their capacity, and set off at an even rate."""
    routes = _surge_routes(net, ends, np.random.default_rng(0))
    if not routes:
        raise InputError(f"{key}.{'box' if event.box else 'to'}: no car can get there from outside it")
    shares = np.cumsum([0, *map(roads.capacity, routes)])
    counts = np.diff(np.round(shares / shares[-1] * (event.surge or 0))).astype(int)
    for number, (choices, count) in enumerate(zip(routes.values(), counts.tolist(), strict=True)):
        name = f"{_PREFIX}-{key}.{number}"
        add_route_choice(root, name, choices)
        period = {"begin": f"{event.begin_s}", "end": f"{event.end_s}", "number": str(count)}
        entry = {"type": _PREFIX, "route": name, "departLane": "best", "departSpeed": "max"}
        if count:
            ET.SubElement(root, "flow", period | entry, id=name)


def _waiting_at_closures(files: SumoFiles, closures: list[Event], teleports: bool) -> SumoFiles:
    """So that a vehicle with no other way waits. SUMO would stop, drop it, or teleport it and its queue through."""
    options = {"ignore-route-errors": "true", "device.rerouting.mode": "8", "time-to-teleport": "300"} | files.options
    span_s = max(event.end_s for event in closures) - min(event.begin_s for event in closures)
    closed_s = min(span_s, sum(event.end_s - event.begin_s for event in closures))
    notices = []
    for name in TELEPORT_TIMES:
        patience_s = parseTime(options.get(name, "0"))
        if teleports and patience_s > 0:
            options[name] = str(patience_s + closed_s)
            notices.append(f"So that queues wait out the closures, {name} is {closed_s:g} s longer in the whole run.")
    return replace(files, options=options).with_notices(notices)


def add_events(
    files: SumoFiles, scenario: Scenario, net: Net, start: Start, regions: Sequence[frozenset[str]]
) -> SumoFiles:
    names = [region.name for region in scenario.regions] or ["region"] * len(regions)
    root = ET.Element("additional")
    ET.SubElement(root, "vType", id=_PREFIX)
    for place, event in sorted(enumerate(scenario.events), key=lambda pair: pair[1].begin_s):
        key = f"events.{place}"
        _check_time(key, event, scenario, start)
        if event.close:
            _add_closure(root, key, event, net)
        elif event.dead_detectors:
            _check_roads(f"{key}.dead_detectors", event.dead_detectors, net)
        else:
            _add_surge(root, key, event, net, _destinations(key, event, net, dict(zip(names, regions, strict=True))))
    closures = [event for event in scenario.events if event.close]
    files = replace(files, before_events=files).with_file("additional-files", _FILE, xml_bytes(root))
    return _waiting_at_closures(files, closures, scenario.simulation.teleports) if closures else files
