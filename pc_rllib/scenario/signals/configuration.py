"""Intersection configurations: an order of legs and phases that ids and compass direction do not affect."""

import hashlib
from collections.abc import Container
from dataclasses import replace

from pc_rllib.scenario.network import OPEN, Phase, Signal

# Stored policies are keyed by these names, so the description below is a file format.
_KNOWN = {
    "inflow lateral+ outflow lateral+ | 0l 0r 0s 2l 2r 2s | 1l 1r 1s 3l 3r 3s | pc 2l 2r 2s": "edge",
    "inflow inflow outflow+ outflow+ | 0l 0r 0s 2l 2r 2s | 1l 1r 1s 3l 3r 3s"
    " | pc 0l 2l 2r 2s | pc 1r 3l 3r 3s": "corner",
}


def _describe_phase(signal: Signal, phase: Phase) -> str:
    served = sorted(f"{move.leg}{move.turn}" for move in signal.movements if move.served_by(phase.state))
    walk = any(phase.state[index] in OPEN for crossing in signal.crossings for index in crossing.indices)
    return " ".join(["pc"] * phase.is_pc + served + ["walk"] * walk)


def describe(signal: Signal) -> str:
    """The legs' roles clockwise (+ marks a neighbour), then the leg and turn of what each phase serves."""
    legs = " ".join(leg.role if leg.neighbour is None else f"{leg.role}+" for leg in signal.legs)
    return " | ".join([legs, *(_describe_phase(signal, phase) for phase in signal.phases)])


def _starting_at(signal: Signal, first_leg: int) -> Signal:
    movements = [replace(move, leg=(move.leg - first_leg) % len(signal.legs)) for move in signal.movements]
    turned = replace(
        signal,
        legs=signal.legs[first_leg:] + signal.legs[:first_leg],
        movements=tuple(sorted(movements, key=lambda move: (move.leg, move.turn, move.to_link))),
    )
    phases = sorted(signal.phases, key=lambda phase: (phase.is_pc, _describe_phase(turned, phase)))
    return replace(turned, phases=tuple(phases))


def configured(signal: Signal, peers: Container[str]) -> Signal:
    """The signal in its standard order and with its configuration's name. Only `peers` stay its neighbours."""
    legs = (
        leg if signal.id != leg.neighbour in peers else replace(leg, neighbour=None, feeding_indices=())
        for leg in signal.legs
    )
    signal = replace(signal, legs=tuple(legs))
    gates = [number for number, leg in enumerate(signal.legs) if leg.role == "inflow"]
    ordered = min((_starting_at(signal, gate) for gate in gates or range(len(signal.legs))), key=describe)
    description = describe(ordered)
    digest = hashlib.sha256(description.encode()).hexdigest()[:8]
    name = f"{len(signal.legs)}legs-{len(signal.phases)}phases-{digest}"
    return replace(ordered, configuration=_KNOWN.get(description, name))
