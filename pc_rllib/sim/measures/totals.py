"""The measures of an episode, and their time series for the network, each gate and each link."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pc_rllib.scenario.drawing import links_in_view
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.measures.approach_delays import ApproachDelays
from pc_rllib.sim.measures.load import Load
from pc_rllib.sim.measures.movements import MovementChecks
from pc_rllib.sim.measures.trips import Trips
from pc_rllib.sim.sensing.lanes import read
from pc_rllib.sim.snapshot import Floats, Snapshot

Columns = dict[str, NDArray[Any]]
OF_REGIONS = ("pn_ttt", "pn_ttd", "cordon_queue")  # summed over them, and empty with none

_DETAIL_INTERVAL_S = 60  # of the gate and link series
# From this many vehicles on, one second of each step gives CO2 to a fraction of a percent.
_SAMPLE_CO2_FROM_VEHICLES = 500
_AROUND_EVERY_STEPS = 4
_OF_GATES = ("stopped_s", "inflow", "green_s", "arrivals")
_FEW_VEHICLES = 30  # too few for one speed a step to average out


def of_region(network: Columns, place: int) -> Columns:
    """An episode's `network` series, with one region's load and totals in place of the first's and of all."""
    if "ttt_0" not in network:  # it has one region only
        return network
    return network | {key: network[f"{key}_{place}"] for key in ("ttt", "pn_ttt", "pn_ttd")}


@dataclass(frozen=True)
class EpisodeResult:
    row: dict[str, Any]
    series: dict[str, Columns]  # by kind: `network`, `gates`, `approaches` and so on
    outputs: dict[str, bytes] = field(default_factory=dict)  # SUMO's own, by file name, if they are kept
    wall_s: float = field(default=0, compare=False)  # what it took, for a study's plan


class _Interval(NamedTuple):
    """The sums so far, at the end of an interval of the gate and link series."""

    end_s: float
    gate_sums: Floats
    link_sums: Floats


def _by_interval(ends_s: Floats, kind: str, names: list[str], values: dict[str, Floats]) -> Columns:
    """A row for each interval and name."""
    columns = {
        "time_s": np.repeat(ends_s, len(names)),
        "interval_s": np.repeat(np.diff(ends_s, prepend=0), len(names)),
        kind: np.tile(names, len(ends_s)),
    }
    return columns | {name: column.ravel() for name, column in values.items()}


