"""The tables of docs/results.md, made from the kept rows. Each fills the place between its two marks."""

import re
from collections.abc import Callable, Iterable, Sequence

from pc_rllib.control.registry import baselines
from pc_rllib.report.statistics import MEASURES, Comparison, Difference, Entry, Estimate, paired_difference
from reproduce import cities, published, trials
from reproduce.cells import DEMANDS, Cells, bracketed, finished, interval, kept_comparison, mean_cell
from reproduce.kept import DOCS

PAGES = (DOCS / "results.md", DOCS / "general-policy.md", DOCS.parent / "README.md")
_PLACE = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def verdict(gain: Estimate, claimed: float) -> str:
    """Whether the 95% interval of a gain, in percent, bears out the claimed one."""
    if gain.half_width is None:
        return "unclear"
    if gain.mean + gain.half_width < claimed:
        return "not held"
    return "held" if gain.mean - gain.half_width > 0 and gain.mean >= claimed else "unclear"


def _on_every_seed(name: str) -> Comparison:
    """Without the controllers that lack a seed, whose means could not be compared."""
    entries = kept_comparison(name).entries
    most = max(len(entry.rows) for entry in entries)
    return Comparison("", tuple(entry for entry in entries if len(entry.rows) == most))


def _marl(entries: Iterable[Entry]) -> Entry:
    (marl,) = (entry for entry in entries if entry.label == "marl")
    return marl


def _gain(difference: Difference | None) -> Estimate | None:
    percent = difference.percent if difference else None
    return Estimate(-percent.mean, percent.half_width, percent.count) if percent else None


def claims() -> Cells:
    cells = [["Scenario", "Measure", "Published gain (%)", "Our gain (%)", "Against", "Claim"]]
    for demand in DEMANDS:
        comparison = _on_every_seed(demand)
        marl = _marl(comparison.entries)
        for measure in (measure for measure in MEASURES if measure.column in published.GAINS[demand]):
            claimed, difference = published.GAINS[demand][measure.column], comparison.difference(marl, measure.column)
            gain = _gain(difference)
            assert difference and gain
            mark = "unclear" if difference.is_partial else verdict(gain, claimed)
            against = f"`{difference.baseline.label}`"
            cells.append([f"`{demand}`", measure.name, f"{claimed:.1f}", interval(gain), against, mark])
    return cells


def _totals_cells(entry: Entry, theirs: Sequence[float] | None) -> list[str]:
    by_column, cells = dict(zip(published.COLUMNS, theirs or (), strict=False)), []
    for measure in MEASURES:
        ours = mean_cell(entry, measure.column, 10.0**measure.exponent)
        cells.append(f"{ours} *({by_column[measure.column]:.1f})*" if theirs else f"{ours} *(gridlock)*")
    return cells


def totals(demand: str) -> Cells:
    cells = [["Controller", "Finished", *(f"{m.name} (1e{m.exponent} {m.unit})" for m in MEASURES)]]
    for entry in _on_every_seed(demand).entries:
        theirs = published.TOTALS[demand][entry.controller]
        cells.append([f"`{entry.label}`", finished(entry), *_totals_cells(entry, theirs)])
    return cells


def differences(name: str) -> Cells:
    """Each controller against each measure's best baseline, in percent."""
    comparison = kept_comparison(name)
    measures = [measure for measure in MEASURES if measure.column != "pn_ttd"]

    def cell(entry: Entry, column: str) -> str:
        difference = comparison.difference(entry, column)
        assert difference is None or (difference.percent and not difference.is_partial)
        return interval(difference.percent, sign="+") if difference and difference.percent else "baseline"

    return [
        ["Controller", *(f"{measure.name} (%)" for measure in measures)],
        *([f"`{entry.label}`", *(cell(entry, m.column) for m in measures)] for entry in comparison.entries),
    ]


def worth_of_the_penalty() -> Cells:
    """The same agents with the penalty against those without, in percent."""
    measures = [measure for measure in MEASURES if measure.column != "pn_ttd"]
    cells = [["Scenario", "Controller", *(f"{measure.name} (%)" for measure in measures)]]
    for demand in DEMANDS:
        entries = {entry.label: entry for entry in _on_every_seed(demand).entries}
        for label in (label for label in ("marl", "marl-async") if label in entries):
            cells.append([f"`{demand}`", f"`{label}`"])
            for measure in measures:
                difference = paired_difference(entries[label], entries["marl-local"], measure.column)
                assert difference and difference.percent and not difference.is_partial
                cells[-1].append(interval(difference.percent, sign="+"))
    return cells


def best_of_each_seed(entries: Iterable[Entry]) -> Entry:
    """A baseline that nobody could run: whichever turned out to have the lowest EN-TTT on each seed."""
    rows = [row for entry in entries if entry.controller in baselines() for row in entry.rows]
    ranked = sorted(rows, key=lambda row: (row["status"] != "completed", row["en_ttt"]), reverse=True)
    return Entry("the best baseline of each seed", "", tuple({row["seed"]: row for row in ranked}.values()))


def headline() -> Cells:
    """Each controller's mean EN-TTT, and how far `marl` is below it on the seeds that both finished."""
    cells: dict[str, list[str]] = {}
    for demand in DEMANDS:
        entries = _on_every_seed(demand).entries
        marl = _marl(entries)
        for entry in (*entries, best_of_each_seed(entries)):
            gain = None if entry is marl else _gain(paired_difference(marl, entry, "en_ttt"))
            name = f"`{entry.label}`" if entry in entries else entry.label.capitalize()
            cells.setdefault(name, []).extend(
                [finished(entry), mean_cell(entry, "en_ttt", 1e5), bracketed(interval(gain), entry) if gain else "-"]
            )
    header = [title for demand in DEMANDS for title in (f"`{demand}`: finished", "EN-TTT", "Gain of `marl` (%)")]
    return [["Controller", *header], *([name, *own] for name, own in cells.items() if len(own) == len(header))]


_TABLES: dict[str, Callable[..., Cells]] = {
    "headline": headline,
    "claims": claims,
    "totals": totals,
    "differences": differences,
    "worth": worth_of_the_penalty,
    "penalty": trials.penalty,
    "paper-recipe": trials.paper_recipe,
    "recipe": trials.recipe,
    "cities": cities.cities,
    "towns": cities.towns,
    "grids": cities.grids,
    "general-headline": cities.general_headline,
    "city-tuning": cities.city_tuning,
}


def _markdown(cells: Cells) -> str:
    header, *rows = cells
    is_number = [any(re.match(r"[\\\[+-]*\d", row[column]) for row in rows) for column in range(len(header))]
    lines = [header, ["---:" if number else "---" for number in is_number], *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def filled(page: str) -> str:
    def table(place: re.Match[str]) -> str:
        name, *arguments = place[2].split()
        return place[1] + _markdown(_TABLES[name](*arguments)) + place[3]

    return _PLACE.sub(table, page)
