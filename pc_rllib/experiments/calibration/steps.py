"""A calibration's search: measure the MFDs under `fixed`, tune each controller, and see that the agents do no harm."""

from collections.abc import Collection, Sequence
from typing import Any

from pc_rllib.control.baselines.mpc import MpcSettings
from pc_rllib.control.card import LOAD_FACTOR, Axis
from pc_rllib.control.registry import cards
from pc_rllib.errors import InputError, RunError
from pc_rllib.experiments.calibration.findings import NO_PENALTY, OWN_PROGRAMS_KEY
from pc_rllib.experiments.episodes import describe
from pc_rllib.experiments.records.store import Row
from pc_rllib.experiments.search import loads
from pc_rllib.experiments.search.candidate import OWN_PROGRAMS, WHOLE, Candidate, Changes, Result, Traffic, ranked
from pc_rllib.experiments.search.mfd import Mfd
from pc_rllib.experiments.search.outcomes import hand_backs, lost_by_signal
from pc_rllib.experiments.search.race import Budget, Racer
from pc_rllib.experiments.search.tuning import Tuning, challenge, three_digits, tune
from pc_rllib.progress import say
from pc_rllib.scenario.city.survey import Trip
from pc_rllib.scenario.network import Region
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import GENERAL, OWN

_OFF_THE_CORDON = (OWN, "actuated", GENERAL)


def _mean_trip_m(region: Region, trips: Sequence[Trip]) -> float:
    """From where a vehicle enters the region, or sets off in it, to where it leaves or ends."""
    lengths_m = {link: lanes[0].length_m for link, lanes in region.lanes.items() if link not in region.unmeasured}
    inside_m = [sum(lengths_m.get(link, 0) for link in trip.links) for trip in trips]
    trips_inside = sum(length_m > 0 for length_m in inside_m)
    return max(sum(inside_m) / max(trips_inside, 1), 1)


