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


def totals(demand: str) -> Cells:
    header = [f"{measure.name} (1e{measure.exponent} {measure.unit})" for measure in MEASURES]
    cells, rows = [["Controller", "End", header[0], "Less the wait to enter", *header[1:]]], _rows(demand)
    for name in ALL:
        row, theirs = rows[name], dict(zip(published.COLUMNS, published.TOTALS[demand][name] or (), strict=False))
        pairs = [
            (f"{row[measure.column] / 10**measure.exponent:.1f}" if _has_totals(row) else "-")
            + (f" *({theirs[measure.column]:.1f})*" if theirs else " *(gridlock)*")
            for measure in MEASURES
        ]
        on_the_road = f"{(row['en_ttt'] - row['backlog_ttt']) / 1e5:.1f}" if _has_totals(row) else "-"
        cells.append([f"`{name}`", _ENDS[row["status"]], pairs[0], on_the_road, *pairs[1:]])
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
