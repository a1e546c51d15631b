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
from pc_rllib.scenario.cordon import GREEN, Cordon, Crossing, Lane, Signal
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.signals import phases, roads
from pc_rllib.scenario.signals.configuration import configured
from pc_rllib.scenario.signals.movements import flow_of, legs_and_movements
from pc_rllib.scenario.signals.programs import Logic, Program


def read_network(path: Path) -> Net:
    return sumolib.net.readNet(str(path), withInternal=True, withPedestrianConnections=True, withFoes=False, maxcache=0)


def forget_unlit_signals(net: Net, logics: Mapping[str, Logic]) -> None:
    """A level crossing, or a signal that is off, is an ordinary junction to the roads that lead through it."""
    for link in _connections(net):
        if link.getTLSID() and logics.get(link.getTLSID(), Logic("off")).kind == "off":
            link._tls, link._tlLink = "", -1  # sumolib has no setter


def _connections(net: Net) -> list[Connection]:
    return [link for edge in net.getEdges() for group in edge.getOutgoing().values() for link in group]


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


def _green_phases(
    name: str, listed: Program, program: Program, crossings: tuple[Crossing, ...], scenario: Scenario
) -> list[str]:
    chosen = scenario.cordon.phases.get(name)
    if chosen is None:
        crossing_indices = {index for crossing in crossings for index in crossing.indices}
        return phases.green_phases(program, crossing_indices, scenario.signals.min_green_s)
    if not chosen or not all(0 <= number < len(listed) for number in chosen):
        raise InputError(f"cordon.phases.{name}: list phases of its program, numbered 0 to {len(listed) - 1}")
    greens = [phases.steady(listed[number].state) for number in chosen]
    for phase in program:
        for index, light in enumerate(phase.state):
            if light in GREEN and all(green[index] not in GREEN for green in greens):
                raise InputError(
                    f"cordon.phases.{name}: link {index} would never be green; add phase {listed.index(phase)}"
                )
    return greens


def _program(logic: Logic, scenario: Scenario) -> Program:
    return logic.cycle if scenario.rules > 1 else logic.phases


def _signal(
    net: Net, name: str, connections: list[Connection], logic: Logic, protected: frozenset[str], scenario: Scenario
) -> Signal:
    program, crossings = _program(logic, scenario), _crossings(connections)
    greens = _green_phases(name, logic.phases, program, crossings, scenario)
    legs, movements = legs_and_movements(net, connections, greens, protected, scenario)
    inflow_indices = {index for move in movements if move.flow == "inflow" for index in move.indices}
    own_yellow_s, own_all_red_s = phases.own_change_times_s(program)
    xs, ys = zip(*(link.getFrom().getToNode().getCoord() for link in connections), strict=True)
    return Signal(
        id=name,
        position=(sum(xs) / len(xs), sum(ys) / len(ys)),
        legs=tuple(legs),
        movements=tuple(movements),
        crossings=crossings,
        phases=phases.actions(greens, inflow_indices),
        program=program,
        yellow_s=max(scenario.signals.yellow_s, own_yellow_s),
        all_red_s=max(scenario.signals.all_red_s, own_all_red_s),
    )


def _junction_lanes(net: Net, links: list[Connection], protected: frozenset[str]) -> tuple[str, ...]:
    inside = (link for link in links if link.getFrom().getID() in protected and link.getTo().getID() in protected)
    return tuple(sorted({lane for link in inside for lane in roads.junction_lanes(net, link)}))


def _lane_m(net: Net, protected: frozenset[str], scenario: Scenario) -> float:
    """Cycle, tram and bus lanes give cars no room."""
    for lanes_of in (roads.car_lanes, roads.vehicle_lanes) if scenario.rules > 1 else (roads.vehicle_lanes,):
        if length_m := sum(lane.getLength() for link in sorted(protected) for lane in lanes_of(net.getEdge(link))):
            break
    return float(length_m)


