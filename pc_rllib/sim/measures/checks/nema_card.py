"""Fill in the card from a NEMA program: two rings of phases, which cross each of two barriers together."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import replace

from pc_rllib.scenario.signals.nema import Ring, RingPhase, Rings
from pc_rllib.sim.measures.checks.card import Card, Place, keep_least
from pc_rllib.sim.measures.checks.states import GREEN, PROTECTED, greens

_STRONGEST_FIRST = "GgysoOur"


def _merged(*states: str) -> str:
    return "".join(min(lights, key=_STRONGEST_FIRST.index) for lights in zip(*states, strict=True))


def _protected(*phases: RingPhase) -> set[int]:
    return {index for phase in phases for index, light in enumerate(phase.state) if light == PROTECTED}


def _minimum_s(phase: RingPhase) -> float:
    return phase.maximum_s if phase.recall == "max" else phase.minimum_s


def _retimed(rings: Rings, splits_s: Mapping[int, float], has_fixed_force_offs: bool) -> Rings:
    """With new maximums. A green that ends at a fixed point of the cycle may also get the time that others leave."""

    def in_ring(number: int, part: Ring) -> Ring:
        ring = [phase for side in rings.sides for phase in side[number]]
        spare_s = {phase: splits_s[phase.number] - phase.minimum_s for phase in ring}
        phases = []
        for phase in part:
            maximum_s = splits_s[phase.number]
            if phase.number in rings.coordinated or (rings.coordinated and has_fixed_force_offs):
                maximum_s += sum(spare_s.values()) - spare_s[phase]
            phases.append(replace(phase, maximum_s=maximum_s, recall=phase.recall and "min"))
        return tuple(phases)

    return replace(rings, sides=tuple((in_ring(0, first), in_ring(1, second)) for first, second in rings.sides))


def _read_phase(card: Card, phase: RingPhase, beside: list[RingPhase], later: list[RingPhase], rings: Rings) -> None:
    """`beside` may run with it in the other ring, and `later` follow it before the barrier."""
    card.add_stage(phase.state, 0, _minimum_s(phase), phase.maximum_s)
    for other in beside:
        # At a barrier the ring that is ready first keeps its green, so a pair may last as long as either.
        pair = _merged(phase.state, other.state)
        card.add_stage(pair, 0, max(_minimum_s(phase), _minimum_s(other)), max(phase.maximum_s, other.maximum_s))
        if later:  # only then does it end while the other ring keeps its green
            card.changes.add((pair, _merged(re.sub("[Gg]", "y", phase.state), other.state)))
    for index in _protected(phase) - _protected(*(other for other in rings.phases if other != phase)):
        card.link_maximums[PROTECTED, index] = phase.maximum_s, _protected(*later)
    if phase.recall:
        card.recalled |= {(PROTECTED, index) for index in _protected(phase)}


def read_rings(card: Card, rings: Rings, splits_s: Mapping[int, float], has_fixed_force_offs: bool) -> None:
    """`splits_s` are the greens of a retimed program, by NEMA phase. They give it no right to longer reds."""
    round_s = sum(phase.maximum_s + phase.yellow_s + phase.red_s for phase in rings.phases)
    if splits_s:
        cycle_s = sum(
            splits_s[phase.number] + phase.yellow_s + phase.red_s for side in rings.sides for phase in side[0]
        )
        for phase in rings.phases:
            if phase.number in rings.coordinated:
                card.settling_until_s |= dict.fromkeys(greens(phase.state), cycle_s)
        rings = _retimed(rings, splits_s, has_fixed_force_offs)
    places: list[list[list[str]]] = [[], []]  # in each ring, what may be shown with each phase
    for side, number in itertools.product(rings.sides, (0, 1)):
        ring, other_ring = side[number], side[1 - number]
        beside = [] if ring == other_ring else list(other_ring)  # a side that is in both rings has only one
        for place, phase in enumerate(ring):
            _read_phase(card, phase, beside, list(ring[place + 1 :]), rings)
            places[number].append([phase.state, *(_merged(phase.state, other.state) for other in beside)])
    card.rings = card.rings or [
        {n: Place(views[0], views, ((n + 1) % len(in_ring),)) for n, views in enumerate(in_ring)} for in_ring in places
    ]
    card.has_choices = True
    card.states.update(stage.state for stage in card.stages)

    every_green = frozenset().union(*map(greens, card.states))
    for phase in rings.phases:
        card.longest_change_s = max(card.longest_change_s, phase.yellow_s + phase.red_s)
        for lights, index in greens(phase.state):
            keep_least(card.warnings_s, (index, "y"), phase.yellow_s)
            card.own_reds_s[index] = round_s
            if phase.state[index] == "g":  # the clearance after the turn's own phase can break into this green
                card.greens_s[GREEN, index] = 0
            for rival in every_green:
                if lights in (GREEN, rival[0]):
                    keep_least(card.intergreens_s, ((lights, index), rival), phase.yellow_s + phase.red_s)
