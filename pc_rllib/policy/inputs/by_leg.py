"""What each agent sees: its own legs, its own recent actions and its neighbours' last. Nothing global."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from pc_rllib.policy.settings import ObservationSettings
from pc_rllib.scenario.network import OPEN, Network, Signal
from pc_rllib.sim.snapshot import Floats, Snapshot

# Inputs are scaled to about 0..1. Stored policies depend on these scales.
FULL_QUEUE_PER_LANE = 25
FULL_OCCUPANCY = 2 / 3  # of a standing queue, which has gaps
_LONG_RED_S = 120
_FULL_FRONT_VEHICLES = 6
_BRISK_M_S = 10
_LONG_PHASE_S = 60
_TURN_ROWS = {"s": 1, "r": 2, "R": 2}  # a left turn has row 0
# What each key of `observation` adds for a leg.
_LEG_FEATURES = {
    "leg_queues": ("halted", "moving_near", "passed", "queue_left", "queue_straight", "queue_right"),
    "downstream": ("downstream_left", "downstream_straight", "downstream_right"),
    "red_time": ("red_time",),
    "stop_lines": (
        *("front_right_lane", "front_left_lane", "speed_right_lane", "speed_left_lane"),
        *("queue_right_minus_left", "left_turn_close", "turning_left"),
    ),
}


def _leg_features(settings: ObservationSettings) -> list[str]:
    return ["occupancy", *(name for key, names in _LEG_FEATURES.items() if getattr(settings, key) for name in names)]


def layout(signal: Signal, settings: ObservationSettings) -> list[str]:
    """The name of each entry of the signal's observation."""
    names = ["stopped_time"]
    names += [f"leg{leg}.{feature}" for feature in _leg_features(settings) for leg in range(len(signal.legs))]
    names.append("yellows")
    if settings.stop_lines:
        names.append("phase_time")
    names += [f"last_action{action}" for action in range(len(signal.phases))]
    for number, leg in enumerate(signal.legs):
        if leg.neighbour:
            names += [f"leg{number}.neighbour_feeds", f"leg{number}.neighbour_pc"]
    return names


class YellowCounter:
    """y: the changes of phase among each signal's last actions."""

    def __init__(self, window: int) -> None:
        self._changes: deque[NDArray[np.bool_]] = deque(maxlen=window)

    def count(self, snapshot: Snapshot) -> Floats:
        self._changes.append(snapshot.changed)
        return np.sum(self._changes, axis=0, dtype=float)


class Observer:
    def __init__(self, network: Network, settings: ObservationSettings, step_s: float) -> None:
        self._settings = settings
        self._step_s = step_s
        self._widths = np.array([leg.approach.width for leg in network.legs], dtype=float)
        self._leg_starts = np.array([legs.start for legs in network.leg_slices])
        self._full_stopped_s = np.add.reduceat(self._widths, self._leg_starts) * step_s * FULL_QUEUE_PER_LANE
        self._movement_cells = (
            np.array([_TURN_ROWS.get(movement.turn, 0) for movement in network.movements]),
            np.array(network.movement_legs),
        )
        self._phase_starts = np.array([phases.start for phases in network.phase_slices])
        signals = np.arange(len(network.signals))
        self._phase_signals = np.repeat(signals, [len(signal.phases) for signal in network.signals])
        leg_signals = np.repeat(signals, [len(signal.legs) for signal in network.signals])
        # Neighbours differ in their actions, so each is told as two facts that any signal has.
        has_neighbour = [bool(leg.neighbour) for leg in network.legs]
        fed_legs = [leg for leg in network.legs if leg.neighbour]
        self._neighbours = np.array([network.numbers[str(leg.neighbour)] for leg in fed_legs], dtype=np.int64)
        self._facts = np.zeros((len(fed_legs), max(len(signal.phases) for signal in network.signals), 2))
        for row, leg in enumerate(fed_legs):
            for action, phase in enumerate(network.signals[self._neighbours[row]].phases):
                feeds_the_leg = any((phase.parent or phase.state)[index] in OPEN for index in leg.feeding_indices)
                self._facts[row, action] = feeds_the_leg, phase.is_pc
        # `observe` computes the values of all signals at once. This is the signal that each value is of.
        owners = np.concatenate(
            [
                signals,
                np.tile(leg_signals, len(_leg_features(settings))),
                np.tile(signals, 2 if settings.stop_lines else 1),
                self._phase_signals,
                np.repeat(leg_signals[has_neighbour], 2),
            ]
        )
        self._places = [np.flatnonzero(owners == number) for number in signals]

    def _by_turn(self, by_movement: Floats, combine: np.ufunc = np.add) -> Floats:
        """Turns (rows) by legs (columns), which is one shape whatever movements a junction has."""
        table = np.zeros((3, len(self._widths)))
        combine.at(table, self._movement_cells, by_movement)
        return table

    def _queue_scale(self, vehicles: Floats) -> Floats:
        """The root keeps a single waiting vehicle visible beside a queue of a hundred."""
        return np.sqrt(np.minimum(vehicles / self._widths / FULL_QUEUE_PER_LANE, 2))

    def _leg_values(self, snapshot: Snapshot) -> list[Floats]:
        values = [snapshot.leg_occupancy]
        queues = snapshot.queues
        if queues is not None:
            if self._settings.leg_queues:
                values += [
                    self._queue_scale(snapshot.leg_halted),
                    self._queue_scale(np.maximum(queues.leg_queue - snapshot.leg_halted, 0)),
                    self._by_turn(snapshot.movement_passed).sum(axis=0) / self._widths / (self._step_s / 2),
                    *self._queue_scale(self._by_turn(queues.movement_queue)),
                ]
            if self._settings.downstream:
                values += list(self._by_turn(queues.downstream_occupancy, np.maximum))
        if self._settings.red_time:
            values.append(np.minimum(snapshot.leg_red_s / _LONG_RED_S, 2))
        front = snapshot.stop_lines
        if front is not None and self._settings.stop_lines:
            values += [
                *front.vehicles / _FULL_FRONT_VEHICLES,
                *front.speed_m_s / _BRISK_M_S,
                np.clip(1 + (front.queue[0] - front.queue[1]) / FULL_QUEUE_PER_LANE, 0, 2),
                np.exp(-front.ahead_of_left_turn / 3),
                np.minimum(front.turning_left, 1),
            ]
        return values

    def observe(self, snapshot: Snapshot, yellows: Floats, signals: list[int]) -> list[NDArray[np.float32]]:
        """The observations of `signals`, each in the order of `layout`."""
        values = [
            np.sqrt(np.add.reduceat(snapshot.leg_stopped_s, self._leg_starts) / self._full_stopped_s),
            *self._leg_values(snapshot),
            yellows / self._settings.yellow_window,
        ]
        if snapshot.stop_lines is not None and self._settings.stop_lines:
            values.append(np.minimum(snapshot.stop_lines.phase_s / _LONG_PHASE_S, 1.5))
        is_last_action = np.zeros(len(self._phase_signals))
        is_last_action[self._phase_starts + snapshot.action] = 1
        neighbours = self._facts[np.arange(len(self._facts)), snapshot.action[self._neighbours]]
        joined = np.concatenate([*values, is_last_action, neighbours.ravel()], dtype=np.float32)
        return [joined[self._places[number]] for number in signals]
