"""The street plan of a random town: a bent and broken lattice, with roads that lead into it."""

import itertools
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Cell = tuple[int, int]

_TASTES = ([4, 4, 1.6, 0.4], [2, 3, 4, 1.5])  # for one to four lanes: an old town's, and one built for cars
# The least, and the usual range.
_BLOCKS_M = {
    "mixed": (85, 130, 300),
    "wide": (120, 170, 350),
    "dense": (50, 55, 130),
    "avenues": (125, 170, 330),
    "nema": (120, 170, 350),
    "tangled": (140, 170, 280),
}
CROSSROADS = ("wide", "nema")  # the kinds that are a plain grid


@dataclass(frozen=True)
class Junction:
    position: Vector
    is_inside: bool
    signal: str | None = None
    has_crossings: bool = False


@dataclass(frozen=True)
class Street:
    start: str
    end: str
    lanes: int
    speed_m_s: float
    is_one_way: bool = False


@dataclass
class Plan:
    junctions: dict[str, Junction] = field(default_factory=dict)
    streets: list[Street] = field(default_factory=list)

    def legs(self) -> Counter[str]:
        return Counter(name for street in self.streets for name in (street.start, street.end))

    def along(self, street: Street) -> Vector:
        return self.junctions[street.end].position - self.junctions[street.start].position


def _name(cell: Cell) -> str:
    return f"r{cell[0] + 1}c{cell[1] + 1}"


def _lattice(random: np.random.Generator, kind: str) -> tuple[Plan, list[Cell]]:
    """Each row and column is a road of its own width, which most often goes on out of the town."""
    rows, columns = (int(count) for count in random.integers(3, 5, 2))
    shortest_m, low_m, high_m = _BLOCKS_M[kind]
    block_m, is_wide = random.uniform(low_m, high_m), kind in CROSSROADS
    ys, xs = (
        np.cumsum(np.maximum(block_m * random.uniform(0.45, 1.45, count), shortest_m)) for count in (rows, columns)
    )
    cells = list(itertools.product(range(rows), range(columns)))
    plan = Plan()
    for cell in cells:
        is_border = cell[0] in (0, rows - 1) or cell[1] in (0, columns - 1)
        signal = _name(cell) if random.random() < (0.88 if is_border else 0.6) or is_wide else None
        position = np.array([xs[cell[1]], ys[cell[0]]]) + random.uniform(-1, 1, 2) * min(0.13 * block_m, 18)
        plan.junctions[_name(cell)] = Junction(position, True, signal)
    widths = random.dirichlet(_TASTES[random.random() < 0.25])
    lines = [[(row, column) for column in range(columns)] for row in range(rows)]
    lines += [[(row, column) for row in range(rows)] for column in range(columns)]
    for number, line in enumerate(lines):
        lanes = int(random.choice([2, 3, 3, 4])) if is_wide else 1 + int(random.choice(4, p=widths))
        speed_m_s = random.choice([30, 50] if lanes == 1 else [50, 50, 60]) / 3.6
        names = [_name(cell) for cell in line][:: random.choice([1, -1])]
        is_one_way = lanes < 4 and random.random() < 0.15 and not is_wide
        for place, (first, second) in ((0, names[:2]), (len(names) + 1, names[:-3:-1])):
            if random.random() < 0.85 or is_wide:
                outwards = plan.junctions[first].position - plan.junctions[second].position
                outwards = outwards / np.hypot(*outwards) + random.uniform(-0.15, 0.15, 2)
                end = f"out{number + 1}{'ab'[place > 0]}"
                position = plan.junctions[first].position + outwards * random.uniform(150, 600)
                plan.junctions[end] = Junction(position, False)
                ends = (first, end) if place else (end, first)
                plan.streets.append(Street(*ends, lanes, speed_m_s, is_one_way))
        plan.streets += [Street(*ends, lanes, speed_m_s, is_one_way) for ends in itertools.pairwise(names)]
    return plan, cells


