"""The measures of an episode, and their time series for the network, each gate and each link."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pc_rllib.scenario.drawing import links_in_view
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.measures.approach_delays import ApproachDelays
from pc_rllib.sim.measures.load import Load
from pc_rllib.sim.measures.trips import Trips
from pc_rllib.sim.sensing.approaches import read
from pc_rllib.sim.snapshot import Floats, Snapshot

Columns = dict[str, NDArray[Any]]
OF_REGIONS = ("pn_ttt", "pn_ttd", "cordon_queue")  # summed over them, and empty with none

_DETAIL_INTERVAL_S = 60  # of the gate and link series
# From this many vehicles on, one second of each step gives CO2 to a fraction of a percent.
_SAMPLE_CO2_FROM_VEHICLES = 500
_AROUND_EVERY_STEPS = 4
_FEW_VEHICLES = 30  # too few for one speed a step to average out


def of_region(network: Columns, place: int) -> Columns:
    """An episode's `network` series, with one region's load and totals in place of the first's and of all."""
    return network | {key: network[f"{key}_{place}"] for key in ("ttt", "pn_ttt", "pn_ttd") if "ttt_0" in network}


@dataclass(frozen=True)
class EpisodeResult:
    row: dict[str, Any]
    series: dict[str, Columns]  # by `network`, `gates`, `links`, `around`, `approaches`, `signals` and `modes`
    outputs: dict[str, bytes] = field(default_factory=dict)  # SUMO's own, by file name, if they are kept
    wall_s: float = field(default=0, compare=False)  # what it took, for a study's plan


