"""When a city's trips depart. SUMO skips any that a route file lists after a later one, so such a file is sorted."""

import itertools
import math
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from sumolib.miscutils import parseTime

from pc_rllib.errors import InputError
from pc_rllib.files.xml_file import xml_bytes
from pc_rllib.scenario.sumo_files import SumoFiles

_SINGLES = ("vehicle", "trip", "person", "container")
_FLOWS = ("flow", "personFlow", "containerFlow")


class Departure(NamedTuple):
    tag: str
    name: str
    first_s: float
    last_s: float  # infinite for a flow that states no end
    is_timetable: bool  # a flow of a public transport line


def _seconds(text: str) -> float | None:
    """None for a word such as `triggered`, and for anything that SUMO will refuse."""
    try:
        return float(parseTime(text))
    except (ValueError, TypeError):
        return None


def _entries(files: SumoFiles, name: str) -> Iterator[ET.Element]:
    """A file's elements in the order that SUMO reads them, with its includes and intervals opened."""
    try:
        root = ET.fromstring(files.contents[name])
    except (ET.ParseError, KeyError):
        raise InputError(f"{files.origins.get(name, name)}: is no XML file, so SUMO cannot read it") from None
    is_one_entry = root.tag.startswith(("vType", "routeDistribution", *_SINGLES, *_FLOWS)) and "id" in root.attrib
    for element in [root] if is_one_entry else root:
        if element.tag == "include":
            yield from _entries(files, element.attrib["href"])
        elif element.tag == "interval":
            times = {key: element.attrib[key] for key in ("begin", "end") if key in element.attrib}
            for child in element:
                if child.tag in _FLOWS:
                    child.attrib = times | child.attrib
                yield child
        else:
            yield element


def _first_s(entry: ET.Element, files: SumoFiles) -> float | None:
    """None for a definition, and for a departure that waits for something else."""
    if entry.tag not in _SINGLES + _FLOWS:
        return None
    time = entry.get("depart" if entry.tag in _SINGLES else "begin", "begin")
    return _seconds(files.options.get("begin", "0") if time == "begin" else time)


def _in_order(entries: list[ET.Element], files: SumoFiles) -> list[ET.Element]:
    """Definitions and the vehicles that wait for a rider come first. A rider who starts aboard follows its vehicle."""
    times_s: dict[ET.Element, float] = {}
    vehicles_s: dict[str, float] = {}
    previous_s = -math.inf
    # The lines at the top stay there, where SUMO learns of them before anyone plans a ride.
    top = list(itertools.takewhile(lambda entry: entry.get("line") or _first_s(entry, files) is None, entries))
    for entry in entries[len(top) :]:
        time_s = _first_s(entry, files)
        is_rider = entry.tag.startswith(("person", "container"))
        if time_s is None and is_rider:
            ride = entry.find("*[@lines]")
            time_s = previous_s if ride is None else vehicles_s.get(ride.attrib["lines"], previous_s)
        previous_s = times_s[entry] = -math.inf if time_s is None else time_s
        if not is_rider:
            vehicles_s[entry.get("id", "")] = previous_s
    return top + sorted(times_s, key=times_s.__getitem__)


def _skipped(entries: list[ET.Element], files: SumoFiles) -> list[str]:
    """The names of those that SUMO would meet too late."""
    names = []
    latest_s = -math.inf
    for entry in entries:
        time_s = _first_s(entry, files)
        if time_s is None:
            continue
        if time_s < latest_s:
            names.append(entry.get("id", ""))
        elif not entry.get("line"):  # SUMO reads on past public transport, whenever that departs
            latest_s = time_s
    return names


def with_sorted_routes(files: SumoFiles) -> SumoFiles:
    """A file of which SUMO would skip nothing stays as it is."""
    for name in files.named_by("route-files"):
        entries = list(_entries(files, name))
        skipped = _skipped(entries, files)
        if skipped:
            root = ET.Element("routes")
            root.extend(_in_order(entries, files))
            notice = (
                f"{files.origins[name].name} is not in order of departure, so a sorted copy runs here."
                f" Plain SUMO would miss {len(skipped):,} of its trips and flows, such as {skipped[0]!r}."
            )
            files = replace(files, contents=files.contents | {name: xml_bytes(root)}).with_notices([notice])
    return files


def read_departures(files: SumoFiles) -> list[Departure]:
    """Of every trip and flow that has a time."""
    departures = []
    for name in files.named_by("route-files") + files.named_by("additional-files"):
        for entry in _entries(files, name):
            first_s = _first_s(entry, files)
            if first_s is not None:
                last_s = first_s if entry.tag in _SINGLES else _seconds(entry.get("end", "")) or math.inf
                is_timetable = entry.tag == "flow" and "line" in entry.attrib
                departures.append(Departure(entry.tag, entry.get("id", ""), first_s, last_s, is_timetable))
    return departures
