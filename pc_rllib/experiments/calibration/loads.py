"""Each region's MFD under `fixed`, and the settings that come from it."""

from collections.abc import Sequence
from typing import Any

from pc_rllib.errors import InputError, RunError
from pc_rllib.experiments.calibration.mfd import DEMAND_FACTORS, Mfd, fit_mfd
from pc_rllib.experiments.calibration.search import three_digits
from pc_rllib.experiments.episodes import Episode, describe
from pc_rllib.experiments.records.store import Store
from pc_rllib.experiments.sweep import Sweep
from pc_rllib.progress import say
from pc_rllib.scenario.city.survey import Trip
from pc_rllib.scenario.network import Region
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Scenario
from pc_rllib.sim.measures.totals import Columns, of_region


def raised_demand(settings: Scenario, factor: float) -> dict[str, float]:
    return {"demand.scale": min(round(settings.demand.scale * factor, 6), 20)}


def fit_regions(episodes: Sequence[Columns], scenario: PreparedScenario) -> list[Mfd]:
    window_s, places = scenario.settings.control.ttt_window_s, range(len(scenario.network.regions))
    return [fit_mfd([of_region(own, place) for own in episodes], window_s) for place in places]


def measure_mfds(
    sweep: Sweep, store: Store, scenario: PreparedScenario, seeds: range
) -> tuple[list[Mfd], dict[str, float]]:
    """And the change of demand that it took to saturate a region."""
    settings, episodes = scenario.settings, []
    for factor in DEMAND_FACTORS:
        raised = raised_demand(settings, factor) if factor != 1 else {}
        say(f"Measuring the MFD under fixed{f', with {describe(raised.items())}' if raised else ''}")
        for row in sweep.run([Episode("fixed", seed, tuple(raised.items())) for seed in seeds]):
            if row["status"] == "failed" or (series := store.columns(row, "network")) is None:
                raise RunError(f"fixed failed on seed {row['seed']}: {row['detail']}")
            episodes.append(series)
        mfds = fit_regions(episodes, scenario)
        if any(mfd.saturates for mfd in mfds):
            break
    for region, mfd in zip(scenario.network.regions, mfds, strict=True):
        if mfd.peak_ttd == 0:
            key = f"regions.{region.name}" if region.name else "region"
            raise InputError(f"scenario {settings.name}: {key}: no traffic enters the protected network")
    return mfds, raised


def critical_ttts(mfds: Sequence[Mfd], scenario: PreparedScenario) -> dict[str, float]:
    """By dotted key."""
    return {scenario.settings.region_key(n, "critical_ttt"): three_digits(mfd.top_ttt) for n, mfd in enumerate(mfds)}


def _mean_trip_m(region: Region, trips: Sequence[Trip]) -> float:
    """From where a vehicle enters the region, or sets off in it, to where it leaves or ends."""
    lengths_m = {link: lanes[0].length_m for link, lanes in region.lanes.items() if link not in region.unmeasured}
    inside_m = [sum(lengths_m.get(link, 0) for link in trip.links) for trip in trips]
    return max(sum(inside_m) / max(sum(map(bool, inside_m)), 1), 1)


def planning_curves(mfds: Sequence[Mfd], scenario: PreparedScenario, trips: Sequence[Trip]) -> Any:
    """What `mpc` takes as its `mfds`."""
    pairs, window_s = zip(mfds, scenario.network.regions, strict=True), scenario.settings.control.ttt_window_s
    return tuple(mfd.outflows(_mean_trip_m(region, trips), window_s) for mfd, region in pairs)
