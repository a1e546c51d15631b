"""What the policy for any junction sees: its movements, and what each phase shows them. Nothing global, and no ids.

Signals differ in size, so an observation is one flat array that says its own:

    movements, phases | each phase's features | each movement's features | each phase's light for each movement
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pc_rllib.policy.inputs.jams import JamAges
from pc_rllib.policy.inputs.mask import PhaseMask
from pc_rllib.scenario.network import Movement, Network, Phase, Signal
from pc_rllib.scenario.settings import Scenario, Timing
from pc_rllib.sim.lights.changes import Changes
from pc_rllib.sim.sensing.camera import room_in_sight
from pc_rllib.sim.snapshot import Floats, Integers, Snapshot

# Stored policies depend on these features, their order and their scales.
LIGHTS = ("red", "permitted", "protected", "enters_only", "leaves_only")
_HEADER = 2


class Unpacked(NamedTuple):
    """Several observations as tables. A pair is one movement under one phase, and pairs come phase by phase."""

    movements: NDArray[np.float32]
    phases: NDArray[np.float32]
    phase_owners: Integers  # the observation that each phase is of
    phase_places: Integers  # its action there
    pair_cells: Integers  # the movement's row x the number of LIGHTS + its light
    pair_starts: Integers  # of each phase


def _spans(starts: Integers, lengths: Integers) -> Integers:
    """The ranges from each start, one after the other."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1])


class Layout(NamedTuple):
    phase: tuple[str, ...]
    movement: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return *(f"phase.{name}" for name in self.phase), *self.movement, *(f"light.{name}" for name in LIGHTS)

    def size(self, movements: int, phases: int) -> int:
        return _HEADER + phases * len(self.phase) + movements * len(self.movement) + phases * movements

    def unpack(self, values: NDArray[np.floating], starts: Integers) -> Unpacked:
        """The observations that begin at `starts` in `values`."""
        movements, phases = values[starts].astype(np.int64), values[starts + 1].astype(np.int64)
        lengths = (phases * len(self.phase), movements * len(self.movement), phases * movements)
        firsts = starts + _HEADER + np.cumsum([0 * starts, *lengths[:-1]], axis=0)
        phase_values, movement_values, lights = (
            np.concatenate(
                [values[first:end] for first, end in zip(own.tolist(), (own + length).tolist(), strict=True)]
            )
            for own, length in zip(firsts, lengths, strict=True)
        )
        owners = np.repeat(np.arange(len(starts)), phases)
        pairs = movements[owners]
        rows = _spans((np.cumsum(movements) - movements)[owners], pairs)
        return Unpacked(
            movement_values.astype(np.float32).reshape(-1, len(self.movement)),
            phase_values.astype(np.float32).reshape(-1, len(self.phase)),
            owners,
            _spans(0 * starts, phases),
            rows * len(LIGHTS) + lights.astype(np.int64),
            np.cumsum(pairs) - pairs,
        )


_FIXED_FEATURES = (
    *("lanes", "left", "right", "shared_lanes", "leg_length", "leg_lanes", "receiver_length"),
    *("inflow", "outflow", "joined", "receiver_lanes", "from_own_signal", "to_own_signal"),
)
UNMASKED = Layout(
    ("is_shown", "is_pc", "age", "change_time", "green_phases", "lanes"),
    (
        *_FIXED_FEATURES,
        *("near", "leading", "queue", "vehicles", "speed", "first_close", "first_early", "behind_first"),
        *("passed", "recent_flow", "usual_flow", "leg_occupancy", "leg_halted", "leg_queue"),
        *("receiver_occupancy", "receiver_halted", "receiver_blocked", "halted_inside"),
        *("red_time", "green_time", "shown_permitted", "shown_protected"),
        *("leg_moving", "leg_arrivals", "leg_backed_up"),
    ),
)
MASKED = Layout(
    (*UNMASKED.phase, "min_green", "action_mask"),
    (
        *(name for name in UNMASKED.movement if name not in ("inflow", "outflow")),
        *("halted", "riders", "by_camera", "due_in_5_s", "due_in_10_s", "leg_jam_age"),
    ),
)

_LANES_SCALE = 12  # of the phase feature `lanes`
_RECENT, _USUAL = 0.3, 0.03  # how much of each step goes into the two mean flows
_FULL_OCCUPANCY = 2 / 3
_MOST = 4  # of any feature


