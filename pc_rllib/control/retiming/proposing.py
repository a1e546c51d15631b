"""The timings that the model likes best, by climbing from today's: splits for each cycle, and then offsets."""

from collections import Counter, defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pc_rllib.control.retiming.model import Model, Timings
from pc_rllib.scenario.signals.retiming import Layout, Seconds, Times

CYCLES_S = (40, 45, 50, 56, 62, 70, 80, 90, 100, 110, 120, 135, 150)
_MOVES_S = (1, 4)  # of green, from one stage to another
_MOST_MOVES = 30
_OFFSET_STEP_S = 3
_PASSES = 3
_CHANGE_MUST_SAVE = 0.03  # of the signal's own cost
_MAXIMUM_OVER_SPLIT = 1.5  # where traffic ends the greens


class Proposal(NamedTuple):
    timings: Timings  # of the signals that change
    cycle_s: int  # the common one


def _fitted(layout: Layout, shares_s: Seconds, cycle_s: float) -> Seconds | None:
    """Greens for this cycle, as near to the proportions of `shares_s` as the rules allow."""
    durations_s = layout.today.durations_s
    least_s = np.zeros(len(durations_s))
    for green in layout.greens:
        least_s[green.steps] = green.least_s
    for stage in layout.stages:  # each as short as it can be, in whole seconds from today's
        durations_s += stage * np.ceil((least_s - durations_s)[stage].max() - 1e-6)
    while (left_s := round(cycle_s - layout.cycle_s(Times(durations_s, 0)), 3)) > 0:
        trials_s = durations_s + min(left_s, 1) * layout.stages
        fullness = layout.stages @ (durations_s / np.maximum(shares_s, 1)) / layout.stages.sum(1)
        durations_s = trials_s[np.argmin(np.where(layout.allows(trials_s), fullness, np.inf))]
    return durations_s if left_s == 0 and layout.allows(durations_s) else None


