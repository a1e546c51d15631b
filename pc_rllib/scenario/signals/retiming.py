"""What new timings may change in a signal's program, and the program that has them.

A program is laid out as one or two rings of steps. Only its greens and its offset change.
"""

import itertools
import math
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from sumolib.miscutils import parseTime

from pc_rllib.errors import InputError
from pc_rllib.files.settings import Settings
from pc_rllib.scenario.network import CHANGING, GREEN, ProgramPhase, Signal
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.scenario.signals.nema import RingPhase, Rings
from pc_rllib.scenario.signals.programs import Logic
from pc_rllib.scenario.sumo_tools import is_on

Seconds = NDArray[np.float64]  # by step. Several plans at once have a row each.

RED, STOP_FIRST, GIVE_WAY, RIGHT_OF_WAY = range(4)
_RIGHTS = {"s": STOP_FIRST, "g": GIVE_WAY, "o": GIVE_WAY, "O": RIGHT_OF_WAY, "G": RIGHT_OF_WAY}
_CYCLE_KEYS = ("cycleTime", "cycle-length", "total-cycle-length")
_SLACK_S = 1e-6
_TO_FIT_S = 2  # a coordinated NEMA signal skips a phase whose minimum no longer fits, as after a rounded-up change


class Plan(Settings):
    signal: str
    """Its id."""
    greens_s: tuple[float, ...]
    """One for each of its rows in `timings.csv`. Where traffic ends a green, this is the longest."""
    offset_s: float = Field(default=0, ge=0, le=3600)
    """When the point of reference comes in the cycle, counted from time 0."""


class Times(NamedTuple):
    durations_s: Seconds
    offset_s: float


class Green(NamedTuple):
    """One that may change."""

    phase: int  # its NEMA number, or its place in the program
    steps: list[int]  # two, if it is written in both rings
    minimum_s: float
    least_s: float  # that a plan may give it
    most_s: float = math.inf


