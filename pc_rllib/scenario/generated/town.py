"""The town generator. A seed gives ordinary SUMO files, and the links of their protected network."""

import copy
import xml.etree.ElementTree as ET

import numpy as np

from pc_rllib.scenario.generated.town_network import build_network
from pc_rllib.scenario.generated.town_plan import CROSSROADS, draw_plan
from pc_rllib.scenario.generated.town_timing import add_safety_rules, give_eight_phases, lane_loads, retime
from pc_rllib.scenario.generated.town_traffic import draw_traffic, route_file
from pc_rllib.scenario.settings import Town
from pc_rllib.scenario.signals import roads
from pc_rllib.scenario.signals.reader import read_network
from pc_rllib.scenario.sumo_files import EDGING_PAST, SumoFiles

_NETWORK = "town.net.xml"
_ROUTES = "town.rou.xml"
_SATURATION = (0.55, 1.05)  # the range for a busy signal: the one at the upper quartile


def generate_town(town: Town) -> tuple[SumoFiles, frozenset[str]]:
    random = np.random.default_rng([town.seed or 0, 3])
    plan = draw_plan(random, town.kind)
    same_draws = copy.deepcopy(random)
    network = build_network(plan, town.kind, random)
    net = read_network(ET.tostring(network))
    traffic = draw_traffic(net, random)
    loads = lane_loads(net, traffic.turn_shares())
    actuated_share = random.choice([0, 0, 0.3, 0.9])
    programs = network.findall("tlLogic")
    if town.kind in CROSSROADS:
        for program in programs:
            give_eight_phases(program, net, random)
    saturations = [
        retime(program, loads.get(program.attrib["id"], {}), random.random() < actuated_share, random)
        for program in programs
    ]
    if town.kind in ("dense", "tangled"):
        for program in programs:
            add_safety_rules(program, random)
    veh_h = random.uniform(*_SATURATION) / np.quantile(saturations, 0.75)
    if town.kind == "nema":  # the same streets, with the traffic that fixed plans could carry
        network = build_network(plan, town.kind, same_draws, "NEMA")
    contents = {
        _NETWORK: ET.tostring(network, encoding="utf-8"),
        _ROUTES: route_file(net, traffic, veh_h, town.demand_s, random),
    }
    # Teleporting is on, as in most real scenarios. The rest is as on the grids.
    options = {"net-file": _NETWORK, "route-files": _ROUTES} | EDGING_PAST
    protected = frozenset(
        edge.getID()
        for edge in filter(roads.is_road, net.getEdges())
        if all(plan.junctions[end].is_inside for end in edge.getID().partition(".")[0].split("-"))
    )
    return SumoFiles(contents, options), protected
