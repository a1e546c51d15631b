"""What binds one signal, as on the programming card of a real conflict monitor."""

import math
import re
from collections import defaultdict
from functools import cache
from typing import Any, NamedTuple

from pc_rllib.scenario.network import Signal
from pc_rllib.scenario.settings import Timing
from pc_rllib.sim.measures.checks.states import Right, greens

_ASSUMED_MINIMUM_S = 7
WALKERS_LIMIT_S = 60


class StageTimes(NamedTuple):
    state: str
    minimum_s: float
    maximum_s: float


class Place(NamedTuple):
    """A phase, as a place in a ring. A program that is not NEMA's is one ring."""

    state: str
    views: list[str]  # what the whole signal may show meanwhile
    following: tuple[int, ...]


class IdleStage(NamedTuple):
    """A stage that serves no vehicle."""

    free: set[int]  # the links that may be green in it
    length_s: float
    cycle_s: float


def keep_least(table: dict[Any, float], key: object, seconds: float) -> None:
    table[key] = min(seconds, table.get(key, math.inf))


class Card:
    """`phase_card` and `nema_card` fill it in. Where a signal's programs differ, it has the most lenient value.

    Of `signal` it reads only the lie of the land: which links are crossings, and which are gates.
    """

    def __init__(self, signal: Signal, timing: Timing, sumo_step_s: float) -> None:
        self.timing = timing
        self.walks = {index for crossing in signal.crossings for index in crossing.indices}
        self.gates = signal.inflow_indices
        self._given_minimum_s = timing.min_green_by_signal.get(signal.id, timing.min_green_s)
        self._tick_s = max(sumo_step_s, 1)
        self._blur_s = 0 if (1 / sumo_step_s).is_integer() else sumo_step_s
        # What happens just after one decision cannot be answered before the next.
        self.lateness_s = math.ceil(timing.step_s / self._tick_s) * self._tick_s + self._blur_s
        self.least_limit_s = min(timing.max_red_s or math.inf, timing.max_crossing_red_s or WALKERS_LIMIT_S)

        self.rings: list[dict[int, Place]] = []  # of the first program, whose stages the controllers keep
        self.has_choices = False  # by itself it can skip a phase, branch or switch its program
        # SUMO starts a retimed NEMA program anywhere, and cuts or holds its first coordinated green to fall into step.
        self.settling_until_s: dict[Right, float] = {}
        self.stages: list[StageTimes] = []
        self.states: set[str] = set()
        self.changes: set[tuple[str, str]] = set()  # from one state to the next
        self.intergreens_s: dict[tuple[Right, Right], float] = {}  # from an end to a start
        self.warnings_s: dict[tuple[int, str], float] = {}  # each link's shortest `y` and `u`
        self.greens_s: dict[Right, float] = {}  # the shortest that is allowed
        self.link_minimums_s: dict[Right, float] = {}
        self.link_maximums: dict[Right, tuple[float, set[int]]] = {}  # each with the links whose calls it binds for
        self.own_reds_s = defaultdict[int, float](float)  # the longest in one round
        self.avoidable: set[int] = set()  # the links that a program's branches can pass by for ever
        self.recalled: set[Right] = set()
        self.idle_stages: dict[str, IdleStage] = {}  # by program
        crossings_s = [crossing.length_m / timing.walking_speed_m_s for crossing in signal.crossings]
        self.longest_change_s = max(timing.yellow_s, timing.least_all_red_s, *crossings_s)  # between two stages
        self.stages_like = cache(self._stages_like)
        self.needed_s = cache(self._needed_s)

    def add_stage(self, state: str, planned_s: float, stated_s: float | None, maximum_s: float) -> None:
        """A green is as long as the shortest stage that has it, since a controller may show that stage alone."""
        given_s = self._given_minimum_s
        assumed_s = min(_ASSUMED_MINIMUM_S, planned_s) if stated_s is None and given_s is None else 0
        minimum_s = max(stated_s or 0, given_s or 0, assumed_s)
        self.stages.append(StageTimes(state, minimum_s, maximum_s))
        for right in greens(state):
            keep_least(self.greens_s, right, minimum_s)

    def _stages_like(self, state: str) -> list[StageTimes]:
        """Those that this state may be, with any of their gates closed."""
        closed = {index for index in self.gates if state[index] in "ryu"}
        pattern = "".join("." if index in closed else light for index, light in enumerate(state))
        return [stage for stage in self.stages if re.match(pattern, stage.state)]

    def _needed_s(self, stage: StageTimes) -> float:
        """The longest that a minimum of any kind can hold this stage."""
        by_link_s = [self.link_minimums_s.get(right, 0) for right in greens(stage.state)]
        return max(by_link_s + [other.minimum_s for other in self.stages if other.state == stage.state])

    def is_settling(self, right: Right, began_s: float) -> bool:
        return began_s < self.settling_until_s.get(right, -math.inf)

    def is_short(self, seconds: float, least_s: float) -> bool:
        """Lights are read once a tick, so a part of one cannot be told."""
        return seconds + self._blur_s < least_s // self._tick_s * self._tick_s - 1e-6

    def is_late(self, now_s: float, due_s: float) -> bool:
        return now_s > due_s + self.lateness_s + self._tick_s