def _break_and_cut_across(plan: Plan, cells: list[Cell], is_tangled: bool, random: np.random.Generator) -> None:
    """Missing streets make junctions of three legs, and diagonals those of five and six."""
    for street in list(plan.streets):
        legs = plan.legs()
        if min(legs[street.start], legs[street.end]) > 3 and street.lanes < 3 and random.random() < 0.2:
            plan.streets.remove(street)
    share = 0.45 if is_tangled else random.choice([0, 0.15, 0.45])
    for row, column in cells:
        if (row + 1, column + 1) in cells and random.random() < share:
            corners = [((row, column), (row + 1, column + 1)), ((row + 1, column), (row, column + 1))]
            start, end = map(_name, corners[random.integers(2)])
            street = Street(start, end, 1, 40 / 3.6)
            width_m, height_m = np.abs(plan.along(street))
            if 0.55 < width_m / height_m < 1.8:  # sharper angles make junctions of absurd size
                plan.streets.append(replace(street, is_one_way=random.random() < 0.3))


def _stagger(plan: Plan, is_tangled: bool, random: np.random.Generator) -> None:
    """Two junctions from a few car lengths to a short block apart under one signal, each with half of the streets."""
    share = 0.6 if is_tangled else random.choice([0, 0.15, 0.4])
    for name, junction in list(plan.junctions.items()):
        meeting = [street for street in plan.streets if name in (street.start, street.end)]
        can_part = len(meeting) == 4 or (is_tangled and len(meeting) > 4)
        if not junction.signal or not can_part or random.random() >= share:
            continue
        away = {street: plan.along(street) * (1 if street.start == name else -1) for street in meeting}
        meeting.sort(key=lambda street: np.arctan2(*away[street]))
        main = max(range(len(meeting)), key=lambda place: (meeting[place].lanes, np.hypot(*away[meeting[place]])))
        length_m = np.hypot(*away[meeting[main]])
        if length_m < 130 or meeting[main].is_one_way:
            continue
        twin = f"{name}b"
        position = junction.position + away[meeting[main]] / length_m * random.uniform(22, min(length_m - 85, 90))
        plan.junctions[twin] = replace(junction, position=position)
        for street in (meeting[main], meeting[(main + random.choice([1, -1])) % len(meeting)]):
            moved = replace(street, start=twin) if street.start == name else replace(street, end=twin)
            plan.streets[plan.streets.index(street)] = moved
        plan.streets.append(replace(meeting[main], start=name, end=twin))


def _add_side_streets(plan: Plan, random: np.random.Generator) -> None:
    """Each meets its street at a junction with no signal."""
    share = random.uniform(0.05, 0.4)
    for number, street in enumerate(list(plan.streets), 1):
        along = plan.along(street)
        length_m = np.hypot(*along)
        if length_m < 150 or random.random() >= share:
            continue
        start, end = plan.junctions[street.start], plan.junctions[street.end]
        position = start.position + along * random.uniform(55 / length_m, 1 - 55 / length_m)
        sideways = np.array([along[1], -along[0]]) / length_m * random.choice([-45, 45])
        middle, yard, is_inside = f"m{number}", f"yard{number}", start.is_inside and end.is_inside
        plan.junctions |= {middle: Junction(position, is_inside), yard: Junction(position + sideways, is_inside)}
        plan.streets.remove(street)
        plan.streets += [replace(street, end=middle), replace(street, start=middle), Street(yard, middle, 1, 30 / 3.6)]


def draw_plan(random: np.random.Generator, kind: str) -> Plan:
    plan, cells = _lattice(random, kind)
    if kind in CROSSROADS:
        return plan
    _break_and_cut_across(plan, cells, kind == "tangled", random)
    legs, crossings = plan.legs(), random.choice([0, 0.2, 0.5]) * (kind != "avenues")
    for name, junction in plan.junctions.items():
        signal = name if legs[name] > 4 else junction.signal if legs[name] > 2 else None
        has_crossings = bool(signal) and random.random() < crossings
        plan.junctions[name] = replace(junction, signal=signal, has_crossings=has_crossings)
    _stagger(plan, kind == "tangled", random)
    _add_side_streets(plan, random)
    return plan
