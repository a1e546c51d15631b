"""What the policy for any junction sees: its movements, and what each phase shows them. Nothing global, and no ids.

Signals differ in size, so an observation is one flat array that says its own:

    movements, phases | phases x PHASE_FEATURES | movements x MOVEMENT_FEATURES | phases x movements lights
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pc_rllib.scenario.network import Movement, Network, Signal
from pc_rllib.scenario.settings import Timing
from pc_rllib.sim.lights.changes import Changes
from pc_rllib.sim.snapshot import Floats, Integers, Snapshot

# Stored policies depend on these features, their order and their scales.
LIGHTS = ("red", "permitted", "protected", "enters_only", "leaves_only")
PHASE_FEATURES = ("is_shown", "is_pc", "age", "change_time", "green_phases", "lanes")
_FIXED_FEATURES = (
    *("lanes", "left", "right", "shared_lanes", "leg_length", "leg_lanes", "receiver_length"),
    *("inflow", "outflow", "joined", "receiver_lanes", "from_own_signal", "to_own_signal"),
)
MOVEMENT_FEATURES = (
    *_FIXED_FEATURES,
    *("near", "leading", "queue", "vehicles", "speed", "first_close", "first_early", "behind_first"),
    *("passed", "recent_flow", "usual_flow", "leg_occupancy", "leg_halted", "leg_queue"),
    *("receiver_occupancy", "receiver_halted", "receiver_blocked", "halted_inside"),
    *("red_time", "green_time", "shown_permitted", "shown_protected"),
    *("leg_moving", "leg_arrivals", "leg_backed_up"),
)
LAYOUT = (*(f"phase.{name}" for name in PHASE_FEATURES), *MOVEMENT_FEATURES, *(f"light.{name}" for name in LIGHTS))

_HEADER = 2
_LANES_SCALE = 12  # of the phase feature `lanes`
_RECENT, _USUAL = 0.3, 0.03  # how much of each step goes into the two mean flows
_FULL_OCCUPANCY = 2 / 3
_MOST = 4  # of any feature


def observation_size(movements: int | Integers, phases: int | Integers) -> int | Integers:
    return _HEADER + phases * len(PHASE_FEATURES) + movements * len(MOVEMENT_FEATURES) + phases * movements


def light(movement: Movement, state: str) -> int:
    enters, leaves = movement.enters_in(state), movement.leaves_in(state)
    if enters and leaves:
        stop_lines = (movement.connections, *movement.onward)
        is_protected = all(any(state[index] == "G" for _, index in stop_line) for stop_line in stop_lines)
        return LIGHTS.index("protected" if is_protected else "permitted")
    return LIGHTS.index("enters_only" if enters else "leaves_only" if leaves and movement.onward else "red")


def _fixed_values(signal: Signal) -> list[list[float]]:
    users = Counter(lane for move in signal.movements for lane in dict(move.connections))
    receiving = {link for move in signal.movements for link in move.receiver.links}
    approaching = {link for leg in signal.legs for link in leg.approach.links}
    rows = []
    for move in signal.movements:
        lanes, leg = dict(move.connections), signal.legs[move.leg].approach
        rows.append(
            [
                len(lanes) / 2,
                move.turn in "lLt",
                move.turn in "rR",
                sum(users[lane] > 1 for lane in lanes) / len(lanes),
                min(leg.lane_m / leg.width / 300, 1.5),
                leg.width / 3,
                min(move.receiver.lane_m / move.receiver.width / 300, 1.5),
                move.flow == "inflow",
                move.flow == "outflow",
                bool(move.onward),
                move.receiver.width / 3,
                leg.links[0] in receiving,
                move.receiver.links[0] in approaching,
            ]
        )
    return rows


class MovementObserver:
    def __init__(self, network: Network, timing: Timing) -> None:
        self._network, self._steps_of_5_s = network, timing.step_s / 5
        signals = network.signals
        self._fixed = np.array([row for signal in signals for row in _fixed_values(signal)], dtype=float).T
        self._legs = np.array(network.movement_legs)
        self._widths = np.array([leg.approach.width for leg in network.legs], dtype=float)
        self._receiver_room = np.array([move.receiver.room for move in network.movements])
        self._leg_room = np.array([leg.approach.room for leg in network.legs])
        self._lights = [
            np.array([[light(move, phase.state) for move in signal.movements] for phase in signal.phases])
            for signal in signals
        ]
        # For each signal and each phase that it may be showing: its observation, but for the traffic and the age.
        self._blanks = [
            [self._blank(signal, lights, shown, timing) for shown in range(len(signal.phases))]
            for signal, lights in zip(signals, self._lights, strict=True)
        ]
        self._recent, self._usual = np.zeros((2, len(network.movements)))
        self._arrivals = np.zeros(len(network.legs))
        self._steps = 0

    def _blank(self, signal: Signal, lights: Integers, shown: int, timing: Timing) -> NDArray[np.float32]:
        greens, lanes = sum(not phase.is_pc for phase in signal.phases), sum(leg.approach.width for leg in signal.legs)
        old, changes = signal.phases[shown].state, Changes(signal, timing)
        phases = [
            (
                place == shown,
                phase.is_pc,
                0,
                min(changes.usual_s(old, phase.state) / 10, _MOST),
                greens / 4,
                lanes / _LANES_SCALE,
            )
            for place, phase in enumerate(signal.phases)
        ]
        movements = np.zeros(len(signal.movements) * len(MOVEMENT_FEATURES))
        return np.concatenate([lights.shape[::-1], np.ravel(phases), movements, lights.ravel()], dtype=np.float32)

    def _movement_values(self, snapshot: Snapshot) -> Floats:
        queues, fronts, legs = snapshot.queues, snapshot.fronts, self._legs
        assert queues is not None and fronts is not None
        passed = snapshot.movement_passed / self._steps_of_5_s
        self._steps += 1
        self._recent += _RECENT * (passed - self._recent)
        self._usual += max(_USUAL, 1 / self._steps) * (passed - self._usual)
        self._arrivals += _RECENT * (snapshot.leg_arrived / self._widths / self._steps_of_5_s - self._arrivals)
        shown = np.concatenate([lights[action] for lights, action in zip(self._lights, snapshot.action, strict=True)])
        # Roots keep a single waiting vehicle visible beside a queue of a hundred.
        values = [
            fronts.near / 5,
            fronts.leading / 5,
            np.sqrt(queues.movement_queue / 12),
            np.sqrt(snapshot.movement_vehicles / 12),
            fronts.speed_m_s / 8,
            np.exp(-fronts.first_m / 20),
            np.exp(-fronts.first_place / 3),
            np.sqrt(fronts.behind_first / 12),
            passed / 3,
            self._recent / 2,
            np.sqrt(self._usual),
            snapshot.leg_occupancy[legs] / _FULL_OCCUPANCY,
            np.sqrt(snapshot.leg_halted / self._widths / 12)[legs],
            np.minimum(queues.leg_queue / self._widths / 25, 2)[legs],
            queues.downstream_occupancy / _FULL_OCCUPANCY,
            fronts.halted_ahead / self._receiver_room,
            np.exp(-fronts.room_ahead_m / 30),
            np.sqrt(fronts.halted_inside / 2),
            np.minimum(fronts.red_s / 80, 2),
            np.minimum(np.sqrt(fronts.green_s / 40), 1.5),
            shown == LIGHTS.index("permitted"),
            shown == LIGHTS.index("protected"),
            np.sqrt(np.maximum(snapshot.leg_vehicles - snapshot.leg_halted, 0) / self._widths / 6)[legs],
            self._arrivals[legs] / 2,
            (snapshot.leg_halted / self._leg_room)[legs],
        ]
        return np.minimum(np.concatenate([self._fixed, values]), _MOST).T

    def observe(self, snapshot: Snapshot, _: Floats, signals: list[int]) -> list[NDArray[np.float32]]:
        """Call it once a step, as it keeps the mean flows."""
        assert snapshot.fronts is not None
        values, ages = self._movement_values(snapshot), np.minimum(snapshot.fronts.phase_s / 60, 1.5)
        observations = []
        for number in signals:
            observation = self._blanks[number][snapshot.action[number]].copy()
            own = values[self._network.movement_slices[number]].ravel()
            start = _HEADER + len(self._lights[number]) * len(PHASE_FEATURES)
            observation[_HEADER + PHASE_FEATURES.index("age") : start : len(PHASE_FEATURES)] = ages[number]
            observation[start : start + len(own)] = own
            observations.append(observation)
        return observations


class Unpacked(NamedTuple):
    """Several observations as tables. A pair is one movement under one phase, and pairs come phase by phase."""

    movements: NDArray[np.float32]
    phases: NDArray[np.float32]
    phase_owners: Integers  # the observation that each phase is of
    phase_places: Integers  # its action there
    pair_cells: Integers  # the movement's row x the number of LIGHTS + its light
    pair_starts: Integers  # of each phase


def spans(starts: Integers, lengths: Integers) -> Integers:
    """The ranges from each start, one after the other."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1])


def unpack(values: NDArray[np.floating], starts: Integers) -> Unpacked:
    """The observations that begin at `starts` in `values`."""
    movements, phases = values[starts].astype(np.int64), values[starts + 1].astype(np.int64)
    lengths = (phases * len(PHASE_FEATURES), movements * len(MOVEMENT_FEATURES), phases * movements)
    firsts = starts + _HEADER + np.cumsum([0 * starts, *lengths[:-1]], axis=0)
    phase_values, movement_values, lights = (values[spans(*part)] for part in zip(firsts, lengths, strict=True))
    owners = np.repeat(np.arange(len(starts)), phases)
    pairs = movements[owners]
    rows = spans((np.cumsum(movements) - movements)[owners], pairs)
    return Unpacked(
        movement_values.astype(np.float32).reshape(-1, len(MOVEMENT_FEATURES)),
        phase_values.astype(np.float32).reshape(-1, len(PHASE_FEATURES)),
        owners,
        spans(0 * starts, phases),
        rows * len(LIGHTS) + lights.astype(np.int64),
        np.cumsum(pairs) - pairs,
    )
