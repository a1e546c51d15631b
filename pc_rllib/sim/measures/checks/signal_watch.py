"""Every check of one signal, and which of them bind whoever has its lights."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from sumolib.miscutils import parseTime

from pc_rllib.scenario.network import Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.scenario.sumo_tools import is_on
from pc_rllib.sim.measures.checks.card import Card, keep_least
from pc_rllib.sim.measures.checks.changes import ChangeRules, Pairs
from pc_rllib.sim.measures.checks.idle_stage import IdleStageWatch
from pc_rllib.sim.measures.checks.nema_card import read_rings
from pc_rllib.sim.measures.checks.order import Order
from pc_rllib.sim.measures.checks.overdue import Maximums, has_hurried, red_limit_s
from pc_rllib.sim.measures.checks.phase_card import PhaseReader
from pc_rllib.sim.measures.checks.states import GREEN, PASSABLE, History, in_words, rights
from pc_rllib.sim.measures.checks.waiting import Waiter

Unseen = Callable[[Waiter], float]  # until when dead detectors hide it


def new_splits_s(sumo: Any, scenario: PreparedScenario, signal: str) -> dict[int, float]:
    """By phase, the maximums that SUMO has for a retimed NEMA or coordinated program. Any other keeps the city's."""
    logic = scenario.logics[signal]
    running = sumo.trafficlight.getProgram(signal)
    if not running.startswith(TWIN_PREFIX) or not (logic.rings or logic.has_own_rules):
        return {}
    twin = next(each for each in sumo.trafficlight.getAllProgramLogics(signal) if each.programID == running)
    return {int(phase.name) if logic.rings else place: phase.maxDur for place, phase in enumerate(twin.phases)}


def read_card(scenario: PreparedScenario, signal: Signal, sumo_step_s: float, splits_s: Mapping[int, float]) -> Card:
    """`splits_s` are its `new_splits_s`."""
    card = Card(signal, scenario.settings.signals, sumo_step_s)
    programs = scenario.logics[signal.id].lit_programs
    for logic in programs:
        if logic.rings:
            read_rings(card, logic.rings, splits_s, is_on(logic.parameters.get("fixForceOff")))
        else:
            phases = (
                replace(phase, maximum_s=splits_s.get(n, phase.maximum_s)) for n, phase in enumerate(logic.phases)
            )
            PhaseReader(card, replace(logic, phases=tuple(phases))).read()
    for key, value in set.intersection(*(set(logic.parameters.items()) for logic in programs)):
        name, _, index = key.partition(":")
        if name == "linkMinDur":
            card.link_minimums_s[GREEN, int(index)] = parseTime(value)
        elif name == "linkMaxDur":
            card.link_maximums[GREEN, int(index)] = parseTime(value), set(card.own_reds_s)  # for any link's call
    return card


