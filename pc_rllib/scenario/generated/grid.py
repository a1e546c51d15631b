"""The grid generator: an ordinary SUMO network, and the links of its protected network."""

import itertools
import xml.etree.ElementTree as ET
from dataclasses import dataclass

from pc_rllib.files.xml_file import xml_bytes
from pc_rllib.scenario.settings import USUAL_ALL_RED_S, Grid, Timing
from pc_rllib.scenario.sumo_files import EDGING_PAST, SumoFiles
from pc_rllib.scenario.sumo_tools import plain_network

SIDES = ("north", "south", "west", "east")

Cell = tuple[int, int]  # row from the north, column from the west


@dataclass(frozen=True)
class Corridor:
    """The straight way across the grid from one gate."""

    side: str
    gate: str
    inner_links: tuple[str, ...]
    exit: str
    first: Cell
    last: Cell


def _signal(cell: Cell) -> str:
    return f"r{cell[0] + 1}c{cell[1] + 1}"


def _link(start: Cell, end: Cell) -> str:
    return f"{_signal(start)}-{_signal(end)}"


def corridors(grid: Grid) -> list[Corridor]:
    """One for each gate, in the paper's order: north, south, west, east."""
    columns = [[(row, column) for row in range(grid.rows)] for column in range(grid.columns)]
    rows = [[(row, column) for column in range(grid.columns)] for row in range(grid.rows)]
    found = []
    for side, far_side, lines in (
        ("north", "south", columns),
        ("south", "north", [line[::-1] for line in columns]),
        ("west", "east", rows),
        ("east", "west", [line[::-1] for line in rows]),
    ):
        for number, cells in enumerate(lines, 1):
            links = tuple(_link(*pair) for pair in itertools.pairwise(cells))
            gate, way_out = f"{side}{number}", f"{far_side}{number}-out"
            found.append(Corridor(side, gate, links, way_out, cells[0], cells[-1]))
    return found


def protected_links(grid: Grid) -> frozenset[str]:
    return frozenset(link for corridor in corridors(grid) for link in corridor.inner_links)


def _nodes_and_edges(grid: Grid) -> tuple[ET.Element, ET.Element]:
    nodes, edges = ET.Element("nodes"), ET.Element("edges")

    def add_node(name: str, cell: Cell, shift: tuple[int, int], kind: str) -> None:
        x = cell[1] * grid.link_length_m + shift[0] * grid.gate_length_m
        y = -cell[0] * grid.link_length_m + shift[1] * grid.gate_length_m
        ET.SubElement(nodes, "node", id=name, x=str(x), y=str(y), type=kind)

    def add_edge(name: str, start: str, end: str) -> None:
        attributes = {
            "from": start,
            "to": end,
            "numLanes": str(grid.lanes),
            "speed": str(grid.speed_kmh / 3.6),
        }
        ET.SubElement(edges, "edge", {"id": name} | attributes)

    for cell in itertools.product(range(grid.rows), range(grid.columns)):
        add_node(_signal(cell), cell, (0, 0), "traffic_light")
    outwards = {"north": (0, 1), "south": (0, -1), "west": (-1, 0), "east": (1, 0)}
    for corridor in corridors(grid):
        add_node(corridor.gate, corridor.first, outwards[corridor.side], "dead_end")
        add_edge(corridor.gate, corridor.gate, _signal(corridor.first))
        add_edge(f"{corridor.gate}-out", _signal(corridor.first), corridor.gate)
        for link in corridor.inner_links:
            add_edge(link, *link.split("-"))
    return nodes, edges


def build_network(grid: Grid, timing: Timing) -> bytes:
    """The network file. Every signal runs two greens, each followed by a yellow and an all-red."""
    network = plain_network(*_nodes_and_edges(grid), {"tls.left-green.time": 0}, "grid")
    all_red_s = USUAL_ALL_RED_S if timing.all_red_s is None else timing.all_red_s
    for program in network.iter("tlLogic"):
        greens = [phase.attrib["state"] for phase in program if "y" not in phase.attrib["state"]]
        program[:] = [
            ET.Element("phase", duration=str(duration), state=state)
            for green in greens
            for duration, state in (
                (grid.green_s, green),
                (timing.yellow_s, green.replace("G", "y").replace("g", "y")),
                (all_red_s, "r" * len(green)),
            )
            if duration
        ]
    return xml_bytes(network)


def sumo_files(grid: Grid, timing: Timing) -> SumoFiles:
    """Everything but the demand, which depends on the seed."""
    options = {"net-file": "grid.net.xml", "time-to-teleport": "-1"} | EDGING_PAST
    return SumoFiles({options["net-file"]: build_network(grid, timing)}, options)
