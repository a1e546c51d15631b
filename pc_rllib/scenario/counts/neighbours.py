"""Place junctions whose names the network does not know, by their flows: what leaves one must arrive at the next."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import cache

import numpy as np

from pc_rllib.scenario.counts.count import Place, Series, Site
from pc_rllib.scenario.counts.movements import Reading
from pc_rllib.scenario.signals import roads

_REACH_M = 1500
# Errors are shares of the flow between two signals. Driveways and the counting itself always make some.
_LEAST_ERROR = 0.02
_TELLING_ERROR = 0.25  # a smaller one speaks for two sites being neighbours, and a larger one against
_IMPOSSIBLE = -3.0  # evidence
_CLEAR_BY = 1.0
_MOST_ARRANGEMENTS = 50_000

Option = tuple[Site, int]  # a site, and the number of one of its readings


def _flows(reading: Reading, series: Mapping[Place, Series]) -> tuple[dict[str, Series], dict[str, Series]]:
    """What arrives by each approach, and what leaves for each approach of the next signals."""
    arriving: dict[str, Series] = defaultdict(lambda: np.zeros(1))
    leaving: dict[str, Series] = defaultdict(lambda: np.zeros(1))
    exits = reading.junction.exits
    ahead = {road.getID(): roads.follow_downstream(road, _REACH_M, _REACH_M).links[0] for road in exits}
    for place, way in reading.roads.items():
        arriving[way[0]] = arriving[way[0]] + series[place]
        if way[-1] in ahead:
            leaving[ahead[way[-1]]] = leaving[ahead[way[-1]]] + series[place]
    return arriving, leaving


def _agreement(leaving: Mapping[str, Series], arriving: Mapping[str, Series]) -> float:
    evidence = 0.0
    for road in leaving.keys() & arriving.keys():
        if flow := np.nansum(leaving[road] + arriving[road]) / 2:
            error = np.nansum(abs(leaving[road] - arriving[road])) / flow
            evidence += math.log(_TELLING_ERROR / max(error, _LEAST_ERROR))
    return evidence


def place_by_flows(options: Mapping[Site, list[Reading]], series: Mapping[Place, Series]) -> dict[Site, Reading]:
    """The sites that agree with a neighbour, and are at the same junction in every likely arrangement."""
    flows = {(site, n): _flows(reading, series) for site in options for n, reading in enumerate(options[site])}

    @cache
    def evidence(one: Option, other: Option) -> float:
        if options[one[0]][one[1]].junction is options[other[0]][other[1]].junction:
            return -math.inf
        return _agreement(flows[one][1], flows[other][0]) + _agreement(flows[other][1], flows[one][0])

    arrangements: list[tuple[float, tuple[Option, ...]]] = [(0, ())]
    for site in sorted(filter(options.get, options), key=lambda site: len(options[site])):
        longer = []
        for total, placed in arrangements:
            for number in range(len(options[site])):
                with_each = [evidence((site, number), other) for other in placed]
                if len(options[site]) == 1 or min(with_each, default=0) > _IMPOSSIBLE:
                    longer.append((total + sum(with_each), (*placed, (site, number))))
        if not 0 < len(longer) <= _MOST_ARRANGEMENTS:
            return {}
        arrangements = longer
    most, best = max(arrangements)
    likely = [placed for total, placed in arrangements if total >= most - _CLEAR_BY]
    found = {}
    for option in best:
        has_neighbour = any(evidence(option, other) > 0 for other in best if other != option)
        if has_neighbour and all(option in placed for placed in likely):
            found[option[0]] = options[option[0]][option[1]]
    return found
