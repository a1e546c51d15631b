"""What a drawing of the cordon needs, as JSON values, and which part of the city it shows."""

from typing import Any

import numpy as np
from sumolib.net import Net

from pc_rllib.scenario.cordon import Cordon
from pc_rllib.scenario.signals import roads

_VIEW_OVER_REGION = 1.6


def map_of(net: Net, cordon: Cordon) -> dict[str, Any]:
    kinds = (
        dict.fromkeys(cordon.protected_lanes, "protected")
        | dict.fromkeys(cordon.unmetered_entries, "unmetered")
        | {link: "gate" for gate in cordon.gates for link in cordon.legs[gate.leg].approach.links}
    )
    return {
        "links": [
            {
                "id": edge.getID(),
                "kind": kinds.get(edge.getID(), "outside"),
                "lane_m": round(sum(lane.getLength() for lane in edge.getLanes() if roads.is_motor_lane(lane)), 1),
                "shape": [[round(x, 1), round(y, 1)] for x, y in edge.getShape()],
            }
            for edge in net.getEdges()
            if roads.is_road(edge)
        ],
        "signals": [
            {"id": signal.id, "configuration": signal.configuration, "position": list(signal.position)}
            for signal in cordon.signals
        ],
        "gates": [{"id": gate.id, "signal": cordon.signals[gate.signal].id} for gate in cordon.gates],
    }


def view(drawing: dict[str, Any]) -> tuple[np.ndarray, float]:
    """The centre of a square around the region, and half its side."""
    points = np.array([point for link in drawing["links"] if link["kind"] == "protected" for point in link["shape"]])
    return (points.min(0) + points.max(0)) / 2, float(_VIEW_OVER_REGION / 2 * max(np.ptp(points, axis=0).max(), 100))


def links_in_view(drawing: dict[str, Any]) -> list[dict[str, Any]]:
    (x, y), reach = view(drawing)
    return [
        link
        for link in drawing["links"]
        if any(abs(px - x) <= reach and abs(py - y) <= reach for px, py in link["shape"])
    ]
