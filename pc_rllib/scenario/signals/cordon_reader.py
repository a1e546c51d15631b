"""Find the cordon of a set of protected links in any SUMO network."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import sumolib
from sumolib.net import Net
from sumolib.net.connection import Connection
from sumolib.net.edge import Edge

from pc_rllib.errors import InputError
from pc_rllib.inputs.settings import suggest
from pc_rllib.scenario.cordon import GREEN, Cordon, Crossing, Flow, Lane, Leg, Movement, Role, Signal
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.signals import phases, roads
from pc_rllib.scenario.signals.configuration import configured
from pc_rllib.scenario.signals.programs import Program


def read_network(path: Path) -> Net:
    return sumolib.net.readNet(str(path), withInternal=True, withPedestrianConnections=True, withFoes=False, maxcache=0)


def _flow(connection: Connection, protected: frozenset[str]) -> Flow:
    """Only motor traffic is metered: a cycle lane or a tramway is neither inflow nor outflow."""
    inside = (connection.getFrom().getID() in protected, connection.getTo().getID() in protected)
    if inside[0] == inside[1] or not all(
        roads.is_motor_lane(lane) for lane in (connection.getFromLane(), connection.getToLane())
    ):
        return "other"
    return "inflow" if inside[1] else "outflow"


def _role(movements: list[Movement], protected: frozenset[str]) -> Role:
    flows = {movement.flow for movement in movements}
    if "inflow" in flows:
        return "inflow"
    goes_on_inside = any(move.turn == "s" and move.to_link in protected for move in movements)
    return "outflow" if "outflow" in flows and not goes_on_inside else "lateral"


def _crossings(connections: list[Connection]) -> tuple[Crossing, ...]:
    indices: dict[Edge, set[int]] = defaultdict(set)
    for connection in connections:
        for edge in (connection.getFrom(), connection.getTo()):
            if edge.getFunction() == "crossing":
                indices[edge].add(connection.getTLLinkIndex())
    return tuple(
        Crossing(
            id=edge.getID(),
            indices=tuple(sorted(own)),
            kerbs=tuple(kerb.getID() for kerb in (*edge.getIncoming(), *edge.getOutgoing())),
            length_m=edge.getLength(),
        )
        for edge, own in indices.items()
    )


def _legs_and_movements(
    connections: list[Connection], protected: frozenset[str], reach_m: float
) -> tuple[list[Leg], list[Movement]]:
    grouped: dict[Edge, dict[tuple[Edge, Flow], list[Connection]]] = defaultdict(lambda: defaultdict(list))
    for link in connections:
        origin = link.getFrom()
        if not origin.isSpecial() and link.getFromLane() in roads.vehicle_lanes(origin):
            grouped[origin][link.getTo(), _flow(link, protected)].append(link)
    legs: list[Leg] = []
    movements: list[Movement] = []
    for origin in sorted(grouped, key=lambda edge: (roads.heading_deg(edge), edge.getID())):
        own = [
            Movement(
                leg=len(legs),
                to_link=destination.getID(),
                turn=links[0].getDirection(),
                flow=flow,
                connections=tuple((link.getFromLane().getID(), link.getTLLinkIndex()) for link in links),
                receiver=roads.follow_downstream(destination, reach_m),
            )
            for (destination, flow), links in grouped[origin].items()
        ]
        approach = roads.follow_upstream(origin, protected, reach_m)
        legs.append(Leg(approach, _role(own, protected), roads.heading_deg(origin), *roads.upstream_signal(origin)))
        movements += own
    return legs, movements


def _green_phases(name: str, program: Program, crossings: tuple[Crossing, ...], scenario: Scenario) -> list[str]:
    chosen = scenario.cordon.phases.get(name)
    if chosen is None:
        crossing_indices = {index for crossing in crossings for index in crossing.indices}
        return phases.green_phases(program, crossing_indices, scenario.signals.min_green_s)
    if not chosen or not all(0 <= number < len(program) for number in chosen):
        raise InputError(f"cordon.phases.{name}: list phases of its program, numbered 0 to {len(program) - 1}")
    greens = [phases.steady(program[number].state) for number in chosen]
    for number, phase in enumerate(program):
        for index, light in enumerate(phase.state):
            if light in GREEN and all(green[index] not in GREEN for green in greens):
                raise InputError(f"cordon.phases.{name}: link {index} would never be green; add phase {number}")
    return greens


def _signal(
    name: str, connections: list[Connection], program: Program, protected: frozenset[str], scenario: Scenario
) -> Signal:
    legs, movements = _legs_and_movements(connections, protected, scenario.cordon.leg_reach_m)
    crossings = _crossings(connections)
    inflow_indices = {index for move in movements if move.flow == "inflow" for index in move.indices}
    own_yellow_s, own_all_red_s = phases.own_change_times_s(program)
    xs, ys = zip(*(link.getFrom().getToNode().getCoord() for link in connections), strict=True)
    return Signal(
        id=name,
        position=(sum(xs) / len(xs), sum(ys) / len(ys)),
        legs=tuple(legs),
        movements=tuple(movements),
        crossings=crossings,
        phases=phases.actions(_green_phases(name, program, crossings, scenario), inflow_indices),
        program=program,
        yellow_s=max(scenario.signals.yellow_s, own_yellow_s),
        all_red_s=max(scenario.signals.all_red_s, own_all_red_s),
    )


def _junction_lanes(net: Net, links: list[Connection], protected: frozenset[str]) -> tuple[str, ...]:
    lanes = set()
    for link in links:
        if link.getFrom().getID() in protected and link.getTo().getID() in protected:
            # A turn that waits inside the junction has a second internal lane.
            while via := link.getViaLaneID():
                lanes.add(via)
                link = net.getLane(via).getOutgoing()[0]
    return tuple(sorted(lanes))


def _can_meter(link: Connection, programs: Mapping[str, Program]) -> bool:
    return any(phase.state[link.getTLLinkIndex()] in GREEN for phase in programs.get(link.getTLSID(), ()))


def _check_choices(scenario: Scenario, gate_signals: list[str]) -> None:
    for key in ("exclude", "phases"):
        for name in getattr(scenario.cordon, key):
            if name not in gate_signals:
                raise InputError(f"cordon.{key}: {name!r} is no cordon signal; {suggest(name, gate_signals)}")


def read_cordon(net: Net, programs: Mapping[str, Program], protected: frozenset[str], scenario: Scenario) -> Cordon:
    """The cordon signals are those that control a movement into the protected links."""
    links = [link for edge in net.getEdges() for group in edge.getOutgoing().values() for link in group]
    inflows = [link for link in links if not link.getFrom().isSpecial() and _flow(link, protected) == "inflow"]
    gate_signals = sorted({link.getTLSID() for link in inflows if _can_meter(link, programs)})
    _check_choices(scenario, gate_signals)
    controlled: dict[str, list[Connection]] = {name: [] for name in gate_signals if name not in scenario.cordon.exclude}
    if not controlled:
        entries = len({link.getFrom() for link in inflows})
        raise InputError(f"region: no gate: none of its {entries} entries has a signal that may meter it")
    for link in links:
        if link.getTLSID() in controlled and link.getTLLinkIndex() >= 0:
            controlled[link.getTLSID()].append(link)

    signals = []
    for name, connections in controlled.items():
        signal = _signal(name, connections, programs[name], protected, scenario)
        legs = tuple(
            leg
            if leg.neighbour in controlled and leg.neighbour != name
            else replace(leg, neighbour=None, feeding_indices=())
            for leg in signal.legs
        )
        signals.append(configured(replace(signal, legs=legs)))
    return Cordon(
        signals=tuple(signals),
        protected_lanes={
            link: tuple(Lane(lane.getID(), lane.getLength(), 0) for lane in roads.vehicle_lanes(net.getEdge(link)))
            for link in sorted(protected)
        },
        junction_lanes=_junction_lanes(net, links, protected),
        unmetered_entries=tuple(
            sorted({link.getFrom().getID() for link in inflows if link.getTLSID() not in controlled})
        ),
    )
