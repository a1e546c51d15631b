"""What the first run of a city shows: its regions, their MFDs, and at what demand they fill."""

import math
import time
from dataclasses import dataclass
from typing import Any

from pc_rllib.errors import InputError
from pc_rllib.experiments.calibration.loads import raised_demand
from pc_rllib.experiments.calibration.mfd import DEMAND_FACTORS, Mfd, fit_mfd
from pc_rllib.experiments.calibration.search import three_digits
from pc_rllib.experiments.study.region import NO_REGION, propose
from pc_rllib.inputs.seeds import FIRST_TUNING_SEED
from pc_rllib.progress import say
from pc_rllib.scenario.prepared import Loaded, PreparedScenario, Regions, with_events, with_regions
from pc_rllib.scenario.settings import Scenario
from pc_rllib.sim.watching import Watched, watch

_LEAST_SAMPLES = 21  # three points of an MFD
_FEW_WAITING = 50


def with_proposed(settings: Scenario, count: int, stem: str = "region") -> Scenario:
    """With so many regions, each in a selection file of its own."""
    if count < 2:
        return settings.changed(
            {"region": None, "regions": ()} | ({"region": {"edges": f"{stem}.txt"}} if count else {})
        )
    regions = [{"name": f"centre-{number}", "edges": f"{stem}-{number}.txt"} for number in range(1, count + 1)]
    return settings.changed({"region": None, "regions": regions})


@dataclass(frozen=True)
class FirstLook:
    scenario: PreparedScenario
    run: Watched  # at the city's own demand
    run_s: float  # what that took
    reasons: list[str]  # for each region, if they were proposed
    mfds: list[Mfd]
    fills_at: float | None  # the factor on the demand
    tried_up_to: float

    @property
    def critical_ttts(self) -> dict[str, float]:
        """By dotted key. A region that never filled has a top somewhere above the highest load seen."""
        return {
            self.scenario.settings.region_key(place, "critical_ttt"): three_digits(
                mfd.critical_ttt if mfd.saturates else max(mfd.highest_ttt, guess)
            )
            for place, (mfd, guess) in enumerate(zip(self.mfds, self.scenario.critical_ttts, strict=True))
        }

    @property
    def map(self) -> dict[str, Any]:
        links = [link | {"lost_s": round(self.run.lost_s.get(link["id"], 0))} for link in self.scenario.map["links"]]
        return self.scenario.map | {"links": links}

    def _load(self) -> str:
        if not self.mfds:
            return f"{NO_REGION.capitalize()}."
        region, is_calm = "the region" if len(self.mfds) == 1 else "a region", self.run.most_waiting < _FEW_WAITING
        if self.fills_at:
            demand = "the city's own demand" if self.fills_at == 1 else f"{self.fills_at:g} times its demand"
            critical = " and ".join(f"{ttt:,.0f}" for ttt in self.critical_ttts.values())
            load = f"{region} fills at {demand}, and its critical TTT is {critical} veh·s."
        else:
            demand = "its own demand" if self.tried_up_to == 1 else f"up to {self.tried_up_to:g} times its demand"
            load = f"{'the region does not fill' if len(self.mfds) == 1 else 'no region fills'} at {demand}."
        return f"The city is calm: {load}" if is_calm and self.fills_at != 1 else load[0].upper() + load[1:]

    @property
    def findings(self) -> list[str]:
        names, waiting = (region.name for region in self.scenario.network.regions), self.run.most_waiting
        reasons = [f"{name}: " * bool(name) + text for name, text in zip(names, self.reasons, strict=False)]
        backlog = f"Under the own programs, up to {waiting:,} vehicles at once wait for room to enter the network."
        return [*reasons, self._load(), *[backlog] * (waiting >= _FEW_WAITING)]


def first_look(
    settings: Scenario, loaded: Loaded, regions: Regions | None, raises_demand: bool, until: float = math.inf
) -> FirstLook:
    """With no `regions`, they are proposed. The first run is cut short at the monotonic time `until`."""
    say("Running the city once on its own programs")
    started_at, reasons, files = time.monotonic(), [], with_events(settings, loaded, regions or [])
    runs = [watch(settings, files, FIRST_TUNING_SEED, lambda run: bool(run.departures) and time.monotonic() > until)]
    run_s = time.monotonic() - started_at
    if regions is None:
        proposed = propose(loaded, runs[0])
        regions, reasons, settings = list(proposed), list(proposed.values()), with_proposed(settings, len(proposed))
    scenario = with_regions(settings, loaded, regions)
    insides = [
        {*own.lanes, *(lane.rpartition("_")[0] for lane in own.junction_lanes)} - own.unmeasured
        for own in scenario.network.regions
    ]

    def mfds(*more: Watched) -> list[Mfd]:
        return [fit_mfd([run.network(own) for run in (*runs, *more)], settings.control.ttt_window_s) for own in insides]

    def fills(*more: Watched) -> bool:
        return any(mfd.saturates for mfd in mfds(*more))

    if not all(mfd.peak_ttd for mfd in mfds()):
        raise InputError(f"{settings.source}: region: no traffic enters the protected network")
    factor: float = 1
    for raised in DEMAND_FACTORS[1:] if raises_demand and regions else ():
        if fills():
            break
        say(f"The region does not fill. Trying {raised:g} times the demand")
        busier, factor = settings.changed(raised_demand(settings, raised)), raised
        runs.append(
            watch(busier, files, FIRST_TUNING_SEED, lambda run: len(run.samples) >= _LEAST_SAMPLES and fills(run))
        )
    return FirstLook(scenario, runs[0], run_s, reasons, mfds(), factor if fills() else None, factor)
