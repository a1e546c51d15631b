"""Choose a plan by a few races: each rule on all signals, the rules tuned, mixtures of them, and then the best."""

import math
from itertools import chain, zip_longest

from pc_rllib.control.registry import cards
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.search_parts import Option, Screening
from pc_rllib.experiments.retiming import PLANS, searched_plans
from pc_rllib.experiments.search import outcomes
from pc_rllib.experiments.search.candidate import OWN_PROGRAMS, Candidate, Result, Runs, Traffic, distinct
from pc_rllib.experiments.search.loads import mfds_under
from pc_rllib.experiments.search.mfd import Mfd
from pc_rllib.experiments.search.race import Budget, Racer
from pc_rllib.experiments.search.tuning import Tuning, tune
from pc_rllib.experiments.study import mixtures
from pc_rllib.experiments.study.ladder import RETIMED, RUNGS
from pc_rllib.experiments.study.metering import FIRST_SEED, metered_plans, unmetered
from pc_rllib.experiments.study.scope import Scope
from pc_rllib.experiments.sweep import Sweep
from pc_rllib.progress import counted, say
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import OWN
from pc_rllib.sim.service import mean_of

_TRIALS_OF_A_RULE = 4
_RETIMING_SHARE = 0.4  # of the time for choosing, at the most
_FINALISTS = 4
_MOST_FURTHER_SEEDS = 6
_LEAST_TEST_EPISODES = 8
_MUCH_OF_THE_HARM = 0.2


def screening_traffic(screening: Screening) -> Traffic:
    return Traffic({"simulation.window_s": screening.window_s} if screening.window_s else {}, screening.cost)


