"""The delay of a set of timings, by cyclic flow profiles as in TRANSYT.

Each lane has a queue, second by second through its signal's cycle. What leaves it spreads out on its way to the next
signal. A cost is vehicle-seconds lost in each second.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pc_rllib.control.retiming.flows import Demand, flows_of
from pc_rllib.scenario.signals.retiming import Layout, Seconds, Times
from pc_rllib.sim.snapshot import Floats

Timings = Mapping[str, Times]  # by signal
Delays = Mapping[str, tuple[float, float]]  # by the road at a stop line: its vehicles, and the seconds that they lost
Platoons = dict[str, tuple[int, Any]]  # by signal: its cycle, and the harmonics of each lane's outflow over its mean

_STOP_S = 4  # lost in braking and pulling away
_SPILLING = 3  # the further weight of a vehicle that queues back into another signal
_FACTORS = 1.06 ** np.arange(-15, 9)
_OTHER_LOSSES_S = np.geomspace(1, 64, 7)  # on the way to a stop line, which no timing changes


class Model:
    def __init__(self, layouts: Mapping[str, Layout], demands: Sequence[Demand]) -> None:
        self.flows = flows = flows_of(demands, layouts)
        self.layouts = {signal: layouts[signal] for signal in flows if signal in layouts}
        self.today = {signal: layout.today for signal, layout in self.layouts.items() if layout.kind != "free"}
        self.factors: Mapping[str, float] = {}  # on each road's capacity
        self._period_s = demands[0].period_s
        self._downstream = defaultdict(list)
        for signal in self.layouts:
            for upstream in flows[signal].feeds.keys() - {signal}:
                self._downstream[upstream].append(signal)
        self.timings: dict[str, Times] = {}  # the traffic from any other signal comes evenly
        self._capacities: dict[str, Floats] = {}
        self._platoons: Platoons = {}

    def _capacity(self, signal: str, durations_s: Seconds, offsets_s: Seconds) -> Floats:
        """In vehicles, by plan, lane and second. The plans have one cycle."""
        flows = self.flows[signal]
        factors = np.array([[self.factors.get(road, 1)] for road in flows.roads])
        return np.asarray(flows.capacity(self.layouts[signal], durations_s, offsets_s) * factors)

    def _arrivals(self, signal: str, cycle_s: int, platoons: Platoons) -> Floats:
        """By plan, lane and second. Of a signal with another cycle, only the harmonics that both cycles have arrive."""
        flows = self.flows[signal]
        plans = max((len(platoons[upstream][1]) for upstream in flows.feeds if upstream in platoons), default=1)
        harmonics = np.zeros((plans, len(flows.lanes), cycle_s // 2 + 1), complex)
        for upstream, feed in flows.feeds.items():
            if upstream in platoons:
                upstream_cycle_s, sent = platoons[upstream]
                common_s = math.gcd(cycle_s, upstream_cycle_s)
                frequencies = 2 * np.pi * np.arange(common_s // 2 + 1) / common_s
                mean_s = 1.1 * feed.travel_s[:, None] + 2
                spread_s = 0.12 * feed.travel_s[:, None] + 1.5
                on_the_way = np.exp(-1j * frequencies * mean_s - (frequencies * spread_s) ** 2 / 2)
                shared = sent[..., :: upstream_cycle_s // common_s]
                harmonics[..., :: cycle_s // common_s] += feed.veh_s @ shared * on_the_way
        harmonics[..., 0] = flows.veh_s.sum(0)
        return np.maximum(np.fft.irfft(harmonics, cycle_s, norm="forward"), 0)

    def _queues(self, signal: str, capacity: Floats, platoons: Platoons) -> tuple[Floats, Floats]:
        """The cost by plan and lane, and what leaves in each second."""
        flows = self.flows[signal]
        cycle_s = capacity.shape[-1]
        veh_s = flows.veh_s.sum(0)
        most_veh_s = np.maximum(capacity.mean(-1), 1e-4)
        load = veh_s / most_veh_s
        arrivals = self._arrivals(signal, cycle_s, platoons) / np.maximum(load, 1)[..., None]
        surplus = (arrivals - capacity).cumsum(-1)
        lowest = np.minimum.accumulate(surplus, -1)
        carried_over = surplus[..., -1:] - np.minimum(lowest[..., -1:], 0)
        queue = surplus - np.minimum(lowest, -carried_over)
        leaving = arrivals + np.roll(queue, 1, -1) - queue
        # The queue that chance and overload leave behind, as in the Highway Capacity Manual.
        chance = 4 * load / (most_veh_s * self._period_s)
        left_over = veh_s * self._period_s / 4 * (load - 1 + np.sqrt((load - 1) ** 2 + chance))
        stopping = _STOP_S * (arrivals * (queue > 1e-6)).mean(-1)
        spilling = _SPILLING * np.maximum(queue + (left_over - flows.room)[..., None], 0).mean(-1)
        return queue.mean(-1) + left_over + stopping + spilling, leaving

    def _own(self, signal: str, capacity: Floats) -> tuple[Floats, Platoons]:
        """The cost of its own lanes, and every signal's platoons with its new ones."""
        platoons = {other: own for other, own in self._platoons.items() if other != signal}
        # A signal that joins several junctions feeds itself.
        for _ in range(2 if signal in self.flows[signal].feeds else 1):
            costs, leaving = self._queues(signal, capacity, platoons)
            harmonics = np.fft.rfft(leaving)
            platoons[signal] = capacity.shape[-1], harmonics / np.maximum(harmonics[..., :1].real, 1e-9)
        return costs, platoons

    def costs(self, signal: str, durations_s: Seconds, offsets_s: Seconds) -> Floats:
        """Of each plan for one signal, there and at the next signals. The plans have one cycle."""
        capacity = self._capacity(signal, durations_s, offsets_s)
        costs, platoons = self._own(signal, capacity)
        total = costs.sum(-1)
        for later in self._downstream[signal]:
            if later in self.timings:
                total = total + self._queues(later, self._capacities[later], platoons)[0].sum(-1)
        return np.asarray(total)

    def set(self, signal: str, times: Times) -> None:
        self.timings[signal] = times
        self._capacities[signal] = self._capacity(signal, times.durations_s[None], np.array([times.offset_s]))
        self._platoons = self._own(signal, self._capacities[signal])[1]

    def start_from(self, timings: Timings) -> None:
        """Those of signals that run free are left out."""
        timings = {signal: timings[signal] for signal in self.today if signal in timings}
        self.timings, self._capacities, self._platoons = {}, {}, {}
        for signal in [*timings, *timings]:  # the second time, each meets the platoons of all the others
            self.set(signal, timings[signal])

    def cost(self, timings: Timings) -> float:
        """Of the whole network, with today's timings wherever none are given."""
        self.start_from({**self.today, **timings})
        return float(sum(self._own(signal, capacity)[0].sum() for signal, capacity in self._capacities.items()))

    def fitted_factors(self, observed: Sequence[tuple[Timings, Delays]]) -> dict[str, float]:
        """Those that best explain the delays that were simulated, which know of blocked lanes and slow vehicles."""
        # By factor and other loss. Without evidence, the likeliest are a factor of 1 and a loss of 3 s.
        prior = np.add.outer((np.log(_FACTORS) / 0.2) ** 2, np.log(_OTHER_LOSSES_S / 3) ** 2)
        misfits = defaultdict[str, Floats](prior.copy)
        for timings, delays in observed:
            self.start_from({**self.today, **timings})
            for signal in self.today:
                flows = self.flows[signal]
                costs, _ = self._own(signal, self._capacities[signal] * _FACTORS[:, None, None])
                for road in delays.keys() & flows.roads:
                    vehicles, lost_s = delays[road]
                    lanes = np.array(flows.roads) == road
                    modelled_s = costs[:, lanes].sum(1) / flows.veh_s[:, lanes].sum()
                    errors = np.log(np.add.outer(modelled_s, _OTHER_LOSSES_S) / (lost_s / vehicles + 0.1))
                    # Heavy tails, as a jam that comes from elsewhere can be any size.
                    misfits[road] += 4 * np.log1p(errors**2 / (0.04 + 2 / vehicles) / 3)
        return {road: float(_FACTORS[misfit.min(1).argmin()]) for road, misfit in misfits.items()}