class Measures:
    """`detailed` adds CO2 and the series, which training does not need."""

    def __init__(self, sumo: Any, scenario: PreparedScenario, trips: Trips, detailed: bool) -> None:
        self._sumo = sumo
        self._trips = trips
        self._network = network = scenario.watched
        self._step_s = scenario.settings.signals.step_s
        self._has_stops = scenario.files.has_stops
        window_s = scenario.settings.control.ttt_window_s
        self._loads = [Load(sumo, region, window_s, self._step_s, self._has_stops) for region in network.regions]
        self._detailed = detailed
        self._approaches = ApproachDelays(sumo, scenario.network, trips)
        self._movements = MovementChecks(sumo, scenario.network) if scenario.checks_movements else None
        self._gate_legs = np.array([gate.leg for gate in network.gates], dtype=int)
        self._movement_legs = np.array(network.movement_legs)
        self._is_inflow = np.array([movement.flow == "inflow" for movement in network.movements])
        self._totals = dict.fromkeys(("pn_ttt", "pn_ttd", "en_ttt", "backlog_ttt", "cordon_queue", "co2"), 0.0)
        self._region_ttt = np.zeros(len(self._loads))
        self._region_ttd = np.zeros(len(self._loads))
        self._time_s = 0.0
        self._ticks_in_step = 0
        self._co2_samples_g_s: list[float] = []
        self._sample_co2_always = True
        self._distance_each_tick = self._has_stops
        self._network_rows: list[dict[str, float]] = []
        self._gate_sums = np.zeros((len(_OF_GATES), len(network.gates)))
        self._leg_stopped_s = np.zeros(len(network.legs))
        self._stage_changes = 0
        self._link_sums = np.zeros(len(network.protected_lanes))  # vehicle-seconds
        in_view = links_in_view(scenario.map) if detailed else []
        self._around = [link["id"] for link in in_view if link["kind"] != "protected"]
        self._around_samples: list[Floats] = []
        self._around_means: list[Floats] = []
        self._intervals: list[_Interval] = []

    @property
    def en_ttt(self) -> float:
        return self._totals["en_ttt"]

    @property
    def region_ttts(self) -> tuple[float, ...]:
        return tuple(load.ttt for load in self._loads)

    def sample_regions(self) -> None:
        for load in self._loads:
            load.sample()

    def _add_distance(self, elapsed_s: float, fresh: bool) -> None:
        self._region_ttd += [load.metres_per_s(fresh) * elapsed_s for load in self._loads]
        self._totals["pn_ttd"] = float(self._region_ttd.sum())

    def _by_region(self) -> dict[str, float]:
        """For the series, where there are several."""
        if len(self._loads) < 2:
            return {}
        series = {"ttt": self.region_ttts, "pn_ttt": self._region_ttt, "pn_ttd": self._region_ttd}
        return {f"{key}_{place}": value for key, values in series.items() for place, value in enumerate(values)}

    def tick(self, elapsed_s: float) -> None:
        self._totals["en_ttt"] += self._trips.travelling * elapsed_s
        self._totals["backlog_ttt"] += self._trips.waiting * elapsed_s
        if self._detailed and self._distance_each_tick:
            self._add_distance(elapsed_s, fresh=True)
        # The sampled second moves on with each step, so that it does not lock on to the signals' rhythm.
        ticks_a_step = max(int(self._step_s / elapsed_s), 1)
        its_turn = self._ticks_in_step == len(self._network_rows) % ticks_a_step
        if self._detailed and (self._sample_co2_always or its_turn):
            vehicle = self._sumo.vehicle
            rates_mg_s = read(vehicle.getCO2Emission, vehicle.getIDList())
            self._co2_samples_g_s.append(float(rates_mg_s[rates_mg_s > 0].sum()) / 1000)
        self._ticks_in_step += 1
        if self._movements:
            self._movements.tick(elapsed_s)

    def step(self, snapshot: Snapshot, cordon_queue: float) -> None:
        elapsed_s = snapshot.time_s - self._time_s
        self._time_s = snapshot.time_s
        self._ticks_in_step = 0
        inside = sum(load.vehicles for load in self._loads)
        self._totals["pn_ttt"] += inside * elapsed_s
        self._totals["cordon_queue"] = cordon_queue
        self._region_ttt += [load.vehicles * elapsed_s for load in self._loads]
        inflow = np.bincount(self._movement_legs, snapshot.movement_passed * self._is_inflow)
        legs = self._gate_legs
        self._gate_sums += (
            snapshot.leg_stopped_s[legs],
            inflow[legs],
            snapshot.gate_green_s,
            snapshot.leg_arrived[legs],
        )
        self._leg_stopped_s += snapshot.leg_stopped_s
        self._stage_changes += int(snapshot.changed.sum())
        if self._detailed:
            self._add_details(snapshot.ttt, inside, elapsed_s)
            self._sample_interval()

    def _add_details(self, ttt: float, inside: float, elapsed_s: float) -> None:
        trips = self._trips
        self._approaches.look(self._time_s)
        if not self._distance_each_tick:
            self._add_distance(elapsed_s, fresh=False)
        self._distance_each_tick = self._has_stops and inside < _FEW_VEHICLES
        if self._co2_samples_g_s:
            self._totals["co2"] += float(np.mean(self._co2_samples_g_s)) * elapsed_s
        self._co2_samples_g_s = []
        self._sample_co2_always = trips.running < _SAMPLE_CO2_FROM_VEHICLES
        if self._loads:
            self._link_sums += np.concatenate([load.link_vehicles() for load in self._loads]) * elapsed_s
        load = {"time_s": self._time_s, "ttt": ttt, "pn_vehicles": inside}
        counts = {"running": trips.running, "backlog": trips.waiting, "arrived": trips.ended}
        self._network_rows.append(load | counts | self._totals | self._by_region())

    def _sample_interval(self) -> None:
        is_over = self._time_s >= (len(self._intervals) + 1) * _DETAIL_INTERVAL_S
        if is_over or len(self._network_rows) % _AROUND_EVERY_STEPS == 0:
            self._around_samples.append(read(self._sumo.edge.getLastStepVehicleNumber, self._around))
        if is_over:
            self._around_means.append(np.mean(self._around_samples, axis=0))
            self._around_samples = []
            self._intervals.append(_Interval(self._time_s, self._gate_sums.copy(), self._link_sums.copy()))

    def _region_series(self) -> dict[str, Columns]:
        intervals = list(self._intervals)
        if not intervals or intervals[-1].end_s < self._time_s:
            intervals.append(_Interval(self._time_s, self._gate_sums, self._link_sums))
        ends_s = np.array([interval.end_s for interval in intervals])
        by_gate = np.diff([interval.gate_sums for interval in intervals], axis=0, prepend=0)
        by_link = np.diff([interval.link_sums for interval in intervals], axis=0, prepend=0)
        gate_values = {name: by_gate[:, place] for place, name in enumerate(_OF_GATES)}
        link_values = {"vehicles": by_link / np.diff(ends_s, prepend=0)[:, None]}
        return {
            "gates": _by_interval(ends_s, "gate", [gate.id for gate in self._network.gates], gate_values),
            "links": _by_interval(ends_s, "link", list(self._network.protected_lanes), link_values),
        }

    def _around_series(self) -> Columns:
        vehicles = np.reshape(self._around_means, (len(self._around_means), len(self._around)))
        intervals, links = np.nonzero(vehicles)  # most roads are empty most of the time
        return {
            "time_s": np.array([interval.end_s for interval in self._intervals], dtype=float)[intervals],
            "link": np.array(self._around, dtype=str)[links],
            "vehicles": vehicles[intervals, links].astype(np.float32),
        }

    def series(self) -> dict[str, Columns]:
        if not self._detailed:
            return {}
        rows = self._network_rows
        signals = self._network.signals
        series = {"network": {key: np.array([row[key] for row in rows], dtype=float) for key in rows[0]}}
        if self._loads:
            series |= self._region_series()
        series["around"] = self._around_series()
        series["approaches"] = self._approaches.series(self._time_s)
        series["signals"] = {
            "time_s": np.full(len(signals), self._time_s),
            "signal": np.array([signal.id for signal in signals]),
            "stopped_s": np.add.reduceat(self._leg_stopped_s, [legs.start for legs in self._network.leg_slices]),
        }
        if self._movements:
            series |= self._movements.series(self._time_s)
        return series

    def row(self) -> dict[str, Any]:
        row: dict[str, Any] = self._totals | self._trips.counts()
        row["end_time"] = self._time_s
        signal_seconds = max(len(self._network.signals) * self._time_s, 1)
        row["halted_a_signal"] = float(self._leg_stopped_s.sum()) / signal_seconds
        row["changes_a_signal_hour"] = 3600 * self._stage_changes / signal_seconds
        if self._loads:
            stopped_s, _, _, arrivals = self._gate_sums
            row["worst_gate_delay_s"] = float((stopped_s / np.maximum(arrivals, 1)).max())
        else:
            row |= dict.fromkeys((*OF_REGIONS, "worst_gate_delay_s"))
        if not self._detailed:
            row |= {"pn_ttd": None, "co2": None}
        return row
