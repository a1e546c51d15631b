"""Invented traffic for a network that brings none: SUMO's random trips, more of them to the centre, with a peak."""

import itertools
import re
import xml.etree.ElementTree as ET
from collections import Counter
from pathlib import Path

import numpy as np
from sumolib.net import Net

from pc_rllib.errors import InputError
from pc_rllib.files.xml_file import read_xml, root_tag, xml_bytes
from pc_rllib.scenario.city.copying import MAX_CITY_BYTES
from pc_rllib.scenario.city.loading import load_city
from pc_rllib.scenario.city.street_map import network_of
from pc_rllib.scenario.generated.town_timing import lane_loads, pass_rates, saturations
from pc_rllib.scenario.generated.town_traffic import Route, Traffic, add_route_choice
from pc_rllib.scenario.network import GREEN
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.signals import roads
from pc_rllib.scenario.signals.programs import read_programs
from pc_rllib.scenario.signals.reader import read_network
from pc_rllib.scenario.sumo_files import EDGING_PAST, SumoFiles
from pc_rllib.scenario.sumo_tools import QUICKLY, tool_output

_NETWORK = "city.net.xml"
_SAMPLED_TRIPS = 2000
_NO_ROUTE = re.compile("No connection between|no valid route|Mandatory edge|No route for")
_PROFILE = (0.5, 0.8, 1, 1, 0.8, 0.5)  # of the peak's flow, over equal periods
_PEAK_SATURATION = 0.85  # of a busy signal: the one at the upper quartile
_MOST_VEH_H_A_LANE = 1100  # on any road, for where the signals are not the limit
_CENTRE_FACTOR = 3  # how much more a road at the centre attracts than one far from it


def _weight_files(net: Net) -> dict[str, bytes]:
    """Trips start on wide roads and at the network's edge. They end there too, and more of them near the centre."""
    edges = roads.car_roads(net)
    points = np.array([edge.getToNode().getCoord() for edge in edges])
    lit = [edge.getToNode().getType().startswith("traffic_light") for edge in edges]
    distances = np.hypot(*(points - np.median(points[lit] if any(lit) else points, axis=0)).T)
    closeness = np.exp(-((distances / max(np.median(distances), 1)) ** 2))
    size = np.array([roads.capacity(edge) for edge in edges])
    inside = size * np.array([edge.getLength() for edge in edges])
    files = {}
    for kind, onward, pull in (("src", roads.feeders, 1), ("dst", roads.successors, 1 + _CENTRE_FACTOR * closeness)):
        fringe = size**2 * np.array([not onward(edge) for edge in edges])
        weights = (inside * pull) / (inside * pull).sum() + fringe / max(fringe.sum(), 1e-9)
        root = ET.Element("edgedata")
        interval = ET.SubElement(root, "interval", begin="0", end="1")
        for edge, weight in zip(edges, weights, strict=True):
            ET.SubElement(interval, "edge", id=edge.getID(), value=f"{1e4 * weight:.4f}")
        files[f"weights.{kind}.xml"] = xml_bytes(root)
    return files


def quickest_routes(net: Net, network: bytes, seed: int, source: str) -> tuple[Traffic, list[str]]:
    """With the tools' warnings."""
    inputs = {_NETWORK: network} | _weight_files(net)
    common = f"-n {_NETWORK} -o out.xml --seed {seed}"
    options = f"{common} -e {_SAMPLED_TRIPS} --weights-prefix weights --no-validate --min-distance 150"
    trips, warnings = tool_output("randomTrips.py", inputs, options.split(), source)
    inputs["trips.xml"] = ET.tostring(trips)
    options = f"{common} -r trips.xml --weights.random-factor 1.5 --ignore-errors --remove-loops"
    routed, router_warnings = tool_output("duarouter", inputs, [*options.split(), *QUICKLY], source)
    # The trips are drawn before it is known which of them have a route.
    warnings += [warning for warning in router_warnings if not _NO_ROUTE.search(warning)]
    routes = Counter[Route](tuple(route.attrib["edges"].split()) for route in routed.iter("route"))
    if not routes:
        raise InputError(f"{source}: no car can make a trip of 150 m on it, so it can have no traffic")
    return Traffic({route: count / routes.total() for route, count in routes.items()}), warnings


