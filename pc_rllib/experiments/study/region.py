"""Propose the regions to protect, from one run of the city, and say why."""

import math
from dataclasses import dataclass

import numpy as np
from shapely import Geometry, MultiPoint
from sumolib.net.edge import Edge

from pc_rllib.errors import InputError
from pc_rllib.experiments.search.mfd import is_loading, smoothed_points
from pc_rllib.experiments.study.cuts import StreetGraph
from pc_rllib.scenario.city.region import links_among
from pc_rllib.scenario.prepared import Loaded
from pc_rllib.scenario.signals import roads
from pc_rllib.sim.watching import Watched

_LEAST_METERED = 0.3
_LEAST_SIGNALS = 2
_LEAST_VEHICLES = 5
_LEAST_DELAY_OF_A_CENTRE = 0.15
_SEVERAL_OVER_ONE = 1.1
NO_REGION = (
    f"no region is worth a cordon, as none that holds {_LEAST_VEHICLES} vehicles at once takes"
    f" {_LEAST_METERED:.0%} of its traffic through {_LEAST_SIGNALS} or more signals"
)


@dataclass(frozen=True)
class Proposal:
    links: frozenset[str]
    hull: Geometry
    signals: int  # on its boundary
    vehicles: float  # at its fullest
    # Shares, from 0 to 1:
    delay: float  # of the city's lost time, its gates' included
    space: float  # of the city's lanes
    metered: float  # of the trips that enter it or start in it
    roundness: float  # of its hull: 1 for a circle
    clarity: float  # R² of a parabola through its MFD

    @property
    def is_worth_a_cordon(self) -> bool:
        return self.signals >= _LEAST_SIGNALS and self.metered >= _LEAST_METERED and self.vehicles >= _LEAST_VEHICLES

    @property
    def score(self) -> float:
        return float(self.delay * self.metered * math.sqrt((1 - self.space / 2) * self.roundness * (1 + self.clarity)))

    def reasons(self, candidates: int, is_alone: bool) -> str:
        return (
            f"This is {'the best' if is_alone else 'one'} of {candidates} connected regions."
            f" With its gates it has {self.delay:.0%} of the city's"
            f" lost time, on {self.space:.0%} of its lanes. Signals meter {self.metered:.0%} of the trips that enter"
            f" it or start in it. Its roundness is {self.roundness:.2f} (a circle has 1), and one curve explains"
            f" {self.clarity:.0%} of the variation in its MFD."
        )


def _clarity(ttt: np.ndarray, ttd: np.ndarray) -> float:
    if len(ttt) < 4 or not ttd.var():
        return 0.0
    terms = np.stack([ttt, ttt**2], axis=1)
    return max(1 - float(np.mean((terms @ np.linalg.lstsq(terms, ttd)[0] - ttd) ** 2) / ttd.var()), 0)


def _judged(loaded: Loaded, edges: set[Edge], watched: Watched) -> Proposal:
    links = frozenset(edge.getID() for edge in edges)
    inflow = sum(watched.departures[link] for link in links)
    metered = 0
    gates = {}  # each one's signal
    for edge in edges:
        for feeder, connections in roads.feeders(edge).items():
            if feeder in edges:
                continue
            trips = watched.turns[feeder.getID(), edge.getID()]
            inflow += trips
            signal = roads.signal_of(connections)
            if signal and loaded.logics[signal].phases:
                metered += trips
                gates[feeder.getID()] = signal
    all_roads = [edge for edge in loaded.net.getEdges() if roads.is_road(edge)]
    hull = MultiPoint([point for edge in edges for point in edge.getShape()]).convex_hull
    vehicles, speeds = smoothed_points(watched.network(links), 1)
    lost_s = {link: seconds for link, seconds in watched.lost_s.items() if not link.startswith(":")}
    return Proposal(
        links,
        hull,
        len(set(gates.values())),
        float(vehicles.max()),
        delay=sum(lost_s.get(link, 0) for link in sorted(links.union(gates))) / max(sum(lost_s.values()), 1),
        space=roads.lane_m(sorted(edges, key=Edge.getID)) / max(roads.lane_m(all_roads), 1),
        metered=metered / max(inflow, 1),
        roundness=4 * math.pi * hull.area / max(hull.length**2, 1),
        clarity=_clarity(vehicles[is_loading(vehicles)], speeds[is_loading(vehicles)]),
    )


def check_has_signals(loaded: Loaded, source: str) -> None:
    if not any(logic.phases for logic in loaded.logics.values()):
        raise InputError(f"{source}: the city has no signal that can be metered, so no controller can act")


def _separate_centres(worthy: list[Proposal]) -> list[Proposal]:
    """The best set of congested regions that do not touch. `worthy` comes best first."""
    centres = [proposal for proposal in worthy if proposal.delay >= _LEAST_DELAY_OF_A_CENTRE]
    sets = []
    for first in centres:
        chosen = [first]
        for other in centres:
            if all(other.hull.disjoint(centre.hull) for centre in chosen):
                chosen.append(other)
        sets.append(chosen)
    return max(sets, key=_total_score, default=[])


def _total_score(proposals: list[Proposal]) -> float:
    return sum(proposal.score for proposal in proposals)


def propose(loaded: Loaded, watched: Watched) -> dict[frozenset[str], str]:
    """Each region's links, and the reasons for it. There may be none."""
    regions = (links_among(loaded.net, junctions) for junctions in StreetGraph(loaded.net, watched).candidates())
    proposals = [_judged(loaded, edges, watched) for edges in regions if edges]
    worthy = [proposal for proposal in proposals if proposal.is_worth_a_cordon]
    worthy.sort(key=lambda proposal: -proposal.score)
    chosen = _separate_centres(worthy)
    if _total_score(chosen) <= _SEVERAL_OVER_ONE * _total_score(worthy[:1]):
        chosen = worthy[:1]
    return {proposal.links: proposal.reasons(len(proposals), len(chosen) == 1) for proposal in chosen}
