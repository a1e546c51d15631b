"""Each agent's reward: the three published parts (Eq. 4 to 7) and those that recipes may add, or the user's own."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pc_rllib.errors import RunError
from pc_rllib.inputs.user_code import imported
from pc_rllib.policy.inputs.by_leg import FULL_QUEUE_PER_LANE
from pc_rllib.policy.inputs.jams import JamAges
from pc_rllib.policy.settings import RewardSettings
from pc_rllib.scenario.network import Network, Signal
from pc_rllib.sim.snapshot import Detection, Floats, Snapshot

PARTS = (
    *("delay", "spillback", "switching"),
    *("queue", "throughput", "pressure", "long_wait", "inside_relief", "outside_relief", "crowding"),
    *("time_loss", "fullness", "spill_relief", "blocking", "lost_time", "cut_flow"),
)

RewardFunction = Callable[[Network, Snapshot], ArrayLike]  # gives one number for each of the network's signals

_PATIENCE_S = 60
_HIDDEN_QUEUE_S = 30  # of red, in which the queue behind a jammed leg grows by the spill cost again
_OLD_JAM = 8  # the times that it grows so, behind a leg that has long been full
_SATURATED_PER_LANE = 4  # vehicles that are losing time
_FULL_OCCUPANCY = 2 / 3


@dataclass(frozen=True)
class Pay:
    settings: RewardSettings = field(default_factory=RewardSettings)
    function: RewardFunction | None = field(default=None, compare=False)

    @classmethod
    def of(cls, settings: RewardSettings, function: RewardFunction | None, source: str) -> "Pay":
        if function is None and settings.function:
            function = imported(settings.function, f"{source}: reward.function")
        return cls(settings, function)

    @property
    def weights(self) -> dict[str, float]:
        """Of the parts that are paid."""
        return {} if self.function else {part: own for part in PARTS if (own := getattr(self.settings, part))}

    @property
    def detection(self) -> Detection:
        def pays(*parts: str) -> bool:
            return self.function is not None or not self.weights.keys().isdisjoint(parts)

        queues = pays("pressure", "outside_relief", "crowding", "blocking", "lost_time", "cut_flow")
        return Detection(
            turns=queues or pays("throughput", "inside_relief", "spill_relief"),
            each_second=pays("delay"),
            queues=queues,
            fronts=pays("blocking", "lost_time", "cut_flow"),
            time_loss=pays("time_loss", "lost_time", "cut_flow"),
        )


def _lanes_ahead(signal: Signal) -> list[float]:
    """Each receiver's lanes, shared out over the movements that lead to it."""
    feeders = Counter(move.receiver for move in signal.movements)
    return [move.receiver.width / feeders[move.receiver] for move in signal.movements]