def _peak_veh_h(net: Net, traffic: Traffic, files: SumoFiles) -> float:
    loads = lane_loads(net, traffic.turn_shares())
    logics = read_programs(files)
    cycles = {name: logics[name].cycle for name in loads if name in logics and logics[name].is_lit}
    busiest = []
    for name, cycle in cycles.items():
        states, durations_s = [phase.state for phase in cycle], np.array([phase.duration_s for phase in cycle])
        # A link that is never green has no capacity to set the demand by.
        lit = {index for state in states for index, light in enumerate(state) if light in GREEN}
        served = {lane: {index: shares[index] for index in lit & shares.keys()} for lane, shares in loads[name].items()}
        busiest.append(max(saturations(pass_rates(states), durations_s, served).max(), 1e-9))
    by_link = Counter[str]()
    for route, share in traffic.shares.items():
        by_link.update(dict.fromkeys(route, share))
    by_lane = max(share / max(len(roads.car_lanes(net.getEdge(link))), 1) for link, share in by_link.items())
    return float(min(_MOST_VEH_H_A_LANE / by_lane, _PEAK_SATURATION / np.quantile(busiest or [1e-9], 0.75)))


def _route_file(traffic: Traffic, peak_veh_h: float, demand_s: float) -> bytes:
    """Arrivals are Poisson, drawn from SUMO's seed. Each origin has a flow, so that a full one holds up no other."""
    routes = ET.Element("routes")
    by_origin = traffic.by_origin().values()
    for number, shares in enumerate(by_origin):
        add_route_choice(routes, str(number), shares)
    periods = itertools.pairwise(np.linspace(0, demand_s, len(_PROFILE) + 1))
    for period, ((begin_s, end_s), level) in enumerate(zip(periods, _PROFILE, strict=True)):
        for number, shares in enumerate(by_origin):
            rate = level * peak_veh_h * sum(shares.values()) / 3600
            times = {"begin": f"{begin_s:.0f}", "end": f"{end_s:.0f}", "period": f"exp({rate:.8f})"}
            ET.SubElement(routes, "flow", times, id=f"{number}.{period}", route=str(number), departLane="best")
    return xml_bytes(routes)


def network_files(scenario: Scenario, path: Path) -> SumoFiles:
    if path.suffix.lower() == ".pbf":
        raise InputError(f"{path}: SUMO reads OpenStreetMap's XML and not PBF; convert it with `osmium cat`")
    if root_tag(path) == "osm":
        network, notices = network_of(path, scenario.driving_side)
    elif scenario.driving_side:
        raise InputError(
            f"{scenario.source}: driving_side: goes with an OpenStreetMap file, as a SUMO network states its own"
        )
    else:
        network, notices = read_xml(path, MAX_CITY_BYTES), []
    options = {"net-file": _NETWORK, "route-files": ""} | EDGING_PAST
    return SumoFiles({_NETWORK: network}, options, {_NETWORK: path}, tuple(notices))


def with_traffic(scenario: Scenario) -> SumoFiles:
    source = str(scenario.net)
    files, _ = load_city(network_files(scenario, Path(source)), source)  # SUMO says best what is wrong with a network
    net = read_network(files.network)
    if not roads.car_roads(net):
        raise InputError(f"{source}: has no road for cars")
    traffic, warnings = quickest_routes(net, files.network, scenario.traffic.seed or 0, source)
    routes = _route_file(traffic, _peak_veh_h(net, traffic, files), scenario.traffic.demand_s)
    return files.with_file("route-files", "traffic.rou.xml", routes).with_notices(warnings)
