"""Max-pressure as a city would run it: phases in a fixed order, and splits that move a little once a cycle."""

import numpy as np
from pydantic import Field

from pc_rllib.control.baselines.max_pressure import MAX_PRESSURE, MaxPressure
from pc_rllib.control.card import Axis, Rule, axis
from pc_rllib.files.settings import Settings
from pc_rllib.scenario.network import Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Timing
from pc_rllib.sim.snapshot import Floats, Snapshot


class CyclicPressure(Settings):
    cycle_factor: float = Field(default=1, ge=0.1, le=10)
    """A factor on each signal's own cycle."""
    max_shift_s: float = Field(default=5, ge=0, le=600)
    """The most that a green may move in one cycle, in seconds."""


def nearest_greens(wanted_s: Floats, lowest_s: Floats, highest_s: Floats, total_s: float) -> Floats:
    """The greens within their bounds that add up to `total_s` and are nearest to those wanted."""
    # All move by one shift. Their sum is linear in it between the points at which one meets a bound.
    shifts_s = np.sort(np.concatenate([lowest_s, np.minimum(highest_s, total_s)]) - np.tile(wanted_s, 2))
    sums_s = np.clip(wanted_s + shifts_s[:, None], lowest_s, highest_s).sum(axis=1)
    return np.clip(wanted_s + np.interp(total_s, sums_s, shifts_s), lowest_s, highest_s)


class Cycle:
    """One signal's stages, in the order of its own program."""

    def __init__(self, signal: Signal, timing: Timing, settings: CyclicPressure) -> None:
        # A stage that comes twice in a cycle has two greens.
        states = [phase.state for phase in signal.phases]
        self.stages = [states.index(stage.state) for stage in signal.stages]
        self._step_s = timing.step_s
        self._max_shift_s = settings.max_shift_s
        self._change_s = signal.yellow_s + signal.all_red_s
        count = len(self.stages)
        self._shortest_s = np.array([stage.minimum_s for stage in signal.stages], dtype=float)
        self._total_s = max(settings.cycle_factor * signal.cycle_s - count * self._change_s, self._shortest_s.sum())
        weights = np.array([stage.planned_s for stage in signal.stages])
        self.greens_s = self._split(weights, self._shortest_s, np.inf)
        self._pressures = np.zeros(count)
        self._place = 0
        self._was_shown = False
        self._ends_s = self.greens_s[0]

    def _split(self, weights: Floats, before_s: Floats, max_shift_s: float) -> Floats:
        lowest_s = np.maximum(before_s - max_shift_s, self._shortest_s)
        return nearest_greens(self._total_s * weights / weights.sum(), lowest_s, before_s + max_shift_s, self._total_s)

    def phase(self, time_s: float, pressures: Floats, shown: int) -> int:
        self._pressures += np.maximum(pressures[self.stages], 0)
        is_shown = shown == self.stages[self._place]
        was_cut_short = self._was_shown and not is_shown  # by a maximum, or the limit on red
        self._was_shown = is_shown
        # Changes come on whole steps. Counting from the planned ends keeps the cycle's length on average.
        if was_cut_short or (is_shown and time_s + self._step_s / 2 >= self._ends_s):
            self._was_shown = False
            self._place = (self._place + 1) % len(self.stages)
            if self._place == 0 and self._pressures.any():
                self.greens_s = self._split(self._pressures, self.greens_s, self._max_shift_s)
                self._pressures = np.zeros(len(self.stages))
            started_s = time_s if was_cut_short else max(self._ends_s, time_s - self._step_s)
            self._ends_s = started_s + self._change_s + self.greens_s[self._place]
        return self.stages[self._place]


class CyclicMaxPressure(MaxPressure):
    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        settings = self.control.max_pressure_cyclic
        self.cycles = [Cycle(signal, scenario.settings.signals, settings) for signal in self.cordon.signals]

    def choose(self, scores: list[Floats], snapshot: Snapshot) -> list[int]:
        return [
            cycle.phase(snapshot.time_s, pressures, shown)
            for cycle, pressures, shown in zip(self.cycles, scores, snapshot.action, strict=True)
        ]


def _axes(scenario: PreparedScenario, _: str) -> list[Axis]:
    return [
        axis(scenario, "max_pressure_cyclic.cycle_factor", 1.3),
        axis(scenario, "max_pressure_cyclic.max_shift_s", 2.5, if_unset=1),
    ]


CYCLIC_PRESSURE = Rule(
    name="max-pressure-cyclic",
    in_words="max-pressure in a fixed cycle",
    equipment="queues on each road in and out, and a controller that takes new splits each cycle",
    detection=MAX_PRESSURE.detection,
    kind=CyclicMaxPressure,
    settings=CyclicPressure,
    axes=_axes,
)
