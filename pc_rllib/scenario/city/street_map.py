"""A SUMO network from an OpenStreetMap file, by netconvert with the options that SUMO recommends for cities."""

import re
import xml.etree.ElementTree as ET
from collections import Counter
from pathlib import Path

from scipy.spatial import KDTree

from pc_rllib.errors import InputError
from pc_rllib.files.xml_file import read_xml
from pc_rllib.scenario.city.copying import MAX_CITY_BYTES
from pc_rllib.scenario.signals import roads
from pc_rllib.scenario.signals.reader import read_network
from pc_rllib.scenario.sumo_tools import sumo_home, tool_output

# With a slack of 1, a junction keeps its signal though the map shows no head on one of its arms.
_OPTIONS = (
    "--osm-files map.osm -o out.xml --geometry.remove --ramps.guess --junctions.join --tls.guess-signals"
    " --tls.guess-signals.slack 1 --tls.discard-simple --tls.join --tls.default-type actuated --no-turnarounds.tls"
    " --keep-edges.by-vclass passenger --keep-edges.components 1 --output.street-names --aggregate-warnings -1"
    " --xml-validation never"
)
_KINDS = ("node", "way", "relation")  # in the order that netconvert needs
_HEAD_TO_STOP_LINE_M = 30
_MOST_NAMED = 8
# Such as addr:country=GB, or maxspeed:type=GB:nsl_single.
_COUNTRY_KEY = re.compile("addr:country|is_in:country_code|maxspeed(:type)?|source:maxspeed|zone:(traffic|maxspeed)")
_KEEPING_LEFT = (
    "AG AI AU BB BD BM BN BS BT BW CC CK CX CY DM FJ FK GB GD GG GY HK ID IE IM IN JE JM JP KE KI KN KY LC LK LS MO MS"
    " MT MU MV MW MY MZ NA NF NP NR NU NZ PG PK PN SB SC SG SH SR SZ TC TH TK TL TO TT TV TZ UG UK VC VG VI WS ZA ZM ZW"
)


def _in_order(street_map: ET.Element) -> ET.Element:
    """Overpass writes nodes after their ways, some of them twice, and with `out geom` only inside their ways."""
    elements = [element for element in street_map if element.tag in _KINDS]
    elements += [
        ET.Element("node", point.attrib, id=point.attrib["ref"]) for point in street_map.iterfind("way/nd[@lat]")
    ]
    fullest = {}
    for element in sorted(elements, key=len):
        fullest[_KINDS.index(element.tag), int(element.attrib["id"])] = element
    ordered = ET.Element("osm", street_map.attrib)
    ordered.extend(fullest[key] for key in sorted(fullest))
    return ordered


def _side_by_tags(street_map: ET.Element, path: Path) -> tuple[str, str]:
    """The side, and the reason. A few roads with a `driving_side` may be exceptions, so their country comes first."""
    streets = street_map.findall("way/tag[@k='highway']")
    marked = street_map.findall("way/tag[@k='driving_side'][@v='left']")
    if 2 * len(marked) > len(streets) or street_map.findall("relation/tag[@k='driving_side'][@v='left']"):
        return "left", "as the map's tags say"
    countries = Counter[str]()
    for tag in street_map.iter("tag"):
        if _COUNTRY_KEY.fullmatch(tag.get("k", "")):
            countries.update(re.findall(r"^[A-Z]{2}\b", tag.get("v", "")))
    if countries:
        country = max(countries, key=countries.__getitem__)
        return "left" if country in _KEEPING_LEFT else "right", f"as the map's tags place it in {country}"
    if marked:
        raise InputError(f"{path}: only some of its roads are tagged to keep left; set driving_side to left or right")
    return "right", "as no tag of the map says otherwise"


def _lost_signals(street_map: ET.Element, network: bytes) -> list[str]:
    """A notice of the map's signals that have no stop line near them in the network."""
    net = read_network(network)
    lit = [link.getFromLane().getShape()[-1] for link in roads.all_connections(net) if link.getTLSID()]
    lit += [node.getCoord() for node in net.getNodes() if node.getType().startswith("traffic_light")]
    places = KDTree(lit or [(1e12, 1e12)])
    heads = street_map.findall("node[@lat][@lon]/tag[@k='highway'][@v='traffic_signals']/..")
    lost = []
    for head in heads:
        latitude, longitude = head.attrib["lat"], head.attrib["lon"]
        if not places.query_ball_point(net.convertLonLat2XY(float(longitude), float(latitude)), _HEAD_TO_STOP_LINE_M):
            lost.append(f"{head.attrib['id']} at {latitude},{longitude}")
    if not lost:
        return []
    return [
        f"{len(lost)} of the map's {len(heads)} traffic_signals nodes have no signal in the network, such as node"
        f" {'; '.join(lost[:_MOST_NAMED])}. A signal between junctions is left out. For one at a junction, tag the"
        " junction's own node highway=traffic_signals."
    ]


def network_of(path: Path, driving_side: str | None) -> tuple[bytes, list[str]]:
    """The network, and the notices."""
    try:
        street_map = _in_order(ET.fromstring(read_xml(path, MAX_CITY_BYTES)))
    except (KeyError, ValueError):
        raise InputError(f"{path}: each node, way and relation needs a whole number as its id") from None
    side, reason = (driving_side, "as driving_side says") if driving_side else _side_by_tags(street_map, path)
    types = (sumo_home() / "data" / "typemap" / f"osmNetconvert{kind}.typ.xml" for kind in ("", "UrbanDe"))
    arguments = [*_OPTIONS.split(), "--type-files", ",".join(map(str, types)), f"--lefthand={side == 'left'}"]
    root, warnings = tool_output("netconvert", {"map.osm": ET.tostring(street_map)}, arguments, str(path))
    network = ET.tostring(root, encoding="utf-8")
    keeps = f"Traffic keeps {side}, {reason}. The setting driving_side changes that."
    return network, [keeps, *_lost_signals(street_map, network), *warnings]
