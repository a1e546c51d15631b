"""What each agent sees: its own legs, its own recent actions and its neighbours' last. Nothing global."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from pc_rllib.policy.settings import ObservationSettings
from pc_rllib.scenario.network import OPEN, Network, Signal
from pc_rllib.sim.snapshot import Floats, Integers, Snapshot

# Inputs are scaled to about 0..1. Stored policies depend on these scales.
FULL_QUEUE_PER_LANE = 25
_LONG_RED_S = 120
_TURNS = ("left", "straight", "right")
_FULL_FRONT_VEHICLES = 6
_BRISK_M_S = 10
_LONG_PHASE_S = 60
_STOP_LINE_FEATURES = (
    *("front_right_lane", "front_left_lane", "speed_right_lane", "speed_left_lane"),
    *("queue_right_minus_left", "left_turn_close", "turning_left"),
)
_TURN_PLACES = {"s": 1, "r": 2, "R": 2}


def _leg_features(settings: ObservationSettings) -> list[str]:
    return (
        ["occupancy"]
        + ["halted", "moving_near", "passed", *(f"queue_{turn}" for turn in _TURNS)] * settings.leg_queues
        + [f"downstream_{turn}" for turn in _TURNS] * settings.downstream
        + ["red_time"] * settings.red_time
        + list(_STOP_LINE_FEATURES) * settings.stop_lines
    )


def layout(signal: Signal, settings: ObservationSettings) -> list[str]:
    """The name of each entry of the signal's observation."""
    legs = range(len(signal.legs))
    return [
        "stopped_time",
        *(f"leg{leg}.{feature}" for feature in _leg_features(settings) for leg in legs),
        "yellows",
        *["phase_time"] * settings.stop_lines,
        *(f"last_action{action}" for action in range(len(signal.phases))),
        *(f"leg{leg}.neighbour_{part}" for leg in legs if signal.legs[leg].neighbour for part in ("feeds", "pc")),
    ]


class YellowCounter:
    """y: the changes of phase among each signal's last actions."""

    def __init__(self, window: int) -> None:
        self._changes: deque[NDArray[np.bool_]] = deque(maxlen=window)

    def count(self, snapshot: Snapshot) -> Floats:
        self._changes.append(snapshot.changed)
        return np.sum(self._changes, axis=0, dtype=float)


class Observer:
    def __init__(self, network: Network, settings: ObservationSettings, step_s: float) -> None:
        self._network = network
        self._settings = settings
        self._step_s = step_s
        self._widths = np.array([leg.approach.width for leg in network.legs], dtype=float)
        self._leg_starts = np.array([legs.start for legs in network.leg_slices])
        self._full_stopped_s = np.add.reduceat(self._widths, self._leg_starts) * step_s * FULL_QUEUE_PER_LANE
        self._movement_cells = (
            np.array([_TURN_PLACES.get(movement.turn, 0) for movement in network.movements]),
            np.array(network.movement_legs),
        )
        self._phase_starts = np.array([phases.start for phases in network.phase_slices])
        self._phase_signals = np.repeat(np.arange(len(network.signals)), [len(s.phases) for s in network.signals])
        self._phase_rows = np.arange(len(self._phase_signals))
        numbers = {signal.id: number for number, signal in enumerate(network.signals)}
        # Neighbours differ in their actions, so each is told as two facts that any signal has.
        slots = [leg for leg in network.legs if leg.neighbour]
        self._neighbours = np.array([numbers[str(leg.neighbour)] for leg in slots], dtype=np.int64)
        self._slots = np.arange(len(slots))
        self._facts = np.zeros((len(slots), max(len(signal.phases) for signal in network.signals), 2))
        for slot, (leg, neighbour) in enumerate(zip(slots, self._neighbours, strict=True)):
            facts = _facts(network.signals[neighbour], leg.feeding_indices)
            self._facts[slot, : len(facts)] = facts
        self._places = self._places_in_all_values()

    def _places_in_all_values(self) -> list[Integers]:
        """Where each signal's entries are among the values that `observe` computes for the whole cordon at once."""
        network = self._network
        signals, slot_signals = np.arange(len(network.signals)), []
        for number, signal in enumerate(network.signals):
            slot_signals += [number for leg in signal.legs if leg.neighbour]
        leg_signals = np.repeat(signals, [len(signal.legs) for signal in network.signals])
        owners = np.concatenate(
            [
                signals,
                np.tile(leg_signals, len(_leg_features(self._settings))),
                np.tile(signals, 1 + self._settings.stop_lines),
                self._phase_signals,
                np.repeat(slot_signals, 2),
            ]
        )
        return [np.flatnonzero(owners == number) for number in signals]

    def _by_turn(self, by_movement: Floats, combine: np.ufunc = np.add) -> Floats:
        """Turns (rows) by legs (columns), which is one shape whatever movements a junction has."""
        table = np.zeros((len(_TURNS), len(self._widths)))
        combine.at(table, self._movement_cells, by_movement)
        return table

    def _queue_scale(self, vehicles: Floats) -> Floats:
        """The root keeps a single waiting vehicle visible beside a queue of a hundred."""
        return np.sqrt(np.minimum(vehicles / self._widths / FULL_QUEUE_PER_LANE, 2))

    def _leg_values(self, snapshot: Snapshot) -> list[Floats]:
        values = [snapshot.leg_occupancy]
        if (queues := snapshot.queues) is not None:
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
        if (front := snapshot.stop_lines) is not None:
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
        front = snapshot.stop_lines
        values = np.concatenate(
            [
                np.sqrt(np.add.reduceat(snapshot.leg_stopped_s, self._leg_starts) / self._full_stopped_s),
                *self._leg_values(snapshot),
                yellows / self._settings.yellow_window,
                *([np.minimum(front.phase_s / _LONG_PHASE_S, 1.5)] if front else []),
                (self._phase_starts + snapshot.action)[self._phase_signals] == self._phase_rows,
                self._facts[self._slots, snapshot.action[self._neighbours]].ravel(),
            ],
            dtype=np.float32,
        )
        return [values[self._places[number]] for number in signals]


def _facts(neighbour: Signal, feeding_indices: tuple[int, ...]) -> Floats:
    """For each of the neighbour's actions: is it the stage that sends traffic here, and is it a PC phase?"""
    return np.array(
        [
            (any((phase.parent or phase.state)[index] in OPEN for index in feeding_indices), phase.is_pc)
            for phase in neighbour.phases
        ],
        dtype=float,
    )
