"""How full the regions get: heavier demand to fill them, and the loads at which metering should start."""

import math
from collections.abc import Iterator, Sequence

from pc_rllib.control.card import GAIN_FACTOR
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.search.candidate import Changes
from pc_rllib.experiments.search.mfd import Mfd, fit_mfd
from pc_rllib.experiments.search.tuning import three_digits
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Scenario
from pc_rllib.sim.measures.totals import of_region

START_SHARE = "control.start_share"
LOWEST_START = 0.25
_USUAL_STARTS = (0.5, 1.0, LOWEST_START)
_DEMAND_FACTORS = (1.4, 2, 3)
_MOST_SCALE = 20


def rising_demand(settings: Scenario, of_surges: bool = False) -> Iterator[tuple[float, Changes]]:
    """Each factor, and the changes that put it on the whole demand, or else on the scenario's surges alone."""
    surges = {f"events.{number}.surge": event.surge for number, event in enumerate(settings.events) if event.surge}
    for factor in _DEMAND_FACTORS:
        if of_surges:
            yield factor, {key: round(trips * factor) for key, trips in surges.items()}
        else:
            yield factor, {"demand.scale": min(round(settings.demand.scale * factor, 6), _MOST_SCALE)}


def mfds_under(store: Store, rows: Sequence[Row], scenario: PreparedScenario) -> list[Mfd]:
    """Each region's, or none if no episode has a series."""
    episodes = [series for row in rows if (series := store.columns(row, "network"))]
    window_s = scenario.settings.control.ttt_window_s
    regions = range(len(scenario.network.regions)) if episodes else ()
    return [fit_mfd([of_region(series, region) for series in episodes], window_s) for region in regions]


def stalls(mfds: Sequence[Mfd]) -> bool:
    return any(mfd.no_return_ttt for mfd in mfds)


def start_shares(mfds: Sequence[Mfd]) -> list[float]:
    """The shares of the top from which metering is worth a try, the likeliest first. One serves all the regions."""
    if not stalls(mfds):
        return list(_USUAL_STARTS)
    found = max(min(mfd.no_return_share for mfd in mfds), LOWEST_START)
    return [three_digits(found), *(share for share in _USUAL_STARTS if abs(math.log(share / found)) > 0.2)]


def penalty_starts(mfds: Sequence[Mfd], settings: Scenario) -> list[Changes]:
    """A load from which a region does not recover can be held by a firm penalty there, or a soft one from below."""
    starts: list[Changes] = [{START_SHARE: share} for share in start_shares(mfds)]
    if stalls(mfds) and settings.control.ks == "auto":
        starts.insert(2, {**starts[0], "control.auto_strength": GAIN_FACTOR * settings.control.auto_strength})
    return starts
