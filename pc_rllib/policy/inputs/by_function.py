"""Observations that a user's function makes, for one signal at a time."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pc_rllib.files.user_code import Hook
from pc_rllib.scenario.network import Network, Signal
from pc_rllib.sim.snapshot import Detection, Floats, Queues, SensedLane, Snapshot, by_leg, masks_of, part_of

DETECTION = Detection(each_second=False, queues=True, downstream_queues=True, vehicles=True)

Observations = list[NDArray[np.float32]]


def _with_no_traffic(signal: Signal) -> Snapshot:
    legs, movements = len(signal.legs), len(signal.movements)
    sizes = {"leg": legs, "movement": movements, "gate": len(Network((signal,)).gates)}
    required = [field.name for field in fields(Snapshot) if field.default is MISSING]
    values: dict[str, Any] = {name: np.zeros(sizes.get(name.partition("_")[0], 1)) for name in required}
    values |= {"time_s": 0.0, "ttt": 0.0, "action": np.zeros(1, dtype=int)}
    values |= {name: np.zeros(1, dtype=bool) for name in ("overridden", "changed")}
    lanes = [tuple(SensedLane(lane.id, ()) for lane in leg.approach.lanes) for leg in signal.legs]
    return Snapshot(
        **values,
        queues=Queues(np.zeros(legs), *np.zeros((3, movements))),
        movement_green_s=np.zeros(movements),
        region_ttts=(0.0,) * len(signal.legs[0].roles),
        leg_lanes=by_leg(lanes),
    )


def size(hook: Hook, signal: Signal, built_in_size: int) -> int:
    """The function is asked, on empty roads. So no simulation is needed to build a network."""
    given = signal, _with_no_traffic(signal), np.zeros(built_in_size, dtype=np.float32)
    return len(hook.numbers(*given, count=None, of_what="the inputs of a signal"))


class OwnObserver:
    def __init__(
        self,
        network: Network,
        hook: Hook,
        sizes: Mapping[str, int],
        built_in: Callable[[Snapshot, Floats, list[int]], Observations],
    ) -> None:
        """`sizes` are by configuration."""
        self._network = network
        self._hook = hook
        self._sizes = sizes
        self._built_in = built_in
        self._masks = [masks_of(network, [number]) for number in range(len(network.signals))]

    def observe(self, snapshot: Snapshot, yellows: Floats, signals: list[int]) -> Observations:
        observations = []
        for number, built_in in zip(signals, self._built_in(snapshot, yellows, signals), strict=True):
            signal = self._network.signals[number]
            given = signal, part_of(snapshot, self._masks[number]), built_in
            of_what = "as it does for such a signal on empty roads"
            values = self._hook.numbers(*given, count=self._sizes[signal.configuration], of_what=of_what)
            observations.append(values.astype(np.float32))
        return observations
