"""Lights, sensing and measures on a SUMO that is already running, whoever started it."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pc_rllib.scenario.network import Network
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.lights.lights import Lights
from pc_rllib.sim.measures.monitor import Monitor
from pc_rllib.sim.measures.totals import Measures
from pc_rllib.sim.measures.trips import Trips
from pc_rllib.sim.sensing.sensors import Sensors
from pc_rllib.sim.snapshot import Detection, Flags, Integers, Snapshot, part_of


class Attachment:
    """A signal that is never asked for a phase, and whose gates are never closed, runs as in plain SUMO.

    Whoever steps SUMO calls `set_lights` before each tick and `tick` after it, and `close_step` once a step is over.
    """

    def __init__(
        self, sumo: Any, scenario: PreparedScenario, detection: Detection, trips: Trips, detailed: bool = True
    ) -> None:
        self.sumo, self.scenario, self.trips = sumo, scenario, trips
        self.begin_s: float = sumo.simulation.getTime()
        self.time_s = 0.0  # since `begin_s`
        # Lights are set and queues read at SUMO's first step after each whole second.
        self._tick_s = max(1.0, sumo.simulation.getDeltaT())
        self._steps = 0
        self.lights = Lights(sumo, scenario)
        self._monitor = Monitor(sumo, scenario)
        self._sensors = Sensors(
            sumo,
            scenario.watched,
            detection | Detection(detailed, each_second=False),
            scenario.settings.signals.step_s,
            trips,
        )
        self.measures = Measures(sumo, scenario, trips, detailed)
        self._camera = None
        if scenario.settings.sensing == "camera":
            from pc_rllib.sim.sensing.camera import Camera  # scipy is slow to import

            self._camera = Camera(sumo, scenario.watched)
        self._look()

    def _look(self) -> None:
        """Measures and rewards get `snapshot`, which is true, and controllers get `sensed`."""
        self.snapshot = self._sensors.snapshot(self.time_s, self.measures.region_ttts, self.lights)
        self.sensed = self._camera.sense(self.snapshot) if self._camera else self.snapshot

    @property
    def next_tick_s(self) -> float:
        return math.floor(self.time_s) + self._tick_s

    @property
    def step_ends_s(self) -> float:
        return (self._steps + 1) * self.scenario.settings.signals.step_s

    @property
    def sumo_time_s(self) -> float:
        return round(float(self.sumo.simulation.getTime()) - self.begin_s, 3)

    def set_lights(self) -> None:
        self.lights.set(self.time_s)

    def tick(self) -> None:
        before_s, self.time_s = self.time_s, self.sumo_time_s
        self.trips.tick(self.begin_s + self.time_s)
        self._sensors.tick(self.time_s - before_s, self.lights)
        self._monitor.watch(before_s)
        self.measures.tick(self.time_s - before_s)

    def close_step(self) -> None:
        self._steps = int(self.time_s // self.scenario.settings.signals.step_s)
        self.measures.sample_regions()
        self._look()
        self.measures.step(self.snapshot, self._sensors.cordon_queue)
        self.lights.changed[:] = False
        self.trips.teleported.clear()

    def row(self) -> dict[str, Any]:
        scenario, watched = self.scenario, self.scenario.watched
        counted = {*watched.cordon_ids, *scenario.assignment.compared, *self.lights.driven_ids}
        reds_s = self._sensors.leg_longest_red_s[Panel(self, watched.of(counted)).places["leg"]]
        reds = {"longest_red_s": float(reds_s.max(initial=0)), "max_red_s": scenario.settings.signals.max_red_s}
        return self.measures.row() | reds | self._monitor.row()


class Panel:
    """One controller's part of an attachment. Places count within its own signals."""

    def __init__(self, attachment: Attachment, own: Network) -> None:
        self._attachment, self._own, self._watched = attachment, own, attachment.scenario.watched
        self._numbers = [self._watched.numbers[signal.id] for signal in own.signals]

    @cached_property
    def places(self) -> dict[str, Integers]:
        """Of its signals, legs, movements and gates, among all that are watched."""
        watched, numbers = self._watched, set(self._numbers)
        found = {
            kind: [place for number in self._numbers for place in range(slices[number].start, slices[number].stop)]
            for kind, slices in (("leg", watched.leg_slices), ("movement", watched.movement_slices))
        }
        found |= {
            "signal": self._numbers,
            "gate": [n for n, gate in enumerate(watched.gates) if gate.signal in numbers],
        }
        return {kind: np.array(own, dtype=np.int64) for kind, own in found.items()}

    @property
    def whole_snapshot(self) -> Snapshot:
        """Of all the watched signals. An agent sees its neighbours' actions, whoever drives them."""
        return self._attachment.sensed

    @property
    def snapshot(self) -> Snapshot:
        return self.own_part(self._attachment.sensed)

    def own_part(self, snapshot: Snapshot) -> Snapshot:
        return snapshot if self._own is self._watched else part_of(snapshot, self.places)

    def request_phases(self, actions: Mapping[int, int]) -> None:
        """Ask signals for a phase in the coming step."""
        wanted = {self._numbers[place]: action for place, action in actions.items()}
        self._attachment.lights.request_phases(wanted, self._attachment.time_s)

    def close_gates(self, closed: Flags) -> None:
        indices: dict[int, set[int]] = {number: set() for number in self._numbers}
        for gate, is_closed in zip(self._own.gates, closed, strict=True):
            indices[self._numbers[gate.signal]].update(gate.indices if is_closed else ())
        self._attachment.lights.close(indices)

    def close_movements(self, closed: Flags) -> None:
        """Hold single inflow movements at red. A link index that two of them share stays open while either may pass."""
        indices: dict[int, set[int]] = {}
        for number, signal, own in zip(self._numbers, self._own.signals, self._own.movement_slices, strict=True):
            inflows = [pair for pair in zip(signal.movements, closed[own], strict=True) if pair[0].flow == "inflow"]
            indices[number] = {index for move, is_closed in inflows if is_closed for index in move.indices}
            indices[number] -= {index for move, is_closed in inflows if not is_closed for index in move.indices}
        self._attachment.lights.close(indices)
