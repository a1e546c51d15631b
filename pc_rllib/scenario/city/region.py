"""From a box, a polygon or a selection to the links of the protected network."""

import itertools
import json
import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape
from sumolib.net import Net
from sumolib.net.edge import Edge
from sumolib.net.node import Node

from pc_rllib.errors import InputError
from pc_rllib.files.text import read_text
from pc_rllib.files.xml_file import read_xml, root_tag
from pc_rllib.progress import counted, warn
from pc_rllib.scenario.places import NamedRegion, Region
from pc_rllib.scenario.signals import roads

MAX_REGION_BYTES = 20_000_000


def _projected(area: shapely.Geometry, net: Net, path: Path) -> shapely.Geometry:
    if not net.hasGeoProj():
        raise InputError(f"{path}: is in longitude and latitude, but the network has no projection; use a box or x,y")
    west, south, east, north = area.bounds
    if not (-180 <= west <= east <= 180 and -90 <= south <= north <= 90):
        raise InputError(f"{path}: its coordinates are not longitude and latitude")
    return shapely.transform(area, lambda points: np.array([net.convertLonLat2XY(*point) for point in points]))


def _geometries(node: dict[str, Any], name: str = "") -> list[tuple[str, shapely.Geometry]]:
    """Each with the name of its feature."""
    if node["type"] in ("FeatureCollection", "GeometryCollection"):
        parts = node.get("features", node.get("geometries", ()))
        return [found for part in parts for found in _geometries(part, name)]
    if node["type"] == "Feature":
        name = str((node.get("properties") or {}).get("name", node.get("id", "")))
        return _geometries(node["geometry"], name) if node["geometry"] else []
    return [(name, shape(node))] if node["type"] in ("Polygon", "MultiPolygon") else []


def _read_polygons(path: Path, net: Net, name: str | None) -> shapely.Geometry:
    """Those that have the region's `name`, or else all."""
    try:
        if root_tag(path):
            areas = []
            for poly in ET.fromstring(read_xml(path, MAX_REGION_BYTES)).iter("poly"):
                area = shapely.Polygon(
                    [tuple(map(float, point.split(",")[:2])) for point in poly.attrib["shape"].split()]
                )
                is_geo = poly.get("geo", "").lower() in ("1", "true")
                areas.append((poly.get("id", ""), _projected(area, net, path) if is_geo else area))
        else:
            features = _geometries(json.loads(read_text(path, MAX_REGION_BYTES)))
            areas = [(label, _projected(area, net, path)) for label, area in features]
        if not areas:
            raise InputError(f"{path}: holds no polygon")
        areas = [pair for pair in areas if pair[0] == name] or areas
        if len(areas) > 1:
            warn(
                f"{path}: its {len(areas)} polygons count as one region. To protect each by itself, list them under"
                " `regions`, each with this file and its polygon's id as its name"
            )
        return shapely.union_all(shapely.make_valid([area for _, area in areas]))
    except (
        ValueError,
        KeyError,
        TypeError,
        IndexError,
        AttributeError,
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
    inside = junctions.union(*(group for group in joined.values() if group & junctions))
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
        raise InputError(f"{key}: {cause}; the network spans {extent}")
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


def links_in_box(net: Net, box: tuple[float, float, float, float], key: str) -> set[Edge]:
    return _inside(shapely.box(*box), net, key)


def protected_links(net: Net, region: Region) -> frozenset[str]:
    name = region.name if isinstance(region, NamedRegion) else None
    key = f"regions.{name}" if name else "region"
    if region.box is not None:
        links = links_in_box(net, region.box, f"{key}.box")
    elif region.polygon is not None:
        links = _inside(_read_polygons(Path(region.polygon), net, name), net, f"{key}.polygon")
    else:
        links = _selected(Path(str(region.edges)), net)
    links |= set(filter(roads.is_road, (_edge(net, edge, f"{key}.add_edges") for edge in region.add_edges)))
    links -= {_edge(net, edge, f"{key}.remove_edges") for edge in region.remove_edges}
    if not links:
        raise InputError(f"{key}: is empty: no road lies wholly inside it")
    return frozenset(link.getID() for link in links)


def separate_links(net: Net, regions: Sequence[NamedRegion]) -> list[frozenset[str]]:
    found = [protected_links(net, region) for region in regions]
    for (one, ours), (other, theirs) in itertools.combinations(zip(regions, found, strict=True), 2):
        shared = sorted(ours & theirs)
        if shared:
            more = ", ..." if len(shared) > 8 else ""
            raise InputError(
                f"regions: {one.name} and {other.name} overlap on {counted(len(shared), 'road')}:"
                f" {', '.join(shared[:8])}{more}. Take them out of one with remove_edges"
            )
    return found