class Measures:
    """`detailed` adds CO2 and the series, which training does not need."""

    def __init__(self, sumo: Any, scenario: PreparedScenario, trips: Trips, detailed: bool) -> None:
        self._sumo = sumo
        self._trips = trips
        self._network = network = scenario.watched
        self._step_s = step_s = scenario.settings.signals.step_s
        self._has_stops, window_s = scenario.files.has_stops, scenario.settings.control.ttt_window_s
        self._loads = [Load(sumo, region, window_s, step_s, self._has_stops) for region in network.regions]
        self._detailed = detailed
        self._approaches = ApproachDelays(sumo, scenario.network, trips)
        self._gate_legs = np.array([gate.leg for gate in network.gates], dtype=int)
        self._movement_legs = np.array(network.movement_legs)
        self._is_inflow = np.array([movement.flow == "inflow" for movement in network.movements])
        self._totals = dict.fromkeys(("pn_ttt", "pn_ttd", "en_ttt", "backlog_ttt", "cordon_queue", "co2"), 0.0)
        self._region_ttt, self._region_ttd = np.zeros((2, len(self._loads)))
        self._time_s = 0.0
        self._ticks_in_step = 0
        self._co2_samples_g_s: list[float] = []
        self._sample_co2_always = True
        self._distance_each_tick = self._has_stops
        self._network_rows: list[dict[str, float]] = []
        # Stopped time, vehicles let in, green time and arrivals of each gate; vehicle-seconds of each link.
        self._gate_sums = np.zeros((4, len(network.gates)))
        self._leg_stopped_s = np.zeros(len(network.legs))
        self._link_sums = np.zeros(len(network.protected_lanes))
        self._around = [link["id"] for link in links_in_view(scenario.map) if link["kind"] != "protected" and detailed]
        self._around_samples: list[Floats] = []
        self._around_means: list[Floats] = []
        self._intervals: list[tuple[float, Floats, Floats]] = []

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
        values = {"ttt": self.region_ttts, "pn_ttt": self._region_ttt, "pn_ttd": self._region_ttd}
        return {f"{key}_{n}": value for key, own in values.items() if len(own) > 1 for n, value in enumerate(own)}

    def tick(self, elapsed_s: float) -> None:
        self._totals["en_ttt"] += self._trips.travelling * elapsed_s
        self._totals["backlog_ttt"] += self._trips.waiting * elapsed_s
        if self._detailed and self._distance_each_tick:
            self._add_distance(elapsed_s, fresh=True)
        # The sampled second moves on with each step, so that it does not lock on to the signals' rhythm.
        its_turn = self._ticks_in_step == len(self._network_rows) % max(int(self._step_s / elapsed_s), 1)
        if self._detailed and (self._sample_co2_always or its_turn):
            vehicle = self._sumo.vehicle
            rates_mg_s = read(vehicle.getCO2Emission, vehicle.getIDList())
            self._co2_samples_g_s.append(float(rates_mg_s[rates_mg_s > 0].sum()) / 1000)
        self._ticks_in_step += 1

    def step(self, snapshot: Snapshot, cordon_queue: float) -> None:
        elapsed_s, self._time_s = snapshot.time_s - self._time_s, snapshot.time_s
        totals, inside = self._totals, sum(load.vehicles for load in self._loads)
        totals["pn_ttt"] += inside * elapsed_s
        self._region_ttt += [load.vehicles * elapsed_s for load in self._loads]
        totals["cordon_queue"] = cordon_queue
        inflow = np.bincount(self._movement_legs, snapshot.movement_passed * self._is_inflow)
        legs = self._gate_legs
        self._gate_sums += (
            snapshot.leg_stopped_s[legs],
            inflow[legs],
            snapshot.gate_green_s,
            snapshot.leg_arrived[legs],
        )
        self._leg_stopped_s += snapshot.leg_stopped_s
        self._ticks_in_step = 0
        if not self._detailed:
            return
        self._approaches.look(self._time_s)
        if not self._distance_each_tick:
            self._add_distance(elapsed_s, fresh=False)
        self._distance_each_tick = self._has_stops and inside < _FEW_VEHICLES
        totals["co2"] += float(np.mean(self._co2_samples_g_s or 0)) * elapsed_s
        self._co2_samples_g_s = []
        self._sample_co2_always = self._trips.running < _SAMPLE_CO2_FROM_VEHICLES
        self._link_sums += np.concatenate([[], *(load.link_vehicles() for load in self._loads)]) * elapsed_s
        self._network_rows.append(
            {"time_s": self._time_s, "ttt": snapshot.ttt, "pn_vehicles": inside}
            | {"running": self._trips.running, "backlog": self._trips.waiting, "arrived": self._trips.ended}
            | totals
            | self._by_region()
        )
        is_interval_over = self._time_s >= (len(self._intervals) + 1) * _DETAIL_INTERVAL_S
        if is_interval_over or len(self._network_rows) % _AROUND_EVERY_STEPS == 0:
            self._around_samples.append(read(self._sumo.edge.getLastStepVehicleNumber, self._around))
        if is_interval_over:
            self._around_means.append(np.mean(self._around_samples, axis=0))
            self._around_samples = []
            self._intervals.append((self._time_s, self._gate_sums.copy(), self._link_sums.copy()))

    def series(self) -> dict[str, Columns]:
        if not self._detailed:
            return {}
        intervals = list(self._intervals)
        if not intervals or intervals[-1][0] < self._time_s:
            intervals.append((self._time_s, self._gate_sums, self._link_sums))
        ends_s = np.array([interval[0] for interval in intervals])
        lengths_s, gate_sums, link_sums = (
            np.diff(np.array(column), axis=0, prepend=0) for column in zip(*intervals, strict=True)
        )

        def table(kind: str, names: list[str], values: dict[str, Floats]) -> Columns:
            return {
                "time_s": np.repeat(ends_s, len(names)),
                "interval_s": np.repeat(lengths_s, len(names)),
                kind: np.tile(names, len(ends_s)),
            } | {name: column.ravel() for name, column in values.items()}

        gate_values = dict(zip(("stopped_s", "inflow", "green_s", "arrivals"), gate_sums.swapaxes(0, 1), strict=True))
        around = np.reshape(self._around_means, (len(self._around_means), len(self._around)))
        interval, link = np.nonzero(around)  # most roads are empty most of the time
        rows, signals = self._network_rows, self._network.signals
        of_regions = {
            "gates": table("gate", [gate.id for gate in self._network.gates], gate_values),
            "links": table("link", list(self._network.protected_lanes), {"vehicles": link_sums / lengths_s[:, None]}),
        }
        return {
            "network": {key: np.array([row[key] for row in rows], dtype=float) for key in rows[0]},
            **(of_regions if self._loads else {}),
            "around": {
                "time_s": ends_s[interval],
                "link": np.array(self._around, dtype=str)[link],
                "vehicles": around[interval, link].astype(np.float32),
            },
            "approaches": self._approaches.series(self._time_s),
            "signals": {
                "time_s": np.full(len(signals), self._time_s),
                "signal": np.array([signal.id for signal in signals]),
                "stopped_s": np.add.reduceat(self._leg_stopped_s, [legs.start for legs in self._network.leg_slices]),
            },
        }

    def row(self) -> dict[str, Any]:
        stopped_s, _, _, arrivals = self._gate_sums
        row: dict[str, Any] = self._totals | self._trips.counts()
        row["end_time"] = self._time_s
        if self._loads:
            row["worst_gate_delay_s"] = float((stopped_s / np.maximum(arrivals, 1)).max())
        else:
            row |= dict.fromkeys((*OF_REGIONS, "worst_gate_delay_s"))
        return row if self._detailed else row | {"pn_ttd": None, "co2": None}
