"""Fills the docs' tables from the kept rows. Each takes the place between its two marks."""

import re
from collections.abc import Callable

from reproduce import as_published, cities, metering, resco, retiming, settings
from reproduce.cells import Cells
from reproduce.kept import DOCS

PAGES = [page for page in (*sorted(DOCS.glob("*.md")), DOCS.parent / "README.md") if "<!-- table: " in page.read_text()]
_PLACE = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


_TABLES: dict[str, Callable[..., Cells]] = {
    "settings": settings.settings,
    "headline": metering.headline,
    "published-claims": as_published.claims,
    "published-totals": as_published.totals,
    "red-limit": as_published.with_a_limit_on_red,
    "worth": metering.worth_of_the_penalty,
    "cities-headline": cities.headline,
    "general": cities.general,
    "retiming": retiming.table,
    "general-changes": cities.changes,
    "resco": resco.table,
    "general-on-the-grid": cities.on_the_grid,
    "lines": cities.lines,
    "metering": metering.against_the_rest,
}


def _markdown(cells: Cells) -> str:
    header, *rows = cells
    is_number = [any(re.match(r"[\\\[+≤≥ -]*\d", row[column]) for row in rows) for column in range(len(header))]
    lines = [header, ["---:" if number else "---" for number in is_number], *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def filled(page: str) -> str:
    def table(place: re.Match[str]) -> str:
        name, *arguments = place[2].split()
        return place[1] + _markdown(_TABLES[name](*arguments)) + place[3]

    return _PLACE.sub(table, page)
