"""The numbers of one sheet. Each learns what it counts from its column's headers, its row's keys and the titles.

So one reader takes long and wide tables, with times down the side or along the top, and several tables on a sheet.
"""

import itertools
import re
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pc_rllib.errors import InputError
from pc_rllib.files.table import Rows
from pc_rllib.scenario.counts import words
from pc_rllib.scenario.counts.count import Ids, Site

_HEADER_ROWS = 3  # above the last one
_NONE_PASSED = ("", "-", "–", "—")
_NOT_COUNTED = ("*", "x", "na", "n/a", "#n/a", "nan", "null")
_TWO_STREETS = re.compile(r"\w\.? ?[&@] ?\w|\w\.? (at|and|/|x) \w", re.IGNORECASE)
_UNNAMED_SHEET = re.compile(r"((sheet|tabelle|feuil|hoja) ?\d*)?", re.IGNORECASE)
_STREET_LABEL = re.compile(r"(n ?s|e ?w|north south|east west|major|minor|main|cross) (street|road)")

Facts = dict[str, str]  # by site, day, begin, end, approach, turn, kind, lane and unit


class Cell(NamedTuple):
    site: Site
    facts: Facts
    vehicles: float
    where: str


@dataclass
class _Layout:
    width: int = 0
    keys: dict[int, str] = field(default_factory=dict)  # each column's role
    values: dict[int, Facts] = field(default_factory=dict)  # what each column of numbers counts
    unknown: dict[int, str] = field(default_factory=dict)  # the other headers
    above: dict[int, str] = field(default_factory=dict)  # the last key in each column


def _label_facts(text: str) -> Facts:
    is_time = ":" in text and words.times_in(text)
    return {"begin": text} if is_time else words.facts_in(text)


def _label_over(row: list[str], headers: list[str], column: int) -> str:
    """A merged cell has its text in its first column. A word such as Notes, with no other below, is its column's."""
    for text, header in zip(reversed(row[: column + 1]), reversed(headers[: len(row[: column + 1])]), strict=True):
        if text and (header not in ("", text) or _label_facts(text)):
            return text
    return ""


def _key_facts(role: str, text: str, roads: Container[str]) -> Facts:
    if role in ("from", "to") and text not in roads and words.times_in(text):
        return {"begin" if role == "from" else "end": text}
    if role in ("site", "day", "begin", "end", "lane"):
        return {role: text}
    if role == "kind":
        return {"kind": words.facts_in(text).get("kind", text)}
    if not role:  # a column with no header
        return {"begin": text} if text[0].isdigit() else words.facts_in(text)
    fact = "turn" if role in ("turn", "to") else "approach"
    if role != "turn" and text in roads:
        return {fact: text}
    if role in ("from", "to", "direction") and (heading := words.compass_heading(text, is_origin=role == "from")):
        return {fact: heading}
    return words.facts_in(text) or {fact: text}


