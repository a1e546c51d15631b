"""From a box, a polygon or a selection to the links of the protected network."""

import json
import xml.etree.ElementTree as ET
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape
from sumolib.net import Net
from sumolib.net.edge import Edge
from sumolib.net.node import Node

from pc_rllib.errors import InputError
from pc_rllib.inputs.text import read_text
from pc_rllib.inputs.xml_file import read_markup, read_xml
from pc_rllib.scenario.settings import Region
from pc_rllib.scenario.signals import roads

MAX_REGION_BYTES = 20_000_000


def _projected(area: shapely.Geometry, net: Net, path: Path) -> shapely.Geometry:
    if not net.hasGeoProj():
        raise InputError(f"{path}: is in longitude and latitude, but the network has no projection; use a box or x,y")
    west, south, east, north = area.bounds
    if not (-180 <= west <= east <= 180 and -90 <= south <= north <= 90):
        raise InputError(f"{path}: its coordinates are not longitude and latitude")
    return shapely.transform(area, lambda points: np.array([net.convertLonLat2XY(*point) for point in points]))


def _geometries(node: dict[str, Any]) -> list[shapely.Geometry]:
    if node["type"] in ("FeatureCollection", "GeometryCollection"):
        return [found for part in node.get("features", node.get("geometries", ())) for found in _geometries(part)]
    if node["type"] == "Feature":
        return _geometries(node["geometry"]) if node["geometry"] else []
    return [shape(node)] if node["type"] in ("Polygon", "MultiPolygon") else []


def _read_polygons(path: Path, net: Net) -> shapely.Geometry:
    text = read_markup(path, MAX_REGION_BYTES).lstrip()
    try:
        if text.startswith("<"):
            areas = []
            for poly in ET.fromstring(read_xml(path, MAX_REGION_BYTES)).iter("poly"):
                area = shapely.Polygon(
                    [tuple(map(float, point.split(",")[:2])) for point in poly.attrib["shape"].split()]
                )
                areas.append(_projected(area, net, path) if poly.get("geo", "").lower() in ("1", "true") else area)
        else:
            areas = [_projected(area, net, path) for area in _geometries(json.loads(text))]
        if not areas:
            raise InputError(f"{path}: holds no polygon")
        return shapely.union_all(shapely.make_valid(areas))
    except (
        ValueError,
        KeyError,
        TypeError,
        IndexError,
        RecursionError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(f"{path}: is neither a SUMO poly file nor GeoJSON with a polygon: {error}") from None


def _between(net: Net, junctions: set[Node]) -> set[Edge]:
    """A signal that is joined over several junctions lies wholly inside if any of them does."""
    joined: dict[str, set[Node]] = defaultdict(set)
    for edge in filter(roads.is_road, net.getEdges()):
        for connections in edge.getOutgoing().values():
            if signal := roads.signal_of(connections):
                joined[signal].add(edge.getToNode())
    inside = junctions.union(*(own for own in joined.values() if own & junctions))
    return {edge for edge in net.getEdges() if roads.is_road(edge) and {edge.getFromNode(), edge.getToNode()} <= inside}


def _without_stubs(links: set[Edge]) -> set[Edge]:
    """Where the boundary cuts a road short of its signal, the rest of that road becomes the gate."""
    kept = set(links)
    for start in links:
        feeders = roads.feeders(start)
        if not feeders or any(feeder in links or roads.signal_of(group) for feeder, group in feeders.items()):
            continue
        stub = [start]
        while onward := roads.successors(stub[-1]):
            if any(roads.signal_of(group) for group in onward.values()):
                kept -= set(stub)
                break
            following, *forks = onward
            if forks or following not in links or following in stub or len(roads.feeders(following)) > 1:
                break
            stub.append(following)
    return kept


def links_among(net: Net, junctions: set[Node]) -> set[Edge]:
    return _without_stubs(_between(net, junctions))


def _inside(area: shapely.Geometry, net: Net, key: str) -> set[Edge]:
    nodes = net.getNodes()
    covered = shapely.intersects_xy(area, np.array([node.getCoord() for node in nodes]))
    if not covered.any():
        extent = ",".join(f"{value:.0f}" for value in net.getBoundary())
        cause = "holds no junction" if area.intersects(shapely.box(*net.getBoundary())) else "lies outside the network"
        raise InputError(f"region.{key}: {cause}; the network spans {extent}")
    return links_among(net, {node for node, is_in in zip(nodes, covered, strict=True) if is_in})


def _edge(net: Net, name: str, source: str) -> Edge:
    if not net.hasEdge(name):
        raise InputError(f"{source}: the network has no edge {name[:80]!r}")
    return net.getEdge(name)


def _selected(path: Path, net: Net) -> set[Edge]:
    """A selection's edges and lanes, or if it has none, the edges between its junctions."""
    edges, junctions = set(), set()
    for number, line in enumerate(map(str.strip, read_text(path, MAX_REGION_BYTES).split("\n")), 1):
        kind, _, name = line.partition(":")
        source = f"{path}: line {number}"
        if kind == "junction":
            if not net.hasNode(name):
                raise InputError(f"{source}: the network has no junction {name[:80]!r}")
            junctions.add(net.getNode(name))
        elif kind in ("edge", "lane"):
            edges.add(_edge(net, (name.rpartition("_")[0] if kind == "lane" else name).strip(), source))
        elif net.hasEdge(line) or (line and not name and not line.startswith("#")):
            edges.add(_edge(net, line, source))
    if not edges and not junctions:
        raise InputError(f"{path}: the region is empty: it selects no edge or junction")
    return set(filter(roads.is_road, edges)) if edges else _between(net, junctions)


def protected_links(net: Net, region: Region) -> frozenset[str]:
    if region.box is not None:
        links = _inside(shapely.box(*region.box), net, "box")
    elif region.polygon is not None:
        links = _inside(_read_polygons(Path(region.polygon), net), net, "polygon")
    else:
        links = _selected(Path(str(region.edges)), net)
    links |= set(filter(roads.is_road, (_edge(net, name, "region.add_edges") for name in region.add_edges)))
    links -= {_edge(net, name, "region.remove_edges") for name in region.remove_edges}
    if not links:
        raise InputError("region: is empty: no road lies wholly inside it")
    return frozenset(link.getID() for link in links)
