"""From what a signal has in sight to the cost of each of its phases."""

import math

import numpy as np

from pc_rllib.control.look_ahead.playing import QUEUE, VEHICLE, Records, Stages, best_saving
from pc_rllib.scenario.network import OPEN, Signal
from pc_rllib.scenario.settings import Timing
from pc_rllib.sim.lights.order import Order, Round
from pc_rllib.sim.lights.phase_timing import PhaseTiming
from pc_rllib.sim.lights.stage_choice import moves_of
from pc_rllib.sim.sensing.lookout import Way, ways_of
from pc_rllib.sim.snapshot import Floats, Outlook

_HEADWAYS_S = {"G": 1.9, "O": 1.9, "g": 3, "o": 3, "s": 4}  # by light
_DRAIN_S = 5  # for a full road to make room for one more vehicle
_LONGEST_STUCK_S = 30
_EXPECTED_S = range(4, 56, 8)  # when those who are not yet in sight are taken to come into it, in groups
_EXPECTED_SHARE = 0.8  # of the recent rate, as a green cannot be timed for them
_IN_TURN_S = 1e-3  # nobody overtakes in a queue


def _headway_s(way: Way, state: str) -> float:
    is_held_inside = way.movement and not way.movement.served_by(state)
    return 0 if is_held_inside else _HEADWAYS_S.get(state[way.link], 0)


def _stages(signal: Signal, timing: Timing, ways: list[Way], queues: list[list[int]]) -> Stages:
    moves = moves_of(signal)
    places = [move.place for move in moves]
    states = [signal.phases[move.action].state for move in moves]
    is_free = timing.order == "free"
    order = Order(signal.stages, is_free)
    skips = np.zeros((len(moves), len(moves), len(queues)), dtype=bool)
    for queue, numbers in enumerate(queues):
        calls = [*signal.safety.recalled, *((OPEN, ways[number].link) for number in numbers)]
        for old, place in enumerate(places):
            allowed = order.allowed(order.with_calls(Round(place), calls))
            skips[old, :, queue] = [new not in allowed for new in places]
    foreseen_s = PhaseTiming(signal, timing, {}).foreseen_s
    times_s = np.array([[foreseen_s(old, new, 0, {}) for new in states] for old in states], dtype=float)
    return Stages(
        headways_s=np.array([[_headway_s(way, state) for way in ways] for state in states], dtype=float),
        intergreens_s=times_s[..., 0].copy(),
        turns_s=times_s[..., 1].copy(),
        maximums_s=np.array([math.inf if is_free else signal.stages[place].maximum_s for place in places], dtype=float),
        may_follow=np.array(
            [[new != old and not signal.phases[action].is_pc for new, action in moves] for old in places]
        ),
        skips=skips,
    )


class Planner:
    """It keeps nothing from one call to the next, so a policy's inputs can use it as the rule does."""

    def __init__(self, signal: Signal, timing: Timing, priority: float) -> None:
        self._priority = priority
        self._phases = len(signal.phases)
        self._actions = [move.action for move in moves_of(signal)]
        self._is_pc = np.array([signal.phases[action].is_pc for action in self._actions])
        self._ways = ways = ways_of(signal)
        lanes = list(dict.fromkeys(way.lane for way in ways))
        self._queue_of = [lanes.index(way.lane) for way in ways]
        self._queues = [[number for number, way in enumerate(ways) if way.lane == lane] for lane in lanes]
        self._stages = _stages(signal, timing, ways, self._queues)
        self._has_green = [any(by_stage) for by_stage in self._stages.headways_s.T]

    def _vehicles(self, outlook: Outlook) -> Records:
        """By queue, and in its order: those in sight, or else whoever has called, and then those who are expected."""
        rows = []
        room = list(outlook.room)
        last_s: dict[int, float] = {}  # the latest arrival in each queue

        def add(arrival_s: float, way: int, size: float, weight: float) -> None:
            queue = self._queue_of[way]
            if self._has_green[way]:
                limit_s = math.inf if queue in last_s else outlook.calls.get(way, math.inf)
                last_s[queue] = max(arrival_s, last_s.get(queue, -math.inf) + _IN_TURN_S)
                rows.append((queue, last_s[queue], way, size, weight, limit_s))

        for arrival_s, way, riders in outlook.vehicles:
            room[way] -= 1
            add(max(arrival_s, -room[way] * _DRAIN_S), way, 1, 1 + self._priority * riders)
        for way in outlook.calls:
            if self._queue_of[way] not in last_s:  # a walker, or a vehicle that is out of sight
                add(0, way, 1, 1)
        for ways in self._queues:
            size = _EXPECTED_SHARE * _EXPECTED_S.step * sum(outlook.rates[way] for way in ways)
            usual = max(ways, key=outlook.rates.__getitem__)
            if size > 0.01 and self._ways[usual].movement:
                for ahead_s in _EXPECTED_S:
                    add(outlook.sight_s[usual] + ahead_s, usual, size, size)
        return np.array(sorted(rows), VEHICLE)

    def costs(self, outlook: Outlook | None, action: int, closes_gates: bool = True) -> Floats:
        """By phase, how much more delay it causes than the best, in vehicle-seconds. Infinity if it may not come now.

        With no outlook the signal is not free, and only its `action` may.
        """
        costs = np.full(self._phases, math.inf)
        if outlook is None:
            costs[action] = 0
            return costs
        vehicles = self._vehicles(outlook)
        queues = np.zeros(len(self._queues), QUEUE)
        bounds = np.searchsorted(vehicles["queue"], range(len(queues) + 1))
        queues["first"] = bounds[:-1]
        queues["end"] = bounds[1:]
        for way, stuck_s in outlook.stuck_s.items():  # it is taken to stay stuck for a little longer than it has been
            queues["free_s"][self._queue_of[way]] = min(stuck_s + 2, _LONGEST_STUCK_S)
        allowed = np.array(outlook.allowed)
        if not closes_gates and not self._is_pc[allowed].all():
            allowed &= ~self._is_pc
        for first in np.flatnonzero(allowed).tolist():
            saving = best_saving(vehicles, queues, self._stages, outlook.move, float(outlook.shown_s), allowed, first)
            costs[self._actions[first]] = min(costs[self._actions[first]], -saving)
        return np.subtract(costs, costs.min())
