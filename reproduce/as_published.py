"""The paper's own recipe and settings, on its one seed for each demand, beside its tables."""

from collections.abc import Mapping

from pc_rllib.control.registry import PAPER, baselines
from pc_rllib.experiments.records.store import Row
from pc_rllib.report.statistics.estimates import MEASURES
from reproduce import published
from reproduce.cells import Cells
from reproduce.kept import kept_rows

DEMANDS = ("paper-1", "paper-2")
_HEADER = ("End", published.HEADER[0], "Less the wait to enter", *published.HEADER[1:])


def _rows(demand: str, kept_as: str = "published") -> dict[str, Row]:
    return {row["controller"]: row for row in kept_rows(f"{kept_as}/{demand}")}


def _end(row: Row) -> str:
    if row["status"] == "stranded":
        return f"stranded: {row['left_over']:,}"
    return "all arrived" if row["status"] == "completed" else str(row["status"]).replace("_", " ")


def _cell(row: Row, value: float) -> str:
    """Vehicles left at red could only add to a total. A lock stops the episode too early for one to mean anything."""
    return {"completed": f"{value:.1f}", "stranded": f"≥ {value:.1f}"}.get(row["status"], "-")


def _on_the_road(row: Row) -> str:
    return _cell(row, (row["en_ttt"] - row["backlog_ttt"]) / 1e5)


def _measured(row: Row) -> dict[str, str]:
    return {own.column: _cell(row, row[own.column] / 10**own.exponent) for own in MEASURES}


def totals(demand: str) -> Cells:
    cells, rows = [["Controller", *_HEADER]], _rows(demand)
    for name in PAPER:
        row = rows[name]
        whole, *rest = (published.beside(cell, demand, name, column) for column, cell in _measured(row).items())
        cells.append([f"`{name}`", _end(row), whole, _on_the_road(row), *rest])
    return cells


def with_a_limit_on_red() -> Cells:
    cells = [["Demand", *_HEADER]]
    for number, demand in enumerate(DEMANDS, 1):
        (row,) = kept_rows(f"red-limit/{demand}")
        whole, *rest = _measured(row).values()
        cells.append([str(number), _end(row), whole, _on_the_road(row), *rest])
    return cells


def judged(rows: Mapping[str, Row], column: str, claimed: float) -> list[str]:
    """The gain of `marl` over the best baseline that finished, that baseline, and what is left of the claim."""
    marl = rows["marl"]
    if marl["status"] not in ("completed", "stranded"):
        return ["-", "-", "not held"]
    rivals = [row for name, row in rows.items() if name in baselines() and row["status"] == "completed"]
    rival = min(rivals, key=lambda row: row[column])
    gain, is_whole = 100 * (1 - marl[column] / rival[column]), marl["status"] == "completed"
    verdict = "not held" if gain < claimed else "held" if is_whole else "unclear"
    return [f"{gain:.1f}" if is_whole else f"≤ {gain:.1f}", f"`{rival['controller']}`", verdict]


def claims(kept_as: str = "published") -> Cells:
    """`kept_as` is where the row of `marl` is. The baselines are always those run as published."""
    cells = [["Demand", "Measure", "Published gain (%)", "Our gain (%)", "Against", "Claim"]]
    for number, demand in enumerate(DEMANDS, 1):
        rows, gains = _rows(demand) | _rows(demand, kept_as), published.GAINS[demand]
        for measure in (measure for measure in MEASURES if measure.column in gains):
            claimed = gains[measure.column]
            cells.append([str(number), measure.name, f"{claimed:.1f}", *judged(rows, measure.column, claimed)])
    return cells
