"""The tables that set our figures beside the published ones."""

from pc_rllib.control.registry import PAPER
from pc_rllib.report.statistics.estimates import MEASURES, Comparison, Difference, Estimate
from reproduce import published
from reproduce.cells import DEMANDS, Cells, finished, interval, mean_cell, on_every_seed


def verdict(gain: Estimate, claimed: float) -> str:
    """Whether the 95% interval of a gain, in percent, bears out the claimed one."""
    if gain.half_width is None:
        return "unclear"
    if gain.mean + gain.half_width < claimed:
        return "not held"
    return "held" if gain.mean - gain.half_width > 0 and gain.mean >= claimed else "unclear"


def _gain(difference: Difference | None) -> Estimate | None:
    percent = difference.percent if difference else None
    return Estimate(-percent.mean, percent.half_width, percent.count) if percent else None


def claims() -> Cells:
    cells = [["Scenario", "Measure", "Published gain (%)", "Our gain (%)", "Against", "Claim"]]
    for demand in DEMANDS:
        entries = on_every_seed(demand)
        marl, comparison = entries["marl"], Comparison("", tuple(entries[name] for name in PAPER))
        for measure in (measure for measure in MEASURES if measure.column in published.GAINS[demand]):
            claimed, difference = published.GAINS[demand][measure.column], comparison.difference(marl, measure.column)
            gain = _gain(difference)
            assert difference and gain
            mark = "unclear" if difference.is_partial else verdict(gain, claimed)
            against = f"`{difference.baseline.label}`"
            cells.append([f"`{demand}`", measure.name, f"{claimed:.1f}", interval(gain), against, mark])
    return cells


def totals(demand: str) -> Cells:
    cells, entries = [["Controller", "Finished", *published.HEADER]], on_every_seed(demand)
    for name in PAPER:
        means = {own.column: mean_cell(entries[name], own.column, 10.0**own.exponent) for own in MEASURES}
        pairs = [published.beside(mean, demand, name, column) for column, mean in means.items()]
        cells.append([f"`{name}`", finished(entries[name]), *pairs])
    return cells
