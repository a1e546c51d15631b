"""What the tables of the results page share."""

from pc_rllib.report.statistics.estimates import Comparison, Entry, Estimate, compare, paired_difference
from reproduce.kept import kept_rows

Cells = list[list[str]]  # the first row is the header


def kept_comparison(name: str) -> Comparison:
    (comparison,) = compare(kept_rows(name))
    return comparison


def on_every_seed(name: str) -> dict[str, Entry]:
    """By label, without the controllers that lack a seed, whose means could not be compared."""
    entries = kept_comparison(name).entries
    most = max(len(entry.rows) for entry in entries)
    return {entry.label: entry for entry in entries if len(entry.rows) == most}


def interval(value: Estimate, scale: float = 1, sign: str = "") -> str:
    spread = "" if value.half_width is None else f" ± {value.half_width / scale:.1f}"
    return f"{value.mean / scale:{sign}.1f}{spread}"


def finished(entry: Entry) -> str:
    return f"{len(entry.rows) - entry.unfinished.total()}/{len(entry.rows)}"


def bracketed(text: str, leaves_out_locks: bool) -> str:
    return f"\\[{text}\\]" if leaves_out_locks else text


def mean_cell(entry: Entry, column: str, scale: float) -> str:
    mean = entry.completed_mean(column)
    return bracketed(interval(mean, scale), bool(entry.unfinished)) if mean else "-"


def change_cell(entry: Entry, other: Entry, column: str = "en_ttt") -> str:
    """In percent, on the seeds that both finished."""
    difference = None if entry is other else paired_difference(entry, other, column)
    if difference is None or difference.percent is None:
        return "-"
    return bracketed(interval(difference.percent, sign="+"), difference.is_partial)