class Reward:
    def __init__(self, network: Network, pay: Pay) -> None:
        self._network, self._settings, self._function = network, pay.settings, pay.function
        self._leg_starts = np.array([legs.start for legs in network.leg_slices])
        self._movement_starts = np.array([movements.start for movements in network.movement_slices])
        self._widths = np.array([leg.approach.width for leg in network.legs], dtype=float)
        self._lanes = self._by_signal(self._widths)
        self._movement_legs = np.array(network.movement_legs)
        inside = np.array([leg.approach.links[0] in network.protected_lanes for leg in network.legs])
        self._from_inside = inside[self._movement_legs]
        self._leg_room = np.array([leg.approach.room for leg in network.legs])
        self._receiver_room = np.array([movement.receiver.room for movement in network.movements])
        self._lanes_ahead = np.array([lanes for signal in network.signals for lanes in _lanes_ahead(signal)])
        self._stopped_before_s = np.zeros(len(network.signals))
        self._yellows = np.zeros(len(network.signals))
        self._jam_ages = JamAges(self._leg_room)
        self._before: Snapshot | None = None
        self._paid = [(PARTS.index(part), part, weight) for part, weight in pay.weights.items()]

    def parts(self, snapshot: Snapshot, yellows: Floats) -> Floats:
        """For each signal (rows), the weighted `PARTS` (columns) of the step that `snapshot` ends."""
        self._yellows = yellows
        parts = np.zeros((len(self._lanes), len(PARTS)))
        for column, part, weight in self._paid:
            parts[:, column] = weight * getattr(self, f"_{part}")(snapshot)
        self._before = snapshot
        return parts

    def totals(self, snapshot: Snapshot, parts: Floats) -> Floats:
        if self._function is None:
            return parts.sum(axis=1)
        totals = np.asarray(self._function(self._network, snapshot), dtype=float)
        if totals.shape != (len(parts),) or not np.isfinite(totals).all():
            raise RunError(f"a reward function must return a finite number for each of {len(parts)} signals: {totals}")
        return totals

    def _by_signal(self, by_leg: Floats) -> Floats:
        return np.add.reduceat(by_leg, self._leg_starts)

    def _delay(self, snapshot: Snapshot) -> Floats:
        """Eq. 5."""
        before_s, self._stopped_before_s = self._stopped_before_s, self._by_signal(snapshot.leg_stopped_s)
        return np.where(self._stopped_before_s < before_s, 1.0, -1.0)

    def _spillback(self, snapshot: Snapshot) -> Floats:
        """Eq. 6."""
        return -self._by_signal((snapshot.leg_occupancy >= self._settings.spillback_occupancy).astype(float))

    def _switching(self, _: Snapshot) -> Floats:
        """Eq. 7."""
        return -(self._yellows > self._settings.max_yellows).astype(float)

    def _queue(self, snapshot: Snapshot) -> Floats:
        return -self._by_signal(self._widths * np.sqrt(snapshot.leg_halted / self._widths)) / self._lanes

    def _long_wait(self, snapshot: Snapshot) -> Floats:
        return -self._by_signal(np.clip(snapshot.leg_red_s / _PATIENCE_S - 1, 0, 3))

    def _served(self, snapshot: Snapshot, worth: Floats | float) -> Floats:
        """The vehicles that passed, each at its movement's `worth`, for each lane of the signal."""
        return np.add.reduceat(snapshot.movement_passed * worth, self._movement_starts) / self._lanes

    def _own_queue(self, snapshot: Snapshot) -> Floats:
        assert snapshot.queues is not None
        return np.minimum(snapshot.queues.leg_queue / self._widths / FULL_QUEUE_PER_LANE, 1)[self._movement_legs]

    def _fullness_ahead(self, snapshot: Snapshot) -> Floats:
        assert snapshot.queues is not None
        return snapshot.queues.downstream_occupancy / _FULL_OCCUPANCY

    def _throughput(self, snapshot: Snapshot) -> Floats:
        return self._served(snapshot, 1)

    def _pressure(self, snapshot: Snapshot) -> Floats:
        return self._served(snapshot, self._own_queue(snapshot) - self._fullness_ahead(snapshot))

    def _inside_relief(self, snapshot: Snapshot) -> Floats:
        fullness = snapshot.leg_occupancy[self._movement_legs] / _FULL_OCCUPANCY
        return self._served(snapshot, fullness * self._from_inside)

    def _outside_relief(self, snapshot: Snapshot) -> Floats:
        return self._served(snapshot, self._own_queue(snapshot) * ~self._from_inside)

    def _crowding(self, snapshot: Snapshot) -> Floats:
        """Squared, as a link does no harm until its queue nears the junction behind it."""
        return -self._served(snapshot, self._fullness_ahead(snapshot) ** 2)

    def _lost_time(self, snapshot: Snapshot) -> Floats:
        """By everyone on its legs and in its junction, and behind any road in or out that is jammed.

        Under the root one car counts at an empty junction of any width, and a hundred do not drown it in the replay.
        """
        losses, fronts = snapshot.losses, snapshot.fronts
        assert losses is not None and fronts is not None and snapshot.leg_losing is not None
        cost = self._settings.spill_cost
        growth = np.minimum(snapshot.leg_red_s / _HIDDEN_QUEUE_S, 5) + _OLD_JAM * self._jam_ages(snapshot)
        hidden = cost * self._widths * losses.leg_spill * (1 + growth)
        by_leg = snapshot.leg_losing + losses.leg_riders_losing + hidden
        by_movement = fronts.halted_inside + cost * self._lanes_ahead * losses.movement_spill_ahead
        return 1 - np.sqrt(1 + self._by_signal(by_leg) + np.add.reduceat(by_movement, self._movement_starts))

    def _cut_flow(self, snapshot: Snapshot) -> Floats:
        """The flow that a change of phase stops, as far as the junction is saturated.

        The capacity that it wastes there is missed for longer than agents look.
        """
        before, cut = self._before, np.zeros(len(self._lanes))
        if before is None or before.fronts is None:
            return cut
        flowing = np.minimum(before.movement_passed, before.fronts.leading)
        for n in np.flatnonzero(before.action != snapshot.action):
            signal = self._network.signals[n]
            old, new = (signal.phases[own.action[n]].state for own in (before, snapshot))
            stopped = [move.served_by(old) and not move.served_by(new) for move in signal.movements]
            cut[n] = flowing[self._network.movement_slices[n]] @ stopped
        assert snapshot.leg_losing is not None
        saturation = np.minimum(self._by_signal(snapshot.leg_losing) / self._lanes / _SATURATED_PER_LANE, 1)
        return -cut * saturation / np.sqrt(self._lanes)

    def _time_loss(self, snapshot: Snapshot) -> Floats:
        assert snapshot.leg_losing is not None
        return -self._by_signal(snapshot.leg_losing) / self._lanes

    def _fullness(self, snapshot: Snapshot) -> Floats:
        return -self._by_signal(self._widths * (snapshot.leg_occupancy / _FULL_OCCUPANCY) ** 2) / self._lanes

    def _spill_relief(self, snapshot: Snapshot) -> Floats:
        """A leg that is backed up hides the rest of its queue, which no other part would count."""
        return self._served(snapshot, np.minimum(snapshot.leg_halted / self._leg_room, 1)[self._movement_legs])

    def _blocking(self, snapshot: Snapshot) -> Floats:
        """As `crowding`, but by halted vehicles: a short link is often full of moving ones."""
        assert snapshot.fronts is not None
        return -self._served(snapshot, np.minimum(snapshot.fronts.halted_ahead / self._receiver_room, 1) ** 2)
