"""From what a signal has in sight to the cost of each of its phases."""

import math
from collections.abc import Iterable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from pc_rllib.control.look_ahead.arrivals import NOBODY, Queueing, expect, line_up, tell, timeline
from pc_rllib.control.look_ahead.playing import best_plans
from pc_rllib.control.look_ahead.stages import stages_of
from pc_rllib.scenario.network import Network, Signal
from pc_rllib.scenario.settings import Scenario
from pc_rllib.sim.lights.stage_choice import moves_of
from pc_rllib.sim.sensing.lookout import ways_of
from pc_rllib.sim.snapshot import Flags, Floats, Outlook, Records, Snapshot


class Plans(NamedTuple):
    """One signal's best plan from each phase. Stored policies take these as inputs, so a change here changes them."""

    costs: Floats  # by phase, how much more delay it causes than the best, in vehicle-seconds; infinity if not allowed
    vehicles: dict[int, Records]  # by each phase that is allowed: who is planned for, and when they leave


class Planner:
    def __init__(self, signal: Signal, settings: Scenario, leg_from: Mapping[str, int]) -> None:
        """`leg_from` has the network's number for each leg, by the link that it starts with."""
        self._priority = float(settings.control.priority)
        self._phases = len(signal.phases)
        self._actions = [move.action for move in moves_of(signal)]
        self._is_pc = np.array([signal.phases[action].is_pc for action in self._actions])
        ways = ways_of(signal)
        lanes = list(dict.fromkeys(way.lane for way in ways))
        queues = [[number for number, way in enumerate(ways) if way.lane == lane] for lane in lanes]
        self.stages = stages_of(signal, settings.signals, ways, queues)
        self.queueing = Queueing(
            queue=np.array([lanes.index(way.lane) for way in ways]),
            leg=np.array([way.movement.leg if way.movement else NOBODY for way in ways]),
            has_green=self.stages.greens["headway_s"].any(axis=(0, 1)),
        )
        self.movements = np.array([signal.movements.index(way.movement) if way.movement else NOBODY for way in ways])
        roads = [way.movement.receiver.links[-1] if way.movement else "" for way in ways]
        self.next_legs = np.array([leg_from.get(road, NOBODY) for road in roads])  # by way

    def plans(self, outlook: Outlook, expected: Floats, closes_gates: bool = True, held: Flags | None = None) -> Plans:
        """`held` are the movements that a meter keeps at red."""
        vehicles, queues = line_up(outlook.vehicles, outlook.ways, self.queueing, expected, self._priority)
        if held is not None:  # or it would keep everybody else waiting, to be ready for them
            vehicles["weight"][np.isin(self.movements[vehicles["way"]], np.flatnonzero(held))] = 0
        allowed = np.array(outlook.allowed)
        if not closes_gates and not self._is_pc[allowed].all():
            allowed &= ~self._is_pc
        savings, by_move = best_plans(vehicles, queues, self.stages, outlook.move, float(outlook.shown_s), allowed)
        costs = np.full(self._phases, math.inf)
        planned = {}
        for move, saving in enumerate(savings.tolist()):
            action = self._actions[move]
            if -saving < costs[action]:
                costs[action] = -saving
                planned[action] = by_move[move]
        return Plans(costs - costs.min(), planned)


class Planners:
    """Each signal plans for itself, and tells the next what it is about to send."""

    def __init__(self, network: Network, settings: Scenario) -> None:
        leg_from = {leg.approach.links[-1]: number for number, leg in enumerate(network.legs)}
        self.of = cache(lambda number: Planner(network.signals[number], settings, leg_from))  # not every signal plans
        self._leg_slices = network.leg_slices
        self._movement_slices = network.movement_slices
        self._sent, self._told_s = timeline(len(network.legs))
        self._plans: dict[int, Plans] = {}
        self._planned_at_s = 0.0

    def plans(
        self, snapshot: Snapshot, signals: Iterable[int], closes_gates: bool = True, held: Flags | None = None
    ) -> dict[int, Plans]:
        """Once a step, for those of the signals that are free to choose."""
        assert snapshot.signal_outlook is not None
        for number, plans in self._plans.items():  # only now is it known which plan each has taken up
            vehicles = plans.vehicles.get(snapshot.action[number])
            if vehicles is not None:
                tell(self._sent, self._told_s, vehicles, self.of(number).next_legs, self._planned_at_s)
        self._plans = {}
        self._planned_at_s = now_s = float(snapshot.time_s)
        for number in signals:
            outlook = snapshot.signal_outlook[number]
            if outlook is not None:
                planner, legs = self.of(number), self._leg_slices[number]
                expected = expect(self._sent[legs], self._told_s[legs], outlook.ways, planner.queueing.leg, now_s)
                its_held = None if held is None else held[self._movement_slices[number]]
                self._plans[number] = planner.plans(outlook, expected, closes_gates, its_held)
        return self._plans
