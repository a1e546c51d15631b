"""Max-pressure as a city would run it: phases in a fixed order, and splits that move a little once a cycle."""

import numpy as np
from pydantic import Field

from pc_rllib.control.baselines.max_pressure import MaxPressure
from pc_rllib.control.card import Axis, Card
from pc_rllib.inputs.settings import Settings
from pc_rllib.scenario.network import Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.phases import steady
from pc_rllib.sim.snapshot import Floats, Snapshot


class CyclicPressure(Settings):
    cycle_factor: float = Field(default=1, ge=0.1, le=10)
    max_shift_s: float = Field(default=5, ge=0, le=600)


def nearest_greens(wanted_s: Floats, lowest_s: Floats, highest_s: Floats, total_s: float) -> Floats:
    """The greens within their bounds that add up to `total_s` and are nearest to those wanted."""
    # All move by one shift. Their sum is linear in it between the points at which one meets a bound.
    shifts_s = np.sort(np.concatenate([lowest_s, np.minimum(highest_s, total_s)]) - np.tile(wanted_s, 2))
    sums_s = np.clip(wanted_s + shifts_s[:, None], lowest_s, highest_s).sum(axis=1)
    return np.clip(wanted_s + np.interp(total_s, sums_s, shifts_s), lowest_s, highest_s)


class Cycle:
    """One signal's stages, in the order of its own program."""

    def __init__(self, signal: Signal, timing: Timing, settings: CyclicPressure) -> None:
        planned_s: dict[int, float] = {}
        places = {phase.state: place for place, phase in enumerate(signal.phases) if not phase.is_pc}
        for phase in signal.program:
            if (place := places.get(steady(phase.state))) is not None:
                planned_s[place] = planned_s.get(place, 0) + phase.duration_s
        self.stages = list(planned_s) or list(places.values())
        self._timing, self._max_shift_s = timing, settings.max_shift_s
        self._change_s = signal.yellow_s + signal.all_red_s
        count = len(self.stages)
        self._shortest_s = np.full(count, float(timing.min_green_s))
        self._total_s = max(settings.cycle_factor * signal.cycle_s - count * self._change_s, self._shortest_s.sum())
        self.greens_s = self._split(np.array([planned_s.get(stage, 1) for stage in self.stages]), np.inf)
        self._pressures = np.zeros(count)
        self._place, self._ends_s = 0, self.greens_s[0]

    def _split(self, weights: Floats, max_shift_s: float) -> Floats:
        before_s = self.greens_s if np.isfinite(max_shift_s) else self._shortest_s
        lowest_s = np.maximum(before_s - max_shift_s, self._shortest_s)
        return nearest_greens(self._total_s * weights / weights.sum(), lowest_s, before_s + max_shift_s, self._total_s)

    def phase(self, time_s: float, pressures: Floats, shown: int) -> int:
        self._pressures += np.maximum(pressures[self.stages], 0)
        # Changes come on whole steps. Counting from the planned ends keeps the cycle's length on average.
        if time_s + self._timing.step_s / 2 >= self._ends_s and shown == self.stages[self._place]:
            self._place = (self._place + 1) % len(self.stages)
            if self._place == 0 and self._pressures.any():
                self.greens_s = self._split(self._pressures, self._max_shift_s)
                self._pressures = np.zeros(len(self.stages))
            started_s = max(self._ends_s, time_s - self._timing.step_s)
            self._ends_s = started_s + self._change_s + self.greens_s[self._place]
        return self.stages[self._place]


class CyclicMaxPressure(MaxPressure):
    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        timing, settings = scenario.settings.signals, self.control.max_pressure_cyclic
        self.cycles = [Cycle(signal, timing, settings) for signal in self.cordon.signals]

    def phases(self, snapshot: Snapshot) -> list[int]:
        return [
            cycle.phase(snapshot.time_s, pressures, shown)
            for cycle, pressures, shown in zip(self.cycles, self.scores(snapshot), snapshot.action, strict=True)
        ]


def _axes(scenario: PreparedScenario) -> list[Axis]:
    settings = scenario.settings.control.max_pressure_cyclic
    return [
        Axis("control.max_pressure_cyclic.cycle_factor", settings.cycle_factor, 1.3, lowest=0.1, highest=10),
        Axis("control.max_pressure_cyclic.max_shift_s", settings.max_shift_s or 1, 2.5, highest=600),
    ]


CARDS = (
    Card(
        "max-pressure-cyclic",
        "Phases in their own order, with splits that move towards the pressures once a cycle.",
        "#7fbf7b",
        CyclicMaxPressure,
        CyclicPressure,
        reads=("max_pressure_cyclic",),
        axes=_axes,
    ),
)
