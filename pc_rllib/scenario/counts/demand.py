"""A network's traffic from its counts, and what the simulated flows are then checked against."""

import math
import xml.etree.ElementTree as ET
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import networkx as nx
import numpy as np
from sumolib.miscutils import parseTime
from sumolib.net import Net

from pc_rllib.errors import InputError
from pc_rllib.files.xml_file import xml_bytes
from pc_rllib.progress import listed
from pc_rllib.scenario.city.loading import Start, load_city
from pc_rllib.scenario.counts.count import Count, Place, Roads, Series, Target, Targets, clock
from pc_rllib.scenario.counts.junctions import ids_of, road_graph
from pc_rllib.scenario.counts.matching import Matcher
from pc_rllib.scenario.counts.period import QUARTER_S, busiest_start_s, flows_veh_h
from pc_rllib.scenario.counts.reading import read_counts
from pc_rllib.scenario.counts.sampling import Flows, sample_routes
from pc_rllib.scenario.generated.street_traffic import quickest_routes
from pc_rllib.scenario.generated.town_traffic import Traffic, add_route_choice
from pc_rllib.scenario.settings import DAY_S, Scenario
from pc_rllib.scenario.signals.reader import read_network
from pc_rllib.scenario.sumo_files import SumoFiles

WARM_UP_S = 600  # fills the network before the counted period
_LONG_INTERVAL_S = 3 * 3600
_FEW_VEH_H = 50


def _period_s(scenario: Scenario, counts: Sequence[Count], start: Start) -> tuple[float, float]:
    traffic = scenario.traffic
    if traffic.start:
        begin_s = float(parseTime(f"{traffic.start}:00"))
        end_s = begin_s + traffic.demand_s
    elif start.has_traffic:
        first_s, last_s = start.departures_s or (start.begin_s, start.end_s)
        begin_s, end_s = max(first_s, start.begin_s), min(last_s, start.end_s, start.begin_s + DAY_S)
    else:
        begin_s = busiest_start_s(counts, traffic.demand_s)
        end_s = begin_s + traffic.demand_s
    within = [count for count in counts if count.begin_s < end_s and count.end_s > begin_s]
    if not any(count.vehicles for count in within):
        first_s, last_s = min(count.begin_s for count in counts), max(count.end_s for count in counts)
        raise InputError(
            f"{scenario.source}: traffic.counts: no vehicle was counted from {clock(begin_s)} to {clock(end_s)}."
            f" The counts begin at {clock(first_s)} and end at {clock(last_s)}"
        )
    return max(begin_s, min(count.begin_s for count in within)), min(end_s, max(count.end_s for count in within))


def _check_alike(counts: Sequence[Count], first: Place, other: Place, flows: Mapping[Place, Series]) -> None:
    """Two days of one movement are alike. Two classes of vehicle, or two junctions taken for one, are not."""
    less, more = sorted(np.nanmean(flows[place]) for place in (first, other))
    if more > 2 * less + _FEW_VEH_H:
        where = {count.place: count.where for count in reversed(counts)}
        raise InputError(
            f"{where[other]}: {other.label} is on the same roads as {first.label} in {where[first]}, but one has"
            f" {less:,.0f} vehicles an hour and the other {more:,.0f}. Give only one, or correct it with traffic.match"
        )


def _flows(
    counts: Sequence[Count], roads: Mapping[Place, Roads], marks_s: Sequence[float]
) -> tuple[Flows, list[Target], list[str]]:
    """On each way that was counted between the marks, with the same as targets, and the notices."""
    by_place = flows_veh_h(counts, np.array(marks_s))
    uncounted = [place for place, flows in by_place.items() if np.isnan(flows).all()]
    by_place = {place: flows for place, flows in by_place.items() if place not in uncounted}
    with_gaps = [place for place, flows in by_place.items() if np.isnan(flows).any()]
    by_way: dict[Roads, dict[Place, Series]] = defaultdict(dict)
    targets = []
    lacking = []
    for place, veh_h in by_place.items():
        mean_veh_h = float(np.nanmean(veh_h))
        if roads[place]:
            by_way[roads[place]][place] = np.nan_to_num(veh_h, nan=mean_veh_h)
        elif mean_veh_h:
            targets.append(Target(place.label, (), mean_veh_h))
            lacking.append(place)
    for first, *others in map(list, by_way.values()):
        for other in others:
            _check_alike(counts, first, other, by_place)
    flows = {way: np.mean(list(by_way[way].values()), axis=0) for way in sorted(by_way)}
    targets += [Target(next(iter(by_way[way])).label, way, float(flows[way].mean())) for way in flows]
    long = dict.fromkeys(count.place for count in counts if count.end_s - count.begin_s > _LONG_INTERVAL_S)
    remarks = {
        "were not counted in that period, and are left out": uncounted,
        "lack an interval, which gets their mean flow": with_gaps,
        "are not in the network, so their few vehicles are missing. traffic.match can give them a road": lacking,
        "were counted twice, and get the mean": [[*places][1] for places in by_way.values() if len(places) > 1],
        "have one count for over 3 hours, which is spread evenly and so has no peak. If it is of one hour, correct"
        " its interval": list(long),
    }
    labels = {what: listed(place.label for place in places) for what, places in remarks.items() if places}
    return flows, targets, [f"These movements {what}: {names}." for what, names in labels.items()]


