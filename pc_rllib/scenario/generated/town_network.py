"""From a town's street plan to a SUMO network, with pockets, bus lanes and crossings."""

import xml.etree.ElementTree as ET

import numpy as np

from pc_rllib.scenario.generated.town_plan import Plan, Street
from pc_rllib.scenario.sumo_tools import plain_network


def _nodes(plan: Plan, random: np.random.Generator) -> ET.Element:
    nodes, legs, one_leg_at_a_time = ET.Element("nodes"), plan.legs(), random.choice([0, 0.15, 0.4])
    signals = [junction.signal for junction in plan.junctions.values()]
    for name, junction in plan.junctions.items():
        x, y = junction.position
        node = ET.SubElement(nodes, "node", id=name, x=f"{x:.1f}", y=f"{y:.1f}", type="priority")
        if junction.signal:
            is_single = signals.count(junction.signal) == 1
            layout = "incoming" if is_single and legs[name] < 5 and random.random() < one_leg_at_a_time else "opposites"
            node.attrib |= {"type": "traffic_light", "tl": junction.signal, "tlLayout": layout}
    return nodes


def _add_edge(
    edges: ET.Element, plan: Plan, street: Street, ends: tuple[str, str], pockets: float, random: np.random.Generator
) -> None:
    name, length_m = "-".join(ends), float(np.hypot(*plan.along(street)))
    attributes = {"id": name, "from": ends[0], "to": ends[1], "speed": f"{street.speed_m_s:.2f}"}
    priority = 0 if name.count("yard") else street.lanes
    attributes |= {"numLanes": str(street.lanes), "priority": str(priority), "disallow": "pedestrian"}
    edge = ET.SubElement(edges, "edge", attributes)
    has_pavement = any(plan.junctions[end].has_crossings for end in ends)
    if has_pavement:
        edge.set("sidewalkWidth", "2")
    elif street.lanes > 2 and random.random() < 0.15:
        ET.SubElement(edge, "lane", index="0", allow="bus")
    elif plan.junctions[ends[1]].signal and street.lanes < 4 and length_m > 120 and random.random() < pockets:
        edge.set("numLanes", str(street.lanes + 1))
        lanes = [" ".join(map(str, range(count))) for count in (street.lanes, street.lanes + 1)]
        ET.SubElement(edge, "split", pos="0", lanes=lanes[0])
        pocket_m = random.uniform(35, min(90, length_m - 60))
        ET.SubElement(edge, "split", pos=f"{-pocket_m:.0f}", lanes=lanes[1], id=f"{name}.pocket", idAfter=f"{name}.p")


def build_network(plan: Plan, kind: str, random: np.random.Generator, programs: str = "static") -> ET.Element:
    """`programs` is their type, as netconvert names it."""
    edges = ET.Element("edges")
    pockets = max(random.uniform(0.1, 0.9), 0.85 if kind == "avenues" else 0)
    for street in plan.streets:
        _add_edge(edges, plan, street, (street.start, street.end), pockets, random)
        if not street.is_one_way:
            _add_edge(edges, plan, street, (street.end, street.start), pockets, random)
    nodes = _nodes(plan, random)
    options = {
        "crossings.guess": "true",
        "tls.yellow.time": random.choice([3, 3, 4]),
        "tls.allred.time": random.choice([0, 2, 2, 3]),
        "tls.left-green.time": random.choice([0, 6, 10]),
        "tls.minor-left.max-speed": random.choice([19.44, 19.44, 12]),  # above it, a left turn is only ever protected
    }
    if kind == "avenues":  # as on a converted map: a left turn gives way, and then has a stage of its own
        options |= {"tls.allred.time": 0, "tls.left-green.time": 6, "tls.minor-left.max-speed": 19.44}
    if kind == "tangled":  # large junctions take long to clear
        options["tls.allred.time"] = random.choice([3, 5, 9])
    if programs != "static":
        options["tls.default-type"] = programs
    return plain_network(nodes, edges, options, "town")
