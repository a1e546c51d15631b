"""A whole city on its own programs, before it has a cordon: where its traffic goes, and where it loses time."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pc_rllib.errors import InputError
from pc_rllib.scenario.episode_files import episode_files
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.sumo_files import SumoFiles
from pc_rllib.sim.connection import Connection, SumoError, is_libsumo_taken
from pc_rllib.sim.measures.gridlock import GridlockWatch
from pc_rllib.sim.measures.totals import Columns

SAMPLE_S = 10
_ASK_EVERY_SAMPLES = 12


@dataclass
class Watched:
    # By link: its vehicles, and the sum of their speeds.
    samples: list[dict[str, tuple[int, float]]] = field(default_factory=list)
    lost_s: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))  # against free flow, by link
    turns: Counter[tuple[str, str]] = field(default_factory=Counter)  # trips, by their routes as they set off
    departures: Counter[str] = field(default_factory=Counter)
    due: list[int] = field(default_factory=list)  # at each sample, the trips that have set off or are waiting to
    most_waiting: int = 0  # to enter the network
    is_locked: bool = False

    def network(self, links: Container[str]) -> Columns:
        """The running totals that an MFD is fitted to."""
        sums = np.zeros((len(self.samples), 2))
        for number, sample in enumerate(self.samples):
            sums[number] = np.sum([values for link, values in sample.items() if link in links], axis=0)
        pn_ttt, pn_ttd = SAMPLE_S * np.cumsum(sums, axis=0).T
        return {"time_s": SAMPLE_S * np.arange(1.0, len(sums) + 1), "pn_ttt": pn_ttt, "pn_ttd": pn_ttd}


def _sample(sumo: Any, watched: Watched, known: set[str]) -> set[str]:
    vehicle = sumo.vehicle
    sample: dict[str, tuple[int, float]] = {}
    running = vehicle.getIDList()
    for name in running:
        link, speed = vehicle.getRoadID(name), vehicle.getSpeed(name)
        count, speeds = sample.get(link, (0, 0.0))
        sample[link] = count + 1, speeds + speed
        if not vehicle.isStopped(name):
            watched.lost_s[link] += SAMPLE_S * max(1 - speed / max(vehicle.getAllowedSpeed(name), 0.1), 0)
        if name not in known:
            route = vehicle.getRoute(name)
            watched.departures[route[0]] += 1
            watched.turns.update(itertools.pairwise(route))
    waiting = len(sumo.simulation.getPendingVehicles())
    watched.samples.append(sample)
    watched.due.append(watched.departures.total() + waiting)
    watched.most_waiting = max(watched.most_waiting, waiting)
    return set(running)


def watch(settings: Scenario, files: SumoFiles, seed: int, is_enough: Callable[[Watched], bool]) -> Watched:
    """Until the city's end, an empty or locked network, or `is_enough`."""
    watched = Watched()
    known = set[str]()
    backend = "traci" if is_libsumo_taken() else settings.simulation.backend
    try:
        with Connection(episode_files(settings, files, seed), backend) as connection, connection.reporting_errors():
            sumo = connection.sumo
            gridlock = GridlockWatch(sumo, settings.simulation.gridlock_s)
            length_s = min(connection.length_s, settings.simulation.time_limit_s)
            for number in range(1, math.ceil(length_s / SAMPLE_S) + 1):
                sumo.simulationStep(connection.begin_s + number * SAMPLE_S)
                known = _sample(sumo, watched, known)
                watched.is_locked = gridlock.check(number * SAMPLE_S) is not None
                is_empty = not connection.may_add_traffic and not sumo.simulation.getMinExpectedNumber()
                if is_empty or watched.is_locked or (number % _ASK_EVERY_SAMPLES == 0 and is_enough(watched)):
                    break
    except SumoError as error:
        raise InputError(f"{settings.source}: SUMO stops on it: {error}") from None
    if not watched.departures:
        raise InputError(f"{settings.source}: no vehicle sets off in its run, so no controller can act")
    return watched