@dataclass(frozen=True)
class Layout:
    logic: Logic
    kind: Literal["fixed", "coordinated", "free"]  # traffic ends the greens of the last two, and `free` has no cycle
    steps: tuple[ProgramPhase, ...]  # each lasts as long as it can today
    rings: list[list[int]]
    greens: list[Green]
    stages: NDArray[np.bool_]  # for each, the steps that must grow together
    offset_s: float
    reference: str = "start of phase 0"  # of the offset
    reference_steps: tuple[int, ...] = (0,)  # it is the first of their starts
    limits: tuple[tuple[list[int], float], ...] = ()  # steps, and the most that they may last together

    @property
    def today(self) -> Times:
        return Times(np.array([step.duration_s for step in self.steps], float), self.offset_s)

    @property
    def recalls(self) -> dict[int, str]:
        """By NEMA phase, with new timings.

        Where SUMO may skip a phase, it can starve a lane, cut a minimum or show a yellow trap. And a phase that no
        vehicle extends would never get its split.
        """
        if not self.logic.rings:
            return {}
        recalls = {phase.number: phase.recall or "min" for phase in self.logic.rings.phases}
        for phase in ET.fromstring(self.logic.xml).iter("phase"):
            number = int(phase.attrib["name"])
            if self.kind == "coordinated" and number in recalls and not parseTime(phase.get("vehext", "2")):
                recalls[number] = "max"
        return recalls

    def cycle_s(self, times: Times) -> float:
        return round(float(times.durations_s[self.rings[0]].sum()), 3)

    def allows(self, durations_s: Seconds) -> NDArray[np.bool_]:
        is_allowed = np.ones(durations_s.shape[:-1], bool)
        for green in self.greens:
            green_s = durations_s[..., green.steps[0]]
            is_allowed &= (green_s > green.least_s - _SLACK_S) & (green_s < green.most_s + _SLACK_S)
        for steps, limit_s in self.limits:
            is_allowed &= durations_s[..., steps].sum(-1) < limit_s + _SLACK_S
        return is_allowed

    def rights(self, durations_s: Seconds, offsets_s: Seconds, seconds: int) -> NDArray[np.int8]:
        """For each plan, each second from time 0 and each link: `RED`, or how freely its traffic may go."""
        of_steps = np.array([[_RIGHTS.get(light, RED) for light in step.state] for step in self.steps], np.int8)
        ends_s = np.hstack([durations_s[:, ring].cumsum(1) for ring in self.rings])
        reference_s = (ends_s - durations_s)[:, self.reference_steps].min(1)
        in_cycle_s = (np.arange(seconds) + 0.5 + (reference_s - offsets_s)[:, None]) % ends_s[:, -1:]
        shown = [ring[0] + (in_cycle_s[..., None] >= ends_s[:, None, ring[:-1]]).sum(-1) for ring in self.rings]
        return np.asarray(of_steps[shown].max(0))

    def plan(self, signal: str, times: Times) -> Plan:
        greens_s = tuple(round(float(times.durations_s[green.steps[0]]), 3) for green in self.greens)
        return Plan(signal=signal, greens_s=greens_s, offset_s=round(times.offset_s % self.cycle_s(times), 3))

    def times(self, plan: Plan) -> Times:
        """Refuses a plan that breaks a rule."""
        of_signal = f"signal {plan.signal!r}"
        if len(plan.greens_s) != len(self.greens):
            phases = ", ".join(str(green.phase) for green in self.greens)
            raise InputError(f"{of_signal} needs {len(self.greens)} greens, for its phases {phases}")
        durations_s = self.today.durations_s
        for green, green_s in zip(self.greens, plan.greens_s, strict=True):
            if not green.least_s - _SLACK_S < green_s < green.most_s + _SLACK_S:
                bound = f"at least {green.least_s:g}" if green_s < green.least_s else f"at most {green.most_s:g}"
                raise InputError(f"{of_signal}: phase {green.phase} must last {bound} s, not {green_s:g} s")
            durations_s[green.steps] = green_s
        change_s = durations_s - self.today.durations_s
        by_stage_s = np.linalg.lstsq(self.stages.T, change_s)[0]
        if not np.allclose(by_stage_s @ self.stages, change_s, atol=_SLACK_S):
            raise InputError(f"{of_signal}: its two rings do not reach the barrier together")
        if not self.allows(durations_s):
            raise InputError(f"{of_signal}: its cycle is too long for the limits on red, or for a kept stage")
        return Times(durations_s, plan.offset_s)

    def program(self, times: Times) -> str:
        """A `tlLogic`."""
        element = ET.fromstring(self.logic.xml)
        element.set("programID", TWIN_PREFIX + self.logic.name)
        if self.kind != "free":
            element.set("offset", f"{times.offset_s:g}")
        for parameter in element.iter("param"):
            if parameter.get("key") in _CYCLE_KEYS and self.kind == "coordinated":
                parameter.set("value", f"{self.cycle_s(times):g}")
        if self.logic.rings:
            element[:] = [child for child in element if child.get("key") not in ("minRecall", "maxRecall")]
            on_max = [phase for phase, recall in self.recalls.items() if recall == "max"]
            for key, phases in (("minRecall", self.recalls), ("maxRecall", on_max)):
                ET.SubElement(element, "param", key=key, value=",".join(map(str, phases)))
        greens = {green.phase: green for green in self.greens}
        for place, phase in enumerate(element.iter("phase")):
            green = greens.get(int(phase.attrib["name"]) if self.logic.rings else place)
            times_s = {}
            if green and self.kind != "fixed":
                times_s = {"minDur": green.minimum_s, "maxDur": times.durations_s[green.steps[0]]}
            if not self.logic.rings:
                phase.set("state", self.steps[place].state)  # it differs in a stage that the scenario drops
                times_s["duration"] = times.durations_s[place]
                if self.kind == "coordinated":
                    times_s |= self._moved_ends_s(phase, place, times)
            phase.attrib |= {key: f"{seconds:g}" for key, seconds in times_s.items()}
        return ET.tostring(element, encoding="unicode").strip()

    def _moved_ends_s(self, phase: ET.Element, place: int, times: Times) -> dict[str, float]:
        """The bounds of a coordinated phase keep their places beside its end. The new cycle starts with phase 0."""
        step, new_s = self.steps[place], times.durations_s[place]
        growth_s = new_s - step.duration_s
        moved_s = {"maxDur": step.longest_s + growth_s}
        if step.shortest_s == step.longest_s:  # traffic does not end it
            moved_s["minDur"] = new_s
        cycle_s = self.cycle_s(self.today)
        end_s = self.offset_s - _offset_s(self.logic, 0) + self.today.durations_s[: place + 1].sum()
        for key in sorted(phase.attrib.keys() & {"earliestEnd", "latestEnd"}):
            ahead_s = (end_s - parseTime(phase.attrib[key])) % cycle_s
            if ahead_s > step.duration_s:  # so it lies after the end
                ahead_s -= cycle_s
            new_end_s = times.durations_s[: place + 1].sum()
            moved_s[key] = (new_end_s - round(ahead_s * new_s / step.duration_s)) % self.cycle_s(times)
        return {key: seconds for key, seconds in moved_s.items() if math.isfinite(seconds)}


