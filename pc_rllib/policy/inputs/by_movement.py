"""What the policy for any junction sees: its movements, and what each phase shows them. Nothing global, and no ids.

Signals differ in size, so an observation is one flat array that says its own:

    movements, phases | each phase's features | each movement's features | each phase's light for each movement
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pc_rllib.policy.inputs.by_leg import FULL_OCCUPANCY
from pc_rllib.policy.inputs.jams import JamAges
from pc_rllib.policy.inputs.mask import PhaseMask
from pc_rllib.scenario.network import Movement, Network, Signal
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

    @property
    def has_mask(self) -> bool:
        """It is then a phase's last feature."""
        return "action_mask" in self.phase

    def tables(
        self, observation: NDArray[np.float32], movements: int, phases: int
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """Views of one observation: a row for each phase, and a row for each movement."""
        middle = _HEADER + phases * len(self.phase)
        end = middle + movements * len(self.movement)
        return observation[_HEADER:middle].reshape(phases, -1), observation[middle:end].reshape(-1, len(self.movement))

    def action_mask(self, observation: NDArray[np.float32]) -> NDArray[np.int8]:
        return self.tables(observation, 0, int(observation[1]))[0][:, -1].astype(np.int8)

    def size(self, movements: int, phases: int) -> int:
        return _HEADER + phases * len(self.phase) + movements * len(self.movement) + phases * movements

    def unpack(self, values: NDArray[np.floating], starts: Integers) -> Unpacked:
        """The observations that begin at `starts` in `values`."""
        movements = values[starts].astype(np.int64)  # how many each has
        phases = values[starts + 1].astype(np.int64)
        phase_starts = starts + _HEADER
        movement_starts = phase_starts + phases * len(self.phase)
        light_starts = movement_starts + movements * len(self.movement)

        def between(firsts: Integers, ends: Integers) -> NDArray[np.float32]:
            pieces = [values[first:end] for first, end in zip(firsts.tolist(), ends.tolist(), strict=True)]
            return np.concatenate(pieces).astype(np.float32)

        lights = between(light_starts, light_starts + phases * movements).astype(np.int64)
        owners = np.repeat(np.arange(len(starts)), phases)
        pairs = movements[owners]  # of each phase
        first_rows = np.cumsum(movements) - movements
        return Unpacked(
            between(movement_starts, light_starts).reshape(-1, len(self.movement)),
            between(phase_starts, movement_starts).reshape(-1, len(self.phase)),
            owners,
            _spans(np.zeros_like(starts), phases),
            _spans(first_rows[owners], pairs) * len(LIGHTS) + lights,
            np.cumsum(pairs) - pairs,
        )


UNMASKED = Layout(
    ("is_shown", "is_pc", "age", "change_time", "green_phases", "lanes"),
    (
        *("lanes", "left", "right", "shared_lanes", "leg_length", "leg_lanes", "receiver_length"),
        *("inflow", "outflow", "joined", "receiver_lanes", "from_own_signal", "to_own_signal"),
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

# With look-ahead. `by_plan` fills these in, group by group.
OF_PLANS = ("to_maximum", "crowd", "served_soon", "left_waiting", "cost", "small_cost", "large_cost", "action_mask")
OF_SHAPE = (
    *("lanes", "left", "right", "shared_lanes", "leg_length", "leg_lanes", "receiver_length", "joined"),
    *("receiver_lanes", "from_own_signal", "to_own_signal", "by_camera"),
)
OF_SIGHT = (
    *("halted", "moving", "riders", "stuck", "halted_inside", "usual_flow", "coming", "planned_delay"),
    *("due_in_4_s", "due_in_10_s", "tail", "first_close", "first_speed", "is_called", "red_time", "receiver_blocked"),
)
OF_ROADS = ("leg_occupancy", "leg_backed_up", "leg_jam_age", "next_occupancy", "next_backed_up", "next_jam_age")
PLANNED = Layout(
    (*UNMASKED.phase, "min_green", "in_any_order", *OF_PLANS),
    (*OF_SHAPE, *OF_SIGHT, *OF_ROADS, "shown_permitted", "shown_protected"),
)
COST_UNIT = 400  # the feature `cost` is the root of the planner's cost in these vehicle-seconds

_LANES_SCALE = 12  # of the phase feature `lanes`
_RECENT = 0.3  # how much of each step goes into the recent flow
_USUAL = 0.03  # and into the usual one
_MOST = 4  # of any feature


def _light(movement: Movement, state: str) -> int:
    if not movement.enters_in(state):
        return LIGHTS.index("leaves_only" if movement.onward and movement.leaves_in(state) else "red")
    if not movement.leaves_in(state):
        return LIGHTS.index("enters_only")
    return LIGHTS.index("protected" if movement.protected_in(state) else "permitted")


def lights_of(signal: Signal) -> Integers:
    """By phase and movement, as places in `LIGHTS`."""
    return np.array([[_light(move, phase.state) for move in signal.movements] for phase in signal.phases])


def leg_room(network: Network, settings: Scenario) -> Floats:
    """To a camera, a leg is full once the queue reaches out of sight."""
    roads = [leg.approach for leg in network.legs]
    return np.array([room_in_sight(road) if settings.sensing == "camera" else road.room for road in roads])


def blank_observations(signal: Signal, timing: Timing, layout: Layout) -> Iterator[NDArray[np.float32]]:
    """For each phase that the signal may be showing: its observation, but for the traffic, the age and the mask."""
    changes = Changes(signal, timing)
    greens = sum(not phase.is_pc for phase in signal.phases)
    lanes = sum(leg.approach.width for leg in signal.legs)
    header = len(signal.movements), len(signal.phases)
    no_traffic = np.zeros(len(signal.movements) * len(layout.movement))
    lights = lights_of(signal).ravel()
    for shown in signal.phases:
        phase_values = []
        for phase in signal.phases:
            values = {
                "is_shown": phase is shown,
                "is_pc": phase.is_pc,
                "change_time": changes.usual_s(shown.state, phase.state) / 10,
                "green_phases": greens / 4,
                "lanes": lanes / _LANES_SCALE,
                "min_green": signal.minimum_s(phase) / 20,
            }
            phase_values += [values.get(name, 0) for name in layout.phase]
        yield np.concatenate([header, phase_values, no_traffic, lights], dtype=np.float32)


def fixed_features(signal: Signal, settings: Scenario) -> Iterator[dict[str, float]]:
    """For each of its movements, those that traffic does not change."""
    users = Counter(lane for move in signal.movements for lane in dict(move.connections))
    receiving = {link for move in signal.movements for link in move.receiver.links}
    approaching = {link for leg in signal.legs for link in leg.approach.links}
    for move in signal.movements:
        lanes = dict(move.connections)
        leg = signal.legs[move.leg].approach
        yield {
            "lanes": len(lanes) / 2,
            "left": move.turn in "lLt",
            "right": move.turn in "rR",
            "shared_lanes": sum(users[lane] > 1 for lane in lanes) / len(lanes),
            "leg_length": min(leg.lane_m / leg.width / 300, 1.5),
            "leg_lanes": leg.width / 3,
            "receiver_length": min(move.receiver.lane_m / move.receiver.width / 300, 1.5),
            "inflow": move.flow == "inflow",
            "outflow": move.flow == "outflow",
            "joined": bool(move.onward),
            "receiver_lanes": move.receiver.width / 3,
            "from_own_signal": leg.links[0] in receiving,
            "to_own_signal": move.receiver.links[0] in approaching,
            "by_camera": settings.sensing == "camera",
        }


class MovementObserver:
    def __init__(self, network: Network, settings: Scenario, layout: Layout) -> None:
        timing = settings.signals
        self._network = network
        self._layout = layout
        self._steps_of_5_s = timing.step_s / 5
        self._mask = PhaseMask(network, timing.step_s) if layout.has_mask else None
        rows = [row for signal in network.signals for row in fixed_features(signal, settings)]
        self._fixed = {name: np.array([row[name] for row in rows], dtype=float) for name in rows[0]}
        self._legs = np.array(network.movement_legs)
        self._widths = np.array([leg.approach.width for leg in network.legs], dtype=float)
        self._receiver_room = np.array([move.receiver.room for move in network.movements])
        self._leg_room = leg_room(network, settings)
        self._lights = list(map(lights_of, network.signals))
        self._blanks = [list(blank_observations(signal, timing, layout)) for signal in network.signals]
        self._recent = np.zeros(len(network.movements))
        self._usual = np.zeros(len(network.movements))
        self._arrivals = np.zeros(len(network.legs))
        self._jam_ages = JamAges(self._leg_room)
        self._steps = 0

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
            "leg_occupancy": snapshot.leg_occupancy[legs] / FULL_OCCUPANCY,
            "leg_halted": np.sqrt(snapshot.leg_halted / self._widths / 12)[legs],
            "leg_queue": np.minimum(queues.leg_queue / self._widths / 25, 2)[legs],
            "receiver_occupancy": queues.downstream_occupancy / FULL_OCCUPANCY,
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
        values = self._movement_values(snapshot)
        ages = np.minimum(snapshot.fronts.phase_s / 60, 1.5)
        allowed = self._mask(snapshot) if self._mask else None
        observations = []
        for number in signals:
            observation = self._blanks[number][snapshot.action[number]].copy()
            traffic = values[self._network.movement_slices[number]]
            phases, movements = self._layout.tables(observation, len(traffic), len(self._lights[number]))
            phases[:, self._layout.phase.index("age")] = ages[number]
            if allowed is not None:
                phases[:, -1] = allowed[self._network.phase_slices[number]]
            movements[:] = traffic
            observations.append(observation)
        return observations
