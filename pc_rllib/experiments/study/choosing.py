"""Choose a plan: each controller on all signals, then mixtures of them, then a race of the best on further seeds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import Any

from pc_rllib.experiments.calibration.mfd import Mfd
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.study import plans
from pc_rllib.experiments.study.budget import Clock, Screening
from pc_rllib.experiments.study.metering import metered_plans, mfds_under
from pc_rllib.experiments.study.outcomes import (
    PEDESTRIANS,
    PUBLIC_TRANSPORT,
    costs_percent,
    harms,
    lost_by,
    saving_percent,
    standings,
)
from pc_rllib.experiments.study.plans import OWN_PROGRAMS, Plan
from pc_rllib.experiments.sweep import Sweep, Variants
from pc_rllib.inputs.seeds import FIRST_TUNING_SEED
from pc_rllib.progress import say
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import OWN
from pc_rllib.scenario.signals.retiming import retimed_programs

_FIRST_SEED = FIRST_TUNING_SEED + 1  # the first look had the one before
_HOPELESS = 2.5  # times the time that the own programs take
_FINALISTS = 4
_MOST_ROUNDS = 6
_BEHIND = 0.12  # after one round of the race. It shrinks with the root of the rounds.
_METERING_MUST_SAVE = 0.02
_AS_GOOD = 0.01
_MUCH_OF_THE_HARM = 0.2

# Gives what was decided under this name before a stop, or else decides now and records it.
Remember = Callable[[str, Callable[[], Any]], Any]


@dataclass(frozen=True)
class Field:
    """What a study may change."""

    free: frozenset[str]
    pinned: Plan  # what the scenario's own `drive` gives other signals

    @classmethod
    def of(cls, scenario: PreparedScenario) -> "Field":
        """`signals: cordon` is what `pc-rllib cordon` writes, so only another choice limits the study."""
        settings, known = scenario.settings, frozenset(scenario.network.numbers)
        pinned = (
            dict.fromkeys((*settings.cordon.exclude, *settings.control.own_programs), OWN) | settings.drive.by_signal
        )
        free = known if settings.drive.signals in (None, "cordon") else scenario.assignment.compared
        return cls(free.difference(pinned), OWN_PROGRAMS.changed("", {s: pinned[s] for s in known & pinned.keys()}))


def single_plans(variants: Variants, field: Field) -> dict[str, Plan]:
    """Each candidate on every signal where it can differ from the own program, the likeliest first."""
    scenario, policy = variants.base, variants.policy
    is_fixed = {
        signal for signal in field.free if any(own.kind == "static" for own in scenario.logics[signal].lit_programs)
    }
    fits = field.free if policy is None or policy.sharing == "all" else field.free & scenario.network.cordon_ids
    retimed = field.free & retimed_programs(scenario, scenario.settings.control.retimed.cycle_factor).keys()
    agents = "marl-local" if scenario.network.regions else "marl"
    signals = {
        agents: fits,
        "actuated": is_fixed,
        "greedy": field.free,
        "retimed": retimed,
        "max-pressure": field.free,
    }
    return {name: field.pinned.changed(name, dict.fromkeys(own, name)) for name, own in signals.items() if own}


@dataclass(frozen=True)
class Choice:
    plan: Plan
    beside: dict[str, Plan]  # by role: `retimed`, the best `single` controller, and the best that is `gentle`
    tried: list[dict[str, Any]]  # for the report


class Chooser:
    def __init__(
        self, sweep: Sweep, store: Store, variants: Variants, field: Field, clock: Clock, remember: Remember
    ) -> None:
        self._sweep, self._store, self._variants, self._field = sweep, store, variants, field
        self._clock, self._remember = clock, remember
        self._kept_s = 0.0  # for the steps after choosing
        self._screened: list[tuple[Plan, list[Row]]] = []

    def _run(
        self,
        step: str,
        entrants: Sequence[Plan],
        seeds: range,
        screening: Screening | None,
        share: float,
        least: int = 0,
    ) -> list[tuple[Plan, list[Row]]]:
        """As many of the entrants as fit in this share of the time for choosing. Returns those that had time to end."""
        window = {"simulation.window_s": tuple(screening.window_s)} if screening and screening.window_s else {}
        groups = [[plan.episode(seed, window) for seed in seeds] for plan in entrants]
        sweep, clock, cost = self._sweep, self._clock, screening.cost if screening else 1
        spare_s = clock.left_s - max(self._kept_s, clock.least_test_s)

        def ended() -> list[int]:
            count = max(clock.fitting(sweep, groups, share * spare_s, cost), min(least, len(groups)))
            count *= bool(screening) or count > 1  # a race of one shows nothing
            own = [row["en_ttt"] for _, rows in self._screened[:1] for row in rows if row["status"] == "completed"]
            most = _HOPELESS * max(own, default=math.inf) if screening else math.inf
            episodes = [episode for group in groups[:count] for episode in group]
            # What has begun may run a little over, as a stopped episode is wasted.
            clock.run(sweep, episodes, max(1.25 * spare_s, clock.left_s / 2 * bool(least)), cost, most)
            return [place for place in range(count) if all(episode.key in sweep.rows for episode in groups[place])]

        places = self._remember(step, ended)
        return [
            (entrants[n], [sweep.rows[e.key] for e in groups[n]]) for n in places if groups[n][-1].key in sweep.rows
        ]

    def _screen(self, step: str, entrants: Sequence[Plan], screening: Screening, share: float, least: int = 0) -> None:
        new = plans.distinct(entrants, known=[plan for plan, _ in self._screened])
        self._screened += self._run(
            step, new, range(_FIRST_SEED, _FIRST_SEED + screening.seeds), screening, share, least
        )

    def _rows(self, plan: Plan) -> list[Row]:
        return next((rows for own, rows in self._screened if own == plan), [])

    def _ranked(self, may_meter: bool = False) -> list[Plan]:
        """Those that change anything, the best first."""
        screened = [(plan, rows) for plan, rows in self._screened if may_meter or not plan.meters]
        scores = standings([rows for _, rows in screened], self._rows(OWN_PROGRAMS)) if screened else []
        order = sorted(range(len(scores)), key=lambda n: scores[n] * (1 + _METERING_MUST_SAVE * screened[n][0].meters))
        return [plan for n in order if (plan := screened[n][0]).runs and math.isfinite(scores[n])]

    def _losses(self, singles: dict[str, Plan], column: str = "lost_s") -> plans.Losses:
        """By controller, at the free signals that it drove."""
        found = {}
        for name, plan in {OWN: OWN_PROGRAMS, **singles}.items():
            lost_s = lost_by(self._store, self._rows(plan), column=column)
            found[name] = {
                s: lost_s[s] for s in sorted(self._field.free) if s in lost_s and plan.runs.get(s, OWN) == name
            }
        # Where the own programs lock, any controller that does not is better at every signal.
        return found | {OWN: found[OWN] or dict.fromkeys(sorted(self._field.free), math.inf)}

    def _costs(self, plan: Plan) -> dict[str, float]:
        return costs_percent(self._store, self._rows(plan), self._store, self._rows(OWN_PROGRAMS))

    def _is_gentle(self, plan: Plan) -> bool:
        return not harms(self._costs(plan))

    def _to_spare(self, plan: Plan) -> set[str]:
        """The signals whose walkers it slows, and those at or just beyond which it holds up buses and trams.

        A signal that starves a short road has its queue counted at the one before.
        """
        signals, harmed = self._variants.base.network.signals, harms(self._costs(plan))
        after_s, before_s = (
            lost_by(self._store, self._rows(own), column="public_lost_s") for own in (plan, OWN_PROGRAMS)
        )
        excess_s = {name: max(after_s[name] - before_s[name], 0) for name in before_s.keys() & after_s.keys()}
        slowed = {name for name, s in excess_s.items() if s > _MUCH_OF_THE_HARM * sum(excess_s.values())}
        found = {s.id for s in signals if s.crossings and PEDESTRIANS in harmed}
        if PUBLIC_TRANSPORT in harmed:
            found |= slowed | {s.id for s in signals if any(leg.neighbour in slowed for leg in s.legs)}
        return found

    def _sparing(self, plan: Plan, singles: dict[str, Plan]) -> Plan:
        losses = self._losses(singles), self._losses(singles, "public_lost_s")
        return plans.gentle(self._field.pinned, *losses, self._to_spare(plan))

    def _gentlest(self, chosen: Plan, ranked: list[Plan], singles: dict[str, Plan]) -> Plan | None:
        """The best that did no harm, or else one that should do none and that there was no time to screen."""
        if found := next((plan for plan in ranked if plan != chosen and self._is_gentle(plan)), None):
            return found
        untried = self._sparing(ranked[0], singles)
        return untried if untried.runs and untried not in (chosen, *ranked) else None

    def _mix(self, singles: dict[str, Plan], screening: Screening) -> None:
        losses, pinned = self._losses(singles), self._field.pinned
        for step, share in (("mixtures", 0.4), ("more mixtures", 0.3)):
            if not (ranked := self._ranked()) or not (
                its_losses := lost_by(self._store, self._rows(best := ranked[0]))
            ):
                return
            mixtures = plans.mended(best, its_losses, losses), plans.best_at_each(pinned, losses)
            entrants = [plans.handed_back(own, plans.foreseen(own, losses), losses[OWN]) for own in mixtures]
            entrants += plans.trimmed(best, its_losses, losses[OWN])
            if not self._is_gentle(best):
                entrants.insert(2, self._sparing(best, singles))
            say("Trying mixtures, by the time that each controller lost at each signal")
            self._screen(step, entrants, screening, share)

    def _on_the_whole(self, best: Plan, screening: Screening) -> list[Plan]:
        """The best plan, less the signals where it loses once queues have had the whole demand to grow in."""
        seed = _FIRST_SEED + screening.seeds  # the race's first, which needs this run of the plan too
        ran = [(plan, self._rows(plan)) for plan in (best, OWN_PROGRAMS)]
        if screening.window_s:
            ran = self._run("whole", [best, OWN_PROGRAMS], range(seed, seed + 1), None, 0.5)
        losses = [lost_by(self._store, rows) for _, rows in ran]
        return plans.trimmed(best, *losses) if len(losses) == 2 and all(losses) else []

    def _race(self, entrants: list[Plan], screening: Screening) -> list[Plan]:
        """On whole episodes and new seeds, until one is left or time is up. Returns those left, the best first."""
        earlier = not screening.window_s and all(map(self._rows, entrants))
        rows = [self._rows(plan) * earlier for plan in entrants]
        for number in range(_MOST_ROUNDS):
            seed = _FIRST_SEED + screening.seeds + number
            if (
                len(entrants) < 2
                or len(ran := self._run(f"round {number}", entrants, range(seed, seed + 1), None, 1)) < 2
            ):
                break
            rows, entrants = [rows[entrants.index(plan)] + new for plan, new in ran], [plan for plan, _ in ran]
            # Fewer signals to change, and no metering, win a tie.
            scores = [
                score * (1 + _METERING_MUST_SAVE * plan.meters + _AS_GOOD * len(plan.runs) / len(self._field.free))
                for score, plan in zip(standings(rows, self._rows(OWN_PROGRAMS)), entrants, strict=True)
            ]
            order = sorted(range(len(scores)), key=scores.__getitem__)
            order = [n for n in order if scores[n] <= min(scores) * (1 + _BEHIND / math.sqrt(number + 1))]
            entrants, rows = [entrants[n] for n in order], [rows[n] for n in order]
        return entrants

    def choose(self, screening: Screening, first_mfds: list[Mfd]) -> Choice:
        self._kept_s = (1 - screening.share) * self._clock.left_s
        singles, scenario = single_plans(self._variants, self._field), self._variants.base
        say("Running each candidate on all the signals")
        self._screen(
            "own programs", [OWN_PROGRAMS, *singles.values()][: max(self._clock.workers, 2)], screening, 0.5, 2
        )
        # Where a region locks, metering is the likeliest gain, and the time may not reach to the race.
        locks = any(mfd.locks for mfd in first_mfds)
        early = metered_plans(next(iter(singles.values())), first_mfds, scenario, self._field.free)[:locks]
        self._screen("singles", [*early, *singles.values()], screening, 0.5, least=2 + len(early))
        self._mix(singles, screening)
        ranked = self._ranked() or list(singles.values())[:1]
        single = next((plan for plan in ranked if plan in singles.values()), ranked[0])
        # A part of the demand may not fill a region that the whole of it locks.
        mfds = first_mfds if screening.window_s else mfds_under(self._store, self._rows(ranked[0]), scenario)
        metered = metered_plans(ranked[0], mfds, scenario, self._field.free)
        local = plans.distinct([ranked[0], single, *ranked[1:_FINALISTS]])
        local[1:1] = plans.distinct(self._on_the_whole(ranked[0], screening), known=local)
        say("Racing the best plans" + ", with and without metering" * bool(metered))
        # Often only two have time to race, and metering is the likelier gain only where a region locks.
        rivals = (metered, local[1:]) if any(mfd.locks for mfd in mfds) else (local[1:], metered)
        entrants = [*self._ranked(may_meter=True)[:1], local[0], *filter(None, chain(*zip_longest(*rivals)))]
        chosen = self._race(plans.distinct(entrants), screening)[0]
        beside = {
            "retimed": singles.get("retimed"),
            "single": single,
            "gentle": self._gentlest(chosen, ranked, singles),
        }
        own_rows = self._rows(OWN_PROGRAMS)
        tried = [
            plan.record() | {"saving_percent": saving_percent(rows, own_rows), "costs_percent": self._costs(plan)}
            for plan, rows in self._screened
            if plan.runs
        ]
        return Choice(chosen, {role: plan for role, plan in beside.items() if plan}, tried)
