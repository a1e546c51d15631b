"""What a drawing of the network needs, as JSON values, and which part of the city it shows."""

import html
from typing import Any

import numpy as np
from sumolib.net import Net

from pc_rllib.scenario.network import Network
from pc_rllib.scenario.signals import roads

_VIEW_OVER_REGION = 1.6


def roads_of(net: Net) -> list[dict[str, Any]]:
    return [
        {
            "id": edge.getID(),
            "lane_m": round(sum(lane.getLength() for lane in edge.getLanes() if roads.is_motor_lane(lane)), 1),
            "shape": [[round(x, 1), round(y, 1)] for x, y in edge.getShape()],
        }
        | ({"name": html.unescape(edge.getName())} if edge.getName() else {})  # netconvert escapes it twice
        for edge in net.getEdges()
        if roads.is_road(edge)
    ]


def map_of(links: list[dict[str, Any]], network: Network) -> dict[str, Any]:
    kinds = (
        dict.fromkeys(network.protected_lanes, "protected")
        | dict.fromkeys(network.unmetered_entries, "unmetered")
        | {link: "gate" for gate in network.gates for link in network.legs[gate.leg].approach.links}
    )
    regions = {link: {"region": region.name} for region in network.regions if region.name for link in region.lanes}
    return {
        "links": [link | {"kind": kinds.get(link["id"], "outside")} | regions.get(link["id"], {}) for link in links],
        "signals": [
            {"id": signal.id, "configuration": signal.configuration, "position": list(signal.position)}
            for signal in network.signals
        ],
        "gates": [{"id": gate.id, "signal": network.signals[gate.signal].id} for gate in network.gates],
    }


def view(drawing: dict[str, Any]) -> tuple[np.ndarray, float]:
    """The centre of a square around the regions, or else around the signals, and half its side."""
    protected = [point for link in drawing["links"] if link["kind"] == "protected" for point in link["shape"]]
    points = np.array(protected or [signal["position"] for signal in drawing["signals"]])
    return (points.min(0) + points.max(0)) / 2, float(_VIEW_OVER_REGION / 2 * max(np.ptp(points, axis=0).max(), 100))


def links_in_view(drawing: dict[str, Any]) -> list[dict[str, Any]]:
    (x, y), reach = view(drawing)
    return [
        link
        for link in drawing["links"]
        if any(abs(px - x) <= reach and abs(py - y) <= reach for px, py in link["shape"])
    ]
