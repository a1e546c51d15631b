"""Count files as a list of counts, each of one place and interval. Totals are left out, and classes are summed."""

import itertools
import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from sumolib.miscutils import parseTime

from pc_rllib.errors import InputError
from pc_rllib.files.table import MAX_TABLE_BYTES, read_sheets
from pc_rllib.files.xml_file import read_xml, root_tag
from pc_rllib.scenario.counts import words
from pc_rllib.scenario.counts.count import Count, Ids, Place, Site, clock
from pc_rllib.scenario.counts.sheet import Cell, Sheet
from pc_rllib.scenario.settings import DAY_S

_MOST_VEH_H = 20_000  # ten lanes at capacity
_EXAMPLE = "A table needs a header such as `junction,time,approach,turn,count` or `junction,time,NBL,NBT,NBR`"


def _sumo_counts(path: Path) -> Iterator[Count]:
    """Of an edgeData or edgeRelation file. A vehicle that sets off on a road is on it without having entered."""
    root = ET.fromstring(read_xml(path, MAX_TABLE_BYTES))
    for interval in root.iter("interval"):
        for element in interval:
            road = element.get("id") or element.get("from", "")
            if element.tag not in ("edge", "edgeRelation") or road.startswith(":"):
                continue
            where = f"{path}: {element.tag} {road!r} in the interval from {interval.get('begin')}"
            names = ["count"] if "count" in element.attrib else element.attrib.keys() & {"entered", "departed"}
            if not names:
                has = "only a share of the traffic, and " if "probability" in element.attrib else ""
                raise InputError(f"{where}: has {has}no number of vehicles as `count` or `entered`")
            try:
                begin_s, end_s = (float(parseTime(interval.attrib[key])) for key in ("begin", "end"))
                vehicles = sum(float(element.attrib[name]) for name in names)
            except (KeyError, ValueError, TypeError):
                raise InputError(f"{where}: needs a `begin`, an `end` and a count that are numbers") from None
            yield Count(Place((), road, element.get("to", "")), begin_s, end_s, vehicles, where)


def _timed(cells: Sequence[Cell]) -> Iterator[tuple[Cell, float, float]]:
    """An interval that states only one of its ends is as long as its junction's shortest step."""
    times_s = words.read_times({cell.facts[key] for cell in cells for key in ("begin", "end") if key in cell.facts})
    marks_s: dict[Site, set[float]] = defaultdict(set)
    for cell in cells:
        for text in filter(None, map(cell.facts.get, ("begin", "end"))):
            if not times_s[text]:
                raise InputError(f"{cell.where}: {text[:40]!r} is not a time. Write one such as 16:15 or 4:15 PM")
            marks_s[cell.site].update(times_s[text])
    steps_s = {
        site: min((later - earlier for earlier, later in itertools.pairwise(sorted(marks))), default=0)
        for site, marks in marks_s.items()
    }
    for cell in cells:
        given_s = [time_s for key in ("begin", "end") for time_s in times_s.get(cell.facts.get(key, ""), ())]
        if not given_s:
            yield cell, 0, 3600
        elif len(given_s) > 1:
            yield cell, given_s[0], given_s[-1] or DAY_S
        elif not steps_s[cell.site]:
            raise InputError(
                f"{cell.where}: {cell.site[0]} has only one time, which does not say how long the count took."
                " Write it as 16:00-17:00"
            )
        elif "begin" in cell.facts:
            yield cell, given_s[0], given_s[0] + steps_s[cell.site]
        else:
            yield cell, (given_s[0] or DAY_S) - steps_s[cell.site], given_s[0] or DAY_S