class Chooser:
    def __init__(self, racer: Racer, scenario: PreparedScenario, scope: Scope, screening: Screening) -> None:
        self._racer = racer
        self._scenario = scenario
        self._scope = scope
        self._screening = screening
        self._seeds = range(FIRST_SEED, FIRST_SEED + screening.seeds)
        self._kept_s = (1 - screening.share) * racer.clock.left_s  # for the steps after choosing
        self._screened: list[Result] = []  # the best first
        self._singles: dict[str, Candidate] = {}  # by rule

    def _budget(self, share: float, least: int = 0, is_strict: bool = False) -> Budget:
        """This share of the time that is left for choosing."""
        clock = self._racer.clock
        least_test_s = 1.5 * clock.needed_s(_LEAST_TEST_EPISODES)  # even if the machine gets busier
        spare_s = max(clock.left_s - max(self._kept_s, least_test_s), 0)
        most_s = max(1.25 * spare_s, clock.left_s / 2 if least else 0)
        return Budget(clock.now() + share * spare_s, clock.now() + most_s, least, is_strict=is_strict)

    def _screen(self, newcomers: list[Candidate], share: float, least: int = 0) -> None:
        """So many of the `newcomers` run at `least`. Those that have run before cost nothing."""
        known = distinct([OWN_PROGRAMS, *(result.candidate for result in self._screened)])
        budget = self._budget(share, len(known) + least if least else 0)
        results = self._racer.race(known + newcomers, self._seeds, budget, screening_traffic(self._screening))
        self._screened = [result for result in results if result.rows] or self._screened

    def _result(self, plan: Candidate) -> Result:
        return next((result for result in self._screened if result.candidate == plan), Result(plan))

    def _ranked(self, may_meter: bool = False) -> list[Candidate]:
        """Those that change anything, the best first."""
        plans = [result.candidate for result in self._screened]
        return [plan for plan in plans if plan.runs and (may_meter or not plan.meters)] or [*self._singles.values()]

    def _lost(self, plan: Candidate, column: str = "lost_s") -> outcomes.Lost:
        return outcomes.lost_by_signal(self._racer.store, self._result(plan).rows, column)

    def _losses(self, column: str = "lost_s") -> mixtures.Losses:
        """By rule, at the free signals that it drove."""
        free = sorted(self._scope.free)
        own_s = self._lost(OWN_PROGRAMS, column)
        # Where the own programs lock, any rule that does not is better at every signal.
        losses = {OWN: {signal: own_s.get(signal, math.inf) for signal in free}}
        for rule, plan in self._singles.items():
            lost_s = self._lost(plan, column)
            losses[rule] = {signal: lost_s[signal] for signal in free if signal in lost_s and signal in plan.runs}
        return losses

    def _option(self, plan: Candidate) -> Option:
        store = self._racer.store
        rows = self._result(plan).rows
        own_rows = self._result(OWN_PROGRAMS).rows
        costs_percent, costs_s = outcomes.costs(store, rows, store, own_rows)
        breaks_rules = mean_of(rows, "violations") > mean_of(own_rows, "violations")
        return Option(plan, outcomes.saving_percent(rows, own_rows), costs_percent, costs_s, breaks_rules)

    def _harms(self, plan: Candidate) -> dict[str, float]:
        option = self._option(plan)
        return outcomes.harms(option.costs_percent, option.costs_s)

    def _mixture(self, name: str, runs: Runs) -> Candidate:
        tuned = {key: value for plan in self._singles.values() for key, value in plan.settings.items()}
        return self._scope.plan(name, runs, tuned)

    def _sparing(self, plan: Candidate) -> Candidate:
        """Leaves alone the signals where `plan` slows walkers, and those at or just beyond which it holds up buses.

        A signal that starves a short road has its queue counted at the one before.
        """
        harmed = self._harms(plan)
        public_losses = self._losses("public_lost_s")
        after_s = self._lost(plan, "public_lost_s")
        excess_s = {name: max(after_s.get(name, 0) - before_s, 0) for name, before_s in public_losses[OWN].items()}
        slowed = {name for name in excess_s if excess_s[name] > _MUCH_OF_THE_HARM * sum(excess_s.values())}
        spared = set()
        for signal in self._scenario.network.signals:
            slows_buses = not slowed.isdisjoint([signal.id, *(leg.neighbour for leg in signal.legs)])
            if (outcomes.PUBLIC_TRANSPORT in harmed and slows_buses) or (
                outcomes.PEDESTRIANS in harmed and signal.crossings
            ):
                spared.add(signal.id)
        runs = mixtures.gentle(self._losses(), public_losses, spared)
        return self._mixture("the best that spares buses, trams and pedestrians", runs)

    def _trimmed(self, plan: Candidate, lost_s: outcomes.Lost, own_s: outcomes.Lost) -> list[Candidate]:
        losers, idlers = outcomes.hand_backs(plan.runs, lost_s, own_s)
        return [
            self._mixture(f"{plan.name}, {how}", mixtures.handed_back(plan.runs, signals))
            for how, signals in (("less those that lose", losers), ("at fewer signals", idlers))
        ]

    def _retime(self) -> None:
        """The search for new timings has episodes of its own. However short the time, it tries one proposal."""
        racer = self._racer
        traffic = screening_traffic(self._screening)
        until = self._budget(_RETIMING_SHARE if len(self._singles) > 1 else 1).until

        def run(sweep: Sweep, episodes: list[Episode]) -> None:
            trials = Racer(sweep, racer.store, racer.clock)
            least = racer.clock.workers if len(sweep.rows) < 2 else 0
            trials.run(episodes[: max(trials.affordable(episodes, until, traffic.cost), least)], cost=traffic.cost)

        scenario = self._scenario.with_settings(self._scenario.settings.changed(traffic.changes))
        is_anew = not racer.rounds  # once the races have begun, a study that goes on must have the same timings
        plans = searched_plans(racer.runner, racer.store.folder, scenario, self._scope.free, run, is_anew)
        signals = [plan["signal"] for plan in plans] or self._singles[RETIMED].runs
        self._singles[RETIMED] = self._scope.plan(RETIMED, dict.fromkeys(signals, RETIMED), {PLANS: plans})
        if not plans and len(self._singles) > 1:
            del self._singles[RETIMED]

    def _tune(self) -> None:
        """The best rules first, as the time may not reach to all."""
        tunings = {}
        for rule in (plan.name for plan in self._ranked() if plan.name in self._singles):
            axes = [axis for axis in cards()[rule].axes(self._scenario) if axis.key not in self._scope.given]
            if axes and cards()[rule].is_baseline and rule not in self._scope.pinned.values():
                tunings[rule] = Tuning(self._singles[rule], axes, _TRIALS_OF_A_RULE)
                tunings[rule].record(self._result(self._singles[rule]), has_won=True)
        say(f"Tuning {counted(len(tunings), 'rule')}, as far as time allows")
        budget = self._budget(0.25, is_strict=True)
        tune(self._racer, list(tunings.values()), self._seeds, budget, screening_traffic(self._screening))
        self._singles |= {rule: tuning.best.candidate for rule, tuning in tunings.items()}
        self._screen([tuning.best.candidate for tuning in tunings.values()], 0)

    def _mix(self, share: float) -> None:
        best = self._ranked()[0]
        lost_s = self._lost(best)
        if not lost_s:
            return
        losses = self._losses()
        mixed = {
            f"{best.name}, mended": mixtures.mended(best.runs, lost_s, losses),
            "the best at each signal": mixtures.best_at_each(losses),
        }
        plans = [self._mixture(name, mixtures.at_fewer_signals(runs, losses)) for name, runs in mixed.items()]
        if self._harms(best):
            plans.append(self._sparing(best))
        say("Trying mixtures, by the time that each controller lost at each signal")
        self._screen([plan for plan in plans + self._trimmed(best, lost_s, losses[OWN]) if plan.runs], share)

    def _best_on(self, rung: str) -> Candidate | None:
        plans = [*self._ranked(may_meter=True), *self._singles.values()]
        return next((plan for plan in plans if self._scope.rung_of(plan.runs) == rung), None)

    def _trim_other_rungs(self) -> None:
        """A city may take a cheaper option than the winner, so those too give back the signals that lose by them."""
        own_s = self._lost(OWN_PROGRAMS)
        others = [plan for plan in map(self._best_on, RUNGS) if plan and plan != self._ranked()[0]]
        trimmed = [self._trimmed(plan, self._lost(plan), own_s)[0] for plan in others]
        self._screen([plan for plan in trimmed if plan.runs], 0.2)

    def _final(self, mfds: list[Mfd]) -> Candidate:
        """On the whole demand, and on further seeds."""
        store = self._racer.store
        best, *others = self._ranked()[:_FINALISTS]
        ours = self._result(best)
        theirs = self._result(OWN_PROGRAMS)
        if self._screening.window_s:  # some signals lose only once queues have had the whole demand to grow in
            results = self._racer.race([best, OWN_PROGRAMS], self._seeds, self._budget(0.5))
            ours, theirs = results if results[0].candidate == best else reversed(results)
        lost_s, own_s = (outcomes.lost_by_signal(store, result.rows) for result in (ours, theirs))
        mfds = mfds_under(store, ours.rows, self._scenario) or mfds
        local = [*self._trimmed(best, lost_s, own_s), self._best_single(), *others]
        metered = metered_plans(best, mfds, self._scenario, self._scope)
        # Often only two have time to race, and metering is the likelier gain only where a region locks.
        rivals = zip_longest(metered, local) if any(mfd.locks for mfd in mfds) else zip_longest(local, metered)
        field = [self._ranked(may_meter=True)[0], best, *(plan for plan in chain(*rivals) if plan and plan.runs)]
        if all(plan == best for plan in field):
            return best
        say("Racing the best plans, with and without metering" if metered else "Racing the best plans")
        seeds = range(FIRST_SEED, self._seeds.stop + _MOST_FURTHER_SEEDS)
        winner = self._racer.race(field, seeds, self._budget(1))[0]
        if winner.candidate not in others:
            return winner.candidate
        # Only the favourite has been tried at fewer signals so far.
        trimmed = self._trimmed(
            winner.candidate, outcomes.lost_by_signal(store, winner.rows[: len(theirs.rows)]), own_s
        )
        field = [winner.candidate, *(plan for plan in trimmed if plan.runs)]
        leader = self._racer.race(field, seeds[: len(winner.rows)], self._budget(1))[0]
        return leader.candidate if len(leader.rows) == len(winner.rows) else winner.candidate

    def _best_single(self) -> Candidate:
        return next((plan for plan in self._ranked() if plan in self._singles.values()), self._ranked()[0])

    def choose(self, singles: dict[str, Candidate], mfds: list[Mfd]) -> dict[str, Option]:
        """The plan and the other options, by their roles. `mfds` are those under the own programs."""
        self._singles = dict(singles)
        if RETIMED in singles and PLANS not in self._scope.given:
            self._retime()
        plans = list(self._singles.values())
        say("Running each candidate on all the signals")
        self._screen(plans[: max(self._racer.clock.workers - 1, 1)], 0.5, least=1)  # these show what is hopeless
        # Where a region locks, metering is the likeliest gain, and the time may not reach to the final.
        locks = any(mfd.locks for mfd in mfds)
        metered = metered_plans(plans[0], mfds, self._scenario, self._scope)[:1] if locks else []
        self._screen([*metered, *plans], 0.5, least=len(metered) + len(RUNGS))
        self._tune()
        self._mix(0.4)
        self._mix(0.3)
        self._trim_other_rungs()
        chosen = self._final(mfds)
        # The best that did no harm, or else one that should do none and that there was no time to try.
        gentle = [plan for plan in (*self._ranked(), self._sparing(self._ranked()[0])) if not self._harms(plan)]
        roles = {
            "plan": chosen,
            **{rung: self._best_on(rung) for rung in RUNGS},
            self._scope.rung_of(chosen.runs): chosen,
            "single": self._best_single(),
            "gentle": next((plan for plan in gentle if plan.runs and plan != chosen), None),
            "unmetered": unmetered(chosen, self._scope) if chosen.meters else None,
        }
        return {role: self._option(plan) for role, plan in roles.items() if plan}
