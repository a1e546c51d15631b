"""The paper's two demand patterns, as a seeded SUMO route file for a grid."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pc_rllib.scenario.generated.grid import SIDES, Corridor, corridors
from pc_rllib.scenario.settings import Demand, Grid

# Vehicles an hour at one gate.
_LEVELS_VEH_H = np.array([(680, 820), (810, 990), (960, 1140), (1080, 1320), (1200, 1440)], dtype=float)
_PATTERN_1_LEVELS = {"north": (4, 3, 2, 1), "south": (1, 2, 3, 4), "west": (2, 4, 1, 3), "east": (3, 1, 4, 2)}


def gate_flows_veh_h(grid: Grid, demand: Demand, random: np.random.Generator) -> NDArray[np.float64]:
    """The flow of each period (rows) at each gate (columns)."""
    levels = []
    for period in range(demand.periods):
        row: list[int] = []
        for side in SIDES:
            gates = grid.columns if side in ("north", "south") else grid.rows
            if demand.pattern == 1:
                row += [_PATTERN_1_LEVELS[side][period % 4]] * gates
            else:
                row += list(np.resize(random.permutation(len(_LEVELS_VEH_H)), gates))
        levels.append(row)
    ranges = _LEVELS_VEH_H[levels]
    return demand.scale * random.uniform(ranges[..., 0], ranges[..., 1])


def _turning_destinations(origin: Corridor, everywhere: list[Corridor], grid: Grid) -> list[Corridor]:
    """Corridors that end on another side of the grid, at least half a crossing away."""
    towards_own_side = next(other.side for other in everywhere if other.exit == f"{origin.gate}-out")
    shortest = (min(grid.rows, grid.columns) - 1) / 2
    return [
        other
        for other in everywhere
        if other is not origin
        and other.side != towards_own_side
        and abs(other.last[0] - origin.first[0]) + abs(other.last[1] - origin.first[1]) >= shortest
    ]


def route_lines(grid: Grid, demand: Demand, seed: int) -> Iterator[str]:
    """Straight trips get their route. Turning trips get only their ends, and SUMO routes them as they enter."""
    random = np.random.default_rng(seed)
    everywhere = corridors(grid)
    flows = gate_flows_veh_h(grid, demand, random)
    trips: list[tuple[float, tuple[str, ...], bool]] = []
    routes: dict[tuple[str, ...], tuple[str, ...]] = {}  # shared, so that a longer route costs no memory a trip
    for origin, gate_flows in zip(everywhere, flows.T, strict=True):
        destinations = _turning_destinations(origin, everywhere, grid)
        for period, flow in enumerate(gate_flows):
            count = int(flow * demand.period_s / 3600 + random.random())
            for when, kind, turn, where in random.random((count, 4)).tolist():
                straight = turn < demand.straight_share
                end = origin if straight else destinations[int(where * len(destinations))]
                links = [*origin.inner_links] if straight else [origin.inner_links[0], end.inner_links[-1]]
                if kind >= demand.internal_share:
                    links.insert(0, origin.gate)
                if kind >= demand.internal_share + demand.ending_inside_share:
                    links.append(end.exit)
                route = routes.setdefault(tuple(links), tuple(links))
                trips.append(((period + when) * demand.period_s, route, straight))
    yield f'<routes>\n<vType id="car" length="{grid.vehicle_length_m}" minGap="{grid.vehicle_gap_m}"/>\n'
    for number, (depart_s, route, straight) in enumerate(sorted(trips)):
        common = f'id="{number}" type="car" depart="{int(depart_s)}" departLane="best" departSpeed="max"'
        if straight:
            yield f'<vehicle {common}><route edges="{" ".join(route)}"/></vehicle>\n'
        else:
            yield f'<trip {common} from="{route[0]}" to="{route[-1]}"/>\n'
    yield "</routes>\n"
