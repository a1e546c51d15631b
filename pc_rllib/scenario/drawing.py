"""What a drawing of the network needs, as JSON values, and which part of the city it shows."""

import html
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from sumolib.net import Net

from pc_rllib.scenario.network import Network
from pc_rllib.scenario.signals import roads

_VIEW_OVER_REGION = 1.6
COUNTED_APPROACH = re.compile(r"(.*) \(([NSEW]{1,2}B)\)")  # its junction and its heading, as a count sheet has them


def roads_of(net: Net, counted_names: Mapping[str, str]) -> list[dict[str, Any]]:
    """A road with no name goes by that of its count."""
    found = []
    for edge in filter(roads.is_road, net.getEdges()):
        road = {
            "id": edge.getID(),
            "lane_m": round(sum(lane.getLength() for lane in edge.getLanes() if roads.is_motor_lane(lane)), 1),
            "shape": [[round(x, 1), round(y, 1)] for x, y in edge.getShape()],
        }
        if name := html.unescape(edge.getName()) or counted_names.get(edge.getID()):  # netconvert escapes it twice
            road["name"] = name
        found.append(road)
    return found


def street_names(links: Iterable[Mapping[str, Any]]) -> dict[str, str]:
    return {link["id"]: link["name"] for link in links if "name" in link}


def junction_name(approaches: Iterable[str], streets: Mapping[str, str]) -> str:
    """Empty if none of these roads has a name."""
    names = (COUNTED_APPROACH.sub(r"\1", streets[road]) for road in approaches if road in streets)
    return " / ".join(dict.fromkeys(names))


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
