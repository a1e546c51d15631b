"""One episode on a SUMO that we start, advanced a control step at a time."""

import math
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pc_rllib.progress import counted
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import DAY_S
from pc_rllib.scenario.sumo_files import CONFIGURATION
from pc_rllib.scenario.sumo_tools import is_on
from pc_rllib.sim import heartbeat, outputs
from pc_rllib.sim.attachment import Attachment
from pc_rllib.sim.connection import Connection
from pc_rllib.sim.lights.installing import Programs, start_on_twins
from pc_rllib.sim.measures.delays import TRIP_OUTPUT, Delays
from pc_rllib.sim.measures.gridlock import GridlockWatch
from pc_rllib.sim.measures.recovery import recovery_s
from pc_rllib.sim.measures.totals import EpisodeResult
from pc_rllib.sim.measures.trips import Trips, can_lose_vehicles_on_the_road, taken_off_the_road
from pc_rllib.sim.overlay import Overlay
from pc_rllib.sim.snapshot import Detection, Snapshot

_PROGRAMS = "programs.add.xml"
_TRIPS = "pc-rllib-trips.xml"


def _options(scenario: PreparedScenario, seed: int, scratch: Path, programs: Programs) -> dict[str, str]:
    options = scenario.episode_options(seed, scratch)
    if not scenario.settings.town and not scenario.settings.net and not scenario.settings.simulation.keep_outputs:
        folder = scenario.files.on_this_node()
    else:  # outputs are written beside them, and training would leave thousands of towns behind
        scenario.files.write(folder := scratch)
    if "route-files" in options:
        options["route-files"] = str(scratch / options["route-files"])
    if programs:
        (scratch / _PROGRAMS).write_text(
            f"<additional>{''.join(map(''.join, programs.values()))}</additional>", encoding="utf-8"
        )
        own = [folder / name for name in scenario.files.named_by("additional-files")]
        options["additional-files"] = ",".join(map(str, [*own, scratch / _PROGRAMS]))
    options |= {"no-step-log": "true", "no-warnings": "true", "xml-validation": "never"}
    return options | {"configuration-file": str(folder / CONFIGURATION)}


