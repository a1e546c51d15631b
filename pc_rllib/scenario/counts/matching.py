"""Put each count on the network's roads: by `traffic.match`, by ids, by street names, or else by the flows."""

import itertools
import math
import re
import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import networkx as nx
from sumolib.net import Net
from sumolib.net.edge import Edge

from pc_rllib.errors import InputError
from pc_rllib.progress import listed
from pc_rllib.scenario.counts.count import Count, Place, Roads, Site
from pc_rllib.scenario.counts.junctions import Junction, bearing_deg, junctions_of
from pc_rllib.scenario.counts.movements import Reading, read_at
from pc_rllib.scenario.counts.neighbours import place_by_flows
from pc_rllib.scenario.counts.period import by_quarter_hour
from pc_rllib.scenario.counts.words import bare_id, plain

LEFT_OUT = "none"  # in `traffic.match`
_MOST_LOST_SHARE = 0.1  # of a junction's vehicles, in movements that the network lacks
_ONE_CROSSING_M = 80
_LONGEST_TURN = 6  # roads
_KIND_OF_STREET = re.compile(
    r"\b(road|rd|street|st|avenue|ave?|boulevard|blvd|drive|dr|lane|ln|parkway|pkwy|highway|hwy|place|pl|court|ct"
    r"|north|south|east|west|[nsew]|[ns][ew])\b|(strasse|str)\b"
)
_listed = partial(listed, most=12, separator="; ")


def _street_words(name: str) -> str:
    """The same for `N Main St` and `North Main Street`."""
    return " ".join(_KIND_OF_STREET.sub(" ", plain(name)).split()) or plain(name)


def _mentions(text: str, words: str) -> bool:
    return f" {words} " in f" {text} "


def _flag(name: str) -> str:
    return "--set " + shlex.quote(f"traffic.match.{name.replace('=', ' ')}=ID")


def _described(junction: Junction) -> str:
    x, y = junction.nodes[0].getCoord()
    return f"{junction.name} ({' & '.join(junction.streets) or f'at {x:.0f},{y:.0f}'})"


def _headed(roads: list[Edge], at_end: bool) -> str:
    return _listed(f"{road.getID()} heading {bearing_deg(road, at_end):.0f}°" for road in roads)