class Proposer:
    def __init__(self, model: Model, signals: Collection[str], cycles_s: Collection[int]) -> None:
        """Only `signals` may change."""
        self._model = model
        layouts = model.layouts
        self._on_a_cycle = [signal for signal in model.today if signal in signals]
        self._free = [signal for signal in layouts if signal in signals and signal not in model.today]
        traffic = Counter[int]()
        for signal in self._on_a_cycle:
            traffic[round(layouts[signal].cycle_s(model.today[signal]))] += model.flows[signal].veh_s.sum()
        self.todays_cycle_s = max(traffic, key=traffic.__getitem__, default=max(cycles_s))
        self._cycles_s = sorted({*cycles_s, self.todays_cycle_s})
        model.start_from({})
        self._alone = {signal: self._by_cycle(signal) for signal in self._on_a_cycle + self._free}

    def _by_cycle(self, signal: str) -> dict[int, tuple[float, Times]]:
        """Its cost and best splits at each cycle that it can run, were its traffic to come evenly."""
        layout = self._model.layouts[signal]
        found = {}
        shares_s = layout.today.durations_s
        for cycle_s in self._cycles_s:
            if (durations_s := _fitted(layout, shares_s, cycle_s)) is not None:
                found[cycle_s] = self._best_splits(signal, Times(durations_s, 0))
                shares_s = found[cycle_s][1].durations_s
        return found

    def _best_splits(self, signal: str, times: Times) -> tuple[float, Times]:
        layout = self._model.layouts[signal]
        stages = layout.stages.astype(float)
        swaps = np.unique((stages[:, None] - stages).reshape(-1, stages.shape[1]), axis=0)
        moves_s = np.vstack([0 * swaps[:1], *(seconds * swaps[swaps.any(1)] for seconds in _MOVES_S)])
        durations_s = times.durations_s
        for _ in range(_MOST_MOVES):
            trials_s = durations_s + moves_s
            trials_s = trials_s[layout.allows(trials_s)]
            costs = self._model.costs(signal, trials_s, np.full(len(trials_s), times.offset_s))
            durations_s = trials_s[costs.argmin()]
            if costs.min() > 0.999 * costs[0]:
                break
        return float(costs.min()), Times(durations_s, times.offset_s)

    def _best_offset(self, signal: str, times: Times) -> tuple[float, Times]:
        cycle_s = self._model.layouts[signal].cycle_s(times)
        shifts_s = np.array([0, -1, 1, *np.arange(_OFFSET_STEP_S, cycle_s - 1, _OFFSET_STEP_S)])
        offsets_s = (times.offset_s + shifts_s) % cycle_s
        costs = self._model.costs(signal, np.tile(times.durations_s, (len(offsets_s), 1)), offsets_s)
        best = costs.round(6).argmin()
        return float(costs[best]), Times(times.durations_s, float(offsets_s[best]))

    def _own_best(self, signal: str) -> tuple[float, Times]:
        return min(self._alone[signal].values(), key=lambda found: found[0])

    def _in_step(self, signal: str, cycle_s: int) -> list[Times]:
        """With this cycle, or twice in it."""
        return [times for own_s, (_, times) in self._alone[signal].items() if cycle_s in (own_s, 2 * own_s)]

    def ranked(self) -> list[Proposal]:
        """One for each common cycle, the best first."""
        cycles_s = self._cycles_s if self._on_a_cycle else []
        return sorted(map(self._with_cycle, cycles_s), key=lambda proposal: self._model.cost(proposal.timings))

    def _with_cycle(self, cycle_s: int) -> Proposal:
        """The signals join one at a time, each the one that has most traffic in common with those before it."""
        model = self._model
        waiting = [signal for signal in self._on_a_cycle if self._in_step(signal, cycle_s)]
        model.start_from({signal: times for signal, times in model.today.items() if signal not in waiting})
        ties_veh_s = defaultdict[str, float](float)

        def tie_to(placed: str) -> None:
            for signal in waiting:
                for feed in filter(
                    None, (model.flows[placed].feeds.get(signal), model.flows[signal].feeds.get(placed))
                ):
                    ties_veh_s[signal] += feed.veh_s.sum()

        for signal in model.timings:
            tie_to(signal)
        while waiting:  # the busiest goes first, where none has a tie
            signal = max(waiting, key=lambda signal: ties_veh_s[signal] + 0.01 * model.flows[signal].veh_s.sum())
            waiting.remove(signal)
            model.set(signal, self._best_offset(signal, self._in_step(signal, cycle_s)[-1])[1])
            tie_to(signal)
        return self.improved(Proposal(dict(model.timings), cycle_s))

    def improved(self, proposal: Proposal) -> Proposal:
        """In the last pass each may leave the common cycle, or keep today's timings."""
        model = self._model
        model.start_from({**model.today, **proposal.timings})
        for passes_left in reversed(range(_PASSES)):
            for signal in filter(self._alone.get, self._on_a_cycle):
                now = model.timings[signal]
                starts = [now] if model.layouts[signal].allows(now.durations_s) else []
                if not starts or not passes_left:
                    starts += [*self._in_step(signal, proposal.cycle_s), self._own_best(signal)[1]]
                    by_cycle = {model.layouts[signal].cycle_s(times): times for times in reversed(starts)}
                    starts = list(by_cycle.values())
                options = [self._best_splits(signal, self._best_offset(signal, times)[1]) for times in starts]
                if not passes_left:
                    today = model.today[signal]
                    cost = model.costs(signal, today.durations_s[None], np.array([today.offset_s]))[0]
                    options.append((cost - _CHANGE_MUST_SAVE * self._own_best(signal)[0], today))
                model.set(signal, min(options, key=lambda option: option[0])[1])
        changed = {signal: times for signal, times in model.timings.items() if times is not model.today[signal]}
        return Proposal(changed, proposal.cycle_s)

    def maximums(self) -> Timings:
        """For the signals that run free: the splits of a cycle somewhat longer than their best fixed one."""
        timings = {}
        for signal in filter(self._alone.get, self._free):
            by_cycle = self._alone[signal]
            wanted_s = _MAXIMUM_OVER_SPLIT * self._model.layouts[signal].cycle_s(self._own_best(signal)[1])
            timings[signal] = by_cycle[min(by_cycle, key=lambda cycle_s: abs(cycle_s - wanted_s))][1]
        return timings
