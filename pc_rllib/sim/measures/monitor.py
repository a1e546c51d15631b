"""A conflict monitor. It watches the lights that SUMO shows, and shares no logic with the code that times them.

It learns what is allowed by playing each of the city's programs at its quickest, second by second.
"""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from pc_rllib.scenario.network import ProgramPhase
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.programs import Logic

_SHORT_GAP_S = 10  # a longer one between two greens is an intergreen only if no stage is shown in it
_STAGE_S = 5
_IDLE_S = 7  # an all-red this long is a stage
_NEVER = -1e9


def _greens(state: str) -> set[int]:
    return {index for index, light in enumerate(state) if light in "Gg"}


def _quickest_s(phase: ProgramPhase) -> float:
    return min(phase.duration_s, phase.shortest_s)


class _Card:
    """The least that a signal's programs ever give."""

    def __init__(self, logics: list[Logic], walks: Collection[int], usual_all_red_s: float) -> None:
        size = len(logics[0].phases[0].state)
        lit = np.array([[light in "Gg" for light in phase.state[:size]] for own in logics for phase in own.phases])
        self.conflicts = ~(lit.T @ lit) & np.outer(lit.any(0), lit.any(0))
        self._gaps: dict[tuple[int, int], tuple[float, bool]] = {}
        self.least_s: dict[tuple[int, str], float] = {}  # by link and light
        self.steps: set[tuple[int, str]] = set()  # each link's changes of light
        self.idle: dict[str, tuple[set[int], float, float]] = {}  # by program: its free links, length and cycle
        for logic in logics:
            for start, phase in enumerate(logic.phases):
                if any(phase is own for own in logic.cycle):
                    self._play(logic.phases, start, walks)
            self._read_idle_stage(logic, walks, usual_all_red_s)
        self.gaps_s = np.zeros((size, size))
        for pair, (seconds, is_binding) in self._gaps.items():
            self.gaps_s[pair] = seconds * is_binding

    def _play(self, phases: tuple[ProgramPhase, ...], start: int, walks: Collection[int]) -> None:
        old = phases[start].state
        for first in phases[start].following or [(start + 1) % len(phases)]:
            changed = {
                n: light for n, light in enumerate(phases[first].state[: len(self.conflicts)]) if light != old[n]
            }
            self.steps |= {(index, old[index] + light.replace("Y", "y")) for index, light in changed.items()}
            self._time_lights(phases, first, changed)
            self._time_gaps(phases, first, old, walks)

    def _time_lights(self, phases: tuple[ProgramPhase, ...], first: int, changed: dict[int, str]) -> None:
        for index, light in changed.items():
            seconds, place = 0.0, first
            while light in "yYu" and phases[place].state[index] == light and seconds < _SHORT_GAP_S:
                seconds += _quickest_s(phases[place])
                place = (phases[place].following or [(place + 1) % len(phases)])[0]
            if light in "yYu" and seconds < _SHORT_GAP_S:
                key = index, light.lower()
                self.least_s[key] = min(seconds, self.least_s.get(key, math.inf))
        if not set(phases[first].state) & set("yYu"):
            for index in _greens(phases[first].state):
                self.least_s[index, "g"] = min(phases[first].minimum_s or 0, self.least_s.get((index, "g"), math.inf))

    def _time_gaps(self, phases: tuple[ProgramPhase, ...], first: int, old: str, walks: Collection[int]) -> None:
        ended, best_s = _greens(old) - _greens(phases[first].state), dict[int, float]()
        ways = [(first, 0.0, False)] if ended else []
        while ways:
            place, seconds, has_stage = ways.pop()
            if seconds >= best_s.get(place, math.inf):
                continue
            best_s[place], phase, greens = seconds, phases[place], _greens(phases[place].state)
            for pair in ((before, index) for before in ended for index in greens if self.conflicts[before, index]):
                gap = seconds, seconds <= _SHORT_GAP_S or not has_stage
                self._gaps[pair] = min(gap, self._gaps.get(pair, gap))
            only_clears_walkers = all(
                a == b or (n in walks and b == "r") for n, (a, b) in enumerate(zip(old, phase.state, strict=True))
            )
            has_stage |= bool(greens) and not only_clears_walkers and not set(phase.state) & set("yYu")
            following = phase.following or [(place + 1) % len(phases)]
            ways += [(later, seconds + _quickest_s(phase), has_stage) for later in following]

    def _read_idle_stage(self, logic: Logic, walks: Collection[int], usual_all_red_s: float) -> None:
        cycle = logic.cycle
        free = set.intersection(*(_greens(phase.state) for phase in cycle)).union(walks)
        idle = [p for p in cycle if _greens(p.state) <= free and not set(p.state) & set("yYu")]
        longest_s = max(map(_quickest_s, idle), default=0)
        has_choices = any(len(phase.following) > 1 for phase in cycle)
        if len(idle) < len(cycle) and longest_s >= _IDLE_S and longest_s > usual_all_red_s and not has_choices:
            self.idle[logic.name] = free, longest_s, sum(max(phase.duration_s, phase.longest_s) for phase in cycle)


