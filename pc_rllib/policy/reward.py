"""Each agent's reward: a weighted sum of the terms in `TERMS`, or the user's own function.

A term is a function that gives a number for each signal. To add one, write the function and give it a row in
`TERMS`. Its weight is then a key of `reward`, and the first line of its docstring is that key's help.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, create_model, model_validator

from pc_rllib.errors import InputError
from pc_rllib.files.settings import Settings
from pc_rllib.files.user_code import Hook, imported, name_of
from pc_rllib.policy.inputs.by_leg import FULL_OCCUPANCY, FULL_QUEUE_PER_LANE
from pc_rllib.policy.inputs.jams import JamAges
from pc_rllib.scenario.network import Network
from pc_rllib.sim.snapshot import Detection, Floats, Snapshot

RewardFunction = Callable[[Network, Snapshot], ArrayLike]  # gives one number for each of the network's signals

_PATIENCE_S = 60
_HIDDEN_QUEUE_S = 30  # of red, in which the queue behind a jammed leg grows by the spill cost again
_OLD_JAM = 8  # the times that it grows so, behind a leg that has long been full
_SATURATED_PER_LANE = 4  # vehicles that are losing time
_USUAL_SHARE = 0.01  # how much of each step goes into the usual number of the delayed


class Reward:
    """One episode's reward. It holds what the terms need beside a snapshot: the signals' shapes, and the past."""

    def __init__(self, network: Network, pay: "Pay") -> None:
        self.network = network
        self.settings = pay.settings
        self._pay = pay
        self._function = pay.function and Hook("reward.function", name_of(pay.function), pay.function)
        self._own_term = pay.own_term
        self._leg_starts = np.array([legs.start for legs in network.leg_slices])
        self._movement_starts = np.array([movements.start for movements in network.movement_slices])
        self.widths = np.array([leg.approach.width for leg in network.legs], dtype=float)
        self.leg_room = np.array([leg.approach.room for leg in network.legs])
        self.lanes = self.over_legs(self.widths)
        self.leg_of = np.array(network.movement_legs)  # each movement's
        self.is_inside = np.array([leg.approach.links[0] in network.protected_lanes for leg in network.legs])
        self.receiver_room = np.array([move.receiver.room for move in network.movements])
        lanes_ahead = []  # each receiver's lanes, shared out over the movements that lead to it
        for signal in network.signals:
            feeders = Counter(move.receiver for move in signal.movements)
            lanes_ahead += [move.receiver.width / feeders[move.receiver] for move in signal.movements]
        self.lanes_ahead = np.array(lanes_ahead)
        self.jam_ages = JamAges(self.leg_room)
        self.usually_delayed = np.zeros(len(network.signals))
        self.before: Any = None  # the snapshot of the step before

    def over_legs(self, by_leg: Floats) -> Floats:
        """Each signal's sum."""
        return np.add.reduceat(by_leg, self._leg_starts)

    def over_movements(self, by_movement: Floats) -> Floats:
        """Each signal's sum."""
        return np.add.reduceat(by_movement, self._movement_starts)

    def served(self, now: Snapshot, worth: Floats | float) -> Floats:
        """The vehicles that passed, each at its movement's `worth`, for each lane of the signal."""
        return self.over_movements(now.movement_passed * worth) / self.lanes

    def queue_share(self, now: Snapshot) -> Floats:
        """By movement: its leg's queue, as a share of a full one."""
        assert now.queues is not None
        return np.minimum(now.queues.leg_queue / self.widths / FULL_QUEUE_PER_LANE, 1)[self.leg_of]

    def parts(self, now: Snapshot, yellows: Floats) -> Floats:
        """For each signal (rows), the weighted `PARTS` (columns) of the step that has just ended."""
        self.yellows = yellows
        parts = np.zeros((len(self.lanes), len(PARTS)))
        for column, (name, (term, _)) in enumerate(TERMS.items()):
            if name in self._pay.weights:
                parts[:, column] = self._pay.weights[name] * term(self, now)
        if self._own_term:
            parts[:, -1] = self._by_function(self._own_term, now)
        self.before = now
        return parts

    def _by_function(self, hook: Hook, now: Snapshot) -> Floats:
        return hook.numbers(self.network, now, count=len(self.lanes), of_what="one for each signal")

    def totals(self, now: Snapshot, parts: Floats) -> Floats:
        return self._by_function(self._function, now) if self._function else parts.sum(axis=1)