def _offset_s(logic: Logic, begin_s: float) -> float:
    offset = ET.fromstring(logic.xml).get("offset", "0")
    return begin_s if offset == "begin" else float(parseTime(offset))


def _lasting(phase: ProgramPhase, seconds: float) -> ProgramPhase:
    return replace(phase, duration_s=seconds)


def _forced_off(logic: Logic) -> tuple[tuple[ProgramPhase, ...], float] | None:
    """A coordinated actuated program with every green as long as it can be, and when its first phase then starts."""
    has_conditions = any(word in logic.xml for word in ("<condition", "earlyTarget", "finalTarget"))
    if has_conditions or not is_on(logic.parameters.get("coordinated")) or "cycleTime" not in logic.parameters:
        return None
    cycle_s = parseTime(logic.parameters["cycleTime"])
    ends = [phase.get("latestEnd") for phase in ET.fromstring(logic.xml).iter("phase")]
    now_s = 0.0
    for _ in range(3):  # cycles, in which it falls into step
        start_s, steps = now_s, []
        for phase, end in zip(logic.phases, ends, strict=True):
            left_s = math.inf if end is None else (parseTime(end) - now_s) % cycle_s
            steps.append(_lasting(phase, max(min(left_s, phase.longest_s), phase.shortest_s)))
            now_s += steps[-1].duration_s
    return (tuple(steps), start_s % cycle_s) if math.isclose(now_s - start_s, cycle_s) else None


def _least_s(signal: Signal, state: str, today_s: float, timing: Timing) -> float:
    """Of a stage. A link's own minimum, and the time to walk a crossing, bind as far as today's program meets them."""
    needs_s = [seconds for (greens, link), seconds in signal.safety.link_minimums_s.items() if state[link] in greens]
    for crossing in signal.crossings:
        if any(state[link] in GREEN for link in crossing.indices):
            needs_s.append(math.ceil(crossing.length_m / timing.walking_speed_m_s))
    stated_s = max(stage.minimum_s for stage in signal.stages if stage.state == state)
    return max(stated_s, min(max(needs_s, default=0), today_s))


def _phase_layout(logic: Logic, signal: Signal, timing: Timing, begin_s: float) -> Layout | None:
    kind: Literal["fixed", "coordinated", "free"] = "fixed"
    steps, offset_s = logic.phases, _offset_s(logic, begin_s)
    if logic.has_own_rules:
        if not (forced := _forced_off(logic)):
            return None
        kind, steps, offset_s = "coordinated", forced[0], _offset_s(logic, 0) + forced[1]
    elif logic.kind != "static":
        kind, steps = "free", tuple(_lasting(phase, phase.longest_s) for phase in steps)
    greens = []
    for run in logic.alike(logic.order):
        place = max(run, key=lambda place: steps[place].duration_s)
        step = steps[place]
        is_stage = any(stage.state == step.state for stage in signal.stages)
        if is_stage and (kind != "free" or step.shortest_s < step.longest_s):
            stage_s = sum(steps[other].duration_s for other in run)
            least_s = _least_s(signal, step.state, stage_s, timing) - (stage_s - step.duration_s)
            if place in signal.safety.clearing[logic.name]:  # it keeps two other greens apart
                least_s = max(least_s, step.shortest_s)
            least_s = max(least_s, step.minimum_s or 1)
            is_bound = kind != "coordinated" and timing.order == "own"
            most_s = step.maximum_s if is_bound and step.maximum_s else math.inf
            greens.append(Green(place, [place], least_s, least_s, max(most_s, least_s)))
    stages = np.eye(len(steps), dtype=bool)[[green.phase for green in greens]]
    return Layout(logic, kind, steps, [logic.order], greens, stages, offset_s)


def _ring_steps(phase: RingPhase, green_s: float) -> list[ProgramPhase]:
    yellow = phase.state.replace("G", "y").replace("g", "y")
    parts = ((phase.state, green_s), (yellow, phase.yellow_s), (yellow.replace("y", "r"), phase.red_s))
    return [ProgramPhase(state, seconds, seconds, seconds) for state, seconds in parts]


