"""Who gives way to whom, and yellow traps.

In a trap, a driver who waits to turn sees yellow, takes it that oncoming traffic stops too, and goes.
"""

from collections import defaultdict
from collections.abc import Sequence

from sumolib.net.connection import Connection

from pc_rllib.scenario.network import GREEN, PERMITTED
from pc_rllib.scenario.signals.programs import Logic
from pc_rllib.scenario.signals.roads import heading_deg

_ONCOMING_DEG = 60  # the most by which an oncoming road is off the straight line


def _has_priority(other: Connection, link: Connection) -> bool:
    junction = link.getJunction()
    return other.getJunction() is junction and junction.forbids(other, link)


def gives_way_to(links: Sequence[Connection], stages: Sequence[str]) -> dict[int, frozenset[int]]:
    """For each link that a stage only permits, the links with priority over it that are then green."""
    found = defaultdict(set)
    for link in links:
        permitting = [state for state in stages if state[link.getTLLinkIndex()] in PERMITTED]
        for other in links:
            if any(state[other.getTLLinkIndex()] in GREEN for state in permitting) and _has_priority(other, link):
                found[link.getTLLinkIndex()].add(other.getTLLinkIndex())
    return {index: frozenset(others) for index, others in found.items()}


def _is_oncoming(turn: Connection, other: Connection) -> bool:
    off_deg = abs((heading_deg(turn.getFrom()) - heading_deg(other.getFrom())) % 360 - 180)
    return off_deg < _ONCOMING_DEG and _has_priority(other, turn)


def _has_trap(logic: Logic, turn: int, other: int) -> bool:
    return any(old[turn] == "g" and new[turn] in "yY" and new[other] in GREEN for old, new in logic.changes)


def oncoming(links: Sequence[Connection], logics: Sequence[Logic], keeps_left: bool) -> dict[int, frozenset[int]]:
    """For each turn across oncoming traffic, the links that it gives way to, unless every program has that trap."""
    across = "rRtT" if keeps_left else "lLtT"
    found = defaultdict(set)
    for turn in links:
        index = turn.getTLLinkIndex()
        if turn.getDirection() not in across:
            continue
        for other in links:
            other_index = other.getTLLinkIndex()
            is_at_risk = other_index != index and _is_oncoming(turn, other)
            if is_at_risk and not all(_has_trap(logic, index, other_index) for logic in logics):
                found[index].add(other_index)
    return {index: frozenset(others) for index, others in found.items()}
