"""The table of all the signals that can be driven in a SUMO network, and each region's part in it."""

import math
import re
import xml.sax
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from sumolib.net import Net, NetReader
from sumolib.net.connection import Connection
from sumolib.net.edge import Edge

from pc_rllib.errors import InputError
from pc_rllib.files.settings import suggest
from pc_rllib.scenario.network import GREEN, Crossing, KeptStage, Lane, Network, Region, Safety, Signal, Stage
from pc_rllib.scenario.settings import USUAL_ALL_RED_S, Scenario
from pc_rllib.scenario.signals import phases, roads
from pc_rllib.scenario.signals.kept_stages import kept_stages, refuse_unknown, without_stages
from pc_rllib.scenario.signals.movements import Lengths, legs_and_movements, regions_crossed
from pc_rllib.scenario.signals.nema import Rings
from pc_rllib.scenario.signals.own_changes import own_changes
from pc_rllib.scenario.signals.programs import Logic, Program
from pc_rllib.scenario.signals.safety import read_safety, walkers_limit_s
from pc_rllib.scenario.signals.stages import own_order
from pc_rllib.scenario.signals.traps import gives_way_to, oncoming
from pc_rllib.scenario.signals.walkers import shorter_walkers_stages, with_time_to_cross

_LEFT_HAND = re.compile(rb"""<net\s[^>]*lefthand\s*=\s*["'](1|t|x|yes|on)""", re.IGNORECASE)


def read_network(network: bytes) -> Net:
    reader = NetReader(withInternal=True, withPedestrianConnections=True)
    xml.sax.parseString(network, reader)
    net = reader.getNet()
    net.keeps_left = bool(_LEFT_HAND.search(network))  # which sumolib does not read
    return net


class _Rules(NamedTuple):
    """What a signal's programs say."""

    greens: list[str]
    stages: tuple[Stage, ...]
    safety: Safety
    yellow_s: float
    all_red_s: float


def _why_not(logic: Logic, otherwise: str) -> str:
    return logic.left_alone or ("are switched off" if logic.kind == "off" else otherwise)


def _crossings(connections: list[Connection], driven: set[int]) -> tuple[Crossing, ...]:
    indices: dict[Edge, set[int]] = defaultdict(set)
    for connection in connections:
        for edge in (connection.getFrom(), connection.getTo()):
            if edge.getFunction() == "crossing":
                indices[edge].add(connection.getTLLinkIndex())
    return tuple(
        Crossing(
            id=edge.getID(),
            indices=tuple(sorted(walks)),
            kerbs=tuple(kerb.getID() for kerb in (*edge.getIncoming(), *edge.getOutgoing())),
            length_m=edge.getLength(),
            with_vehicles=frozenset(walks & driven),
        )
        for edge, walks in indices.items()
    )


