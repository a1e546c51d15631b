"""What a controller sees of the traffic at the end of a step."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, is_dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from pc_rllib.scenario.network import Network

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Records = Any  # an array with named fields
Reading = TypeVar("Reading")


@dataclass(frozen=True)
class Detection:
    """What is read beyond the lanes' totals. Each costs time, and what is not read is 0 or missing."""

    turns: bool = True  # follow each vehicle: `leg_vehicles`, `leg_arrived` and all by movement. The others need it.
    gate_turns: bool = False  # the same on the gates alone, for the measures
    each_second: bool = True  # count halted vehicles so often. Otherwise, off the gates, once a step.
    queues: bool = False
    downstream_queues: bool = False
    stop_lines: bool = False  # needs `queues`
    fronts: bool = False  # needs `queues`
    time_loss: bool = False
    outlooks: bool = False  # single vehicles, at the signals that are free to choose
    delayed: bool = False  # every vehicle's lost time, for a reward
    vehicles: bool = False  # each one on the legs, by lane
    near_m: float = 0  # count each movement's vehicles within this distance of the stop line

    def __or__(self, other: "Detection") -> "Detection":
        return Detection(*map(max, astuple(self), astuple(other)))


@dataclass(frozen=True)
class Queues:
    """A lane's queue is its vehicles near the stop line, or those that are halted if they are more."""

    leg_queue: Floats
    movement_queue: Floats
    downstream_queue: Floats  # on each movement's receiver, weighted by its turning shares
    downstream_occupancy: Floats  # of each movement's receiver


@dataclass(frozen=True)
class StopLines:
    """By leg. The first three have a row for its rightmost lane and one for its leftmost."""

    vehicles: Floats  # in the last 40 m
    speed_m_s: Floats  # their mean
    queue: Floats
    ahead_of_left_turn: Floats  # vehicles before the leftmost lane's first left turn, or infinity
    turning_left: Floats  # vehicles in the junction, up to where they give way
    phase_s: Floats  # by signal: the time since its last change began


@dataclass(frozen=True)
class Fronts:
    """By movement."""

    near: Floats  # vehicles in the last 45 m
    leading: Floats  # vehicles at the head of a lane, with no other movement's before them
    speed_m_s: Floats  # of those among each lane's first two
    behind_first: Floats  # queued vehicles that its first in each lane would hold up, that one included
    first_m: Floats  # to the stop line from its first vehicle that heads a lane, or infinity
    first_place: Floats  # vehicles before its first, or infinity
    halted_inside: Floats  # past its first stop line
    halted_ahead: Floats  # on its receiver
    room_ahead_m: Floats  # up to the tail of a queue there, or infinity
    green_s: Floats  # for how long it has been open
    red_s: Floats  # for how long someone has waited at one of its stop lines
    phase_s: Floats  # by signal: the time since its last change began
    halted: Floats  # on its leg
    riders: Floats  # the passengers of the buses and trams on its leg, in carloads
    due_in_5_s: Floats  # vehicles that would reach the stop line so soon, at their present speed
    due_in_10_s: Floats


@dataclass(frozen=True)
class Losses:
    """Seconds lost each second against the speed limit. A road's spill is 0 when it is free and 1 when it is jammed."""

    leg_riders_losing: Floats  # by the passengers of buses and trams, in carloads
    leg_spill: Floats
    movement_spill_ahead: Floats  # of its receiver


SIGHTED = np.dtype(
    [
        ("arrival_s", float),  # at the stop line, at its free speed
        ("way", int),
        ("riders", float),  # in carloads
        ("speed_m_s", float),
        ("free_m_s", float),  # on an empty road
        ("waits_for", int),  # the place, from 1, of a vehicle in another queue that must go first, or 0
    ]
)
WAY = np.dtype(
    [
        ("is_called", bool),
        ("is_recalled", bool),  # the lights will serve it in this round, though it is most likely empty
        ("limit_s", float),  # what is left of the limit on red
        ("stuck_s", float),  # for how long its first vehicle has had a green that it cannot use
        ("halted_inside", float),  # of its movement, past the stop line
        ("room", float),  # for how many of its vehicles on the road beyond, or infinity if nobody stands there
        ("rate", float),  # the vehicles that have come into sight each second of late
        ("busy_s", float),  # the protected green of late in which its lane had a queue
        ("passed", float),  # the vehicles that left its lane in that time
        ("sight_s", float),  # from there to the line
        ("unseen_s", float),  # from the start of its leg to there
    ]
)


