"""A SUMO network from an OpenStreetMap file, by netconvert with the options that SUMO recommends for cities."""

import tempfile
import xml.etree.ElementTree as ET
from pathlib import Path

from pc_rllib.errors import InputError
from pc_rllib.inputs.xml_file import read_xml
from pc_rllib.scenario.city.copying import MAX_CITY_BYTES
from pc_rllib.scenario.sumo_tools import run_tool, sumo_home

_OPTIONS = (
    "--osm-files map.osm -o net.xml --geometry.remove --ramps.guess --junctions.join --tls.guess-signals"
    " --tls.discard-simple --tls.join --keep-edges.by-vclass passenger --keep-edges.components 1"
    " --no-turnarounds.tls --output.street-names --no-warnings --xml-validation never"
)


def network_of(path: Path) -> bytes:
    if path.suffix.lower() == ".pbf":
        raise InputError(f"{path}: SUMO reads OpenStreetMap's XML and not PBF; convert it with `osmium cat`")
    types = (sumo_home() / "data" / "typemap" / f"osmNetconvert{kind}.typ.xml" for kind in ("", "UrbanDe"))
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("map.osm").write_bytes(read_xml(path, MAX_CITY_BYTES))
        run_tool("netconvert", [*_OPTIONS.split(), "--type-files", ",".join(map(str, types))], folder, str(path))
        # Parsing drops netconvert's dated comment, so the same map is always the same bytes.
        return bytes(ET.tostring(ET.parse(folder / "net.xml").getroot(), encoding="utf-8"))