def _green_phases(
    name: str, listed: Program, program: Program, crossings: tuple[Crossing, ...], scenario: Scenario
) -> list[str]:
    chosen = scenario.cordon.phases.get(name)
    if chosen is None:
        crossing_indices = {index for crossing in crossings for index in crossing.indices}
        return phases.green_phases(program, crossing_indices)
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
        kept = {program.name: kept_stages(program, used, timing.least_all_red_s) for program in logic.lit_programs}
        dropped = set(timing.drop_stages.get(name, ()))
        if not dropped:
            return kept
        shortened = {}
        unknown = set(dropped)
        for program in logic.lit_programs:
            shortened[program.name], found = without_stages(program, kept[program.name], dropped)
            unknown -= found
        refuse_unknown(name, unknown, kept[logic.name])
        timetable = tuple(shortened.get(program.name, program) for program in logic.timetable)
        self.logics[name] = replace(shortened[logic.name], timetable=timetable)
        for program in logic.lit_programs:
            left = shortened[program.name].phases
            kept[program.name] = tuple(
                stage for stage in kept[program.name] if left[stage.phases[0]] is program.phases[stage.phases[0]]
            )
        return kept

    def _from_phases(
        self, name: str, connections: list[Connection], crossings: tuple[Crossing, ...], driven: set[int]
    ) -> _Rules:
        if self._scenario.preset:
            self.logics[name] = self.logics[name].with_yellows_cut(self._scenario.signals.yellow_s)
        kept = self._kept_stages(name, connections)
        logic, timing = self.logics[name], self._scenario.signals
        shorter = shorter_walkers_stages(logic, crossings)
        if shorter:
            logic = logic.with_states(shorter)
            kept = {logic.name: tuple(stage.with_states(shorter) for stage in kept[logic.name])}
        greens = _green_phases(name, logic.phases, self.program(logic), crossings, self._scenario)
        walks = {index for crossing in crossings for index in crossing.indices}
        safety = read_safety(logic.lit_programs, kept, walks)
        if len(logic.lit_programs) == 1:  # one program's change may be too quick for another
            idle = {number for stage in kept[logic.name] for number in stage.phases}
            safety = replace(safety, own_changes=own_changes(logic, greens, idle, driven, timing))
        yellow_s, all_red_s = phases.own_change_times_s(logic.lit_programs, walks)
        # A program that clears any pair with more than yellow gets an all-red in the changes that it never makes too.
        gaps_s = (s for by_link in safety.intergreens_s[GREEN].values() for s in by_link.values())
        all_red_s = max(all_red_s, min(max(gaps_s, default=0) - yellow_s, USUAL_ALL_RED_S))
        stages = own_order(logic, greens, safety.minimums_s, timing.given_minimum_s(name))
        return _Rules(greens, stages, safety, max(timing.yellow_s, yellow_s), all_red_s)

    def _from_rings(self, name: str, rings: Rings) -> _Rules:
        timing = self._scenario.signals
        for key, named in (
            ("cordon.phases", self._scenario.cordon.phases),
            ("signals.drop_stages", timing.drop_stages),
        ):
            if name in named:
                raise InputError(f"{key}.{name}: it is a NEMA signal, whose stages are the pairs of its rings")
        stages = rings.stages(timing.given_minimum_s(name))
        greens = list(dict.fromkeys(stage.state for stage in stages))
        yellow_s = max(timing.yellow_s, *(math.ceil(phase.yellow_s) for phase in rings.phases))
        all_red_s = min(math.ceil(phase.red_s) for phase in rings.phases)  # a longer one is in the intergreens
        return _Rules(greens, stages, rings.safety(self.logics[name].name, yellow_s), yellow_s, all_red_s)

    def _signal(self, name: str, connections: list[Connection]) -> Signal:
        of_vehicles = roads.of_vehicles(connections)
        driven = {link.getTLLinkIndex() for link in of_vehicles}
        crossings = _crossings(connections, driven)
        rings = self.logics[name].rings
        rules = self._from_rings(name, rings) if rings else self._from_phases(name, connections, crossings, driven)
        logic, timing = self.logics[name], self._scenario.signals
        legs, movements = legs_and_movements(
            self._net, connections, rules.greens, self._region_of, len(self._regions), self.lengths()
        )
        inflow_indices = {index for move in movements if move.flow == "inflow" for index in move.indices}
        safety = replace(
            with_time_to_cross(rules.safety, crossings, driven, timing.walking_speed_m_s),
            oncoming=oncoming(of_vehicles, logic.lit_programs, self._net.keeps_left),
            gives_way_to=gives_way_to(of_vehicles, rules.greens),
            walkers_limits_s={
                index: timing.max_crossing_red_s or walkers_limit_s(logic.lit_programs, index)
                for crossing in crossings
                for index in crossing.indices
            },
        )
        xs, ys = zip(*(link.getFrom().getToNode().getCoord() for link in connections), strict=True)
        return Signal(
            id=name,
            position=(sum(xs) / len(xs), sum(ys) / len(ys)),
            legs=tuple(legs),
            movements=tuple(movements),
            crossings=crossings,
            phases=phases.actions(rules.greens, inflow_indices),
            program=self.program(logic),
            stages=rules.stages,
            yellow_s=rules.yellow_s,
            all_red_s=max(timing.least_all_red_s, rules.all_red_s),
            safety=safety,
        )

    def _why_no_gate(self, inflows: list[Connection]) -> str:
        at_junctions = {link.getTLSID() or link.getFrom().getToNode().getID() for link in inflows}
        logics = [self.logics[name] for name in sorted(at_junctions) if name in self.logics]
        found = dict.fromkeys(_why_not(logic, "never show these entries a green") for logic in logics)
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
        if not any(move.enters == number for signal in cordon for move in signals[signal].movements):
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
            # Cycle, tram and bus lanes give cars no room.
            lane_m=roads.lane_m(measured) or roads.lane_m(measured, roads.vehicle_lanes),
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
        controlled = roads.by_signal(self._net)
        names = [name for name in sorted(controlled) if any(map(self._is_ever_green, controlled[name]))]
        signals = {name: signal for name in names if (signal := self._signal(name, controlled[name])).movements}
        for key, named in (
            ("cordon.phases", self._scenario.cordon.phases),
            ("signals.drop_stages", self._scenario.signals.drop_stages),
            ("signals.min_green_by_signal", self._scenario.signals.min_green_by_signal),
        ):
            for name in named:
                if name not in signals:
                    raise InputError(f"{key}: {name!r} is no signal that can be driven; {suggest(name, signals)}")
        regions = tuple(self._region(number, signals) for number in range(len(self._regions)))
        return Network(tuple(signals.values()), regions)

    def not_driven(self, network: Network) -> dict[str, str]:
        """Why each other signal cannot be driven, in words that follow "which"."""
        return {
            name: _why_not(logic, "show no vehicle a green")
            for name, logic in sorted(self.logics.items())
            if name not in network.numbers
        }