class Sheet:
    def __init__(self, path: Path, name: str, ids: Ids) -> None:
        self._path = path
        self._name = name
        self._ids = ids
        self._layout = _Layout()
        self._above: Rows = []  # the rows since the last numbers
        self._titles: list[str] = []  # those that name the junction
        self._has_used_titles = False
        self._day = ""
        self.unread: dict[str, str] = {}  # headers that we do not know and that have numbers, and where

    def _add_title(self, name: str) -> None:
        if self._has_used_titles:
            self._titles = []
        self._has_used_titles = False
        self._titles.append(name)

    def _read_labels(self, row: list[str]) -> bool:
        """Such as `Intersection: Main St & Oak Ave`, in one cell or two. Returns whether it named the junction."""
        texts = [part.strip() for text in row for part in re.split(r"(?<=[^\d\s]) ?:", text, maxsplit=1) if part]
        has_named = False
        for label, text in itertools.pairwise(texts):
            role = words.role_of(label)
            if role == "day":
                self._day = words.date_in(text) or self._day
            is_header = words.role_of(text) or (words.facts_in(text) and not _TWO_STREETS.search(text))
            if (role == "site" or _STREET_LABEL.fullmatch(words.plain(label))) and not is_header:
                self._add_title(text)
                has_named = True
        return has_named

    def _read_title(self, row: list[str]) -> None:
        texts = list(filter(None, row))
        if not self._read_labels(row) and len(texts) <= 2:
            name = words.bare_id(texts[0])
            if name in self._ids.junctions or _TWO_STREETS.search(name):
                self._add_title(name)

    def _is_header(self, row: list[str]) -> bool:
        texts = list(filter(None, row))
        roles = [role for role in map(words.role_of, texts) if role]
        numbers = [text for text in texts if words.number_in(text) is not None]
        if numbers and not (roles and all(text in self._ids.roads for text in numbers)):
            return False
        facts = [fact for text in texts for fact in _label_facts(text)]
        is_repeated = any(facts.count(fact) > 1 for fact in ("approach", "turn", "kind"))
        names_values = facts or any(text in self._ids.roads for text in texts)
        return is_repeated or len(roles) > 1 or (bool(roles) and roles != ["site"] and bool(names_values))

    def _column_facts(self, headers: list[str], column: int, has_approach_key: bool) -> Facts:
        text = headers[column]
        facts = _label_facts(text)
        if words.role_of(text) == "count":
            facts = {"kind": words.ALL, "unit": "veh/h" if words.is_per_hour(text) else ""}
        elif not facts and text in self._ids.roads:
            facts = {"turn" if has_approach_key else "approach": text}
        if not facts:
            return {}
        labels = [_label_over(row, headers, column) for row in reversed(self._above[-_HEADER_ROWS:])]
        for label in labels:
            is_ignored = _label_facts(label).get("kind") == words.NOT_TRAFFIC
            facts = facts | _label_facts(label) if is_ignored else _label_facts(label) | facts
        if "turn" in facts and labels and labels[0] and not _label_facts(labels[0]):
            facts.setdefault("approach", words.compass_heading(labels[0], "leg" in words.plain(self._above[-1][0])))
            facts["approach"] = facts["approach"] or labels[0]
        return facts

    def _read_header(self, row: list[str]) -> None:
        """A key's header may stand in the row above, or be left out."""
        upper = self._above[-1] if self._above and self._is_header(self._above[-1]) else []
        headers = [text or "".join(upper[column : column + 1]) for column, text in enumerate(row)]
        roles = [words.role_of(text) for text in headers]
        has_approach_key = not {"approach", "from", "direction"}.isdisjoint(roles)
        layout = _Layout(len(row))
        for column, (text, role) in enumerate(zip(row, roles, strict=True)):
            if role and role != "count":
                layout.keys[column] = role
            elif facts := self._column_facts(row, column, has_approach_key):
                layout.values[column] = facts
            elif not layout.values and (not text or "begin" not in roles):
                layout.keys[column] = ""
            elif text and not words.is_summary(text):
                layout.unknown[column] = text
        self._layout = layout

    def _row_facts(self, row: dict[int, str]) -> Facts:
        """A key that is left blank repeats the one above, as in a pivot table."""
        layout = self._layout
        last_given = max((column for column in layout.keys if row.get(column)), default=-1)
        facts: Facts = {}
        for column, role in layout.keys.items():
            repeats = column < last_given or role in ("site", "day")
            text = layout.above[column] = row.get(column) or (layout.above.get(column, "") if repeats else "")
            found = _key_facts(role, text, self._ids.roads) if text else {}
            if role == "site" and "site" in facts:  # an id beside a name
                found = {"other name": text}
            elif facts.get("approach") in words.HEADINGS_DEG and found.get("approach", "") not in self._ids.roads:
                found = {fact: value for fact, value in found.items() if fact != "approach"}
            facts |= found
        return facts

    def _is_summary(self, row: dict[int, str]) -> bool:
        """A row of totals says so, or has no keys, or has a word where the others have a time."""
        keys = [(role, row.get(column, "")) for column, role in self._layout.keys.items() if role != "kind"]
        for role, text in keys:
            is_a_site = role == "site" and not re.search(r"\b(totals?|sum)\b|^all( \w+)?$", words.plain(text))
            is_name = is_a_site or text in self._ids.roads or text in self._ids.junctions
            if (words.is_summary(text) and not is_name) or (role == "begin" and re.fullmatch(r"\D+", text)):
                return True
        return bool(keys) and not any(text for _, text in keys)

    def _site(self, of_row: Facts) -> Site:
        """Sheets with the same title are of the same junction, unless their own names are those of junctions."""
        if "site" in of_row:
            return tuple(filter(None, (of_row["site"], of_row.get("other name"))))
        is_a_junction = self._name in self._ids.junctions or _TWO_STREETS.search(self._name)
        says_nothing = _UNNAMED_SHEET.fullmatch(self._name) or "kind" in words.facts_in(self._name)
        if is_a_junction or not (self._titles or says_nothing):
            return self._name, *self._titles, self._path.stem
        return *self._titles, self._path.stem

    def _cells(self, row: dict[int, str], where: str) -> Iterator[Cell]:
        layout = self._layout
        if len(row) <= max(layout.values) or any(
            words.number_in(row[n]) is not None for n in range(layout.width, len(row))
        ):
            raise InputError(f"{where}: has {len(row)} cells, and its header has {layout.width}")
        of_row = self._row_facts(row)
        if "begin" in layout.keys.values() and "begin" not in of_row:
            raise InputError(f"{where}: has no time")
        site = self._site(of_row)
        for column, header in layout.unknown.items():
            if words.number_in(row.get(column, "")):
                self.unread.setdefault(header, where)
        for column, of_column in layout.values.items():
            text = row.get(column, "")
            facts = {"day": self._day} | of_column | of_row
            if text.lower() in _NOT_COUNTED or words.NOT_TRAFFIC in (of_column.get("kind"), of_row.get("kind")):
                continue
            vehicles = 0 if text in _NONE_PASSED else words.number_in(text)
            if vehicles is None:
                raise InputError(
                    f"{where}, column {column + 1}: {text[:40]!r} is not a number of vehicles."
                    " Write one such as 1234, or n/a if it was not counted"
                )
            yield Cell(site, facts, vehicles, where)

    def read(self, rows: Rows) -> Iterator[Cell]:
        source = f"{self._path}: sheet {self._name}" if self._name else self._path
        for number, row in enumerate(rows, 1):
            texts = dict(enumerate(row))
            values = [texts[column] for column in self._layout.values if texts.get(column)]
            has_numbers = any(words.number_in(text) is not None for text in values)
            keys = (texts.get(column, "") for column in self._layout.keys)
            has_keys = any(_label_facts(text) or text in self._ids.roads for text in keys)
            is_label = any(words.role_of(text.partition(":")[0]) for text in row[:2])
            if not any(row) or row[0].startswith("#"):
                continue
            if self._is_header(row):
                self._read_labels(row)
                self._read_header(row)
            elif values and not is_label and (has_numbers or has_keys):
                if not self._is_summary(texts):
                    yield from self._cells(texts, f"{source}: row {number}")
                    self._has_used_titles = True
                self._above = []
                continue
            else:
                self._read_title(row)
                self._row_facts(texts)
            self._above.append(row)