class Simulation:
    def __init__(
        self,
        scenario: PreparedScenario,
        seed: int,
        *,
        detailed: bool = True,
        detection: Detection | None = None,
        gui: bool = False,
        beside: bool = False,
        programs: Programs | None = None,
        sumo_options: Mapping[str, str] | None = None,
    ) -> None:
        """`programs` are actuated ones, by signal, to run in place of the signals' own. `beside` forces TraCI."""
        self._cpu_before_s, self._started_at = time.process_time(), time.monotonic()
        self._settings = settings = scenario.settings
        self._pace, self._files = scenario.pace, scenario.files
        self._scratch = tempfile.TemporaryDirectory(prefix="pc-rllib-episode-")
        scratch = Path(self._scratch.name)
        options = _options(scenario, seed, scratch, programs or {})
        if detailed or can_lose_vehicles_on_the_road(scenario):
            options |= TRIP_OUTPUT | {"tripinfo-output": str(scratch / _TRIPS)}
        options |= sumo_options or {}
        self._trip_info = Path(options["tripinfo-output"]) if "tripinfo-output" in options else None
        arguments = [word for name, value in options.items() for word in (f"--{name}", value)]
        self._connection = Connection(arguments, scratch, "traci" if beside else settings.simulation.backend, gui)
        self.sumo = sumo = self._connection.sumo
        try:
            self._begin_s = sumo.simulation.getTime()
            end_s = sumo.simulation.getEndTime()
            self._demand_end_s = end_s - self._begin_s if end_s >= 0 else math.inf
            self._end_s = math.inf if settings.simulation.drain else self._demand_end_s
            drains_from_s = self._begin_s + self._demand_end_s if settings.simulation.drain else math.inf
            self._trips = Trips(sumo, drains_from_s, scenario.files.has_stops)
            self._limit_s = settings.simulation.time_limit_s
            if self._limit_s == DAY_S and end_s >= 0:  # the default must not cut a long scenario short
                self._limit_s += self._demand_end_s
            # SUMO does not count what a calibrator will add, and runs on to its end all the same.
            self._may_add_traffic = end_s >= 0 and sumo.calibrator.getIDCount() > 0
            self._removes_teleported = is_on(sumo.simulation.getOption("time-to-teleport.remove"))
            start_on_twins(sumo.trafficlight, scenario, programs or {})
            self.attachment = Attachment(sumo, scenario, detection or Detection(), self._trips, detailed)
            self._overlay = Overlay(sumo, scenario) if gui else None
            self._gridlock = GridlockWatch(sumo, settings.simulation.gridlock_s)
        except BaseException:
            self.close()
            raise
        self._last_moved_s = 0.0
        self._detail = ""
        self.status: str | None = None  # once it has stopped: completed, gridlock, stranded, time_limit or dropped
        self._sumo_cpu_s = 0.0  # spent inside libsumo's own steps

    @property
    def snapshot(self) -> Snapshot:
        """Of all the watched signals."""
        return self.attachment.snapshot

    @property
    def _time_s(self) -> float:
        return self.attachment.time_s

    def advance(self) -> Snapshot:
        self._connection.check_is_ours()
        attachment, since_s = self.attachment, self._time_s
        with self._connection.reporting_errors():
            while self._time_s < min(attachment.step_ends_s, self._end_s):
                attachment.set_lights()
                cpu_before_s = time.process_time()
                self.sumo.simulationStep(self._begin_s + min(attachment.next_tick_s, self._end_s))
                self._sumo_cpu_s += time.process_time() - cpu_before_s
                attachment.tick()
            attachment.close_step()
            if self._overlay:
                self._overlay.show(attachment.lights.closed_gates())
            self._check_for_end(since_s)
        heartbeat.beat(self._time_s)
        return self.snapshot

    @property
    def is_empty(self) -> bool:
        """No traffic is left but idle taxis, and none is to come."""
        idle = len(self.sumo.vehicle.getTaxiFleet(0)) if self._files.has_taxis else 0
        if self._time_s > self._demand_end_s:
            return self._trips.running + self._trips.waiting <= idle
        if self._may_add_traffic or (idle and math.isfinite(self._demand_end_s)):  # someone may yet call one
            return False
        return bool(self.sumo.simulation.getMinExpectedNumber() <= idle)

    def _is_parked_for_good(self) -> bool:
        """Draining would otherwise wait for cars that have parked for the day."""
        vehicle = self.sumo.vehicle
        idle = vehicle.getTaxiFleet(0) if self._files.has_taxis else ()
        if self._time_s <= self._demand_end_s or not all(
            map(vehicle.isStopped, set(vehicle.getIDList()).difference(idle))
        ):
            self._last_moved_s = self._time_s
        return self._time_s - self._last_moved_s >= self._settings.simulation.gridlock_s

    def _has_drained(self) -> bool:
        """Nobody is still to come. A shut gate's queue may reach past the network's edge, if the regions are empty."""
        at_the_edge = 0 if any(self.snapshot.region_ttts) else self._trips.waiting
        return bool(self.sumo.simulation.getMinExpectedNumber() <= self._trips.running + at_the_edge)

    def _check_for_end(self, since_s: float) -> None:
        vehicles = self._trips.travelling
        if self.is_empty:
            self.status = "completed"
        elif self._is_parked_for_good():
            self.status, self._detail = "completed", "only parked vehicles are left"
        elif place := self._gridlock.check(self._time_s):
            self.status, self._detail = "gridlock", place
            if self._gridlock.all_wait_at_red and self._has_drained():
                self.status, self._detail = "stranded", f"{counted(vehicles, 'vehicle')} left at a red that never ends"
        elif self._time_s >= self._end_s:
            self.status, self._detail = "completed", "reached the end that its SUMO configuration sets"
        elif self._time_s >= self._limit_s:
            self.status = "time_limit"
        elif self._pace and self._pace.is_behind(since_s, self._time_s, self.attachment.measures.en_ttt, vehicles):
            self.status, self._detail = "dropped", f"no better than the best trial after {self._time_s:g} s"

    def result(self) -> EpisodeResult:
        """Ends the episode."""
        self._trips.take_stock()
        row: dict[str, Any] = self.attachment.row() | {
            "status": self.status,
            "detail": self._detail,
            "sumo_cpu_seconds": self._sumo_cpu_s,  # for the benchmark; not stored
            "cpu_seconds": time.process_time() - self._cpu_before_s + self._connection.child_cpu_seconds(),
        }
        result = EpisodeResult(row, self.attachment.measures.series(), wall_s=time.monotonic() - self._started_at)
        if self._settings.events and result.series:
            row["recovery_s"] = recovery_s(result.series["network"], self._settings.events, self._begin_s)
        if self._trip_info is not None:
            self._trips.note_those_waiting()
            self._connection.close()  # which completes the file
            delays = Delays.read(self._trip_info, self._trips.groups)
            lost, by_calibrators = taken_off_the_road(delays.taken_off, self._removes_teleported)
            row |= delays.row() | {"arrived": row["arrived"] - lost, "discarded": row["discarded"] + lost}
            row["ended_by_calibrators"] = by_calibrators
            result.series.update({"modes": delays.series(self._time_s)} if result.series else {})
            if self._settings.simulation.keep_outputs and result.series:
                result.outputs.update(outputs.collect(Path(self._scratch.name), self._trip_info, self._files.options))
        return result

    @property
    def is_closed(self) -> bool:
        return not self._connection.is_open

    def close(self) -> None:
        self._connection.close()
        self._scratch.cleanup()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