class Calibrator:
    def __init__(self, racer: Racer, scenario: PreparedScenario, seeds: range, is_exhaustive: bool) -> None:
        self._racer = racer
        self._scenario = scenario
        self._seeds = seeds
        self._budget = Budget(is_exhaustive=is_exhaustive, is_strict=True)
        self._traffic = WHOLE
        self.raised: Changes = {}  # what it took to saturate a region
        self.mfds: list[Mfd] = []
        self.shared: dict[str, Any] = {}  # the settings that were found for all controllers
        self.tunings: dict[str, Tuning] = {}

    def _own_rows(self, traffic: Traffic) -> list[Row]:
        return self._racer.race([OWN_PROGRAMS], self._seeds, Budget(is_exhaustive=True), traffic)[0].rows

    def measure_mfds(self) -> None:
        settings = self._scenario.settings
        rows = []
        for _, self.raised in [(1, {}), *loads.rising_demand(settings)]:
            say(f"Measuring the MFD under fixed, with {describe(self.raised.items()) or 'the demand as it is'}")
            rows += self._own_rows(Traffic(self.raised))
            for row in rows:
                if row["status"] == "failed":
                    raise RunError(f"fixed failed on seed {row['seed']}: {row['detail']}")
            self.mfds = loads.mfds_under(self._racer.store, rows, self._scenario)
            if any(mfd.saturates for mfd in self.mfds):
                self._traffic = Traffic(self.raised)
                break
        for number, (region, mfd) in enumerate(zip(self._scenario.network.regions, self.mfds, strict=True)):
            if mfd.peak_ttd == 0:
                key = f"regions.{region.name}" if region.name else "region"
                raise InputError(f"scenario {settings.name}: {key}: no traffic enters the protected network")
            self.shared[settings.region_key(number, "critical_ttt")] = three_digits(mfd.top_ttt)

    def _choose_off_the_cordon(self) -> None:
        """What a city's other signals are to run. Metering that only makes up for poor timing there is no gain."""
        scenario = self._scenario
        has_others = len(scenario.network.signals) > len(scenario.watched.signals)
        if scenario.settings.grid or scenario.settings.drive.by_signal or scenario.assignment.teams or not has_others:
            return
        say("Choosing what the signals off the cordon run")
        candidates = [Candidate("marl-local", settings=self.shared | {"drive.others": n}) for n in _OFF_THE_CORDON]
        self.shared |= self._racer.race(candidates, self._seeds, self._budget, self._traffic)[0].candidate.settings

    def _tuning(self, name: str, trials: int, trips: Sequence[Trip]) -> Tuning:
        card = cards()[name]
        scenario = self._scenario
        settings = dict(self.shared)
        if card.builds_on in self.tunings:
            settings |= self.tunings[card.builds_on].best.candidate.settings
        if self.mfds:  # loads start from the new critical TTT, not from those that were chosen around the old one
            unset = {axis.key: None for axis in card.axes(scenario) if axis.is_load}
            scenario = scenario.with_settings(scenario.settings.changed(self.shared | unset))
        if self.mfds and card.settings is MpcSettings:
            settings[f"control.{card.section}.mfds"] = tuple(
                mfd.outflows(_mean_trip_m(region, trips), scenario.settings.control.ttt_window_s)
                for mfd, region in zip(self.mfds, scenario.network.regions, strict=True)
            )
        axes = card.axes(scenario)
        openings: list[Changes] = []
        is_as_published = scenario.settings.grid and scenario.settings.control.ks != "auto"
        if name == "marl" and not is_as_published:  # where the trials are all for Ks
            axes.insert(0, Axis(loads.START_SHARE, scenario.start_shares[0], LOAD_FACTOR, loads.LOWEST_START, 100))
            openings = loads.penalty_starts(self.mfds, scenario.settings)
        elif any(axis.is_load for axis in axes) and any(mfd.locks_early for mfd in self.mfds):
            axes.sort(key=lambda axis: not axis.is_load)  # the baselines get the same early starts
            shares = loads.start_shares(self.mfds)
            openings = [{axes[0].key: three_digits(share * scenario.critical_ttt)} for share in shares]
        settings |= {axis.key: three_digits(axis.start) for axis in axes}
        return Tuning(Candidate(name, settings=settings), axes, trials, openings)

    def _do_no_harm(self, trials: int) -> None:
        """One trial is for the penalty, and the others hand signals back to their own programs."""
        say("Checking that the agents do no harm")
        agents = self.tunings["marl"]
        store = self._racer.store

        def attempt(changes: Changes) -> None:
            candidate = agents.best.candidate.with_settings(changes)
            challenge(self._racer, {agents: candidate}, self._seeds, self._budget, self._traffic)

        attempt(NO_PENALTY)
        own_rows = self._own_rows(self._traffic)
        left_alone = self._scenario.settings.control.own_programs
        signals = sorted(self._scenario.assignment.compared.difference(left_alone))
        losers, _ = hand_backs(signals, lost_by_signal(store, agents.best.rows), lost_by_signal(store, own_rows))
        counts = sorted({1, len(losers)}) if losers else []
        for count in counts[: trials - 1]:
            attempt({OWN_PROGRAMS_KEY: tuple(sorted({*left_alone, *losers[:count]}))})
        # With every signal handed back, the agents' episodes are those of the own programs.
        none_driven = agents.best.candidate.with_settings({OWN_PROGRAMS_KEY: (*left_alone, *signals)})
        agents.best = ranked([agents.best, Result(none_driven, own_rows)])[0]

    def tune(self, controllers: Sequence[str], trials: int, trips: Sequence[Trip], given: Collection[str]) -> None:
        """Each controller gets the same number of `trials`. `given` are the keys that the user set."""
        # Where the network never saturates there is nothing to meter, but local timing still counts.
        is_calm = not self._scenario.network.regions or (self.mfds and not any(mfd.saturates for mfd in self.mfds))
        # Where a region stalls, tuning the penalty is worth more than a second try at handing back.
        harm_trials = min((trials - 1) // 2, 2 if loads.stalls(self.mfds) else 3) if "marl" in controllers else 0
        useful = [name for name in controllers if not (is_calm and cards()[name].meters)]
        if "marl" in useful and "drive.others" not in given:
            self._choose_off_the_cordon()
        elif harm_trials and is_calm:
            self.tunings["marl"] = Tuning(Candidate("marl", settings=self.shared), [], 1)
        later = [name for name in useful if cards()[name].builds_on in useful]
        for wave in ([name for name in useful if name not in later], later):
            for name in wave:
                self.tunings[name] = self._tuning(name, trials - harm_trials if name == "marl" else trials, trips)
            tune(self._racer, list(self.tunings.values()), self._seeds, self._budget, self._traffic)
        if harm_trials:
            self._do_no_harm(harm_trials)
