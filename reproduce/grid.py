"""The tables that compare the controllers on the grids, over several seeds."""

from collections.abc import Iterable, Sequence

from pc_rllib.control.registry import ALL, baselines
from pc_rllib.report.statistics import MEASURES, Comparison, Difference, Entry, Estimate, paired_difference
from reproduce import published
from reproduce.cells import DEMANDS, FULL_DEMANDS, Cells, change_cell, finished, interval, kept_comparison, mean_cell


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
        comparison = Comparison("", tuple(e for e in _on_every_seed(demand).entries if e.controller in ALL))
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
    entries = _on_every_seed(demand).entries
    for entry in (next(entry for entry in entries if entry.controller == name) for name in ALL):
        theirs = published.TOTALS[demand][entry.controller]
        cells.append([f"`{entry.label}`", finished(entry), *_totals_cells(entry, theirs)])
    return cells


def differences(name: str) -> Cells:
    """Each controller against each measure's best baseline, in percent."""
    comparison = kept_comparison(name)
    measures = [measure for measure in MEASURES if measure.column != "pn_ttd"]

    def cell(entry: Entry, column: str) -> str:
        baseline = comparison.best_baseline(column)
        assert baseline
        return "baseline" if entry is baseline else change_cell(entry, baseline, column)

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
        for label in (label for label, entry in entries.items() if entry.controller in ("marl", "marl-async")):
            changes = [change_cell(entries[label], entries["marl-local"], measure.column) for measure in measures]
            cells.append([f"`{demand}`", f"`{label}`", *changes])
    return cells


def _outcome(entry: Entry) -> str:
    locks = entry.unfinished.total()
    mean = [mean_cell(entry, "en_ttt", 1e5)] * (locks < len(entry.rows))
    return ", ".join(mean + [f"{locks} locked"] * bool(locks))


def closest_baseline(entries: Sequence[Entry]) -> Entry | None:
    """On the seeds that both finished. A lock must not hide a baseline that is otherwise the strongest."""
    marl = _marl(entries)
    changes = (paired_difference(marl, entry, "en_ttt") for entry in entries if entry.controller in baselines())
    percents = {change.percent.mean: change.baseline for change in changes if change and change.percent}
    return percents[max(percents)] if percents else None


def headline() -> Cells:
    """The agents against themselves without the penalty, and against the baseline that comes closest."""
    cells = [
        ["Scenario", "Seeds", "`marl`", "`marl-local`", "Penalty (%)", "Closest baseline", "Its EN-TTT", "`marl` (%)"]
    ]
    for name in (*DEMANDS, *FULL_DEMANDS):
        comparison = _on_every_seed(name)
        entries, rival = {entry.label: entry for entry in comparison.entries}, closest_baseline(comparison.entries)
        marl, local = entries["marl"], entries["marl-local"]
        own = [str(len(marl.rows)), _outcome(marl), _outcome(local), change_cell(marl, local)]
        theirs = [f"`{rival.label}`", _outcome(rival), change_cell(marl, rival)] if rival else ["not run", "-", "-"]
        cells.append([f"`{name}`", *own, *theirs])
    return cells
