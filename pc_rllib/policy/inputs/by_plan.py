"""What an agent that looks ahead sees: the planner's costs, and the traffic that the planner had in sight.

A signal that is not free to choose has sensed nothing. Its observation has no movements, and allows only its phase.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from pc_rllib.control.look_ahead.arrivals import NOBODY
from pc_rllib.control.look_ahead.planner import Planners, Plans
from pc_rllib.control.look_ahead.playing import HORIZON_S
from pc_rllib.policy.inputs.by_leg import FULL_OCCUPANCY
from pc_rllib.policy.inputs.by_movement import (
    COST_UNIT,
    LIGHTS,
    OF_PLANS,
    OF_ROADS,
    OF_SHAPE,
    OF_SIGHT,
    PLANNED,
    blank_observations,
    fixed_features,
    leg_room,
    lights_of,
)
from pc_rllib.policy.inputs.jams import JamAges
from pc_rllib.scenario.network import Network, Signal
from pc_rllib.scenario.settings import Scenario
from pc_rllib.sim.snapshot import Floats, Integers, Outlook, Records, Snapshot

_HALTED_M_S = 1
_SOON_S = 15
_LONG_RED_S = 120
_MOST = 4  # of a movement's features
_MOST_COST = 1e6  # in the replay's half precision
_AGE, _OF_PLANS = PLANNED.phase.index("age"), PLANNED.phase.index(OF_PLANS[0])
_SHAPE_END = len(OF_SHAPE)
_SIGHT_END = _SHAPE_END + len(OF_SIGHT)


@njit(cache=True)
def _in_sight(
    sighted: Records, ways: Records, planned: Records, movements: Integers, rows: NDArray[np.float32]
) -> None:
    """Fill in `OF_SIGHT`, a row for each movement. Roots keep one vehicle visible beside a hundred."""
    for movement in range(len(rows)):
        halted = moving = due_in_4_s = due_in_10_s = riders = tail = first_close = first_speed = 0.0
        for seen in sighted:
            if movements[seen.way] != movement:
                continue
            if not halted + moving:
                first_close, first_speed = math.exp(-seen.arrival_s / 2), seen.speed_m_s / 10
            riders += seen.riders
            if seen.speed_m_s < _HALTED_M_S:
                halted += 1
                tail = seen.arrival_s / max(ways[seen.way].sight_s, 1)
            else:
                moving += 1
                due_in_4_s += seen.arrival_s < 4
                due_in_10_s += seen.arrival_s < 10
        is_called = waited = stuck_s = inside = blocked = rate = 0.0
        for number, way in enumerate(ways):
            if movements[number] == movement:
                is_called = max(is_called, way.is_called)
                waited = max(waited, 1 - way.limit_s / _LONG_RED_S)
                stuck_s = max(stuck_s, way.stuck_s)
                inside = max(inside, way.halted_inside)
                blocked = max(blocked, math.exp(-way.room / 6))
                rate += way.rate
        coming = delay_s = 0.0
        for vehicle in planned:
            if movements[vehicle.way] == movement:
                coming += vehicle.size * (vehicle.size != 1 and vehicle.arrival_s < 2 * _SOON_S)
                delay_s += vehicle.size * max(min(vehicle.leaves_s, HORIZON_S) - vehicle.arrival_s, 0)
        roots = (halted / 8, moving / 8, riders / 12, stuck_s / 20, inside / 2, rate * 5, coming / 4, delay_s / 300)
        for column, value in enumerate(roots):
            rows[movement, column] = min(math.sqrt(max(value, 0)), _MOST)
        others = (due_in_4_s / 3, due_in_10_s / 5, tail, first_close, first_speed, is_called, waited, blocked)
        for column, value in enumerate(others):
            rows[movement, len(roots) + column] = min(value, _MOST)


@njit(cache=True)
def _served(planned: Records) -> tuple[float, float]:
    """How many a plan lets go soon, and how many it leaves waiting."""
    soon = left = 0.0
    for vehicle in planned:
        soon += vehicle.size * (vehicle.leaves_s < _SOON_S)
        left += vehicle.size * (vehicle.leaves_s > HORIZON_S)
    return math.sqrt(soon / 8), math.sqrt(left / 20)


class _Agent(NamedTuple):
    """What traffic does not change."""

    blanks: list[NDArray[np.float32]]  # by the phase that it shows
    waiting: list[NDArray[np.float32]]  # likewise, for while it is not free


def _tables(observation: NDArray[np.float32], signal: Signal) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    return PLANNED.tables(observation, len(signal.movements), len(signal.phases))


def _agent(signal: Signal, settings: Scenario) -> _Agent:
    is_free = settings.signals.order == "free"
    blanks = list(blank_observations(signal, settings.signals, PLANNED))
    shape = [[row[name] for name in OF_SHAPE] for row in fixed_features(signal, settings)]
    waiting = []
    for shown, (blank, lights) in enumerate(zip(blanks, lights_of(signal), strict=True)):
        phases, movements = _tables(blank, signal)
        phases[:, PLANNED.phase.index("in_any_order")] = is_free
        waiting.append(blank.copy())
        waiting[-1][0] = 0  # movements
        _tables(waiting[-1], signal)[0][shown, -1] = 1
        movements[:, :_SHAPE_END] = shape
        for name in ("permitted", "protected"):
            movements[:, PLANNED.movement.index(f"shown_{name}")] = lights == LIGHTS.index(name)
    return _Agent(blanks, waiting)


class PlanObserver:
    def __init__(self, network: Network, settings: Scenario) -> None:
        self._network = network
        self._planners = Planners(network, settings)
        self._agent = cache(lambda number: _agent(network.signals[number], settings))  # not every signal has one
        self._legs = np.array(network.movement_legs)
        self._leg_room = leg_room(network, settings)
        self._jam_ages = JamAges(self._leg_room)
        leg_on = {link: number for number, leg in enumerate(network.legs) for link in leg.approach.links}
        self._next_legs = np.array([leg_on.get(move.receiver.links[0], NOBODY) for move in network.movements])

    def _of_roads(self, snapshot: Snapshot) -> Floats:
        """`OF_ROADS`, by movement: how full its leg is, and the next signal's leg that it leads to."""
        by_leg = np.zeros((len(self._leg_room) + 1, len(OF_ROADS) // 2))  # the last row is for no leg
        by_leg[:-1, 0] = snapshot.leg_occupancy / FULL_OCCUPANCY
        by_leg[:-1, 1] = snapshot.leg_halted / self._leg_room
        by_leg[:-1, 2] = 2 * np.sqrt(self._jam_ages(snapshot))
        return np.minimum(np.hstack([by_leg[self._legs], by_leg[self._next_legs]]), _MOST)

    def _observation(
        self, number: int, shown: int, outlook: Outlook, plans: Plans, roads: Floats
    ) -> NDArray[np.float32]:
        planner = self._planners.of(number)
        observation = self._agent(number).blanks[shown].copy()
        phases, movements = _tables(observation, self._network.signals[number])
        best = plans.vehicles[int(plans.costs.argmin())]
        _in_sight(outlook.vehicles, outlook.ways, best, planner.movements, movements[:, _SHAPE_END:_SIGHT_END])
        movements[:, _SIGHT_END : _SIGHT_END + len(OF_ROADS)] = roads[self._network.movement_slices[number]]
        shown_s = max(outlook.shown_s, 0)
        phases[:, _AGE] = min(shown_s / 60, 1.5)
        to_maximum = min(shown_s / planner.stages.maximums_s[outlook.move], 1.5)
        crowd = math.sqrt(1 + len(outlook.vehicles)) / 4
        for phase, planned in plans.vehicles.items():
            cost = min(plans.costs[phase], _MOST_COST)
            costs = math.sqrt(cost / COST_UNIT), math.tanh(cost / crowd / 20), math.tanh(cost / crowd / 100)
            phases[phase, _OF_PLANS:] = to_maximum, crowd, *_served(planned), *costs, 1
        return observation

    def observe(self, snapshot: Snapshot, _: Floats, signals: list[int]) -> list[NDArray[np.float32]]:
        """Call it once a step, as the signals tell each other their plans."""
        assert snapshot.signal_outlook is not None
        plans = self._planners.plans(snapshot, signals)
        roads = self._of_roads(snapshot)
        observations = []
        for number in signals:
            shown = snapshot.action[number]
            if number in plans:
                observations.append(
                    self._observation(number, shown, snapshot.signal_outlook[number], plans[number], roads)
                )
            else:
                observations.append(self._agent(number).waiting[shown].copy())
        return observations