def _route_file(sampled: Sequence[Counter[Roads]], marks_s: Sequence[float]) -> bytes:
    """Arrivals are Poisson, so each seed is another day. The first interval starts early, as the warm-up."""
    routes = ET.Element("routes")
    for number, vehicles in enumerate(sampled):
        begin_s, end_s = marks_s[number : number + 2]
        times = {"begin": f"{begin_s if number else begin_s - WARM_UP_S:.0f}", "end": f"{end_s:.0f}"}
        for origin, choice in enumerate(Traffic(dict(sorted(vehicles.items()))).by_origin().values()):
            name = f"{origin}.{number}"
            add_route_choice(routes, name, choice)
            entry = {"period": f"exp({sum(choice.values()) / (end_s - begin_s):.6f})", "departLane": "best"}
            ET.SubElement(routes, "flow", times | entry, id=name, route=name, departSpeed="avg")
    return xml_bytes(routes)


def _with_traffic(
    scenario: Scenario, files: SumoFiles, net: Net, graph: nx.DiGraph, flows: Flows, marks_s: list[float]
) -> SumoFiles:
    seed = scenario.traffic.seed or 0
    quick, _ = quickest_routes(net, files.network, seed, scenario.source)
    sampled = sample_routes(graph, flows, marks_s, quick.shares, seed, scenario.source)
    files = files.with_file("route-files", "counted-traffic.rou.xml", _route_file(sampled, marks_s))
    # With no end, plain SUMO too serves every trip.
    return replace(files, options=files.options | {"begin": f"{marks_s[0] - WARM_UP_S:.0f}", "end": "-1"})


def with_counts(scenario: Scenario, files: SumoFiles, start: Start) -> tuple[SumoFiles, Start]:
    """A city that has traffic keeps it, and only gets the targets."""
    traffic = scenario.traffic
    if "vehroute-output" in files.options:
        raise InputError(f"{scenario.city}: vehroute-output: is needed for the counts, so it cannot be kept; remove it")
    net = read_network(files.network)
    graph = road_graph(net)
    counts, notices = read_counts(list(map(Path, traffic.counts)), ids_of(net))
    matcher = Matcher(net, graph, counts, scenario.source)
    roads = matcher.roads(traffic.match)
    counts = [count for count in counts if count.place in roads]
    if not any(count.vehicles for count in counts):
        raise InputError(f"{traffic.counts[0]}: no vehicle is counted on the network's roads")
    begin_s, end_s = _period_s(scenario, counts, start)
    marks_s = np.linspace(begin_s, end_s, math.ceil((end_s - begin_s) / QUARTER_S) + 1).round()
    flows, targets, remarks = _flows(counts, roads, marks_s.tolist())
    period = f"the counts from {clock(begin_s)} to {clock(end_s)}"
    if start.has_traffic:
        summary = f"The city keeps its own traffic, which is checked against {period}."
    else:
        summary = f"The traffic is fitted to {period}, after {WARM_UP_S // 60} minutes of warm-up."
        if not traffic.start:
            summary += " That is their busiest period, and traffic.start sets another."
        marks_s += max(WARM_UP_S - begin_s, 0)  # SUMO's clock has no time before 0
        files, start = load_city(_with_traffic(scenario, files, net, graph, flows, marks_s.tolist()), scenario.source)
    names = {way[0]: f"{place.site[0]} ({place.approach})" for place, way in roads.items() if way and place.has_compass}
    files = replace(files, counts=Targets(float(marks_s[0]), float(marks_s[-1]), tuple(targets), names))
    return files.with_notices([summary, *matcher.notices, *notices, *remarks]), start
