"""The scenario's own SUMO outputs of one episode."""

import gzip
import xml.etree.ElementTree as ET
from collections.abc import Mapping
from pathlib import Path

from sumolib.miscutils import parseTime

from pc_rllib.scenario.sumo_files import OUTPUTS
from pc_rllib.scenario.sumo_tools import is_on, output_elements


def _trips_as_asked(trips: Path, options: Mapping[str, str]) -> bytes:
    """SUMO writes one trip output, and ours also has the trips that did not end or begin."""
    undeparted = is_on(options.get("tripinfo-output.write-undeparted"))
    unfinished = undeparted or is_on(options.get("tripinfo-output.write-unfinished"))
    kept = []
    for trip in output_elements(trips, ("tripinfo", "personinfo", "containerinfo")):
        has_ended = (
            all(parseTime(part.get("arrival", "0")) >= 0 for part in (trip, *trip)) and trip.get("duration") != "-1"
        )
        if (unfinished or has_ended) and (undeparted or parseTime(trip.get("depart", "0")) >= 0):
            trip.tail = "\n"
            kept.append(b"    " + ET.tostring(trip, encoding="utf-8"))
    return b"<tripinfos>\n" + b"".join(kept) + b"</tripinfos>\n"


def collect(folder: Path, trips: Path, options: Mapping[str, str]) -> dict[str, bytes]:
    """By file name, once SUMO is closed. The trips are there even if the scenario names no file for them."""
    files = {path.name: path.read_bytes() for path in (folder / OUTPUTS).glob("*") if path.name != ".keep"}
    name, content = Path(options.get("tripinfo-output", "")).name, _trips_as_asked(trips, options)
    if name.endswith(".gz"):
        return files | {name: gzip.compress(content)}
    return files | {f"{name}.xml" if name.endswith((".csv", ".parquet")) else name or "tripinfo.xml": content}
