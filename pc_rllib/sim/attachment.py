"""Lights, sensing and measures on a SUMO that is already running, whoever started it."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pc_rllib.scenario.network import Network
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.lights.lights import Lights
from pc_rllib.sim.measures.monitor import Monitor
from pc_rllib.sim.measures.totals import Measures
from pc_rllib.sim.measures.trips import Trips
from pc_rllib.sim.sensing.delayed import DelayWatch
from pc_rllib.sim.sensing.failures import WithFailures
from pc_rllib.sim.sensing.sensors import Sensors
from pc_rllib.sim.snapshot import Detection, Flags, Snapshot, masks_of, part_of


class Attachment:
    """A signal that is never asked for a phase, and whose gates are never closed, runs as in plain SUMO.

    Whoever steps SUMO calls `set_lights` before each tick and `tick` after it, and `close_step` once a step is over.
    """

    def __init__(
        self, sumo: Any, scenario: PreparedScenario, detection: Detection, trips: Trips, detailed: bool = True
    ) -> None:
        self.sumo = sumo
        self.scenario = scenario
        self.trips = trips
        self.begin_s: float = sumo.simulation.getTime()
        self.time_s = 0.0  # since `begin_s`
        # Lights are set and queues read at SUMO's first step after each whole second.
        self._tick_s = max(1.0, sumo.simulation.getDeltaT())
        self._steps = 0
        self.lights = Lights(sumo, scenario)
        self._monitor = Monitor(sumo, scenario)
        timing = scenario.settings.signals
        detection |= Detection(turns=False, gate_turns=detailed, each_second=False)
        # Measures and rewards read the true `_sensors`. Controllers and lights read `_detectors`, which may fail.
        self._sensors = self._detectors = Sensors(sumo, scenario.watched, detection, timing, trips)
        self._failures = None
        if any(event.dead_detectors for event in scenario.settings.events):
            self._failures = WithFailures(sumo, scenario)
            self._detectors = Sensors(self._failures, scenario.watched, detection, timing, trips)
        self.measures = Measures(sumo, scenario, trips, detailed)
        self._camera = None
        if scenario.settings.sensing == "camera":
            from pc_rllib.sim.sensing.camera import Camera  # scipy is slow to import

            self._camera = Camera(self._failures or sumo, scenario.watched)
        self._delayed = DelayWatch(sumo, scenario, trips) if detection.delayed else None
        self._lookouts = []
        if detection.outlooks:
            from pc_rllib.sim.sensing.lookout import Lookout

            self._lookouts = [
                Lookout(self._failures or sumo, scenario, number, trips) for number in range(len(self.lights.ids))
            ]
        self._look()

    def _look(self) -> None:
        now = self.time_s, self.measures.region_ttts, self.lights
        self.snapshot = self.sensed = self._sensors.snapshot(*now)
        if self._delayed:
            self.snapshot = self._delayed.added_to(self.snapshot)
        if self._failures:
            self.sensed = self._detectors.snapshot(*now)
        if self._camera:
            self.sensed = self._camera.sense(self.sensed)
        self._detectors.calls.close_step(self.time_s, self.lights)
        if self._lookouts:
            outlooks = [lookout.read(self.time_s, self.lights, self._detectors.calls) for lookout in self._lookouts]
            self.sensed = replace(self.sensed, signal_outlook=np.array(outlooks))

    def request_phases(self, actions: Mapping[int, int]) -> None:
        self.lights.request_phases(actions, self.time_s, partial(self._detectors.calls.demand, self.lights))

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
        before_s = self.time_s
        self.time_s = self.sumo_time_s
        elapsed_s = self.time_s - before_s
        self.trips.tick(self.begin_s + self.time_s)
        self.lights.count_time(elapsed_s)
        halted = self._sensors.tick(elapsed_s, self.lights)
        if self._failures:
            self._failures.update()
            halted = self._detectors.tick(elapsed_s, self.lights)
        self._detectors.calls.tick(elapsed_s, self.lights, halted)
        self._monitor.watch(before_s, self.lights.driven_ids)
        self.measures.tick(elapsed_s)

    def close_step(self) -> None:
        self._steps = int(self.time_s // self.scenario.settings.signals.step_s)
        self.measures.sample_regions()
        self._look()
        self.measures.step(self.snapshot, self._sensors.cordon_queue)
        self.lights.changed[:] = False
        self.trips.teleported.clear()

    def row(self) -> dict[str, Any]:
        return self.measures.row() | self._monitor.row() | {"max_red_s": self.scenario.settings.signals.max_red_s}


class Panel:
    """One controller's part of an attachment. Places count within its own signals."""

    def __init__(self, attachment: Attachment, part: Network) -> None:
        self._attachment = attachment
        self._part = part
        watched = attachment.scenario.watched
        self._is_whole = part is watched
        self._numbers = [watched.numbers[signal.id] for signal in part.signals]
        self.masks = masks_of(watched, self._numbers)

    @property
    def whole_snapshot(self) -> Snapshot:
        """Of all the watched signals. An agent sees its neighbours' actions, whoever drives them."""
        return self._attachment.sensed

    @property
    def snapshot(self) -> Snapshot:
        return self.own_part(self._attachment.sensed)

    def own_part(self, snapshot: Snapshot) -> Snapshot:
        return snapshot if self._is_whole else part_of(snapshot, self.masks)

    def request_phases(self, actions: Mapping[int, int]) -> None:
        """Ask signals for a phase in the coming step."""
        wanted = {self._numbers[place]: action for place, action in actions.items()}
        self._attachment.request_phases(wanted)

    def close_gates(self, closed: Flags) -> None:
        cabinets = [self._attachment.lights.cabinets[number] for number in self._numbers]
        for cabinet in cabinets:
            cabinet.closed = set()
        for gate in itertools.compress(self._part.gates, closed):
            cabinets[gate.signal].closed.update(gate.indices)

    def close_movements(self, closed: Flags) -> None:
        """Hold single inflow movements at red. A link index that two of them share stays open while either may pass."""
        for number, signal, places in zip(self._numbers, self._part.signals, self._part.movement_slices, strict=True):
            held: set[int] = set()
            passing: set[int] = set()
            for movement, is_closed in zip(signal.movements, closed[places], strict=True):
                if movement.flow == "inflow":
                    (held if is_closed else passing).update(movement.indices)
            self._attachment.lights.cabinets[number].closed = held - passing