def _can_meter(link: Connection, logics: Mapping[str, Logic], scenario: Scenario) -> bool:
    program = _program(logics.get(link.getTLSID(), Logic("off")), scenario)
    return any(phase.state[link.getTLLinkIndex()] in GREEN for phase in program)


def _why_no_gate(inflows: list[Connection], logics: Mapping[str, Logic], excluded: bool) -> str:
    if excluded:
        return "cordon.exclude: leaves no signal to control"
    at_junctions = {link.getTLSID() or link.getFrom().getToNode().getID() for link in inflows}
    kinds = {logics[name].kind for name in at_junctions if name in logics}
    causes = {
        "NEMA": "have NEMA programs, which are not metered",
        "off": "are switched off",
        "": "never show these entries a green",
    }
    found = dict.fromkeys(causes.get(kind, causes[""]) for kind in sorted(kinds))
    entries = len({link.getFrom() for link in inflows})
    because = f": the signals there {', or '.join(found)}" if found else ""
    return f"region: no gate: none of its {entries} entries has a signal that may meter it{because}"


def _check_choices(scenario: Scenario, gate_signals: list[str]) -> None:
    for key in ("exclude", "phases"):
        for name in getattr(scenario.cordon, key):
            if name not in gate_signals:
                raise InputError(f"cordon.{key}: {name!r} is no cordon signal; {suggest(name, gate_signals)}")


def _signals(
    net: Net, names: list[str], logics: Mapping[str, Logic], protected: frozenset[str], scenario: Scenario
) -> list[Signal]:
    controlled: dict[str, list[Connection]] = {name: [] for name in names}
    for link in _connections(net):
        if link.getTLSID() in controlled and link.getTLLinkIndex() >= 0:
            controlled[link.getTLSID()].append(link)
    signals = []
    for name, connections in controlled.items():
        signal = _signal(net, name, connections, logics[name], protected, scenario)
        legs = tuple(
            leg
            if leg.neighbour in controlled and leg.neighbour != name
            else replace(leg, neighbour=None, feeding_indices=())
            for leg in signal.legs
        )
        signals.append(configured(replace(signal, legs=legs)))
    return signals


def read_inner(net: Net, logics: Mapping[str, Logic], cordon: Cordon, scenario: Scenario) -> Cordon:
    """The other signals that protected links lead to, as a cordon with no gates."""
    protected, taken = frozenset(cordon.protected_lanes), {*(s.id for s in cordon.signals), *scenario.cordon.exclude}
    inside = (link for link in _connections(net) if link.getFrom().getID() in protected)
    names = sorted({link.getTLSID() for link in inside if _can_meter(link, logics, scenario)} - taken)
    if not names:
        raise InputError("inner.control: there is no signal inside the cordon to control")
    for name in set(scenario.inner.signals or ()) - set(names):
        raise InputError(f"inner.signals: {name!r} is no signal inside the cordon; {suggest(name, names)}")
    chosen = [name for name in names if name in (scenario.inner.signals or names)]
    return replace(cordon, signals=tuple(_signals(net, chosen, logics, protected, scenario)))


def read_cordon(net: Net, logics: Mapping[str, Logic], protected: frozenset[str], scenario: Scenario) -> Cordon:
    """The cordon signals are those that control a movement into the protected links."""
    links = _connections(net)
    inflows = [link for link in links if not link.getFrom().isSpecial() and flow_of(link, protected) == "inflow"]
    gate_signals = sorted({link.getTLSID() for link in inflows if _can_meter(link, logics, scenario)})
    _check_choices(scenario, gate_signals)
    controlled = [name for name in gate_signals if name not in scenario.cordon.exclude]
    signals = _signals(net, controlled, logics, protected, scenario)
    if not any(move.flow == "inflow" for signal in signals for move in signal.movements):
        raise InputError(_why_no_gate(inflows, logics, excluded=bool(gate_signals) and not controlled))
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
        protected_lane_m=_lane_m(net, protected, scenario),
        queues_block_roads=any(map(roads.has_junction_behind, {link.getFrom() for link in inflows})),
    )
