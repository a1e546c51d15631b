"""Invented traffic for a network that brings none: SUMO's random trips, more of them to the centre, with a peak."""

import itertools
import sys
import tempfile
import xml.etree.ElementTree as ET
from collections import Counter
from pathlib import Path

import numpy as np
from sumolib.net import Net

from pc_rllib.errors import InputError
from pc_rllib.inputs.xml_file import read_xml
from pc_rllib.scenario.city.copying import MAX_CITY_BYTES
from pc_rllib.scenario.city.street_map import network_of
from pc_rllib.scenario.generated.town_timing import lane_loads, saturations
from pc_rllib.scenario.generated.town_traffic import Route, Traffic
from pc_rllib.scenario.network import GREEN
from pc_rllib.scenario.settings import Traffic as TrafficSettings
from pc_rllib.scenario.settings import is_street_map
from pc_rllib.scenario.signals import roads
from pc_rllib.scenario.signals.programs import read_programs
from pc_rllib.scenario.signals.reader import read_network
from pc_rllib.scenario.sumo_files import SumoFiles
from pc_rllib.scenario.sumo_tools import output_elements, run_command, run_tool, sumo_home

_NETWORK, _ROUTES = "city.net.xml", "traffic.rou.xml"
_SAMPLED_TRIPS = 2000
_PROFILE = (0.5, 0.8, 1, 1, 0.8, 0.5)  # of the peak's flow, over equal periods
_PEAK_SATURATION = 0.85  # of a busy signal: the one at the upper quartile
_MOST_VEH_H_A_LANE = 1100  # on any road, for where the signals are not the limit
_CENTRE_FACTOR = 3  # how much more a road at the centre attracts than one far from it


def _write_weights(net: Net, folder: Path) -> None:
    """Trips start on wide roads and at the network's edge. They end there too, and more of them near the centre."""
    edges = [edge for edge in net.getEdges() if roads.is_road(edge) and roads.car_lanes(edge)]
    points = np.array([edge.getToNode().getCoord() for edge in edges])
    lit = [edge.getToNode().getType().startswith("traffic_light") for edge in edges]
    distances = np.hypot(*(points - np.median(points[lit] if any(lit) else points, axis=0)).T)
    closeness = np.exp(-((distances / max(np.median(distances), 1)) ** 2))
    size = np.array([len(roads.car_lanes(edge)) * (min(edge.getSpeed(), 14) / 14) ** 2 for edge in edges])
    inside = size * np.array([edge.getLength() for edge in edges])
    for kind, onward, pull in (("src", roads.feeders, 1), ("dst", roads.successors, 1 + _CENTRE_FACTOR * closeness)):
        fringe = size**2 * np.array([not onward(edge) for edge in edges])
        weights = (inside * pull) / (inside * pull).sum() + fringe / max(fringe.sum(), 1e-9)
        interval = ET.SubElement(root := ET.Element("edgedata"), "interval", begin="0", end="1")
        for edge, weight in zip(edges, weights, strict=True):
            ET.SubElement(interval, "edge", id=edge.getID(), value=f"{1e4 * weight:.4f}")
        ET.indent(root)  # randomTrips reads one edge a line
        ET.ElementTree(root).write(folder / f"weights.{kind}.xml")


def _sampled_routes(net: Net, seed: int, folder: Path, source: str) -> Traffic:
    _write_weights(net, folder)
    options = f"-n {_NETWORK} -o trips.xml -e {_SAMPLED_TRIPS} --seed {seed} --weights-prefix weights --no-validate"
    script = str(sumo_home() / "tools" / "randomTrips.py")
    run_command([sys.executable, script, *options.split(), "--min-distance", "150"], "randomTrips", folder, source)
    options = f"-n {_NETWORK} -r trips.xml -o routes.xml --seed {seed} --weights.random-factor 1.5 --ignore-errors -W"
    run_tool("duarouter", [*options.split(), "--remove-loops", "--xml-validation", "never"], folder, source)
    routes = Counter[Route](
        tuple(own.attrib["edges"].split()) for own in output_elements(folder / "routes.xml", ["route"])
    )
    if not routes:
        raise InputError(f"{source}: no car can make a trip of 150 m on it, so it can have no traffic")
    return Traffic({route: count / routes.total() for route, count in routes.items()})


