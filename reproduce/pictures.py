"""The results page's picture of EN-TTT against demand, drawn as a sweep's report draws it."""

from pc_rllib.experiments.records.store import Row
from pc_rllib.report.figures.demand import against_demand, demand_sweeps
from pc_rllib.report.figures.style import rendered, styled
from pc_rllib.report.statistics.estimates import compare
from reproduce.kept import DOCS, kept_record, kept_rows

DEMAND_PICTURE = DOCS / "figures" / "demand.png"
_SCENARIOS = ("paper-1", "paper-1-full")


def demand_rows() -> list[Row]:
    """The swept demands, and between them each scenario's own, from its comparison."""
    rows = []
    for name in _SCENARIOS:
        swept = kept_rows(f"demand/{name}")
        drawn = {(row["controller"], "", row["seed"]) for row in swept}
        case = f"demand.scale={kept_record(name).scenario['demand']['scale']}"
        own = (row for row in kept_rows(name) if (row["controller"], row["variant"], row["seed"]) in drawn)
        rows += [*swept, *(row | {"case": case, "variant": case} for row in own)]
    return rows


def demand_picture() -> bytes:
    with styled():
        return rendered(against_demand(demand_sweeps(compare(demand_rows()))), "png")