class Matcher:
    def __init__(self, net: Net, graph: nx.DiGraph, counts: Sequence[Count], source: str) -> None:
        self._net = net
        self._graph = graph
        self._counts = counts
        self._source = source
        self._junctions = junctions_of(net, graph)
        self._signals = sorted((each for each in self._junctions if each.signals), key=lambda each: each.name)
        self._where = {count.place: count.where for count in reversed(counts)}
        self._volumes: dict[Site, dict[Place, float]] = defaultdict(lambda: defaultdict(float))
        for count in counts:
            self._volumes[count.place.site][count.place] += count.vehicles
        self._given: dict[Place, str] = {}  # a site, an approach or a turn, and the ids that the user gives it
        self.notices: list[str] = []

    def _take(self, match: Mapping[str, str]) -> None:
        """A key is a site's name or some words of it, and then perhaps an approach and a turn."""
        places = {place for count in self._where for place in (count, count._replace(turn=""))}
        places |= {Place(site, "", "") for site in self._volumes if site}
        for key, ids in match.items():
            exact, partly = [], []
            for place in places:
                ending = f" {plain(f'{place.approach} {place.turn}')}".rstrip()
                if f" {plain(key)}".endswith(ending):
                    name = f" {plain(key)}".removesuffix(ending).strip()
                    if plain(key) == plain(place.label) or name in map(plain, place.site):
                        exact.append(place)
                    elif name and any(_mentions(plain(each), name) for each in place.site):
                        partly.append(place)
            found = exact or partly
            if len({place.site[:1] for place in found}) != 1:
                cause = "fits several" if found else "fits none"
                known = _listed(sorted({place.label for place in found or places if found or not place.approach}))
                raise InputError(f"{self._source}: traffic.match: {key!r} {cause} of the counts' junctions: {known}")
            self._given |= dict.fromkeys(found, ids)

    def _is_left_out(self, place: Place) -> bool:
        return LEFT_OUT in map(self._given.get, (place, place._replace(turn=""), Place(place.site, "", "")))

    def _joined(self, junctions: list[Junction]) -> Junction:
        if len(junctions) == 1:
            return junctions[0]
        return Junction((node for junction in junctions for node in junction.nodes), self._graph)

    def _by_id(self, name: str) -> Junction | None:
        """Of a node, a signal, or a map's node that netconvert has joined to others."""
        found = [each for each in self._junctions if name in (node.getID() for node in each.nodes)]
        found = found or [each for each in self._signals if name in each.signals]
        clusters = (each for each in self._junctions if each.name.startswith("cluster_"))
        found = found or [each for each in clusters if name in re.split("[_ ]", each.name)]
        return self._joined(found) if found else None

    def _by_streets(self, site: Site) -> tuple[list[Junction], bool]:
        """Those with most of the site's streets, and whether that is one crossing of two streets or more."""
        text = " ".join(f"{_street_words(name)} {plain(name)}" for name in site)
        named = {
            each: sum(_mentions(text, words) for words in set(map(_street_words, each.streets)))
            for each in self._junctions
        }
        most = max(named.values())
        best = [each for each in (self._junctions if most > 1 else self._signals) if named[each] == most]
        best = [each for each in best if each.signals] or best
        pairs = itertools.combinations((each.nodes[0].getCoord() for each in best), 2)
        if most > 1 and all(math.dist(*pair) < _ONE_CROSSING_M for pair in pairs):
            return [self._joined(best)], True
        return best, False

    def _candidates(self, site: Site) -> tuple[list[Junction], bool]:
        """The junctions that it may be, and whether it is named as the only one."""
        if ids := self._given.get(Place(site, "", "")):
            found = [self._by_id(name) for name in ids.split()]
            if None in found:
                raise InputError(
                    f"{self._source}: traffic.match: {site[0]}: the network has no junction or signal {ids!r}."
                    f" Its signals are: {_listed(map(_described, self._signals))}"
                )
            return [self._joined(list(filter(None, found)))], True
        junctions, is_named = self._by_streets(site)
        with_its_id = next(filter(None, (self._by_id(bare_id(name)) for name in site)), None)
        if with_its_id and not is_named:
            return [with_its_id], True
        return junctions, is_named or len(self._signals) == len(self._volumes) == 1

    def _read(self, site: Site, junction: Junction) -> Reading:
        return read_at(junction, self._volumes[site], self._given)

    def _check(self, site: Site, reading: Reading) -> None:
        junction, volumes = reading.junction, self._volumes[site]
        place = max(volumes, key=lambda place: (place not in reading.roads, volumes[place]))
        if reading.lost_share > _MOST_LOST_SHARE:
            cause = f"{reading.lost_share:.0%} of its vehicles have no way through it, such as those of {place.label}"
        elif not reading.is_clear:
            cause = "it lies so askew that the compass does not tell its approaches apart"
        else:
            return
        raise InputError(
            f"{self._where[place]}: {site[0]} is taken for junction {junction.name}, but {cause}."
            f" Its roads in are: {_headed(junction.approaches, True)}. Its roads out are:"
            f" {_headed(junction.exits, False)}."
            f" Name the road with {_flag(f'{site[0]} {place.approach}')},"
            f" or the junction with {_flag(site[0])}. The ID `{LEFT_OUT}` leaves it out"
        )

    def _on_roads(self, place: Place) -> Roads:
        """Of a count that gives a road's id. Its junction is the one that the road leads to."""
        name = self._given.get(place._replace(turn=""), place.approach)
        road = self._net.getEdge(name) if self._net.hasEdge(name) else None
        if road is None or road not in self._graph:
            return ()
        if not place.turn:
            return (name,)
        way_out = self._given.get(place, place.turn)
        if self._net.hasEdge(way_out):
            ways = nx.single_source_shortest_path(self._graph, road, _LONGEST_TURN - 1)
            return tuple(map(Edge.getID, ways.get(self._net.getEdge(way_out), ())))
        junction = next(each for each in self._junctions if road.getToNode() in each.nodes)
        if road not in junction.approaches:
            junction = Junction([road.getToNode()], self._graph)
        of_road = {other: n for other, n in self._volumes[place.site].items() if other.approach == place.approach}
        return read_at(junction, of_road, self._given).roads.get(place, ())

    def _by_roads(self, site: Site) -> dict[Place, Roads]:
        volumes = self._volumes[site]
        found = {place: roads for place in volumes if (roads := self._on_roads(place))}
        lost = [place for place in volumes if place not in found]
        if sum(map(volumes.__getitem__, lost)) > _MOST_LOST_SHARE * sum(volumes.values()):
            place = max(lost, key=volumes.__getitem__)
            raise InputError(
                f"{self._where[place]}: the network has no such road or turn for cars:"
                f" {_listed(f'{each.approach} {each.turn}'.strip() for each in lost)}."
                f" Correct the id, or give it with {_flag(place.approach)}."
                f" The ID `{LEFT_OUT}` leaves it out"
            )
        return found

    def _refuse(self, sites: list[Site], taken: list[Junction]) -> None:
        where = self._where[next(iter(self._volumes[sites[0]]))]
        free = [each for each in self._signals if each not in taken]
        raise InputError(
            f"{where}: no id, street names or neighbour's flows tell which of the network's junctions these are:"
            f" {_listed(site[0] for site in sites)}. Name each with {_flag(sites[0][0])}, where"
            f" some words of the name will do, and the ID `{LEFT_OUT}` leaves it out."
            f" The signals with no count are: {_listed(map(_described, free)) or 'none'}"
        )

    def _readings(self, sites: list[Site]) -> dict[Site, Reading]:
        candidates = {site: self._candidates(site) for site in sites}
        named = {site: self._read(site, found[0]) for site, (found, is_named) in candidates.items() if is_named}
        for site, reading in named.items():
            self._check(site, reading)
        if len(named) == len(sites):
            return named
        taken = [reading.junction for reading in named.values()]
        options = {site: [reading] for site, reading in named.items()}
        for site in (site for site in sites if site not in named):
            readings = (self._read(site, each) for each in candidates[site][0] if each not in taken)
            options[site] = [each for each in readings if each.lost_share <= _MOST_LOST_SHARE and each.is_clear]
        found = place_by_flows(options, by_quarter_hour(self._counts)) | named
        if unplaced := [site for site in sites if site not in found]:
            self._refuse(unplaced, taken)
        guesses = "; ".join(f"{site[0]} is {found[site].junction.name}" for site in sites if site not in named)
        self.notices.append(
            "The network does not have the names of these counted junctions, so each was placed where its flows agree"
            f" with its neighbours'. Check them, and correct any with traffic.match: {guesses}."
        )
        return found

    def roads(self, match: Mapping[str, str]) -> dict[Place, Roads]:
        """Of each place that is not left out. They are empty for a small movement that the network lacks."""
        self._take(match)
        for place in filter(self._is_left_out, self._where):
            del self._volumes[place.site][place]
        self._volumes = {site: volumes for site, volumes in self._volumes.items() if volumes}
        found: dict[Place, Roads] = {}
        sites = []
        for site, volumes in self._volumes.items():
            has_compass = any(place.has_compass for place in volumes)
            has_roads = any(self._net.hasEdge(place.approach) or not place.turn for place in volumes)
            if not site or (has_roads and not has_compass):
                found |= self._by_roads(site)
            else:
                sites.append(site)
        for reading in self._readings(sites).values():
            found |= reading.roads
        return {place: found.get(place, ()) for volumes in self._volumes.values() for place in volumes}