def _fullness_ahead(now: Snapshot) -> Floats:
    assert now.queues is not None
    return now.queues.downstream_occupancy / FULL_OCCUPANCY


def delay(signals: Reward, now: Snapshot) -> Floats:
    """Eq. 5: +1 if the stopped time on its legs fell in this step, and else -1."""
    before_s = signals.over_legs(signals.before.leg_stopped_s) if signals.before else 0
    return np.where(signals.over_legs(now.leg_stopped_s) < before_s, 1.0, -1.0)


def spillback(signals: Reward, now: Snapshot) -> Floats:
    """Eq. 6: -1 for each leg whose occupancy is `spillback_occupancy` or more."""
    return -signals.over_legs((now.leg_occupancy >= signals.settings.spillback_occupancy).astype(float))


def switching(signals: Reward, now: Snapshot) -> Floats:
    """Eq. 7: -1 if its last actions held more than `max_yellows` changes of stage."""
    return np.where(signals.yellows > signals.settings.max_yellows, -1.0, 0.0)


def queue(signals: Reward, now: Snapshot) -> Floats:
    """Minus the mean root of the halted vehicles a lane."""
    return -signals.over_legs(signals.widths * np.sqrt(now.leg_halted / signals.widths)) / signals.lanes


def throughput(signals: Reward, now: Snapshot) -> Floats:
    """The vehicles that passed in the step, for each lane of the signal."""
    return signals.served(now, 1)


def pressure(signals: Reward, now: Snapshot) -> Floats:
    """The vehicles that passed, each counted by how much fuller its leg is than the link that it joins."""
    return signals.served(now, signals.queue_share(now) - _fullness_ahead(now))


def long_wait(signals: Reward, now: Snapshot) -> Floats:
    """For each leg, -1 for each minute at red after the first, down to -3."""
    return -signals.over_legs(np.clip(now.leg_red_s / _PATIENCE_S - 1, 0, 3))


def inside_relief(signals: Reward, now: Snapshot) -> Floats:
    """The vehicles that left a link of the region, each counted by how full that link is."""
    return signals.served(now, (now.leg_occupancy / FULL_OCCUPANCY * signals.is_inside)[signals.leg_of])


def outside_relief(signals: Reward, now: Snapshot) -> Floats:
    """The vehicles that left a link outside the region, each counted by its queue, up to 25 vehicles a lane."""
    return signals.served(now, signals.queue_share(now) * ~signals.is_inside[signals.leg_of])


def crowding(signals: Reward, now: Snapshot) -> Floats:
    """Minus the vehicles that passed, each counted by the square of how full the link that it joins is.

    Squared, as a link does no harm until its queue nears the junction behind it.
    """
    return -signals.served(now, _fullness_ahead(now) ** 2)


def time_loss(signals: Reward, now: Snapshot) -> Floats:
    """Minus the vehicles on its legs, each counted by how far it is below the speed limit, for each lane."""
    assert now.leg_losing is not None
    return -signals.over_legs(now.leg_losing) / signals.lanes


def fullness(signals: Reward, now: Snapshot) -> Floats:
    """Minus the mean square of how full its legs are."""
    return -signals.over_legs(signals.widths * (now.leg_occupancy / FULL_OCCUPANCY) ** 2) / signals.lanes


