"""A signal's legs and movements, and which of them cross the cordon."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from sumolib.net import Net
from sumolib.net.connection import Connection
from sumolib.net.edge import Edge

from pc_rllib.scenario.cordon import Approach, Flow, Leg, Movement, Role, StopLine
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.signals import roads
from pc_rllib.scenario.signals.paths import Hop, Path, inside_links, paths_through

_SHORTEST_RECEIVER_M = 50  # a shorter one says little about the room ahead, so it is followed past a fork
_SHORTEST_WAITING_M = 5  # on a shorter link, the first vehicle at red may stand before it


def flow_of(link: Connection, protected: frozenset[str], destination: Edge | None = None) -> Flow:
    """Only motor traffic is metered: a cycle lane or a tramway is neither inflow nor outflow."""
    inside = (link.getFrom().getID() in protected, (destination or link.getTo()).getID() in protected)
    if inside[0] == inside[1] or not all(map(roads.is_motor_lane, (link.getFromLane(), link.getToLane()))):
        return "other"
    return "inflow" if inside[1] else "outflow"


def _role(movements: list[Movement], protected: frozenset[str]) -> Role:
    flows = {movement.flow for movement in movements}
    if "inflow" in flows:
        return "inflow"
    goes_on_inside = any(move.turn == "s" and move.to_link in protected for move in movements)
    return "outflow" if "outflow" in flows and not goes_on_inside else "lateral"


def _waiting_lanes(net: Net, hops: Sequence[Hop], approach: Approach, lit: set[Connection]) -> StopLine:
    found: list[tuple[str, int]] = []
    behind = [*approach.inner_lanes, *(lane.id for lane in approach.lanes if lane.to_stop_line_m < _SHORTEST_WAITING_M)]
    for hop in hops:
        if hop[0].getFrom().getLength() < _SHORTEST_WAITING_M:
            found += [(lane, link.getTLLinkIndex()) for link in hop if link in lit for lane in behind]
        behind = [lane for link in hop for lane in roads.junction_lanes(net, link)]
    return tuple(dict.fromkeys(found))


def legs_and_movements(
    net: Net, controlled: list[Connection], greens: Sequence[str], protected: frozenset[str], scenario: Scenario
) -> tuple[list[Leg], list[Movement]]:
    """The legs come clockwise. By the first rules, each stop line inside a joined signal is a leg of its own."""
    lit, reach_m, is_whole = set(controlled), scenario.cordon.leg_reach_m, scenario.rules > 1
    inside = inside_links(controlled) if is_whole else set()
    by_origin: dict[Edge, list[Path]] = defaultdict(list)
    for path in paths_through(controlled, inside):
        by_origin[path.origin].append(path)
    legs: list[Leg] = []
    movements: list[Movement] = []
    for origin in sorted(by_origin, key=lambda edge: (roads.heading_deg(edge), edge.getID())):
        approach = replace(
            roads.follow_upstream(origin, protected, reach_m), through=frozenset(map(Edge.getID, inside))
        )
        own: list[Movement] = []
        for path in by_origin[origin]:
            receiver = roads.follow_downstream(path.destination, reach_m, _SHORTEST_RECEIVER_M * is_whole)
            flows = [flow_of(link, protected, path.destination) for link in path.hops[0]]
            for flow in dict.fromkeys(flows):
                first = tuple(link for link, its in zip(path.hops[0], flows, strict=True) if its == flow)
                hops = (first, *path.hops[1:])
                stop_lines = [
                    tuple((link.getFromLane().getID(), link.getTLLinkIndex()) for link in hop if link in lit)
                    for hop in hops
                ]
                if not (stop_lines := [stop_line for stop_line in stop_lines if stop_line]):
                    continue
                inside_lanes = [lane for hop in hops for link in hop for lane in roads.junction_lanes(net, link)]
                inside_lanes += [link.getFromLane().getID() for hop in hops[1:] for link in hop]
                movement = Movement(
                    leg=len(legs),
                    to_link=path.destination.getID(),
                    turn=Path(hops).turn,
                    flow=flow,
                    connections=stop_lines[0],
                    receiver=receiver,
                    onward=tuple(stop_lines[1:]),
                    waiting=_waiting_lanes(net, hops, approach, lit) if is_whole else (),
                    inside_lanes=tuple(dict.fromkeys(inside_lanes)),
                )
                is_staged = bool(movement.onward) and not any(map(movement.served_by, greens))
                own.append(replace(movement, is_staged=is_staged))
        legs.append(Leg(approach, _role(own, protected), roads.heading_deg(origin), *roads.upstream_signal(origin)))
        movements += own
    return legs, movements
