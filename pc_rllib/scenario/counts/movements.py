"""Which roads a sheet's approaches and turns are at one junction.

Few junctions lie square to the compass, so the labels are shared out among the roads all at once. The way that is off
by the fewest degrees, and finds a road for most of the traffic, is the one that was meant.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

from sumolib.net.edge import Edge

from pc_rllib.scenario.counts.count import Place, Roads
from pc_rllib.scenario.counts.junctions import Junction, bearing_deg
from pc_rllib.scenario.counts.words import HEADINGS_DEG, TURNS_DEG, plain

_MOST_OFF_DEG = 70
_NO_ROAD_DEG = 90  # what a label with no road costs
_ALL_TRAFFIC_DEG = 1000  # and what it would cost on top to find no road for any vehicle
_CLEAR_BY_DEG = 30  # a crossroads is then unclear within 4 degrees of the diagonal

Volumes = Mapping[Place, float]


@dataclass(frozen=True)
class Reading:
    junction: Junction
    roads: dict[Place, Roads]  # of the movements that the junction has
    lost_share: float  # of the vehicles, those of the other movements
    is_clear: bool


def _pairings(wanted_deg: Mapping[str, float], found_deg: Mapping[Edge, float]) -> list[tuple[float, dict[str, Edge]]]:
    """Each way to give labels a road of their own, with the degrees by which it is off."""
    options = []
    for label, angle in wanted_deg.items():
        offs = {road: abs((other - angle + 180) % 360 - 180) for road, other in found_deg.items()}
        near = [(off, label, road) for road, off in offs.items() if off < _MOST_OFF_DEG]
        options.append([*near, (_NO_ROAD_DEG, label, None)])
    ways = []
    for choice in itertools.product(*options):
        paired = {label: road for _, label, road in choice if road}
        if len(set(paired.values())) == len(paired):
            ways.append((sum(off for off, _, _ in choice), paired))
    return ways


def _named(label: str, roads: list[Edge]) -> Edge | None:
    """By its id, or by a street's name that only one of them has."""
    found = [road for road in roads if road.getID() == label]
    found = found or [road for road in roads if road.getName() and plain(road.getName()) == plain(label)]
    return found[0] if len(found) == 1 else None


def _turns(junction: Junction, approach: Edge, volumes: Volumes, given: Mapping[Place, str]) -> dict[Place, Roads]:
    """`volumes` are those of one approach."""
    ways = junction.ways_from(approach)
    heading_deg = bearing_deg(approach, at_end=True)
    angles_deg = TURNS_DEG | {name: angle - heading_deg for name, angle in HEADINGS_DEG.items()}
    by_turn = {place.turn: place for place in volumes}
    exits = {turn: _named(given.get(place, turn), list(ways)) for turn, place in by_turn.items()}
    wanted_deg = {turn: angles_deg[turn] for turn in by_turn if turn in angles_deg and by_turn[turn] not in given}
    found_deg = {road: bearing_deg(road, at_end=False) - heading_deg for road in ways if road not in exits.values()}

    def cost(way: tuple[float, dict[str, Edge]]) -> float:
        lost = sum(volumes[by_turn[turn]] for turn in wanted_deg if turn not in way[1])
        return way[0] + _ALL_TRAFFIC_DEG * lost / max(sum(volumes.values()), 1)

    exits |= min(_pairings(wanted_deg, found_deg), key=cost)[1]
    found = {by_turn[turn]: ways[road] for turn, road in exits.items() if road}
    if "" in by_turn:
        found[by_turn[""]] = (approach.getID(),)
    return found


def read_at(junction: Junction, volumes: Volumes, given: Mapping[Place, str]) -> Reading:
    """`volumes` are those of one site. `given` has the roads that the user names, for approaches and for turns."""
    by_approach: dict[str, dict[Place, float]] = {}
    named = {}
    wanted_deg = {}
    for place, vehicles in volumes.items():
        by_approach.setdefault(place.approach, {})[place] = vehicles
        label = given.get(place._replace(turn=""), place.approach)
        if road := _named(label, junction.approaches):
            named[place.approach] = road
        elif label in HEADINGS_DEG:
            wanted_deg[place.approach] = HEADINGS_DEG[label]
    found_deg = {road: bearing_deg(road, at_end=True) for road in junction.approaches if road not in named.values()}
    total = max(sum(volumes.values()), 1)
    turns: dict[tuple[str, Edge], dict[Place, Roads]] = {}
    ways = []
    for off_deg, paired in _pairings(wanted_deg, found_deg):
        roads: dict[Place, Roads] = {}
        for label, approach in (named | paired).items():
            if (label, approach) not in turns:
                turns[label, approach] = _turns(junction, approach, by_approach[label], given)
            roads |= turns[label, approach]
        lost_share = sum(volumes[place] for place in volumes if place not in roads) / total
        ways.append((off_deg + _ALL_TRAFFIC_DEG * lost_share, lost_share, roads))
    (least_deg, lost_share, roads), *others = sorted(ways, key=lambda way: way[0])
    rivals = [other for off_deg, _, other in others if off_deg < least_deg + _CLEAR_BY_DEG]
    is_clear = all(other.get(place) == roads[place] for other in rivals for place in roads if volumes[place])
    return Reading(junction, roads, lost_share, is_clear)
