"""What each agent sees: its own legs, its own recent actions and its neighbours' last. Nothing global."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from pc_rllib.control.agent_settings import ObservationSettings
from pc_rllib.scenario.cordon import OPEN, Cordon, Signal
from pc_rllib.sim.snapshot import Floats, Snapshot

# Inputs are scaled to about 0..1. Stored policies depend on these scales.
_FULL_QUEUE_PER_LANE = 25
_LONG_RED_S = 120
_TURNS = ("left", "straight", "right")
_TURN_PLACES = {"s": 1, "r": 2, "R": 2}


def _leg_features(settings: ObservationSettings) -> list[str]:
    return (
        ["occupancy"]
        + ["halted", "moving_near", "passed", *(f"queue_{turn}" for turn in _TURNS)] * settings.leg_queues
        + [f"downstream_{turn}" for turn in _TURNS] * settings.downstream
        + ["red_time"] * settings.red_time
    )


def layout(signal: Signal, settings: ObservationSettings) -> list[str]:
    """The name of each entry of the signal's observation."""
    legs = range(len(signal.legs))
    return [
        "stopped_time",
        *(f"leg{leg}.{feature}" for feature in _leg_features(settings) for leg in legs),
        "yellows",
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
    def __init__(self, cordon: Cordon, settings: ObservationSettings, step_s: float) -> None:
        self._cordon = cordon
        self._settings = settings
        self._step_s = step_s
        self._widths = np.array([leg.approach.width for leg in cordon.legs], dtype=float)
        self._leg_starts = [legs.start for legs in cordon.leg_slices]
        self._movement_cells = (
            np.array([_TURN_PLACES.get(movement.turn, 0) for movement in cordon.movements]),
            np.array(cordon.movement_legs),
        )
        self._one_hot = [np.eye(len(signal.phases)) for signal in cordon.signals]
        numbers = {signal.id: number for number, signal in enumerate(cordon.signals)}
        # Neighbours differ in their actions, so each is told as two facts that any signal has.
        self._neighbours = [
            [
                (numbers[leg.neighbour], _facts(cordon.signals[numbers[leg.neighbour]], leg.feeding_indices))
                for leg in signal.legs
                if leg.neighbour
            ]
            for signal in cordon.signals
        ]

    def _by_turn(self, by_movement: Floats, combine: np.ufunc = np.add) -> Floats:
        """Turns (rows) by legs (columns), which is one shape whatever movements a junction has."""
        table = np.zeros((len(_TURNS), len(self._widths)))
        combine.at(table, self._movement_cells, by_movement)
        return table

    def _queue_scale(self, vehicles: Floats) -> Floats:
        """The root keeps a single waiting vehicle visible beside a queue of a hundred."""
        return np.sqrt(np.minimum(vehicles / self._widths / _FULL_QUEUE_PER_LANE, 2))

    def _leg_values(self, snapshot: Snapshot) -> Floats:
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
        return np.array(values)

    def observe(self, snapshot: Snapshot, yellows: Floats, signals: list[int]) -> list[NDArray[np.float32]]:
        """The observations of `signals`, each in the order of `layout`."""
        stopped_s, lanes = (np.add.reduceat(v, self._leg_starts) for v in (snapshot.leg_stopped_s, self._widths))
        stopped = np.sqrt(stopped_s / (lanes * self._step_s * _FULL_QUEUE_PER_LANE))
        yellow_share = yellows / self._settings.yellow_window
        by_leg, actions = self._leg_values(snapshot), snapshot.action.tolist()
        return [
            np.concatenate(
                [
                    stopped[number : number + 1],
                    by_leg[:, self._cordon.leg_slices[number]].ravel(),
                    yellow_share[number : number + 1],
                    self._one_hot[number][actions[number]],
                    *(facts[actions[neighbour]] for neighbour, facts in self._neighbours[number]),
                ],
                dtype=np.float32,
            )
            for number in signals
        ]


def _facts(neighbour: Signal, feeding_indices: tuple[int, ...]) -> Floats:
    """For each of the neighbour's actions: is it the stage that sends traffic here, and is it a PC phase?"""
    return np.array(
        [
            (any((phase.parent or phase.state)[index] in OPEN for index in feeding_indices), phase.is_pc)
            for phase in neighbour.phases
        ],
        dtype=float,
    )
