"""What the tables of the results page share."""

from pc_rllib.experiments.records.store import Row
from pc_rllib.report.statistics import Comparison, compare
from reproduce.kept import kept_rows

Cells = list[list[str]]  # the first row is the header

DEMANDS = ("paper-1", "paper-2")


def kept_comparison(name: str) -> Comparison:
    (comparison,) = compare(kept_rows(name))
    return comparison


def en_ttt(row: Row | None) -> str:
    if row is None:
        return "-"
    return f"{row['en_ttt'] / 1e5:.1f}" if row["status"] == "completed" else str(row["status"]).replace("_", " ")
