"""Race the model's proposals against today's timings in SUMO, and keep the winner only if fresh seeds agree."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pc_rllib.control.retiming.flows import read_demands
from pc_rllib.control.retiming.model import Delays, Model, Timings
from pc_rllib.control.retiming.proposing import CYCLES_S, Proposal, Proposer
from pc_rllib.files.seeds import FIRST_TUNING_SEED
from pc_rllib.scenario.pace import Pace
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.retiming import Layout, Plan, layout_of
from pc_rllib.sim.service import Row, ranking, score

Plans = tuple[Plan, ...]

_SEEDS = range(FIRST_TUNING_SEED + 5000, FIRST_TUNING_SEED + 5006)  # apart from those of a study or a calibration
_SURVEYS = 4  # whose mean traffic the timings are made for
_HOPELESS = 1.5  # times the EN-TTT of today's timings
_UNLIKE = 0.15  # between two cycles
_CYCLES_TRIED_AGAIN = 5
_NOISE = 0.02  # the least by which savings are taken to vary from seed to seed
_BEYOND_DOUBT = 0.1  # a saving that two seeds are enough for


class Trial(NamedTuple):
    plans: Plans
    seed: int
    pace: Pace


class Outcome(NamedTuple):
    row: Row
    approaches: Mapping[str, Any]  # the episode's series of that name


Runner = Callable[[Sequence[Trial]], list[Outcome]]  # for as many, from the first, as there is time for


def _delays(outcome: Outcome) -> Delays:
    columns = (outcome.approaches[name] for name in ("link", "vehicles", "lost_s"))
    return {road: (vehicles, lost_s) for road, vehicles, lost_s in zip(*columns, strict=True) if vehicles}


def _lost_s(outcome: Outcome, signal: str) -> float:
    approaches = outcome.approaches
    return float(approaches["lost_s"][approaches["signal"] == signal].sum()) if approaches else math.inf


def layouts_of(scenario: PreparedScenario) -> dict[str, Layout]:
    """Of the signals that can be retimed."""
    timing, begin_s = scenario.settings.signals, scenario.start.begin_s
    found = {own.id: layout_of(scenario.logics[own.id], own, timing, begin_s) for own in scenario.network.signals}
    return {signal: layout for signal, layout in found.items() if layout}


def usual_day(scenario: PreparedScenario) -> PreparedScenario:
    """Timings are made for the traffic without its events, and with every other signal on its own program."""
    plain = {"events": (), "drive": None, "inner": None, "simulation.keep_outputs": False}
    settings = scenario.settings.changed(plain).changed({"drive.signals": "all"})
    files = scenario.files.without_events
    return replace(scenario, files=files, pace=None, checks_movements=False).with_settings(settings)


def is_clear_gain(rows: Sequence[Row], own_rows: Sequence[Row]) -> bool:
    """Whether the mean saving is over twice its standard error, and no fault is added. The rows are paired by seed."""
    ours, theirs = score(rows), score(own_rows)
    if ranking([theirs, ours])[0] == 0:
        return False
    if theirs.unfinished:
        return ours.unfinished < theirs.unfinished or ours.cost < (1 - _BEYOND_DOUBT) * theirs.cost
    savings = [1 - score([row]).cost / max(score([own]).cost, 1e-9) for row, own in zip(rows, own_rows, strict=True)]
    noise = max(statistics.stdev(savings) if len(rows) > 1 else 0, _NOISE)
    return statistics.fmean(savings) > 2 * noise / math.sqrt(len(rows))


class _Race:
    """On the first seed. It knows each proposal by its plans, and today's timings are no plans at all."""

    def __init__(self, layouts: Mapping[str, Layout], run: Runner) -> None:
        self._layouts = layouts
        self._run = run
        self._pace = Pace()
        self.proposals: dict[Plans, Proposal] = {}
        self.outcomes: dict[Plans, Outcome] = {}

    @property
    def leader(self) -> Plans:
        return list(self.outcomes)[ranking([score([outcome.row]) for outcome in self.outcomes.values()])[0]]

    def observed(self) -> list[tuple[Timings, Delays]]:
        outcomes = self.outcomes.items()
        return [(self.proposals[plans].timings, _delays(outcome)) for plans, outcome in outcomes if outcome.approaches]

    def _plans(self, timings: Timings) -> Plans:
        return tuple(self._layouts[signal].plan(signal, timings[signal]) for signal in sorted(timings))

    def enter(self, proposals: Sequence[Proposal]) -> list[Plans]:
        """Returns those that have run."""
        entries = {self._plans(proposal.timings): proposal for proposal in proposals}
        self.proposals = entries | self.proposals
        new = [plans for plans in entries if plans not in self.outcomes]
        self.outcomes.update(zip(new, self._run([Trial(plans, _SEEDS[0], self._pace) for plans in new]), strict=False))
        today = self.outcomes.get(())
        if today and score([today.row]).is_faultless:  # else a slower one may beat it
            self._pace = Pace(most_en_ttt=_HOPELESS * today.row["en_ttt"])
        return [plans for plans in entries if plans in self.outcomes]

    def without_losers(self, plans: Plans, before: Plans) -> Proposal:
        """The signals that lost more time than they did `before` go back to those timings."""
        timings, cycle_s = self.proposals[plans]
        gaining = {
            signal: times
            for signal, times in timings.items()
            if _lost_s(self.outcomes[plans], signal) < _lost_s(self.outcomes[before], signal)
        }
        return Proposal({**self.proposals[before].timings, **gaining}, cycle_s)

    def is_leader_confirmed(self) -> bool:
        """On as many further seeds as it takes."""
        rows, own_rows = [self.outcomes[self.leader].row], [self.outcomes[()].row]
        for seed in _SEEDS[1:]:
            outcomes = self._run([Trial(plans, seed, Pace()) for plans in (self.leader, ())])
            if len(outcomes) < 2:
                break
            rows.append(outcomes[0].row)
            own_rows.append(outcomes[1].row)
            is_large = score(rows[1:]).cost < (1 - _BEYOND_DOUBT) * score(own_rows[1:]).cost
            is_loss = ranking([score(own_rows[1:]), score(rows[1:])])[0] == 0
            if is_clear_gain(rows, own_rows) and (is_large or len(rows) > 2):
                return True
            if is_loss and len(rows) > 2:  # the first seed flatters it, as it was chosen on that one
                return False
        return is_clear_gain(rows, own_rows)