def spill_relief(signals: Reward, now: Snapshot) -> Floats:
    """The vehicles that passed, each counted by the share of its leg that halted vehicles fill.

    A leg that is backed up hides the rest of its queue, which no other term would count.
    """
    return signals.served(now, np.minimum(now.leg_halted / signals.leg_room, 1)[signals.leg_of])


def blocking(signals: Reward, now: Snapshot) -> Floats:
    """Minus the vehicles that passed, each counted by the square of the halted share of the link that it joins.

    As `crowding`, but by halted vehicles: a short link is often full of moving ones.
    """
    assert now.fronts is not None
    return -signals.served(now, np.minimum(now.fronts.halted_ahead / signals.receiver_room, 1) ** 2)


def lost_time(signals: Reward, now: Snapshot) -> Floats:
    """1 - √(1 + n), where n are those who lose time on its legs, in its junction, and behind any jammed road.

    Under the root one car counts at an empty junction of any width, and a hundred do not drown it in the replay.
    """
    assert now.losses is not None and now.fronts is not None and now.leg_losing is not None
    cost = signals.settings.spill_cost
    growth = np.minimum(now.leg_red_s / _HIDDEN_QUEUE_S, 5) + _OLD_JAM * signals.jam_ages(now)
    hidden = cost * signals.widths * now.losses.leg_spill * (1 + growth)
    by_leg = now.leg_losing + now.losses.leg_riders_losing + hidden
    by_movement = now.fronts.halted_inside + cost * signals.lanes_ahead * now.losses.movement_spill_ahead
    return 1 - np.sqrt(1 + signals.over_legs(by_leg) + signals.over_movements(by_movement))


def cut_flow(signals: Reward, now: Snapshot) -> Floats:
    """Minus the flow that a change of stage stops, as far as the junction is saturated.

    The capacity that it wastes there is missed for longer than agents look.
    """
    before = signals.before
    cut = np.zeros(len(signals.lanes))
    if before is None:
        return cut
    flowing = np.minimum(before.movement_passed, before.fronts.leading)
    for number in np.flatnonzero(before.action != now.action):
        signal = signals.network.signals[number]
        old_state = signal.phases[before.action[number]].state
        new_state = signal.phases[now.action[number]].state
        is_stopped = [move.served_by(old_state) and not move.served_by(new_state) for move in signal.movements]
        cut[number] = flowing[signals.network.movement_slices[number]] @ is_stopped
    saturation = np.minimum(-time_loss(signals, now) / _SATURATED_PER_LANE, 1)
    return -cut * saturation / np.sqrt(signals.lanes)


def people_delay(signals: Reward, now: Snapshot) -> Floats:
    """Minus the people who are losing time to the signal, wherever they wait, against their usual number of late.

    Taking off that number changes no action's advantage, but it spares the network a queue that no input shows.
    """
    assert now.signal_delayed is not None and now.leg_delayed_behind is not None
    fullness = np.minimum(now.leg_occupancy / FULL_OCCUPANCY, 1)
    delayed = now.signal_delayed + signals.over_legs(fullness**2 * now.leg_delayed_behind)
    fewer = signals.usually_delayed - delayed
    signals.usually_delayed -= _USUAL_SHARE * fewer
    return fewer


# What has to be read from SUMO for a term.
_TOTALS = Detection(turns=False, each_second=False)
_TURNS = Detection(each_second=False)
_QUEUES = replace(_TURNS, queues=True)
_FRONTS = replace(_QUEUES, fronts=True)
_LOSSES = replace(_FRONTS, time_loss=True)

