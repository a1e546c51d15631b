"""Simulated against counted flows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sumolib.miscutils import geh

from pc_rllib.experiments.records.store import Row, Store

# The usual test of a traffic model.
GOOD_GEH = 5
GOOD_SHARE = 0.85


@dataclass(frozen=True)
class Flow:
    place: str
    roads: str
    counted_veh_h: float
    simulated_veh_h: float
    geh: float


@dataclass(frozen=True)
class Fit:
    flows: list[Flow]  # the worst first
    seeds: int

    @property
    def share(self) -> float:
        """Of the counts, those with a good GEH."""
        return sum(flow.geh < GOOD_GEH for flow in self.flows) / len(self.flows)

    @property
    def is_good(self) -> bool:
        return self.share >= GOOD_SHARE

    @property
    def sentence(self) -> str:
        result = f"GEH is under {GOOD_GEH} at {math.floor(100 * self.share)}% of {len(self.flows)} counts"
        sentence = f"The model fits its counts{'' if self.is_good else ' badly'}: {result}"
        sentence += f", and the usual test asks for {GOOD_SHARE:.0%}."
        worst = self.flows[0]
        if worst.geh >= GOOD_GEH:
            sentence += (
                f" The worst is {worst.place}, with {worst.simulated_veh_h:,.0f} vehicles an hour simulated and"
                f" {worst.counted_veh_h:,.0f} counted."
            )
        return sentence


def fit_to_counts(store: Store, rows: Sequence[Row]) -> Fit | None:
    """Of the mean over the episodes. A movement that nobody makes would be a fit for free, and is left out."""
    tables = [table for row in rows if (table := store.columns(row, "counts"))]
    if not tables:
        return None
    first = tables[0]
    means = np.mean([table["simulated_veh_h"] for table in tables], axis=0).tolist()
    flows = [
        Flow(place, roads, counted, simulated, geh(simulated, counted))
        for place, roads, counted, simulated in zip(
            first["place"], first["roads"], first["counted_veh_h"].tolist(), means, strict=True
        )
        if counted or simulated
    ]
    return Fit(sorted(flows, key=lambda flow: -flow.geh), len(tables))
