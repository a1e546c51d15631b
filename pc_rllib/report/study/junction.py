"""A signal's junction as SVG paths, in metres from its centre with north up."""

import xml.etree.ElementTree as ET
from collections.abc import Mapping

import numpy as np
from shapely import LineString

from pc_rllib.scenario.network import OPEN, Movement, Signal
from pc_rllib.scenario.prepared import PreparedScenario

_ARM_M = 22
_MARGIN_M = 6


def shapes_of(scenario: PreparedScenario) -> dict[str, LineString]:
    """Of every road and every pedestrian crossing, by id."""
    shapes = {road["id"]: LineString(road["shape"]) for road in scenario.roads}
    for edge in ET.fromstring(scenario.files.network).iterfind("edge[@function='crossing']"):
        points = edge[0].attrib["shape"].split()
        shapes[edge.attrib["id"]] = LineString([list(map(float, point.split(",")[:2])) for point in points])
    return shapes


def _path(signal: Signal, move: Movement, shapes: Mapping[str, LineString]) -> np.ndarray | None:
    """Four points: on the leg, at its stop line, at the start of the road beyond, and on that road. North is up."""
    before, after = shapes.get(signal.legs[move.leg].approach.links[0]), shapes.get(move.to_link)
    if before is None or after is None:
        return None
    ends = [before.interpolate(max(before.length - _ARM_M, 0)), before.interpolate(before.length)]
    ends += [after.interpolate(0), after.interpolate(_ARM_M / 2)]
    return np.asarray((np.array([end.coords[0][:2] for end in ends]) - signal.position) * (1, -1))


def _curve(points: np.ndarray) -> str:
    start, line, exit_, end = points
    reach = np.linalg.norm(exit_ - line) * 0.4
    first = line + reach * (line - start) / max(np.linalg.norm(line - start), 0.1)
    second = exit_ - reach * (end - exit_) / max(np.linalg.norm(end - exit_), 0.1)
    return "M{} L{} C{} {} {} L{}".format(*(f"{x:.1f},{y:.1f}" for x, y in (start, line, first, second, exit_, end)))


class Junction:
    def __init__(self, signal: Signal, shapes: Mapping[str, LineString]) -> None:
        paths = [(move, _path(signal, move, shapes)) for move in signal.movements]
        self._curves = [(move, _curve(path)) for move, path in paths if path is not None]
        points = [path for _, path in paths if path is not None]
        self._crossings = []
        for crossing in signal.crossings:
            if crossing.id in shapes:
                points.append((np.array(shapes[crossing.id].coords) - signal.position) * (1, -1))
                self._crossings.append((crossing, "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in points[-1])))
        extent = np.concatenate(points or [np.zeros((1, 2))])
        self.corner = extent.min(axis=0) - _MARGIN_M
        self.size = np.ptp(extent, axis=0) + 2 * _MARGIN_M

    def paths(self, state: str) -> list[tuple[str, str]]:
        """Under these lights, each with its CSS class, in the order of drawing."""
        paths = [("road", curve) for _, curve in self._curves]
        for crossing, line in self._crossings:
            paths.append(("walk" if any(state[index] in OPEN for index in crossing.indices) else "wait", line))
        for move, curve in self._curves:
            if move.served_by(state):
                paths.append(("go" if any(state[index] == "G" for index in move.indices) else "yield", curve))
        return paths