@dataclass(frozen=True)
class Outlook:
    """What one signal has before it when it is free to choose."""

    move: int  # what it shows, as a place in its `moves_of`
    allowed: list[bool]  # which of those may come now
    shown_s: float  # since its stage began
    vehicles: Records  # `SIGHTED`, nearest first
    ways: Records  # a `WAY` for each of its `ways_of`


class SensedVehicle(NamedTuple):
    distance_m: float  # to the stop line
    speed_m_s: float
    movement: int | None  # its next turn, as a place in its signal's `movements`, if that is known
    waited_s: float  # since it last moved


class SensedLane(NamedTuple):
    id: str
    vehicles: tuple[SensedVehicle, ...]  # the nearest to the stop line first


def by_leg(lanes: Sequence[tuple[SensedLane, ...]]) -> NDArray[np.object_]:
    """numpy would otherwise take the tuples for further axes."""
    return np.fromiter(lanes, dtype=object, count=len(lanes))


@dataclass(frozen=True)
class Snapshot:
    """Arrays follow the order of the `signals`, `legs`, `movements` and `gates` of the controller's `cordon`."""

    time_s: float  # since the start
    ttt: float  # vehicle-seconds in the first region over the last `ttt_window_s`, or 0 with none

    leg_vehicles: Floats
    leg_occupancy: Floats  # summed vehicle length over lane length
    leg_halted: Floats
    leg_stopped_s: Floats  # halted vehicle-seconds in the last step
    leg_arrived: Floats  # vehicles that joined the leg in the last step
    leg_red_s: Floats  # the longest that any of the leg's waiting movements has seen red

    movement_vehicles: Floats  # on the leg, bound for the movement
    movement_occupancy: Floats
    movement_passed: Floats  # vehicles that took it in the last step

    gate_green_s: Floats  # in the last step

    action: Integers  # the phase that each signal shows or is changing to
    overridden: Flags  # the timing rules, not the controller, settled which phase it heads for
    changed: Flags  # a change of phase began in the last step

    queues: Queues | None = None  # only for controllers that ask
    stop_lines: StopLines | None = None  # only for agents that observe them
    movement_green_s: Floats | None = None  # in the last step; a turn on red is not green
    movement_near: Floats | None = None  # only for controllers that ask
    fronts: Fronts | None = None  # only for agents that observe movements
    leg_losing: Floats | None = None  # seconds lost each second against the speed limit; only for a reward
    region_ttts: tuple[float, ...] = ()  # `ttt` for each region
    losses: Losses | None = None  # only for a reward
    leg_lanes: Any = None  # an array with a tuple of `SensedLane` for each; only for those that ask
    signal_outlook: NDArray[np.object_] | None = None  # an `Outlook`, or None while it is not free; only for planners
    # Only for a reward: the people who are losing time, in carloads.
    signal_delayed: Floats | None = None  # those whose next signal it is, or who have just passed it
    leg_delayed_behind: Floats | None = None  # those who are bound for the leg, but have another signal to pass first


_BY_SIGNAL = ("action", "overridden", "changed", "phase_s")


def masks_of(network: Network, signals: Sequence[int]) -> dict[str, Flags]:
    """Which of its signals, legs, movements and gates belong to the signals with these numbers."""
    is_ours = np.isin(np.arange(len(network.signals)), signals)
    is_our_leg = np.repeat(is_ours, [len(signal.legs) for signal in network.signals])
    return {
        "signal": is_ours,
        "leg": is_our_leg,
        "movement": is_our_leg[network.movement_legs],
        "gate": is_our_leg[[gate.leg for gate in network.gates]],
    }


def part_of(reading: Reading, masks: Mapping[str, Flags]) -> Reading:
    """A snapshot of some of its signals, given `masks` by signal, leg, movement and gate.

    An array's name begins with what it is by, unless its class says so.
    """
    usual = masks["leg" if isinstance(reading, StopLines) else "movement"]
    values = dict(vars(reading))
    for name, value in values.items():
        if is_dataclass(value):
            values[name] = part_of(value, masks)
        elif isinstance(value, np.ndarray):
            kind = "signal" if name in _BY_SIGNAL else name.partition("_")[0]
            values[name] = value[..., masks.get(kind, usual)]
    return type(reading)(**values)
