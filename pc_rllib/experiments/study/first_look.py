"""What the first run of a city shows: its regions, their MFDs, and at what demand they fill."""

import math
import time
from dataclasses import dataclass
from typing import Any

from pc_rllib.config.scenario_file import file_paths
from pc_rllib.errors import InputError
from pc_rllib.experiments.records.search_parts import Look
from pc_rllib.experiments.search.loads import rising_demand
from pc_rllib.experiments.search.mfd import Mfd, fit_mfd
from pc_rllib.experiments.search.tuning import three_digits
from pc_rllib.experiments.study.region import NO_REGION, propose
from pc_rllib.files.seeds import FIRST_TUNING_SEED
from pc_rllib.progress import say
from pc_rllib.scenario.prepared import Loaded, PreparedScenario, Regions, with_events, with_regions
from pc_rllib.scenario.settings import Scenario
from pc_rllib.sim.watching import Watched, watch

_LEAST_SAMPLES = 21  # three points of an MFD
_FEW_WAITING = 50


def with_proposed(settings: Scenario, count: int, stem: str = "region") -> Scenario:
    """With so many regions, each in a selection file of its own."""
    if count == 1:
        return settings.changed({"region": {"edges": f"{stem}.txt"}})
    regions = [{"name": f"centre-{number}", "edges": f"{stem}-{number}.txt"} for number in range(1, count + 1)]
    return settings.changed({"region": None, "regions": regions})


def selections(settings: Scenario, look: Look) -> dict[str, bytes]:
    """The files of the proposed regions, by their names. netedit opens them."""
    names = [path.name for key, path in file_paths(settings).items() if key.endswith(".edges")]
    texts = ["".join(f"edge:{link}\n" for link in sorted(links)).encode() for links in look.regions]
    return dict(zip(names, texts, strict=True))


@dataclass(frozen=True)
class FirstLook:
    look: Look
    scenario: PreparedScenario
    map: dict[str, Any]  # with the time lost on each link
    run_s: float  # what the run at the city's own demand took


def _on_the_load(mfds: list[Mfd], critical_ttts: list[float], factor: float, is_calm: bool) -> str:
    """`factor` is the highest on the demand that was tried."""
    if not mfds:
        return f"{NO_REGION.capitalize()}."
    if any(mfd.saturates for mfd in mfds):
        is_calm = is_calm and factor > 1
        demand = "the city's own demand" if factor == 1 else f"{factor:g} times its demand"
        critical = " and ".join(f"{ttt:,.0f}" for ttt in critical_ttts)
        load = f"{'the' if len(mfds) == 1 else 'a'} region fills at {demand}, and its critical TTT is {critical} veh·s."
    else:
        demand = "its own demand" if factor == 1 else f"up to {factor:g} times its demand"
        load = f"{'the region does not fill' if len(mfds) == 1 else 'no region fills'} at {demand}."
    return f"The city is calm: {load}" if is_calm else load[0].upper() + load[1:]


def first_look(
    settings: Scenario, loaded: Loaded, links: Regions | None, raises_demand: bool, until: float = math.inf
) -> FirstLook:
    """With no `links` of regions, they are proposed. The first run is cut short at the monotonic time `until`."""
    say("Running the city once on its own programs")
    started_at = time.monotonic()
    files = with_events(settings, loaded, links or [])
    first = watch(settings, files, FIRST_TUNING_SEED, lambda run: bool(run.departures) and time.monotonic() > until)
    run_s = time.monotonic() - started_at
    proposed = {}
    if links is None:
        proposed = propose(loaded, first)
        settings = with_proposed(settings, len(proposed))
    scenario = with_regions(settings, loaded, links or list(proposed))
    regions = scenario.network.regions
    insides = [
        {*region.lanes, *(lane.rpartition("_")[0] for lane in region.junction_lanes)} - region.unmeasured
        for region in regions
    ]
    runs = [first]

    def fitted(*more: Watched) -> list[Mfd]:
        window_s = settings.control.ttt_window_s
        return [fit_mfd([run.network(inside) for run in (*runs, *more)], window_s) for inside in insides]

    def fills(*more: Watched) -> bool:
        return any(mfd.saturates for mfd in fitted(*more))

    if not all(mfd.peak_ttd for mfd in fitted()):
        raise InputError(f"{settings.source}: region: no traffic enters the protected network")
    factor: float = 1
    if raises_demand and regions and not fills():
        for factor, heavier in rising_demand(settings):
            say(f"The region does not fill. Trying {factor:g} times the demand")
            busier = settings.changed(heavier)
            runs.append(
                watch(busier, files, FIRST_TUNING_SEED, lambda run: len(run.samples) >= _LEAST_SAMPLES and fills(run))
            )
            if fills():
                break
    mfds = fitted()
    # A region that never filled has its top somewhere above the highest load seen.
    tops = [
        three_digits(mfd.critical_ttt if mfd.saturates else max(mfd.highest_ttt, guess))
        for mfd, guess in zip(mfds, scenario.critical_ttts, strict=True)
    ]
    findings = [
        f"{region.name}: {reasons}" if region.name else reasons
        for region, reasons in zip(regions, proposed.values(), strict=False)
    ]
    is_calm = first.most_waiting < _FEW_WAITING
    findings.append(_on_the_load(mfds, tops, factor, is_calm))
    if not is_calm:
        findings.append(
            f"Under the own programs, up to {first.most_waiting:,} vehicles at once wait for room to enter the network."
        )
    given = settings.of_regions("critical_ttt", len(regions))
    look = Look(
        regions=[list(region.lanes) for region in regions],
        mfds={region.name: mfd for region, mfd in zip(regions, mfds, strict=True)},
        findings=findings,
        critical_ttts={settings.region_key(n, "critical_ttt"): top for n, top in enumerate(tops) if given[n] is None},
        due=first.due,
    )
    roads = [link | {"lost_s": round(first.lost_s.get(link["id"], 0))} for link in scenario.map["links"]]
    return FirstLook(look, scenario, scenario.map | {"links": roads}, run_s)
