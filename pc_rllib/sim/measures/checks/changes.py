"""The rules of a change of lights: conflicts, warnings, intergreens, minimum greens and yellow traps."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any

from pc_rllib.sim.measures.checks.card import Card
from pc_rllib.sim.measures.checks.states import GREEN, LONG_AGO_S, History, Right, greens, in_words

_OPPOSITE_DEG = 135

Pairs = set[tuple[int, int]]


def oncoming_pairs(sumo: Any, signal: str) -> Pairs:
    """By SUMO's own right of way: each turn's link, with each link of the oncoming traffic that it gives way to."""
    lanes = sumo.lane
    turns, straight = [], []
    for index, connections in enumerate(sumo.trafficlight.getControlledLinks(signal)):
        for origin, destination, _ in connections:
            if origin.startswith(":"):  # a crossing, or a stop line inside the junction
                continue
            heading_deg = lanes.getAngle(origin, lanes.getLength(origin))
            if any(link[0] == destination and link[6] == "s" for link in lanes.getLinks(origin)):
                straight.append((index, heading_deg, origin))
            else:
                turns.append((index, heading_deg, lanes.getFoes(origin, destination)))
    return {
        (turn, through)
        for turn, turn_deg, foes in turns
        for through, through_deg, origin in straight
        if origin in foes and _OPPOSITE_DEG < (turn_deg - through_deg) % 360 < 360 - _OPPOSITE_DEG
    }


def _traps(pairs: Pairs, old: str, new: str) -> Pairs:
    """A driver who waits to turn sees yellow, takes it that oncoming traffic stops too, and goes."""
    ending = [(turn, through) for turn, through in pairs if old[turn] == "g" and new[turn] in "yY"]
    return {(turn, through) for turn, through in ending if old[through] in GREEN and new[through] in GREEN}


def _changed_lights(old: str, new: str) -> list[tuple[int, str, str]]:
    pairs = zip(old.replace("Y", "y"), new.replace("Y", "y"), strict=False)
    return [(index, was, light) for index, (was, light) in enumerate(pairs) if was != light]


class ChangeRules:
    def __init__(self, card: Card, oncoming: Pairs) -> None:
        self._card = card
        self._own_steps = {step for change in card.changes for step in _changed_lights(*change)}
        self._oncoming = oncoming.difference(*(_traps(oncoming, *change) for change in card.changes))
        self._partners = defaultdict[Right, set[Right]](set)  # the greens that each may be shown with
        for state in card.states:
            for right in greens(state):
                self._partners[right] |= greens(state)
        self._intergreens_s = defaultdict[Right, dict[Right, float]](dict)  # by the green that starts
        for (ended, started), seconds in sorted(card.intergreens_s.items()):
            if seconds and ended not in self._partners[started]:
                self._intergreens_s[started][ended] = seconds
        self._since_s: dict[int, float] = {}  # of each link's light
        self._changed_lights = cache(_changed_lights)
        self._traps = cache(lambda old, new: sorted(_traps(self._oncoming, old, new)))

    def _warning_faults(self, old: str, new: str, now_s: float) -> Iterator[str]:
        least_s = self._card.warnings_s
        for step in self._changed_lights(old, new):
            index, was, light = step
            if step not in self._own_steps:
                if was in GREEN and (light in "rs" or was + light == "Gg") and (index, "y") in least_s:
                    yield f"link {index} went from {was} to {light} with no yellow"
                if was == "r" and light in GREEN and (index, "u") in least_s:
                    yield f"link {index} turned green with no red-amber"
            shown_s = now_s - self._since_s.get(index, LONG_AGO_S)
            self._since_s[index] = now_s
            may_be_cut = light in "oO" or was + light == "ur"  # nobody is sent into traffic by these
            if was in "yu" and not may_be_cut and self._card.is_short(shown_s, least_s.get((index, was), 0)):
                yield f"link {index} showed {was} for only {shown_s:g} s"

    def clearance_faults(self, history: History, new: str, now_s: float) -> Iterator[str]:
        """These bind the city's own programs too, which a timetable's sudden switch can make break them."""
        yield from self._warning_faults(history.state, new, now_s)
        for started in sorted(greens(new) - greens(history.state)):
            for other in sorted(greens(new) - self._partners[started]):
                if self._partners[started] and self._partners[other]:
                    yield f"links {other[1]} and {started[1]} were green together"
            for ended, least_s in self._intergreens_s[started].items():
                gap_s = 0 if ended in history.began_s else now_s - history.ended_s.get(ended, LONG_AGO_S)
                if gap_s < least_s and self._card.is_short(gap_s, least_s):
                    yield f"link {started[1]} turned green {gap_s:g} s after link {ended[1]}, not {least_s:g} s"

    def controller_faults(self, history: History, new: str, now_s: float) -> Iterator[str]:
        card = self._card
        for turn, through in self._traps(history.state, new):
            yield f"a yellow trap: link {turn} had yellow while the oncoming link {through} kept its green"
        for right in sorted(greens(history.state) - greens(new), reverse=True):
            if card.is_settling(right, history.began_s[right]):
                continue
            shown_s = now_s - history.began_s[right]
            least_s = max(card.greens_s.get(right, 0), card.link_minimums_s.get(right, 0))
            if card.is_short(shown_s, least_s) and new[right[1]] not in "oO":  # a timetable may switch it off
                yield f"{in_words(right)} lasted {shown_s:g} s, and its minimum is {least_s:g} s"
