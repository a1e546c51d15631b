"""What the first run of a city shows: its region, that region's MFD, and at what demand it fills."""

import math
import time
from dataclasses import dataclass
from typing import Any

from pc_rllib.errors import InputError
from pc_rllib.experiments.calibration.mfd import DEMAND_FACTORS, Mfd, fit_mfd
from pc_rllib.experiments.calibration.search import three_digits
from pc_rllib.experiments.study.region import propose
from pc_rllib.inputs.seeds import FIRST_TUNING_SEED
from pc_rllib.progress import say
from pc_rllib.scenario.prepared import Loaded, PreparedScenario, with_regions
from pc_rllib.scenario.settings import Scenario
from pc_rllib.sim.watching import Watched, watch

_LEAST_SAMPLES = 21  # three points of an MFD


@dataclass(frozen=True)
class FirstLook:
    scenario: PreparedScenario
    run_s: float  # what the run at the city's own demand took
    lost_s: dict[str, float]  # by link
    reasons: str  # for the region, if it was proposed
    mfd: Mfd
    fills_at: float | None  # the factor on the demand
    tried_up_to: float

    @property
    def critical_ttt(self) -> float:
        """A region that never filled has a top somewhere above the highest load seen."""
        found = self.mfd.critical_ttt if self.fills_at else max(self.mfd.highest_ttt, self.scenario.critical_ttt)
        return three_digits(found)

    @property
    def map(self) -> dict[str, Any]:
        links = [link | {"lost_s": round(self.lost_s.get(link["id"], 0))} for link in self.scenario.map["links"]]
        return self.scenario.map | {"links": links}

    @property
    def findings(self) -> list[str]:
        if self.fills_at == 1:
            load = "The region fills at the city's own demand"
        elif self.fills_at:
            load = f"The city is calm: the region fills at {self.fills_at:g} times its demand"
        else:
            return [
                *filter(None, [self.reasons]),
                f"The city is calm: the region does not fill at up to {self.tried_up_to:g} times its demand.",
            ]
        return [*filter(None, [self.reasons]), f"{load}, and its critical TTT is {self.critical_ttt:,.0f} veh·s."]


def first_look(
    settings: Scenario, loaded: Loaded, links: frozenset[str] | None, spare_s: float = math.inf
) -> FirstLook:
    """With no `links`, the region is proposed. Runs at higher demand take at most `spare_s`."""
    say("Running the city once on its own programs")
    started_at, reasons = time.monotonic(), ""
    runs = [watch(settings, loaded.files, FIRST_TUNING_SEED, lambda _: False)]
    run_s, stop_at = time.monotonic() - started_at, time.monotonic() + spare_s
    if links is None:
        links, reasons = propose(loaded, runs[0], settings.source)
    scenario = with_regions(settings, loaded, [links])
    inside = links | {lane.rpartition("_")[0] for lane in scenario.cordon.junction_lanes}

    def mfd_of(*more: Watched) -> Mfd:
        return fit_mfd([run.network(inside) for run in (*runs, *more)], settings.control.ttt_window_s)

    def is_enough(run: Watched) -> bool:
        return time.monotonic() > stop_at or (len(run.samples) >= _LEAST_SAMPLES and mfd_of(run).saturates)

    if not mfd_of().peak_ttd:
        raise InputError(f"{settings.source}: region: no traffic enters the protected network")
    factor: float = 1
    for raised in DEMAND_FACTORS[1:]:
        if mfd_of().saturates or time.monotonic() + run_s > stop_at:
            break
        say(f"The region does not fill. Trying {raised:g} times the demand")
        busier = settings.changed({"demand.scale": min(settings.demand.scale * raised, 20)})
        runs.append(watch(busier, loaded.files, FIRST_TUNING_SEED, is_enough))
        factor = raised if mfd_of().saturates or time.monotonic() <= stop_at else factor
    mfd = mfd_of()
    return FirstLook(scenario, run_s, dict(runs[0].lost_s), reasons, mfd, factor if mfd.saturates else None, factor)