class _Watch:
    def __init__(self, card: _Card, state: str, tick_s: float, slack_s: float) -> None:
        self._card, self.state, self._tick_s, self._slack_s = card, state, tick_s, slack_s
        self._since_s = [_NEVER] * len(state)
        self._green_until_s = np.full(len(card.conflicts), _NEVER)
        self._idle_from_s: float | None = None
        self._idle_seen_s, self._program = 0.0, ""

    def _is_short(self, seconds: float, least_s: float) -> bool:
        return seconds + self._slack_s < least_s // self._tick_s * self._tick_s - 1e-6

    def change(self, new: str, now_s: float) -> list[str]:
        """The rules that showing `new` from now on breaks."""
        card, old, faults, started = self._card, self.state, [], []
        for index in range(len(card.conflicts)):
            was, light = old[index].replace("Y", "y"), new[index].replace("Y", "y")
            if was == light:
                continue
            is_own = (index, was + light) in card.steps
            if was in "Gg" and (light in "rs" or was + light == "Gg") and (index, "y") in card.least_s and not is_own:
                faults.append(f"link {index} went from {was} to {light} with no yellow")
            if was == "r" and light in "Gg" and (index, "u") in card.least_s and not is_own:
                faults.append(f"link {index} turned green with no red-amber")
            if was in "Gg" and light in "Gg":
                continue
            shown_s, is_dark = now_s - self._since_s[index], light in "oO"
            if (
                not is_dark
                and was + light != "ur"
                and self._is_short(shown_s, card.least_s.get((index, was.lower()), 0))
            ):
                faults.append(f"link {index} showed {was} for only {shown_s:g} s")
            if was in "Gg":
                self._green_until_s[index] = now_s
            elif light in "Gg":
                started.append(index)
            self._since_s[index] = now_s
        for index in started:
            faults += [f"links {n} and {index} were green together" for n in _greens(new) if card.conflicts[n, index]][
                :1
            ]
            gaps_s = now_s - self._green_until_s
            if self._is_short(gaps_s[n := (gaps_s - card.gaps_s[:, index]).argmin()], card.gaps_s[n, index]):
                faults.append(
                    f"link {index} turned green {gaps_s[n]:g} s after link {n}, not {card.gaps_s[n, index]:g} s"
                )
        self.state = new
        return faults

    def idle_stage(self, program: str, now_s: float) -> list[str]:
        """Whether the stage that serves no vehicle is overdue. A switch of program allows a cycle more."""
        name = next((own for own in self._card.idle if program.endswith(own)), "")
        name = self._program or next(iter(self._card.idle)) if program == "online" else name
        if name != self._program or not name:
            self._program, self._idle_seen_s = name, now_s + (self._card.idle[name][2] if name else 0)
            return []
        free, length_s, cycle_s = self._card.idle[name]
        if not _greens(self.state) <= free or "y" in self.state.lower():
            self._idle_from_s = None
        elif self._idle_from_s is None:
            self._idle_from_s = now_s
        if self._idle_from_s is not None and not self._is_short(now_s + self._tick_s - self._idle_from_s, length_s):
            self._idle_seen_s = max(self._idle_seen_s, now_s)
        if now_s - self._idle_seen_s > cycle_s + 2 * _STAGE_S:
            self._idle_seen_s = now_s
            return [f"its stage of {length_s:g} s with no vehicles did not come within its cycle of {cycle_s:g} s"]
        return []


class Monitor:
    """Counts each moment at which a signal breaks a rule that its own programs keep."""

    def __init__(self, sumo: Any, scenario: PreparedScenario) -> None:
        self._lights, step_s = sumo.trafficlight, sumo.simulation.getDeltaT()
        self._times_s = max(step_s, 1), 0 if (1 / step_s).is_integer() else step_s
        self._cards = {
            signal.id: _Card(
                scenario.logics[signal.id].lit_programs,
                {index for crossing in signal.crossings for index in crossing.indices},
                scenario.settings.signals.all_red_s,
            )
            for signal in scenario.network.signals
        }
        self._watches: dict[str, _Watch] = {}
        self._with_idle_stage = [signal for signal, card in self._cards.items() if card.idle]
        self._violations, self._first = 0, ""

    def _note(self, signal: str, now_s: float, faults: list[str]) -> None:
        if faults:
            self._violations += 1
            self._first = self._first or f"signal {signal} at {now_s:g} s: {faults[0]}"

    def watch(self, since_s: float) -> None:
        """After each tick: SUMO gives the lights that it has shown since the one before."""
        shown = self._lights.getRedYellowGreenState
        if not self._watches:
            self._watches = {name: _Watch(card, shown(name), *self._times_s) for name, card in self._cards.items()}
        for signal, watch in self._watches.items():
            if (state := shown(signal)) != watch.state:
                self._note(signal, since_s, watch.change(state, since_s))
        for signal in self._with_idle_stage:
            self._note(signal, since_s, self._watches[signal].idle_stage(self._lights.getProgram(signal), since_s))

    def row(self) -> dict[str, Any]:
        return {"violations": self._violations, "first_violation": self._first}