def light(movement: Movement, state: str) -> int:
    enters, leaves = movement.enters_in(state), movement.leaves_in(state)
    if enters and leaves:
        return LIGHTS.index("protected" if movement.protected_in(state) else "permitted")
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
    def __init__(self, network: Network, settings: Scenario, layout: Layout) -> None:
        timing = settings.signals
        self._network, self._layout, self._steps_of_5_s = network, layout, timing.step_s / 5
        self._mask = PhaseMask(network, timing.step_s) if "action_mask" in layout.phase else None
        signals = network.signals
        fixed = np.array([row for signal in signals for row in _fixed_values(signal)], dtype=float).T
        self._fixed = dict(zip(_FIXED_FEATURES, fixed, strict=True))
        by_camera = settings.sensing == "camera"
        self._fixed["by_camera"] = np.full(len(network.movements), float(by_camera))
        self._legs = np.array(network.movement_legs)
        self._widths = np.array([leg.approach.width for leg in network.legs], dtype=float)
        self._receiver_room = np.array([move.receiver.room for move in network.movements])
        # To a camera, a leg is full once the queue reaches out of sight.
        approaches = (leg.approach for leg in network.legs)
        self._leg_room = np.array([room_in_sight(own) if by_camera else own.room for own in approaches])
        self._lights = [
            np.array([[light(move, phase.state) for move in signal.movements] for phase in signal.phases])
            for signal in signals
        ]
        # For each signal and each phase that it may be showing: its observation, but for the traffic and the age.
        self._blanks = [
            self._blanks_of(signal, lights, timing) for signal, lights in zip(signals, self._lights, strict=True)
        ]
        self._recent, self._usual = np.zeros((2, len(network.movements)))
        self._arrivals = np.zeros(len(network.legs))
        self._jam_ages, self._steps = JamAges(self._leg_room), 0

    def _blanks_of(self, signal: Signal, lights: Integers, timing: Timing) -> list[NDArray[np.float32]]:
        greens, lanes = sum(not phase.is_pc for phase in signal.phases), sum(leg.approach.width for leg in signal.legs)
        changes, movements = Changes(signal, timing), np.zeros(len(signal.movements) * len(self._layout.movement))

        def features(shown: Phase, phase: Phase) -> list[float]:
            values = {
                "is_shown": phase is shown,
                "is_pc": phase.is_pc,
                "change_time": changes.usual_s(shown.state, phase.state) / 10,
                "green_phases": greens / 4,
                "lanes": lanes / _LANES_SCALE,
                "min_green": max(timing.min_green_s, signal.safety.minimums_s.get(phase.parent or phase.state, 0)) / 20,
            }
            return [values.get(name, 0) for name in self._layout.phase]

        rows = (np.ravel([features(shown, phase) for phase in signal.phases]) for shown in signal.phases)
        return [np.concatenate([lights.shape[::-1], own, movements, lights.ravel()], dtype=np.float32) for own in rows]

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
        values = self._fixed | {
            "near": fronts.near / 5,
            "leading": fronts.leading / 5,
            "queue": np.sqrt(queues.movement_queue / 12),
            "vehicles": np.sqrt(snapshot.movement_vehicles / 12),
            "speed": fronts.speed_m_s / 8,
            "first_close": np.exp(-fronts.first_m / 20),
            "first_early": np.exp(-fronts.first_place / 3),
            "behind_first": np.sqrt(fronts.behind_first / 12),
            "passed": passed / 3,
            "recent_flow": self._recent / 2,
            "usual_flow": np.sqrt(self._usual),
            "leg_occupancy": snapshot.leg_occupancy[legs] / _FULL_OCCUPANCY,
            "leg_halted": np.sqrt(snapshot.leg_halted / self._widths / 12)[legs],
            "leg_queue": np.minimum(queues.leg_queue / self._widths / 25, 2)[legs],
            "receiver_occupancy": queues.downstream_occupancy / _FULL_OCCUPANCY,
            "receiver_halted": fronts.halted_ahead / self._receiver_room,
            "receiver_blocked": np.exp(-fronts.room_ahead_m / 30),
            "halted_inside": np.sqrt(fronts.halted_inside / 2),
            "red_time": np.minimum(fronts.red_s / 80, 2),
            "green_time": np.minimum(np.sqrt(fronts.green_s / 40), 1.5),
            "shown_permitted": shown == LIGHTS.index("permitted"),
            "shown_protected": shown == LIGHTS.index("protected"),
            "leg_moving": np.sqrt(np.maximum(snapshot.leg_vehicles - snapshot.leg_halted, 0) / self._widths / 6)[legs],
            "leg_arrivals": self._arrivals[legs] / 2,
            "leg_backed_up": (snapshot.leg_halted / self._leg_room)[legs],
            "halted": np.sqrt(fronts.halted / 12),
            "riders": np.sqrt(fronts.riders / 12),
            "due_in_5_s": fronts.due_in_5_s / 4,
            "due_in_10_s": fronts.due_in_10_s / 4,
            "leg_jam_age": 2 * np.sqrt(self._jam_ages(snapshot))[legs],
        }
        return np.minimum([values[name] for name in self._layout.movement], _MOST).T

    def observe(self, snapshot: Snapshot, _: Floats, signals: list[int]) -> list[NDArray[np.float32]]:
        """Call it once a step, as it keeps the mean flows."""
        assert snapshot.fronts is not None
        values, ages = self._movement_values(snapshot), np.minimum(snapshot.fronts.phase_s / 60, 1.5)
        allowed, names, observations = self._mask(snapshot) if self._mask else None, self._layout.phase, []
        for number in signals:
            observation = self._blanks[number][snapshot.action[number]].copy()
            own = values[self._network.movement_slices[number]].ravel()
            start = _HEADER + len(self._lights[number]) * len(names)
            observation[_HEADER + names.index("age") : start : len(names)] = ages[number]
            if allowed is not None:
                observation[_HEADER + len(names) - 1 : start : len(names)] = allowed[self._network.phase_slices[number]]
            observation[start : start + len(own)] = own
            observations.append(observation)
        return observations


def action_mask(observation: NDArray[np.float32]) -> NDArray[np.int8]:
    """Of an observation in the `MASKED` layout."""
    width = len(MASKED.phase)
    return observation[_HEADER + width - 1 : _HEADER + width * int(observation[1]) : width].astype(np.int8)
