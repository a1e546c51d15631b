"""Detectors at the signals: who waits at red every tick, and nearly everything else once a step."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from pc_rllib.scenario.network import Movement, Network
from pc_rllib.sim.lights.lights import Lights
from pc_rllib.sim.measures.trips import Trips
from pc_rllib.sim.sensing.approaches import ApproachWatch, LaneGroups, Lanes, quickest_crossing_s
from pc_rllib.sim.sensing.fronts import FrontWatch
from pc_rllib.sim.sensing.stop_lines import StopLineWatch
from pc_rllib.sim.snapshot import Detection, Flags, Floats, Fronts, Losses, Queues, Snapshot


class _IndexGroups:
    """From values by link index to the greatest of each movement's."""

    def __init__(self, network: Network, connections: Callable[[Movement], Iterable[tuple[str, int]]]) -> None:
        groups = [
            [indices.start + index for _, index in connections(movement)]
            for signal, indices in zip(network.signals, network.index_slices, strict=True)
            for movement in signal.movements
        ]
        self._indices = np.concatenate(groups)
        self._starts = np.cumsum([0] + [len(group) for group in groups[:-1]])

    def most(self, by_index: Floats) -> Floats:
        return np.maximum.reduceat(by_index[self._indices], self._starts)


class Sensors:
    def __init__(self, sumo: Any, network: Network, detection: Detection, step_s: float, trips: Trips) -> None:
        self._sumo = sumo
        self._detection, self._step_s = detection, step_s
        approaches = [leg.approach for leg in network.legs]
        receivers = [movement.receiver for movement in network.movements] if detection.queues else []
        watched = receivers if detection.downstream_queues else []
        self._lanes = lanes = Lanes(sumo)
        self._receivers = list(dict.fromkeys(receivers))
        self._legs, self._receiver_lanes = LaneGroups(approaches, lanes), LaneGroups(self._receivers, lanes)
        lanes.end_of_roads()
        watches = {approach: ApproachWatch(sumo, approach, trips, lanes) for approach in (*approaches, *watched)}
        self._watches = list(watches.values())
        self.leg_watches = [watches[approach] for approach in approaches]
        self._short_legs: list[tuple[ApproachWatch, int, list[str]]] = []  # how often to look, and at what lanes beyond
        inside: list[list[str]] = [[] for _ in approaches]
        for leg, movement in zip(network.movement_legs, network.movements, strict=True):
            inside[leg] += movement.inside_lanes
        for approach, beyond in zip(approaches, inside, strict=True):
            seconds = quickest_crossing_s(approach, sumo.lane.getMaxSpeed(approach.lanes[0].id))
            if detection.turns and seconds < step_s:
                self._short_legs.append((watches[approach], max(int(seconds), 1), beyond * (seconds < 1)))
        self._ticks = 0
        self._stop_lines = StopLineWatch(sumo, network, self.leg_watches) if detection.stop_lines else None
        self._receiver_watches = [watches[receiver] for receiver in dict.fromkeys(watched)]
        place = {receiver: number for number, receiver in enumerate(self._receivers)}
        self._movement_receivers = np.array([place[receiver] for receiver in receivers])
        self._movement_legs = np.array(network.movement_legs)
        # A cycle lane beside a road is a second movement between the same links: count its vehicles once.
        ends = [(leg, move.to_link) for leg, move in zip(network.movement_legs, network.movements, strict=True)]
        main = {end: number for number, end in enumerate(ends)}
        main |= {end: number for number, end in enumerate(ends) if network.movements[number].flow != "other"}
        self._movement_keys = [
            (leg, link if main[leg, link] == number else "\0") for number, (leg, link) in enumerate(ends)
        ]
        self._fronts = (
            FrontWatch(sumo, network, self.leg_watches, self._movement_keys, lanes) if detection.fronts else None
        )

        links = [
            (lane, indices.start + index, legs.start + movement.leg)
            for signal, indices, legs in zip(network.signals, network.index_slices, network.leg_slices, strict=True)
            for movement in signal.movements
            for lane, index in itertools.chain(movement.connections, *movement.onward, movement.waiting)
        ]
        self._link_lanes = lanes.places(link[0] for link in links)
        self._link_indices = np.array([link[1] for link in links])
        self._link_legs = np.array([link[2] for link in links])
        self._kerbs: dict[str, dict[str, list[int]]] = {}  # the link indices of each crossing that starts there
        self._is_crossing = np.zeros(network.index_slices[-1].stop, dtype=bool)
        for signal, indices in zip(network.signals, network.index_slices, strict=True):
            for crossing in signal.crossings:
                own = [indices.start + index for index in crossing.indices]
                self._is_crossing[own] = True
                for kerb in crossing.kerbs:
                    self._kerbs.setdefault(kerb, {})[crossing.id] = own
        gate_indices = [[network.index_slices[g.signal].start + index for index in g.indices] for g in network.gates]
        self._gate_indices = np.array([*itertools.chain(*gate_indices)], dtype=int)
        self._gate_starts = np.cumsum([0, *map(len, gate_indices)])[:-1]
        gate_lanes = {lane.id for gate in network.gates for lane in network.legs[gate.leg].approach.lanes}
        self._gate_lanes = lanes.places(sorted(gate_lanes))
        self._is_timed = np.zeros(len(lanes.ids), dtype=bool)  # read every tick
        self._is_timed[self._legs.places if detection.each_second else self._gate_lanes] = True

        self._stopped_s = np.zeros(len(lanes.ids))
        self._gate_green_s = np.zeros(len(network.gates))
        self._index_green_s = np.zeros(network.index_slices[-1].stop)
        self._first_lines = _IndexGroups(network, lambda move: move.connections)
        self._all_lines = _IndexGroups(network, lambda move: itertools.chain(move.connections, *move.onward))
        self._longest_red_s = np.zeros(network.index_slices[-1].stop)
        self.cordon_queue = 0.0  # halted vehicle-seconds on the gates so far

    def tick(self, elapsed_s: float, signals: Lights) -> None:
        signals.count_time(elapsed_s)
        wanted, halted = self._is_timed.copy(), np.zeros(len(self._is_timed))
        wanted[self._link_lanes[~signals.open[self._link_indices]]] = True
        halted[wanted] = self._lanes.read(self._sumo.lane.getLastStepHaltingNumber, np.flatnonzero(wanted))
        self._stopped_s += halted * elapsed_s
        signals.count_red(elapsed_s, self._waiting(signals, halted))
        self._ticks += 1
        for watch, every, beyond in self._short_legs:
            if self._ticks % every == 0 and (beyond or self._ticks < self._step_s):
                watch.update(beyond)
        self._gate_green_s += np.logical_or.reduceat(signals.open[self._gate_indices], self._gate_starts) * elapsed_s
        self._index_green_s += signals.green * elapsed_s
        np.maximum(self._longest_red_s, signals.red_s, out=self._longest_red_s)

    def _waiting(self, signals: Lights, halted: Floats) -> Flags:
        waiting = np.zeros(len(self._longest_red_s), dtype=bool)
        waiting[self._link_indices[halted[self._link_lanes] > 0]] = True
        if self._kerbs and self._sumo.person.getIDCount():
            person = self._sumo.person
            # A call holds until it is served, like a push button's. SUMO's walkers change their minds
            # about which crossing to take, so each brings along the time already waited.
            for kerb, crossings in self._kerbs.items():
                for walker in self._sumo.edge.getLastStepPersonIDs(kerb):
                    if indices := crossings.get(person.getNextEdge(walker)):
                        signals.red_s[indices] = np.maximum(signals.red_s[indices], person.getWaitingTime(walker))
            waiting |= self._is_crossing & (signals.red_s > 0)
        return waiting

    def _longest_by_leg(self, by_index: Floats) -> Floats:
        longest = np.zeros(len(self.leg_watches))
        np.maximum.at(longest, self._link_legs, by_index[self._link_indices])
        return longest

    @property
    def leg_longest_red_s(self) -> Floats:
        return self._longest_by_leg(self._longest_red_s)

    def _read_fronts(self, time_s: float, signals: Lights) -> Fronts:
        assert self._fronts is not None
        green_s, red_s = self._first_lines.most(signals.green_s), self._all_lines.most(signals.red_s)
        return self._fronts.read(time_s - signals.changed_at_s, green_s, red_s)

    def _by_movement(self, by_leg: list[Any]) -> Floats:
        return np.array([by_leg[leg].get(link, 0) for leg, link in self._movement_keys], dtype=float)

    def _queues(self) -> Queues:
        queued = {watch: watch.count_queues() for watch in self._watches}
        # Varaiya's sum of turning share times queue. Trips that end on the receiver queue for nothing.
        downstream = [
            sum(watch.bound_for[link] * count for link, count in queued[watch].items() if link) / max(watch.vehicles, 1)
            for watch in self._receiver_watches
        ]
        return Queues(
            leg_queue=np.array([sum(watch.lane_queues) for watch in self.leg_watches], dtype=float),
            movement_queue=self._by_movement([queued[watch] for watch in self.leg_watches]),
            downstream_queue=np.array(downstream or [0.0] * len(self._receivers))[self._movement_receivers],
            downstream_occupancy=self._receiver_lanes.mean(self._lanes.occupancy)[self._movement_receivers],
        )

    def _losses(self, losing: Floats) -> Losses:
        riders = np.array([watch.riders_losing() if watch.riders else 0.0 for watch in self.leg_watches])
        return Losses(riders, self._legs.spill(losing), self._receiver_lanes.spill(losing)[self._movement_receivers])

    def _follow_vehicles(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Each leg's vehicles and arrivals, and the vehicles that are bound for, and that took, each movement."""
        watches = self.leg_watches
        if not self._detection.turns:
            by_leg, by_movement = np.zeros(len(watches)), np.zeros(len(self._movement_keys))
            return by_leg, by_leg, by_movement, by_movement
        for watch in self._watches:
            watch.update()
        found = (
            np.array([watch.vehicles for watch in watches], dtype=float),
            np.array([watch.arrived for watch in watches], dtype=float),
            self._by_movement([watch.bound_for for watch in watches]),
            self._by_movement([watch.passed for watch in watches]),
        )
        for watch in self._watches:
            watch.start_step()
        return found

    def snapshot(self, time_s: float, region_ttts: tuple[float, ...], signals: Lights) -> Snapshot:
        """Close the step."""
        vehicles, arrived, movement_vehicles, movement_passed = self._follow_vehicles()
        self._lanes.refresh()
        occupancy, halted = self._legs.mean(self._lanes.occupancy), self._lanes.halted
        stopped_s = np.where(self._is_timed, self._stopped_s, halted * self._step_s * bool(self._ticks))
        losing = self._lanes.losing() if self._detection.time_loss else None
        snapshot = Snapshot(
            time_s=time_s,
            ttt=next(iter(region_ttts), 0.0),
            region_ttts=region_ttts,
            leg_vehicles=vehicles,
            leg_occupancy=occupancy,
            leg_halted=self._legs.total(halted),
            leg_stopped_s=self._legs.total(stopped_s),
            leg_arrived=arrived,
            leg_red_s=self._longest_by_leg(signals.red_s),
            movement_vehicles=movement_vehicles,
            movement_occupancy=movement_vehicles * (occupancy / np.maximum(vehicles, 1))[self._movement_legs],
            movement_passed=movement_passed,
            movement_green_s=self._first_lines.most(self._index_green_s),
            gate_green_s=self._gate_green_s,
            action=signals.action.copy(),
            overridden=signals.overridden.copy(),
            changed=signals.changed.copy(),
            movement_near=self._by_movement([watch.count_near(near_m) for watch in self.leg_watches])
            if (near_m := self._detection.near_m)
            else None,
            queues=self._queues() if self._detection.queues else None,
            stop_lines=self._stop_lines.read(time_s - signals.changed_at_s) if self._stop_lines else None,
            leg_losing=None if losing is None else self._legs.total(losing),
            losses=self._losses(losing) if losing is not None and self._receivers else None,
            fronts=self._read_fronts(time_s, signals) if self._fronts else None,
        )
        self.cordon_queue += float(self._stopped_s[self._gate_lanes].sum())
        self._stopped_s, self._ticks = np.zeros_like(self._stopped_s), 0
        self._gate_green_s = np.zeros_like(self._gate_green_s)
        self._index_green_s[:] = 0
        return snapshot
