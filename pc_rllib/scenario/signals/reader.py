"""The table of all the signals that can be driven in a SUMO network, and each region's part in it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import sumolib
from sumolib.net import Net
from sumolib.net.connection import Connection
from sumolib.net.edge import Edge

from pc_rllib.errors import InputError
from pc_rllib.inputs.settings import suggest
from pc_rllib.scenario.network import GREEN, Crossing, KeptStage, Lane, Network, Region, Signal
from pc_rllib.scenario.settings import Scenario, Timing
from pc_rllib.scenario.signals import phases, roads
from pc_rllib.scenario.signals.kept_stages import kept_stages, refuse_unknown, without_stages
from pc_rllib.scenario.signals.movements import Lengths, legs_and_movements, regions_crossed
from pc_rllib.scenario.signals.programs import Logic, Program
from pc_rllib.scenario.signals.safety import read_safety

_NOT_DRIVEN = {"NEMA": "have NEMA programs", "off": "are switched off"}


def read_network(path: Path) -> Net:
    return sumolib.net.readNet(str(path), withInternal=True, withPedestrianConnections=True, withFoes=False, maxcache=0)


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


class Reader:
    def __init__(
        self,
        net: Net,
        logics: Mapping[str, Logic],
        classes: frozenset[str],
        regions: Sequence[frozenset[str]],
        scenario: Scenario,
    ) -> None:
        """`classes` are those of the simulated vehicles."""
        self._net, self._classes, self._regions, self._scenario = net, classes, regions, scenario
        self.logics = dict(logics)  # without the stages that the scenario drops, once the signals are read
        self._region_of = {link: number for number, links in enumerate(regions) for link in links}
        self._links = roads.all_connections(net)

    @staticmethod
    def tidy(net: Net, logics: Mapping[str, Logic]) -> None:
        """A level crossing, or a signal that is off, is an ordinary junction to the roads that lead through it."""
        for link in roads.all_connections(net):
            if link.getTLSID() and logics.get(link.getTLSID(), Logic("off")).kind == "off":
                link._tls, link._tlLink = "", -1  # sumolib has no setter

    def lengths(self) -> Lengths:
        return Lengths(self._scenario.cordon.leg_reach_m)

    def program(self, logic: Logic) -> Program:
        return logic.cycle

    def lane_m(self, edges: list[Edge]) -> float:
        """Cycle, tram and bus lanes give cars no room."""
        return roads.lane_m(edges) or roads.lane_m(edges, roads.vehicle_lanes)

    def _is_ever_green(self, link: Connection) -> bool:
        program = self.program(self.logics.get(link.getTLSID(), Logic("off")))
        return any(phase.state[link.getTLLinkIndex()] in GREEN for phase in program)

    def _kept_stages(self, name: str, connections: list[Connection]) -> dict[str, tuple[KeptStage, ...]]:
        """By program. Those that the scenario drops are taken out of `logics`."""
        timing, logic = self._scenario.signals, self.logics[name]
        used = {
            link.getTLLinkIndex()
            for link in connections
            if not link.getFrom().isSpecial()
            and self._classes & link.getFromLane().getPermissions() & link.getToLane().getPermissions()
        }
        kept = {own.name: kept_stages(own, used, timing.all_red_s) for own in logic.lit_programs}
        if names := set(timing.drop_stages.get(name, ())):
            left = {own.name: without_stages(own, kept[own.name], names) for own in logic.lit_programs}
            refuse_unknown(name, names.difference(*(found for _, found in left.values())), kept[logic.name])
            timetable = tuple(left[own.name][0] if own.name in left else own for own in logic.timetable)
            self.logics[name] = replace(left[logic.name][0], timetable=timetable)
            for own in logic.lit_programs:
                phases_left = left[own.name][0].phases
                kept[own.name] = tuple(s for s in kept[own.name] if phases_left[s.phases[0]] is own.phases[s.phases[0]])
        return kept

    def _signal(self, name: str, connections: list[Connection]) -> Signal:
        kept = self._kept_stages(name, connections)
        logic, scenario = self.logics[name], self._scenario
        program, crossings = self.program(logic), _crossings(connections)
        greens = _green_phases(name, logic.phases, program, crossings, scenario)
        legs, movements = legs_and_movements(
            self._net, connections, greens, self._region_of, len(self._regions), self.lengths()
        )
        inflow_indices = {index for move in movements if move.flow == "inflow" for index in move.indices}
        own_yellow_s, own_all_red_s = phases.own_change_times_s(list(map(self.program, logic.lit_programs)))
        walks = {index for crossing in crossings for index in crossing.indices}
        safety = read_safety(logic.lit_programs, kept, walks, scenario.signals.min_green_s)
        # A program that clears any pair with more than yellow gets an all-red in the changes that it never makes too.
        gaps_s = (s for by_link in safety.intergreens_s[GREEN].values() for s in by_link.values())
        own_all_red_s = max(own_all_red_s, min(max(gaps_s, default=0) - own_yellow_s, Timing().all_red_s))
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
            safety=safety,
        )

    def _why_no_gate(self, inflows: list[Connection]) -> str:
        at_junctions = {link.getTLSID() or link.getFrom().getToNode().getID() for link in inflows}
        kinds = sorted({self.logics[name].kind for name in at_junctions if name in self.logics})
        found = dict.fromkeys(_NOT_DRIVEN.get(kind, "never show these entries a green") for kind in kinds)
        entries = len({link.getFrom() for link in inflows})
        because = f": the signals there {', or '.join(found)}" if found else ""
        return f"no gate: none of its {entries} entries has a signal that may meter it{because}"

    def _region(self, number: int, signals: Mapping[str, Signal]) -> Region:
        """Its cordon is the signals that control a movement into it."""
        net, links, scenario = self._net, self._regions[number], self._scenario
        name = scenario.regions[number].name if scenario.regions else ""
        inflows = [
            link
            for link in self._links
            if not link.getFrom().isSpecial() and regions_crossed(link, self._region_of)[1] == number
        ]
        cordon = signals.keys() & {link.getTLSID() for link in inflows if self._is_ever_green(link)}
        if not any(move.enters == number for own in cordon for move in signals[own].movements):
            raise InputError(f"{f'regions.{name}' if name else 'region'}: {self._why_no_gate(inflows)}")
        leaving = [link for link in self._links if link.getFrom().getID() in links]
        inside = signals.keys() & {link.getTLSID() for link in leaving if self._is_ever_green(link)}
        edges = measured = list(map(net.getEdge, sorted(links)))
        if scenario.grid and scenario.grid.measured_links == "interior":
            measured = [e for e in edges if not {e.getFromNode().getTLSID(), e.getToNode().getTLSID()} <= cordon]
            if not measured:
                raise InputError("grid.measured_links: every link joins two cordon signals, so none is interior")
        counted = set(map(Edge.getID, measured))
        within = (link for link in leaving if {link.getFrom().getID(), link.getTo().getID()} <= counted)
        return Region(
            lanes={
                edge.getID(): tuple(Lane(lane.getID(), lane.getLength(), 0) for lane in roads.vehicle_lanes(edge))
                for edge in edges
            },
            junction_lanes=tuple(sorted({lane for link in within for lane in roads.junction_lanes(net, link)})),
            lane_m=self.lane_m(measured),
            cordon=tuple(sorted(cordon)),
            inside=tuple(sorted(inside - cordon)),
            unmetered_entries=tuple(
                sorted({link.getFrom().getID() for link in inflows if link.getTLSID() not in cordon})
            ),
            queues_block_roads=any(map(roads.has_junction_behind, {link.getFrom() for link in inflows})),
            name=name,
            unmeasured=links - counted,
        )

    def network(self) -> Network:
        controlled: dict[str, list[Connection]] = defaultdict(list)
        for link in self._links:
            if link.getTLSID() and link.getTLLinkIndex() >= 0:
                controlled[link.getTLSID()].append(link)
        names = [name for name in sorted(controlled) if any(map(self._is_ever_green, controlled[name]))]
        signals = {name: signal for name in names if (signal := self._signal(name, controlled[name])).movements}
        by_signal: dict[str, Mapping[str, object]] = {
            "cordon.phases": self._scenario.cordon.phases,
            "signals.drop_stages": self._scenario.signals.drop_stages,
        }
        for key, name in ((key, name) for key, own in by_signal.items() for name in own if name not in signals):
            raise InputError(f"{key}: {name!r} is no signal that can be driven; {suggest(name, signals)}")
        regions = tuple(self._region(number, signals) for number in range(len(self._regions)))
        return Network(tuple(signals.values()), regions)

    def not_driven(self, network: Network) -> dict[str, str]:
        """Why each other signal cannot be driven, in words that follow "which"."""
        return {
            name: _NOT_DRIVEN.get(logic.kind, "show no vehicle a green")
            for name, logic in sorted(self.logics.items())
            if name not in network.numbers
        }