class SignalWatch:
    """The clearances bind always. The other rules are limits on our controllers, and not on the city's programs."""

    def __init__(self, card: Card, oncoming: Pairs, state: str, unseen: Unseen) -> None:
        self._card = card
        self._unseen = unseen
        self.history = History(state)
        self._changes = ChangeRules(card, oncoming)
        self._maximums = Maximums(card)
        self._maximums.follow(state, 0)
        self._order = Order(card)
        self._idle_stage = IdleStageWatch(card)
        self._ours_since_s = math.inf  # while the city's program has the lights
        self._is_chosen = False
        self._ever_given = frozenset().union(*map(rights, card.states))  # nobody waits for a green that never comes
        self._waiters: list[Waiter] = []
        self._has_new_green = False  # since the last look
        self._told: set[str] = set()  # a breach that goes on counts once
        self.longest_waits_s = {False: 0.0, True: 0.0}  # of vehicles, and of walkers

    def set_charge(self, is_ours: bool, is_chosen: bool, now_s: float) -> None:
        """`is_chosen` says that a controller chooses the stages, and does not just meter or actuate the program."""
        if is_chosen != self._is_chosen or not is_ours:
            self._ours_since_s = math.inf
        if is_ours:
            self._ours_since_s = min(self._ours_since_s, now_s)
        self._is_chosen = is_chosen

    def _at_red_since_s(self, waiter: Waiter) -> float:
        return max(waiter.since_s, self.history.withheld_since_s((PASSABLE, waiter.link)))

    def _known_since_s(self, waiter: Waiter) -> float:
        """Since when a controller could have acted for it."""
        return max(waiter.since_s, self._unseen(waiter), self._ours_since_s)

    def _calls_s(self) -> dict[int, float]:
        calls_s: dict[int, float] = {}
        for waiter in self._waiters:
            keep_least(calls_s, waiter.link, max(self._at_red_since_s(waiter), self._known_since_s(waiter)))
        return calls_s

    def measure_waits(self, now_s: float) -> None:
        for waiter in self._waiters:
            waited_s = now_s - self._at_red_since_s(waiter)
            if waited_s > self.longest_waits_s[waiter.is_walker]:
                self.longest_waits_s[waiter.is_walker] = waited_s

    def _overdue_faults(self, now_s: float) -> Iterator[str]:
        card = self._card
        if self._ours_since_s >= now_s or not self._waiters:
            return
        for waiter in self._waiters:
            since_s = self._at_red_since_s(waiter)
            if now_s - since_s < card.least_limit_s:
                continue
            limit_s = red_limit_s(card, waiter, self._unseen(waiter) > since_s, self._is_chosen)
            ours_s = max(since_s, self._ours_since_s)
            if card.is_late(now_s, since_s + limit_s) and not has_hurried(card, self.history, ours_s, now_s):
                who = "a walker" if waiter.is_walker else "a vehicle"
                yield f"{who} has waited at the red of link {waiter.link} since {since_s:g} s, which is over the limit"
        if self._maximums.bind:
            yield from self._maximums.faults(self.history, self._calls_s(), now_s)

    def _order_faults(self, now_s: float) -> Iterator[str]:
        """A program that is only metered or actuated makes its own choices, and a closed gate's turn passes unseen."""
        card, history, order = self._card, self.history, self._order
        if card.timing.order != "own" or self._ours_since_s >= now_s or (card.has_choices and not self._is_chosen):
            return
        metered = set() if self._is_chosen else card.gates
        for index, called_s in self._calls_s().items():
            if index not in metered and order.is_skipped(history, (PASSABLE, index), called_s, now_s):
                yield f"link {index} was skipped in its round, though somebody has waited since {called_s:g} s"
        for waiter in self._waiters:
            since_s = self._known_since_s(waiter)
            could_go = waiter.is_first and waiter.link not in metered
            if could_go and order.is_denied_protection(history, waiter.link, since_s, now_s):
                yield f"link {waiter.link} was denied its protected green, after a wait since {since_s:g} s"
        for right in sorted(card.recalled):
            since_s = max(history.withheld_since_s(right), self._ours_since_s)
            if order.is_skipped(history, right, since_s, now_s):
                yield f"{in_words(right)} is on recall, and was skipped after {since_s:g} s"

    def _finish(self, lasting: list[str]) -> list[str]:
        """Returns the breaches that are new. Only those who wait at red are sure to stay until the next look."""
        self._waiters = [waiter for waiter in self._waiters if self.history.state[waiter.link] in "ru"]
        untold = [fault for fault in lasting if fault not in self._told]
        self._told.update(untold)
        return untold

    def change(self, new: str, now_s: float) -> list[str]:
        """The rules that are broken if `new` is shown only now, and from now on."""
        history = self.history
        faults = list(self._changes.clearance_faults(history, new, now_s))
        if self._ours_since_s <= now_s:
            faults += self._changes.controller_faults(history, new, now_s)
        lasting = list(self._overdue_faults(now_s))
        self.measure_waits(now_s)
        self._maximums.follow(new, now_s)
        history.add(new, now_s)
        self._has_new_green |= now_s in history.new_greens_s
        return faults + self._finish(lasting)

    def suspects_a_skip(self, now_s: float) -> bool:
        """Only a new look can tell, as SUMO may have teleported whoever waited at the last."""
        return self._has_new_green and not self._told.issuperset(self._order_faults(now_s))

    def look(self, waiters: list[Waiter], program: str, now_s: float) -> list[str]:
        """The breaches that the traffic shows. `program` is SUMO's name for the one that runs."""
        self._waiters = [waiter for waiter in waiters if (PASSABLE, waiter.link) in self._ever_given]
        lasting = [*self._idle_stage.faults(self.history, program, now_s), *self._overdue_faults(now_s)]
        if self._has_new_green:
            lasting += self._order_faults(now_s)
        self._has_new_green = False
        return self._finish(lasting)
