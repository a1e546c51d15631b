"""A controller's stored time series, as arrays for drawing."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pc_rllib.experiments.records.store import Store, series_of
from pc_rllib.experiments.search.mfd import smoothed_points
from pc_rllib.report.figures.style import colour
from pc_rllib.report.statistics.estimates import Comparison, Entry
from pc_rllib.sim.measures.totals import Columns, of_region
from pc_rllib.sim.snapshot import Floats

MOST_SEEDS = 10  # drawn for each controller


@dataclass(frozen=True)
class Trace:
    """One episode."""

    completed: bool
    network: Columns
    gates: Columns = field(default_factory=dict)  # empty with no region
    links: Columns = field(default_factory=dict)

    def mfd(self, window_s: float, region: int = 0) -> tuple[Floats, Floats]:
        return smoothed_points(of_region(self.network, region), window_s)

    @property
    def gate_names(self) -> list[str]:
        return list(self.by_gate("gate")[0])  # type: ignore[arg-type, unused-ignore]

    def by_gate(self, column: str) -> Floats:
        """Intervals (rows) by gates (columns)."""
        return self.gates[column].reshape(-1, int((self.gates["time_s"] == self.gates["time_s"][0]).sum()))

    def by_link(self, column: str) -> Floats:
        return self.links[column].reshape(-1, int((self.links["time_s"] == self.links["time_s"][0]).sum()))


@dataclass(frozen=True)
class Traces:
    entry: Entry
    episodes: list[Trace]

    @property
    def colour(self) -> str:
        return colour(self.entry.controller)


def read_traces(store: Store, comparison: Comparison) -> list[Traces]:
    """For each controller, its best swept setting."""
    found = []
    for entry in comparison.best_of_each:
        episodes = []
        for row in [row for row in entry.rows if row["status"] != "failed"][:MOST_SEEDS]:
            series: list[Any] = [store.columns(row, kind) for kind in series_of(row)]
            if all(series):
                episodes.append(Trace(row["status"] == "completed", *series))
        if episodes:
            found.append(Traces(entry, episodes))
    return found


def padded_mean(arrays: list[Floats], holds_last: bool) -> Floats:
    """The mean of episodes of different lengths. After its end a total stays, and a level is zero."""
    length = max(map(len, arrays))
    widths = [[(0, length - len(array))] + [(0, 0)] * (array.ndim - 1) for array in arrays]
    return np.mean(  # type: ignore[no-any-return, unused-ignore]
        [np.pad(a, width, "edge") if holds_last else np.pad(a, width) for a, width in zip(arrays, widths, strict=True)],
        axis=0,
    )
