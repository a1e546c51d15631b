"""Fill in the card from a program that is a list of phases, by playing it at its quickest and its slowest."""

import itertools
import math
from collections.abc import Callable, Iterator

import networkx as nx

from pc_rllib.scenario.network import ProgramPhase
from pc_rllib.scenario.signals.programs import Logic
from pc_rllib.sim.measures.checks.card import Card, IdleStage, Place, keep_least
from pc_rllib.sim.measures.checks.states import GREEN, greens, is_steady

_SHORT_S = 10  # a gap, a yellow or a part of a stage that is shorter than this belongs to a change
_IDLE_S = 7  # an all-red this long is a stage

Run = list[ProgramPhase]


def _quickest_s(run: Run) -> float:
    return sum(min(phase.duration_s, phase.shortest_s) for phase in run)


def _slowest_s(run: Run) -> float:
    return sum(max(phase.duration_s, phase.longest_s) for phase in run)


class PhaseReader:
    def __init__(self, card: Card, logic: Logic) -> None:
        self._card = card
        self._logic = logic
        self._states = {number: logic.phases[number].state for number in logic.order}
        self._after = {number: logic.after(number) for number in self._states}
        self._graph = nx.DiGraph({number: list(after) for number, after in self._after.items()})
        self._has_branches = any(len(after) > 1 for after in self._after.values())

    def _where(self, belongs: Callable[[str], bool]) -> set[int]:
        return {number for number, state in self._states.items() if belongs(state)}

    def _showing(self, lights: str, index: int) -> set[int]:
        return self._where(lambda state: state[index] in lights)

    def _runs(self, inside: set[int]) -> Iterator[Run]:
        """Each way through these phases, from one that is not among them to the next."""
        ways = [[later] for n, after in self._after.items() if n not in inside for later in after if later in inside]
        while ways:
            way = ways.pop()
            onward = [later for later in self._after[way[-1]] if later in inside and later not in way]
            if len(onward) < len(self._after[way[-1]]):
                yield [self._logic.phases[number] for number in way]
            ways += [[*way, later] for later in onward]

    def _only_ends_walks(self, old: str, new: str) -> bool:
        return all(light == old[n] or (n in self._card.walks and light == "r") for n, light in enumerate(new))

    def _read_stages(self) -> None:
        """A short part of another stage only leads to it or from it. So does one that only clears its crossings."""
        states = {state for state in self._states.values() if is_steady(state) and greens(state)}
        between = set(self._states)
        for state in sorted(states):
            wholes = [other for other in states if greens(state) < greens(other)]
            numbers = self._where(state.__eq__)
            is_short = sum(self._logic.phases[number].duration_s for number in numbers) < _SHORT_S
            if any(is_short or self._only_ends_walks(whole, state) for whole in wholes):
                continue
            between -= numbers
            for run in self._runs(numbers):
                stated_s, maximum_s = None, math.inf
                if any(phase.minimum_s is not None for phase in run):
                    stated_s = sum(phase.minimum_s or phase.shortest_s for phase in run)
                if any(phase.maximum_s for phase in run):
                    maximum_s = sum(phase.maximum_s or phase.longest_s for phase in run)
                self._card.add_stage(state, sum(phase.duration_s for phase in run), stated_s, maximum_s)
        self._card.longest_change_s = max([self._card.longest_change_s, *map(_quickest_s, self._runs(between))])

    def _read_link(self, index: int) -> None:
        card = self._card
        for lights in ("yY", "u"):
            for seconds in map(_quickest_s, self._runs(self._showing(lights, index))):
                if seconds < _SHORT_S:
                    keep_least(card.warnings_s, (index, lights[0]), seconds)
        for lights in (GREEN, "G"):  # no green is too short that the city itself shows
            for run in self._runs(self._showing(lights, index)):
                keep_least(card.greens_s, (lights, index), _quickest_s(run))
        red = self._showing("ryYu", index)
        card.own_reds_s[index] = max([card.own_reds_s[index], *map(_slowest_s, self._runs(red))])
        if self._has_branches and not nx.is_directed_acyclic_graph(self._graph.subgraph(red)):
            card.avoidable.add(index)

    def _read_intergreens(self) -> None:
        """A long gap with a stage in it is that stage's time, and no intergreen."""
        phases = self._logic.phases
        lit = {n: {right for right in greens(state) if right[0] == GREEN} for n, state in self._states.items()}
        gaps: dict[tuple[object, object], tuple[float, float]] = {}  # the shortest, and what it binds to
        for last, first in self._graph.edges:
            if lit[last] <= lit[first]:
                continue
            times_s, ways = nx.single_source_dijkstra(self._graph, first, weight=lambda n, *_: _quickest_s([phases[n]]))
            for number, seconds in times_s.items():
                shown = [phases[n].state for n in ways[number][:-1] if lit[n] and is_steady(phases[n].state)]
                has_stage = not all(self._only_ends_walks(phases[last].state, state) for state in shown)
                gap = seconds, 0 if has_stage and seconds > _SHORT_S else seconds
                for pair in itertools.product(lit[last] - lit[first], lit[number]):
                    gaps[pair] = min(gap, gaps.get(pair, gap))
        for ends, (_, seconds) in gaps.items():
            keep_least(self._card.intergreens_s, ends, seconds)

    def _read_idle_stage(self) -> None:
        cycle = list(self._logic.cycle)
        lit = [{index for _, index in greens(phase.state)} for phase in cycle]
        free = set.intersection(*lit) | self._card.walks
        idle = [phase for phase, links in zip(cycle, lit, strict=True) if links <= free and is_steady(phase.state)]
        length_s = max((_quickest_s([phase]) for phase in idle), default=0)
        is_long = length_s >= _IDLE_S and length_s > self._card.timing.least_all_red_s
        if is_long and len(idle) < len(cycle) and not self._has_branches:
            self._card.idle_stages[self._logic.name] = IdleStage(free, length_s, _slowest_s(cycle))

    def read(self) -> None:
        card = self._card
        card.has_choices |= self._has_branches or bool(card.rings)
        card.rings = card.rings or [{n: Place(state, [state], self._after[n]) for n, state in self._states.items()}]
        card.states.update(self._states.values())
        card.changes.update(self._logic.changes)
        self._read_stages()
        for index in range(len(self._logic.phases[0].state)):
            self._read_link(index)
        self._read_intergreens()
        self._read_idle_stage()
