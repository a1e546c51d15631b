"""One episode on a SUMO that we start, advanced a control step at a time."""

import math
import re
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from pc_rllib.progress import counted
from pc_rllib.scenario.notices import once, warnings_in
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import DAY_S
from pc_rllib.scenario.sumo_tools import is_on
from pc_rllib.sim import heartbeat, outputs
from pc_rllib.sim.attachment import Attachment
from pc_rllib.sim.connection import Connection, SumoError
from pc_rllib.sim.lights.installing import Programs, start_on_twins
from pc_rllib.sim.measures.counted_flows import ROUTE_OUTPUT, counted_flows
from pc_rllib.sim.measures.delays import TRIP_OUTPUT, Delays
from pc_rllib.sim.measures.gridlock import GridlockWatch
from pc_rllib.sim.measures.recovery import recovery_s
from pc_rllib.sim.measures.totals import EpisodeResult
from pc_rllib.sim.measures.trips import Trips, taken_off_the_road
from pc_rllib.sim.overlay import Overlay
from pc_rllib.sim.snapshot import Detection, Snapshot

_PROGRAMS = "pc-rllib-programs.add.xml"
_TRIPS = "pc-rllib-trips.xml"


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
        self._cpu_before_s = time.process_time()
        self._started_at = time.monotonic()
        self._scenario = scenario
        self._settings = settings = scenario.settings
        self.notices: list[str] = []  # for the row, which adds what SUMO said
        files = scenario.episode_files(seed)
        if files.counts:
            files = replace(files, options=files.options | ROUTE_OUTPUT)
        if programs:
            logics = "".join(text for texts in programs.values() for text in texts)
            files = files.with_file("additional-files", _PROGRAMS, f"<additional>{logics}</additional>".encode())
        files = replace(files, options=files.options | TRIP_OUTPUT | {"tripinfo-output": _TRIPS})
        self._connection = Connection(files, "traci" if beside else settings.simulation.backend, gui, sumo_options)
        self.sumo = sumo = self._connection.sumo
        try:
            self._begin_s = self._connection.begin_s
            self._demand_end_s = self._connection.length_s
            self._end_s = math.inf if settings.simulation.drain else self._demand_end_s
            drains_from_s = self._begin_s + self._demand_end_s if settings.simulation.drain else math.inf
            self._trips = Trips(sumo, drains_from_s, scenario.files.has_stops)
            self._limit_s = settings.simulation.time_limit_s
            # The default must not cut a long scenario short.
            if self._limit_s == DAY_S and math.isfinite(self._demand_end_s):
                self._limit_s += self._demand_end_s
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
        attachment = self.attachment
        since_s = self._time_s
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

    def _idle_taxis(self) -> tuple[str, ...]:
        return self.sumo.vehicle.getTaxiFleet(0) if self._scenario.files.has_taxis else ()

    @property
    def is_empty(self) -> bool:
        """No traffic is left but idle taxis, and none is to come."""
        idle = len(self._idle_taxis())
        if self._time_s > self._demand_end_s:
            return self._trips.running + self._trips.waiting <= idle
        if self._connection.may_add_traffic or (idle and math.isfinite(self._demand_end_s)):  # someone may yet call one
            return False
        return bool(self.sumo.simulation.getMinExpectedNumber() <= idle)

    def _is_parked_for_good(self) -> bool:
        """Draining would otherwise wait for cars that have parked for the day."""
        vehicle = self.sumo.vehicle
        is_demand_over = self._time_s > self._demand_end_s
        if not is_demand_over or not all(map(vehicle.isStopped, set(vehicle.getIDList()) - set(self._idle_taxis()))):
            self._last_moved_s = self._time_s
        return self._time_s - self._last_moved_s >= self._settings.simulation.gridlock_s

    def _has_drained(self) -> bool:
        """Nobody is still to come. A shut gate's queue may reach past the network's edge, if the regions are empty."""
        at_the_edge = 0 if any(self.snapshot.region_ttts) else self._trips.waiting
        return bool(self.sumo.simulation.getMinExpectedNumber() <= self._trips.running + at_the_edge)

    def _check_for_end(self, since_s: float) -> None:
        vehicles = self._trips.travelling
        pace = self._scenario.pace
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
        elif pace and pace.is_behind(since_s, self._time_s, self.attachment.measures.en_ttt, vehicles):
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
        self._add_trips(result)
        # The city's own programs were heard as it was loaded, and no user could mend the detectors of ours.
        log = re.sub(".*has no controlling detector.*", "", self._connection.log)
        said_before = once(self._scenario.notices)
        new = once(said_before + warnings_in(log))[len(said_before) :]
        row["notices"] = "\n".join(self.notices + new)
        return result

    def _add_trips(self, result: EpisodeResult) -> None:
        """What only SUMO's trip output and its log can tell."""
        trips, row = self._trips, result.row
        departed = set(trips.groups)
        trips.note_those_waiting()
        trip_output = self._connection.folder / self.sumo.simulation.getOption("tripinfo-output")
        self._connection.stop()  # which completes both
        delays = Delays.read(trip_output, trips.groups)
        unmeasured = departed - delays.names
        if unmeasured:
            raise SumoError(f"its trip output lacks {counted(len(unmeasured), 'trip')}, such as {min(unmeasured)!r}")
        skipped = re.search("Route file should be sorted.*", self._connection.log)
        if skipped:
            raise SumoError(skipped[0])

        until_s = self._begin_s + min(self._time_s, self._demand_end_s)
        never_run = trips.never_run(self._scenario.start.due_s, self._begin_s, until_s, self._connection.log)
        if never_run:
            self.notices.append(
                "SUMO dropped trips that were due, and they count as not completed:"
                f" {len(never_run)}, such as {min(never_run)!r}."
            )
        lost, row["ended_by_calibrators"] = taken_off_the_road(delays.taken_off, self._removes_teleported)
        row["vehicles"] += len(never_run)
        row["discarded"] += len(never_run) + lost
        row["arrived"] -= lost
        row |= delays.row()
        if result.series:
            result.series["modes"] = delays.series(self._time_s)
            if self._scenario.files.counts:
                result.series["counts"] = counted_flows(self._connection.folder, self._scenario, self._time_s)
            if self._settings.simulation.keep_outputs:
                result.outputs.update(
                    outputs.collect(self._connection.folder, trip_output, self._scenario.files.options)
                )

    @property
    def is_closed(self) -> bool:
        return not self._connection.is_open

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
