"""What sumo-gui shows of the control: the region in blue, and each gate green while open and red while closed."""

from collections.abc import Sequence
from typing import Any

from pc_rllib.scenario.drawing import view
from pc_rllib.scenario.prepared import PreparedScenario

REGION, OPEN, CLOSED = (70, 130, 255, 255), (0, 200, 90, 255), (255, 0, 60, 255)
_UNDER_THE_ROADS = -1


class Overlay:
    def __init__(self, sumo: Any, scenario: PreparedScenario) -> None:
        self._polygon, (centre, reach) = sumo.polygon, view(scenario.map)
        shapes, width_m = {link["id"]: link["shape"] for link in scenario.map["links"]}, max(reach / 30, 20)

        def band(name: str, links: Sequence[str], colour: tuple[int, ...], layer: int) -> str:
            points = [tuple(point) for link in links for point in shapes.get(link, ())]
            self._polygon.add(name, points, colour, layer=layer, lineWidth=width_m)
            return name

        for link in scenario.watched.protected_lanes:
            band(f"pc-rllib region {link}", [link], REGION, _UNDER_THE_ROADS - 1)
        self._gates = [
            band(
                f"pc-rllib gate {gate.id}", scenario.watched.legs[gate.leg].approach.links[::-1], OPEN, _UNDER_THE_ROADS
            )
            for gate in scenario.watched.gates
        ]
        self._closed = [False] * len(self._gates)
        sumo.gui.setBoundary("View #0", *(centre - reach), *(centre + reach))

    def show(self, closed: list[bool]) -> None:
        for gate, is_closed, was_closed in zip(self._gates, closed, self._closed, strict=True):
            if is_closed != was_closed:
                self._polygon.setColor(gate, CLOSED if is_closed else OPEN)
        self._closed = closed
