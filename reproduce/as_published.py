"""The paper's own recipe and settings, on its one seed for each demand, beside its tables."""

from collections.abc import Mapping

from pc_rllib.control.registry import ALL, baselines
from pc_rllib.experiments.records.store import Row
from pc_rllib.report.statistics.estimates import MEASURES
from reproduce import published
from reproduce.cells import DEMANDS, Cells
from reproduce.kept import kept_rows

_ENDS = {"completed": "empty", "stranded": "cars left at red", "gridlock": "gridlock", "time_limit": "out of time"}


def _rows(demand: str) -> dict[str, Row]:
    return {row["controller"]: row for row in kept_rows(f"published/{demand}")}


def _has_totals(row: Row) -> bool:
    """A few cars left at red add next to nothing, but a lock cuts the totals short."""
    return row["status"] in ("completed", "stranded")


def _cell(row: Row, value: float) -> str:
    return f"{value:.1f}" if _has_totals(row) else "-"


def totals(demand: str) -> Cells:
    en_ttt, *others = published.HEADER
    cells, rows = [["Controller", "End", en_ttt, "Less the wait to enter", *others]], _rows(demand)
    for name in ALL:
        row = rows[name]
        ours = {own.column: _cell(row, row[own.column] / 10**own.exponent) for own in MEASURES}
        whole, *rest = (published.beside(cell, demand, name, column) for column, cell in ours.items())
        on_the_road = _cell(row, (row["en_ttt"] - row["backlog_ttt"]) / 1e5)
        cells.append([f"`{name}`", _ENDS[row["status"]], whole, on_the_road, *rest])
    return cells


def judged(rows: Mapping[str, Row], column: str, claimed: float) -> list[str]:
    """The gain of `marl` over the best baseline that did not lock, that baseline, and what is left of the claim."""
    rivals = [row for name, row in rows.items() if name in baselines() and _has_totals(row)]
    if not _has_totals(rows["marl"]):
        return ["-", "-", "not held: `marl` did not finish"]
    if not rivals:
        return ["-", "-", "held: no baseline finished"]
    rival = min(rivals, key=lambda row: row[column])
    gain = 100 * (1 - rows["marl"][column] / rival[column])
    return [
        f"{gain:.1f}",
        f"`{rival['controller']}`",
        "held" if gain >= claimed else "smaller" if gain > 0 else "not held",
    ]


def claims() -> Cells:
    cells = [["Demand", "Measure", "Published gain (%)", "Our gain (%)", "Against", "Claim"]]
    for number, demand in enumerate(DEMANDS, 1):
        rows, gains = _rows(demand), published.GAINS[demand]
        for measure in (measure for measure in MEASURES if measure.column in gains):
            claimed = gains[measure.column]
            cells.append([str(number), measure.name, f"{claimed:.1f}", *judged(rows, measure.column, claimed)])
    return cells
