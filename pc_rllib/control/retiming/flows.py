"""The traffic of the busiest hour at each stop line, and the signal that it comes from."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from sumolib.net import Net

from pc_rllib.control.retiming.stop_lines import Feed, Flows, Turn, at_stop_lines
from pc_rllib.scenario.city.survey import Trip, survey
from pc_rllib.scenario.network import JAM_SPACING_M
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals import roads
from pc_rllib.scenario.signals.reader import read_network
from pc_rllib.scenario.signals.retiming import Layout
from pc_rllib.sim.snapshot import Floats

_HOUR_S = 3600


class Passing(NamedTuple):
    """A stop line on a route."""

    turn: Turn
    distance_m: float
    time_s: float  # at the speed limits


class Demand(NamedTuple):
    routes: Counter[tuple[Passing, ...]]  # how many trips take each
    period_s: float  # in which they start


def _busiest_hour(trips: Sequence[Trip]) -> list[Trip]:
    if not trips:
        return []
    trips = sorted(trips)
    times_s = np.array([trip.depart_s for trip in trips])
    ends = np.searchsorted(times_s, times_s + _HOUR_S)
    first = int(np.argmax(ends - np.arange(len(trips))))
    return trips[first : ends[first]]


def _passings(net: Net, links: Sequence[str], signals: Container[str]) -> tuple[Passing, ...]:
    passings = []
    distance_m = time_s = 0.0
    for edge, following in itertools.pairwise(map(net.getEdge, links)):
        distance_m += edge.getLength()
        time_s += edge.getLength() / edge.getSpeed()
        ways = edge.getOutgoing().get(following, [])
        ways = [way for way in ways if way.getFromLane() in roads.car_lanes(edge)] or ways
        signalled = tuple(way for way in ways if way.getTLSID() in signals)
        if signalled:
            passings.append(Passing(Turn(signalled[0].getTLSID(), signalled), distance_m, time_s))
        if ways and ways[0].getViaLaneID():
            inside = net.getLane(ways[0].getViaLaneID())
            distance_m += inside.getLength()
            time_s += inside.getLength() / inside.getSpeed()
    return tuple(passings)


def read_demands(scenario: PreparedScenario, seeds: Sequence[int]) -> list[Demand]:
    """By a quick simulation on each seed."""
    net = read_network(scenario.files.network)
    demands = []
    for seed in seeds:
        trips = _busiest_hour(survey(scenario, seed).trips)
        routes = Counter[tuple[Passing, ...]]()
        for links, count in Counter(trip.links for trip in trips).items():
            routes[_passings(net, links, scenario.network.numbers)] += count
        demands.append(Demand(routes, max(trips[-1].depart_s - trips[0].depart_s if trips else 0, 60)))
    return demands


def flows_of(demands: Sequence[Demand], layouts: Mapping[str, Layout]) -> dict[str, Flows]:
    """Their mean, by signal, for those that have traffic."""
    routes = sum((demand.routes for demand in demands), Counter())
    period_s = sum(demand.period_s for demand in demands)
    turns: dict[str, dict[Turn, float]] = defaultdict(lambda: defaultdict(float))
    for route, count in routes.items():
        for passing in route:
            turns[passing.turn.signal][passing.turn] += count / period_s
    flows: dict[str, Flows] = {}
    shares: dict[Turn, Floats] = {}
    for signal in sorted(turns):
        flows[signal], own_shares = at_stop_lines(turns[signal], layouts.get(signal))
        shares |= own_shares
    for route, count in routes.items():
        for before, after in itertools.pairwise(route):
            joined = flows[after.turn.signal]
            veh_s = count / period_s * np.outer(shares[after.turn], shares[before.turn])
            feed = joined.feeds.setdefault(before.turn.signal, Feed(np.zeros_like(veh_s), np.zeros(len(veh_s))))
            feed.veh_s[:] += veh_s
            # A running mean, by flow.
            weight = veh_s.sum(1) / np.maximum(feed.veh_s.sum(1), 1e-12)
            feed.travel_s[:] += weight * (after.time_s - before.time_s - feed.travel_s)
            room = (after.distance_m - before.distance_m) / JAM_SPACING_M
            joined.room[:] = np.where(shares[after.turn] > 0, np.minimum(joined.room, room), joined.room)
    return flows