# The order is that of an environment's `reward_parts`, so a new row goes last.
TERMS: dict[str, tuple[Callable[[Reward, Snapshot], Floats], Detection]] = {
    term.__name__: (term, detection)
    for term, detection in (
        (delay, Detection(turns=False)),
        (spillback, _TOTALS),
        (switching, _TOTALS),
        (queue, _TOTALS),
        (throughput, _TURNS),
        (pressure, _QUEUES),
        (long_wait, _TOTALS),
        (inside_relief, _TURNS),
        (outside_relief, _QUEUES),
        (crowding, _QUEUES),
        (time_loss, replace(_TOTALS, time_loss=True)),
        (fullness, _TOTALS),
        (spill_relief, _TURNS),
        (blocking, _FRONTS),
        (lost_time, _LOSSES),
        (cut_flow, _LOSSES),
        (people_delay, replace(_TOTALS, delayed=True)),
    )
}
OWN_TERM = "own_term"
PARTS = (*TERMS, OWN_TERM)


_PAPERS_TERMS = {"delay": 1, "spillback": 1, "switching": 1}


def is_own_term_alone(reward: Any) -> bool:
    """Such a reward adds to the one that would apply without it, where any other is the whole reward."""
    return isinstance(reward, dict) and reward.keys() == {OWN_TERM}


class _RewardOptions(Settings):
    function: str | None = None
    """MODULE:NAME of your own function, in place of all the terms."""
    own_term: str | None = None
    """MODULE:NAME of your own function, which is added to the terms."""
    spillback_occupancy: float = Field(default=0.5, gt=0, le=1)
    """The share of a leg's length that vehicles must fill for `spillback` to count it."""
    max_yellows: int = Field(default=2, ge=0, le=1000)
    """The changes of stage in `observation.yellow_window` that `switching` lets pass."""
    spill_cost: float = Field(default=20, ge=0, le=1000)
    """The cars that a jammed lane counts for in `lost_time`."""

    @model_validator(mode="before")
    @classmethod
    def _own_term_adds(cls, content: Any) -> Any:
        return _PAPERS_TERMS | content if is_own_term_alone(content) else content


_WEIGHTS: dict[str, Any] = {
    name: (float, Field(default=0, ge=0, le=1000, description=str(term.__doc__).partition("\n")[0]))
    for name, (term, _) in TERMS.items()
}
RewardSettings: Any = create_model("RewardSettings", __base__=_RewardOptions, __module__=__name__, **_WEIGHTS)
PUBLISHED = RewardSettings(**_PAPERS_TERMS)  # for when no reward is given at all


@dataclass(frozen=True)
class Pay:
    """A reward's settings, with the user's function imported."""

    settings: RewardSettings = PUBLISHED
    function: RewardFunction | None = field(default=None, compare=False)

    @classmethod
    def of(cls, settings: RewardSettings, function: RewardFunction | None, source: str) -> "Pay":
        if function is None and settings.function:
            function = imported(settings.function, f"{source}: reward.function")
        pay = cls(settings, function)
        if function is None and not pay.weights:
            raise InputError(f"{source}: reward: has no term; give a weight to one of {', '.join(TERMS)}")
        return pay

    @cached_property
    def weights(self) -> dict[str, float]:
        """Of the terms that are paid."""
        if self.function:
            return {}
        weights = {name: getattr(self.settings, name) for name in TERMS if getattr(self.settings, name)}
        return weights | {OWN_TERM: 1} if self.settings.own_term else weights

    @property
    def own_term(self) -> Hook | None:
        return Hook(f"reward.{OWN_TERM}", self.settings.own_term) if OWN_TERM in self.weights else None

    @property
    def detection(self) -> Detection:
        """A user's function may look at anything."""
        is_open = bool(self.function) or OWN_TERM in self.weights
        needed = replace(_TOTALS, vehicles=is_open)
        for name in TERMS if is_open else self.weights:
            needed |= TERMS[name][1]
        return needed


def idle_reward_keys(settings: RewardSettings) -> dict[str, str]:
    """The keys that can have no effect, each with the key that is the cause."""
    read_by = {"spillback_occupancy": "spillback", "max_yellows": "switching", "spill_cost": "lost_time"}
    if settings.function:
        return dict.fromkeys([*PARTS, *read_by], "function")
    return {key: term for key, term in read_by.items() if not getattr(settings, term)}