def _without_totals(cells: list[Cell]) -> list[Cell]:
    """Beside intervals, a number with no time is a total. So is one with no turn beside its approach's turns."""
    if any(cell.facts.keys() & {"begin", "end"} for cell in cells):
        cells = [cell for cell in cells if cell.facts.keys() & {"begin", "end"}]
    with_turns = {(cell.site, cell.facts.get("approach")) for cell in cells if "turn" in cell.facts}
    kept = []
    for cell in cells:
        if "approach" not in cell.facts and "turn" in cell.facts and cell.facts.get("kind") != words.ALL:
            raise InputError(f"{cell.where}: the turn {cell.facts['turn']} has no approach, such as NB or a road's id")
        if "approach" in cell.facts and ("turn" in cell.facts or (cell.site, cell.facts["approach"]) not in with_turns):
            kept.append(cell)
    return kept


def _cells_of(path: Path, ids: Ids, notices: list[str]) -> list[Cell]:
    """Some vendors give each class of vehicle a sheet."""
    cells = []
    for name, rows in read_sheets(path).items():
        of_sheet = {key: kind for key, kind in words.facts_in(name).items() if key == "kind"}
        if of_sheet.get("kind") == words.NOT_TRAFFIC:
            continue
        sheet = Sheet(path, name, ids)
        found = [cell._replace(facts=cell.facts | of_sheet) for cell in sheet.read(rows)]
        if found:
            notices += [f"{where}: the column {header!r} is not read." for header, where in sheet.unread.items()]
        cells += found
    return cells


def _table_counts(path: Path, ids: Ids, notices: list[str]) -> Iterator[Count]:
    parts: dict[tuple[Place, float, float, str], dict[tuple[str, str], Count]] = defaultdict(dict)
    for cell, begin_s, end_s in _timed(_without_totals(_cells_of(path, ids, notices))):
        facts = cell.facts
        place = Place(cell.site, facts["approach"], facts.get("turn", ""))
        vehicles = cell.vehicles * (end_s - begin_s) / 3600 if facts.get("unit") else cell.vehicles
        day = words.date_in(facts.get("begin", "")) or facts["day"]
        count = Count(place, begin_s, end_s, vehicles, cell.where)
        part = facts.get("kind", words.ALL), facts.get("lane", "")
        first = parts[place, begin_s, end_s, day].setdefault(part, count)
        if first.vehicles != vehicles:
            raise InputError(
                f"{cell.where}: has {vehicles:g} vehicles for {place.label} at {clock(begin_s)}, and"
                f" {first.where.removeprefix(f'{path}: ')} has {first.vehicles:g}."
                " Remove one, or tell them apart by junction, date or class"
            )
    for by_part in parts.values():
        counts = [count for (kind, _), count in by_part.items() if kind == words.ALL] or list(by_part.values())
        yield counts[0]._replace(vehicles=sum(count.vehicles for count in counts))


def _finest(counts: list[Count]) -> list[Count]:
    """Without the totals of an hour or a day, which begin with a shorter interval of the same place."""
    ends_s: dict[tuple[Place, float], float] = {}
    for count in counts:
        key = count.place, count.begin_s
        ends_s[key] = min(count.end_s, ends_s.get(key, count.end_s))
    return [count for count in counts if count.end_s == ends_s[count.place, count.begin_s]]


def read_counts(paths: Sequence[Path], ids: Ids) -> tuple[list[Count], list[str]]:
    """With the notices."""
    counts: list[Count] = []
    notices: list[str] = []
    for path in dict.fromkeys(paths):
        found = list(_sumo_counts(path) if root_tag(path) else _table_counts(path, ids, notices))
        if not found:
            raise InputError(f"{path}: holds no counts. {_EXAMPLE}, and XML needs edgeData or edgeRelation intervals")
        for count in found:
            if not 0 <= count.begin_s < count.end_s < 7 * DAY_S:
                raise InputError(f"{count.where}: its interval must end after it begins, and within a week")
        for count in _finest(found):
            if not 0 <= count.vehicles <= _MOST_VEH_H * (count.end_s - count.begin_s) / 3600:
                raise InputError(
                    f"{count.where}: {count.vehicles:,.0f} vehicles from {clock(count.begin_s)} to"
                    f" {clock(count.end_s)} is not between 0 and the limit of {_MOST_VEH_H:,} an hour"
                )
            counts.append(count)
    return counts, notices