def find_plans(day: PreparedScenario, signals: frozenset[str], run: Runner) -> Plans:
    """For those of `signals` at which a change helps. `day` is the `usual_day`, which `run` simulates."""
    layouts = layouts_of(day)
    race = _Race(layouts, run)
    if signals.isdisjoint(layouts) or not race.enter([Proposal({}, 0)]):
        return ()
    demands = read_demands(day, _SEEDS[:_SURVEYS])
    model = Model(layouts, demands)
    as_raced = Model(layouts, demands[:1])  # the chance in one seed's traffic must not pass for a road's capacity

    # The model's favourite cycle, today's, and the best one that is far from both.
    model.factors = as_raced.fitted_factors(race.observed())
    factor = day.settings.control.retimed.cycle_factor
    proposer = Proposer(model, signals, [round(factor * cycle_s) for cycle_s in CYCLES_S])
    ranked = proposer.ranked()
    field = ranked[:1] + [proposal for proposal in ranked if proposal.cycle_s == proposer.todays_cycle_s]
    unlike = [other for other in ranked if all(abs(other.cycle_s / one.cycle_s - 1) > _UNLIKE for one in field)]
    if race.enter(field + unlike[:1]):
        # Again, now that the race has shown where the model was wrong.
        model.factors = as_raced.fitted_factors(race.observed())
        leader = race.proposals[race.leader]
        second = Proposer(model, signals, [proposal.cycle_s for proposal in ranked[:_CYCLES_TRIED_AGAIN]])
        race.enter([second.improved(leader), second.ranked()[0]])

    # New maximums where signals run free, and then each change less the signals that lost by it.
    before = race.leader
    timings, cycle_s = race.proposals[before]
    with_maximums = Proposal({**timings, **proposer.maximums()}, cycle_s)
    for plans in race.enter([with_maximums]):
        race.enter([race.without_losers(plans, before), race.without_losers(before, ())])
    return race.leader if race.leader and race.is_leader_confirmed() else ()
