"""A signal's legs and movements, and which of them cross a region's border."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sumolib.net import Net
from sumolib.net.connection import Connection
from sumolib.net.edge import Edge

from pc_rllib.scenario.network import Approach, Leg, Movement, Role, StopLine
from pc_rllib.scenario.signals import roads
from pc_rllib.scenario.signals.paths import Hop, Path, inside_links, paths_through

RegionOf = Mapping[str, int]  # for each protected link, its place in the regions

_MIRRORED = str.maketrans("lrLRT", "rlRLt")


@dataclass(frozen=True)
class Lengths:
    """How far a signal's roads are followed."""

    reach_m: float
    inside_m: float = 50  # a longer link between two junctions of one signal stores a real queue, and is a leg
    receiver_m: float = 50  # a shorter one says little about the room ahead, so it is followed past a fork
    waiting_m: float = 10  # on a shorter link, the first vehicle at red may stand before it


def regions_crossed(
    link: Connection, region_of: RegionOf, destination: Edge | None = None
) -> tuple[int | None, int | None]:
    """The region that it leaves and the one that it enters. Only motor traffic counts, as only that is metered."""
    ends = region_of.get(link.getFrom().getID()), region_of.get((destination or link.getTo()).getID())
    crosses = ends[0] != ends[1] and all(map(roads.is_motor_lane, (link.getFromLane(), link.getToLane())))
    return ends if crosses else (None, None)


def _role(movements: list[Movement], region: int, region_of: RegionOf) -> Role:
    if any(move.enters == region for move in movements):
        return "inflow"
    goes_on_inside = any(move.turn == "s" and region_of.get(move.to_link) == region for move in movements)
    return "outflow" if any(move.leaves == region for move in movements) and not goes_on_inside else "lateral"


def _waiting_lanes(net: Net, hops: Sequence[Hop], approach: Approach, lit: set[Connection], short_m: float) -> StopLine:
    found: list[tuple[str, int]] = []
    behind = [*approach.inner_lanes, *(lane.id for lane in approach.lanes if lane.to_stop_line_m < short_m)]
    for link in itertools.chain(*hops[0][0].getFrom().getIncoming().values()):  # side streets and U-turns too
        if not link.getFrom().isSpecial() and roads.is_motor_lane(link.getFromLane()):
            behind += roads.junction_lanes(net, link)
    for hop in hops:
        if hop[0].getFrom().getLength() < short_m:
            found += [(lane, link.getTLLinkIndex()) for link in hop if link in lit for lane in behind]
        behind = [lane for link in hop for lane in roads.junction_lanes(net, link)]
    return tuple(dict.fromkeys(found))


def legs_and_movements(
    net: Net, controlled: list[Connection], greens: Sequence[str], region_of: RegionOf, regions: int, lengths: Lengths
) -> tuple[list[Leg], list[Movement]]:
    """The legs come clockwise. Where traffic keeps left, their order and the turns are those of the mirror image."""
    clockwise = -1 if net.keeps_left else 1
    lit = set(controlled)
    inside = inside_links(controlled, lengths.inside_m)
    by_origin: dict[Edge, list[Path]] = defaultdict(list)
    for path in paths_through(controlled, inside):
        by_origin[path.origin].append(path)
    legs: list[Leg] = []
    movements: list[Movement] = []
    for origin in sorted(by_origin, key=lambda edge: (clockwise * roads.heading_deg(edge) % 360, edge.getID())):
        approach = replace(
            roads.follow_upstream(origin, region_of, lengths.reach_m), through=frozenset(map(Edge.getID, inside))
        )
        of_leg: list[Movement] = []
        for path in by_origin[origin]:
            receiver = roads.follow_downstream(path.destination, lengths.reach_m, lengths.receiver_m)
            flows = [regions_crossed(link, region_of, path.destination) for link in path.hops[0]]
            for flow in dict.fromkeys(flows):
                first = tuple(link for link, its in zip(path.hops[0], flows, strict=True) if its == flow)
                hops = (first, *path.hops[1:])
                stop_lines = [
                    tuple((link.getFromLane().getID(), link.getTLLinkIndex()) for link in hop if link in lit)
                    for hop in hops
                ]
                stop_lines = list(filter(None, stop_lines))
                if not stop_lines:
                    continue
                inside_lanes = [lane for hop in hops for link in hop for lane in roads.junction_lanes(net, link)]
                inside_lanes += [link.getFromLane().getID() for hop in hops[1:] for link in hop]
                turn = Path(hops).turn
                movement = Movement(
                    leg=len(legs),
                    to_link=path.destination.getID(),
                    turn=turn.translate(_MIRRORED) if net.keeps_left else turn,
                    true_turn=turn,
                    leaves=flow[0],
                    enters=flow[1],
                    connections=stop_lines[0],
                    receiver=receiver,
                    onward=tuple(stop_lines[1:]),
                    waiting=_waiting_lanes(net, hops, approach, lit, lengths.waiting_m),
                    inside_lanes=tuple(dict.fromkeys(inside_lanes)),
                )
                is_staged = bool(movement.onward) and not any(map(movement.served_by, greens))
                of_leg.append(replace(movement, is_staged=is_staged))
        roles = tuple(_role(of_leg, region, region_of) for region in range(regions))
        legs.append(Leg(approach, roles, roads.heading_deg(origin), *roads.upstream_signal(origin)))
        movements += of_leg
    return legs, movements