def _peak_veh_h(net: Net, traffic: Traffic, folder: Path) -> float:
    loads, logics = lane_loads(net, traffic.turn_shares()), read_programs([folder / _NETWORK])
    cycles = {name: logics[name].cycle for name in loads if name in logics and logics[name].is_lit}
    busiest = []
    for name, cycle in cycles.items():
        states, durations_s = [phase.state for phase in cycle], np.array([phase.duration_s for phase in cycle])
        # A link that is never green has no capacity to set the demand by.
        lit = {index for state in states for index, light in enumerate(state) if light in GREEN}
        own = {lane: {index: shares[index] for index in lit & shares.keys()} for lane, shares in loads[name].items()}
        busiest.append(max(saturations(states, durations_s, own).max(), 1e-9))
    by_link = Counter[str]()
    for route, share in traffic.shares.items():
        by_link.update(dict.fromkeys(route, share))
    by_lane = max(share / max(len(roads.car_lanes(net.getEdge(link))), 1) for link, share in by_link.items())
    return float(min([_MOST_VEH_H_A_LANE / by_lane, *(_PEAK_SATURATION / np.quantile(busiest or [1e-9], [0.75]))]))


def _route_file(traffic: Traffic, peak_veh_h: float, demand_s: float) -> bytes:
    """Arrivals are Poisson, drawn from SUMO's seed. Each origin has a flow, so that a full one holds up no other."""
    routes, by_origin = ET.Element("routes"), dict[str, dict[Route, float]]()
    for route, share in traffic.shares.items():
        by_origin.setdefault(route[0], {})[route] = share
    for number, own in enumerate(by_origin.values()):
        choice = ET.SubElement(routes, "routeDistribution", id=str(number))
        for place, (route, share) in enumerate(own.items()):
            ET.SubElement(choice, "route", id=f"{number}#{place}", edges=" ".join(route), probability=f"{share:.3g}")
    periods = itertools.pairwise(np.linspace(0, demand_s, len(_PROFILE) + 1))
    for period, ((begin_s, end_s), level) in enumerate(zip(periods, _PROFILE, strict=True)):
        for number, own in enumerate(by_origin.values()):
            rate = level * peak_veh_h * sum(own.values()) / 3600
            times = {"begin": f"{begin_s:.0f}", "end": f"{end_s:.0f}", "period": f"exp({rate:.8f})"}
            ET.SubElement(routes, "flow", times, id=f"{number}.{period}", route=str(number), departLane="best")
    ET.indent(routes)
    return bytes(ET.tostring(routes, encoding="utf-8"))


def with_traffic(path: Path, settings: TrafficSettings) -> SumoFiles:
    network = network_of(path) if is_street_map(path) else read_xml(path, MAX_CITY_BYTES)
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath(_NETWORK).write_bytes(network)
        run_tool(
            "sumo", ["-n", _NETWORK, "--end", "0", "--no-warnings", "--xml-validation", "never"], folder, str(path)
        )
        net = read_network(folder / _NETWORK)
        if not any(roads.is_road(edge) and roads.car_lanes(edge) for edge in net.getEdges()):
            raise InputError(f"{path}: has no road for cars")
        traffic = _sampled_routes(net, settings.seed or 0, folder, str(path))
        routes = _route_file(traffic, _peak_veh_h(net, traffic, folder), settings.demand_s)
    options = {
        "net-file": _NETWORK,
        "route-files": _ROUTES,
        "collision.action": "none",
        "ignore-junction-blocker": "15",
    }
    return SumoFiles({_NETWORK: network, _ROUTES: routes}, options)