def _nema_layout(logic: Logic, rings: Rings, given_s: float) -> Layout:
    steps: list[ProgramPhase] = []
    ring_steps = []
    places: dict[RingPhase, list[int]] = {phase: [] for phase in sorted(rings.phases, key=lambda phase: phase.number)}
    for number in (0, 1):
        first = len(steps)
        for phase in (phase for side in rings.sides for phase in side[number]):
            places[phase].append(len(steps))
            steps += _ring_steps(phase, rings.longest_s(phase))
        ring_steps.append(list(range(first, len(steps))))
    greens = []
    for phase, own in places.items():
        minimum_s = max(phase.minimum_s, given_s)
        greens.append(Green(phase.number, own, minimum_s, minimum_s + (_TO_FIT_S if rings.coordinated else 0)))
    stages = np.array([np.isin(range(len(steps)), places[one] + places[other]) for one, other in rings.pairs.values()])
    layout = Layout(logic, "free", tuple(steps), ring_steps, greens, stages, _offset_s(logic, 0))
    if not rings.coordinated:
        return layout
    starts = [own[0] for phase, own in places.items() if phase.number in rings.coordinated]
    phases = " or ".join(f"phase {number}" for number in rings.coordinated)
    if logic.parameters.get("controllerType", "TS2").replace(" ", "").lower() == "ts2":
        reference = f"first start of green of {phases}"
    else:  # Type 170, as SUMO runs it
        reference = f"first end of red clearance of {phases}"
        starts = [place + 3 if place + 2 not in (ring[-1] for ring in ring_steps) else 0 for place in starts]
    return replace(layout, kind="coordinated", reference=reference, reference_steps=tuple(starts))


def _early_and_late(layout: Layout) -> Iterator[tuple[list[int], float]]:
    """The longest red of each green that traffic ends: these steps together, less these seconds.

    In one cycle it and all since the coordinated green run their minimums, and in the next those run in full.
    """
    coordinated = layout.logic.rings.coordinated if layout.logic.rings else (layout.greens[0].phase,)
    greens = {place: green for green in layout.greens for place in green.steps}
    for ring in layout.rings:
        places = [place for place in ring if place in greens]
        first = next((n for n, place in enumerate(places) if greens[place].phase in coordinated), 0)
        later = places[first + 1 :] + places[:first]
        for count in range(len(later)):
            yield ring + later[:count], sum(greens[place].minimum_s for place in later[: count + 1])


def _limits(layout: Layout, signal: Signal, timing: Timing) -> tuple[tuple[list[int], float], ...]:
    """No red grows past its limit, or past the longest that its link has today."""
    today_s = layout.today.durations_s
    cycle_s = layout.cycle_s(layout.today)
    max_red_s = timing.max_red_s or math.inf
    limits: dict[tuple[int, ...], float] = {}
    for ring, link in itertools.product(layout.rings, range(len(layout.steps[0].state))):
        shown = Logic("static", tuple(layout.steps[place] for place in ring)).showing(link, "r" + CHANGING)
        reds = [tuple(ring[place] for place in red) for red in shown]
        own_reds_s = [today_s[list(red)].sum() for red in reds]
        allowed_s = max([signal.safety.walkers_limits_s.get(link, max_red_s), *own_reds_s])
        for red in reds:
            limits[red] = min(allowed_s, limits.get(red, math.inf))
    if signal.safety.kept[layout.logic.name]:  # a longer cycle would bring that stage less often
        limits[tuple(layout.rings[0])] = cycle_s
    if layout.kind == "coordinated":
        for steps, minimums_s in _early_and_late(layout):
            limit_s = max(max_red_s + minimums_s, today_s[steps].sum())
            limits[tuple(steps)] = min(limit_s, limits.get(tuple(steps), math.inf))
    return tuple((list(steps), limit_s) for steps, limit_s in limits.items())


def layout_of(logic: Logic, signal: Signal, timing: Timing, begin_s: float) -> Layout | None:
    """None for a program with a timetable, branches or conditions, a green with no maximum, or no green to change."""
    count = len(logic.phases)
    if logic.timetable or any(logic.after(place) != ((place + 1) % count,) for place in range(count)):
        return None
    if logic.rings:
        if any(phase.maximum_s == math.inf for phase in logic.rings.phases):
            return None
        layout: Layout | None = _nema_layout(logic, logic.rings, timing.given_minimum_s(signal.id) or 0)
    else:
        layout = _phase_layout(logic, signal, timing, begin_s)
    if layout is None or not layout.greens or layout.cycle_s(layout.today) == math.inf:
        return None
    return replace(layout, limits=_limits(layout, signal, timing))
