"""A signal's sheet: its stages drawn, their times, what its traffic meets, its detection and its fallback."""

import math
import xml.etree.ElementTree as ET
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from shapely import LineString

from pc_rllib.control.controller import PhaseController
from pc_rllib.control.registry import cards
from pc_rllib.control.retiming.timings import turn_name
from pc_rllib.experiments.study.ladder import ADAPTIVE, rung_of
from pc_rllib.report.page.templates import template
from pc_rllib.report.study.checks import approach_name
from pc_rllib.report.study.junction import Junction
from pc_rllib.report.study.options import Option, equipment
from pc_rllib.scenario.drawing import junction_name, street_names
from pc_rllib.scenario.network import GREEN, OPEN, PROTECTED, Leg, Phase, Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.signals.programs import read_phases
from pc_rllib.sim.lights.changes import Changes
from pc_rllib.sim.lights.fallback import patience_s


@dataclass(frozen=True)
class Context:
    """What the sheets of one option share."""

    shapes: Mapping[str, LineString]
    report: str | None = None  # the way back to it
    movements: Mapping[str, Sequence[Mapping[str, Any]]] = field(default_factory=dict)  # by signal
    greens_s: Mapping[tuple[str, ...], Any] = field(default_factory=dict)  # by signal and the stage's lights
    dead_detection: Option | None = None
    timings: Sequence[Mapping[str, str]] = ()  # the rows of timings.csv


def _leg_name(leg: Leg, names: Mapping[str, str]) -> str:
    return approach_name(leg.approach.links[0], leg.heading_deg, names)


def _served(signal: Signal, state: str, names: Mapping[str, str]) -> list[str]:
    turns: dict[int, dict[str, None]] = {}  # by leg
    for move in signal.movements:
        if move.served_by(state):
            turns.setdefault(move.leg, {})[turn_name(move.true_turn)] = None
    return [f"{_leg_name(signal.legs[leg], names)}: {', '.join(turns[leg])}" for leg in turns]


def _places(signal: Signal, phase: Phase) -> list[int]:
    """In the signal's own order."""
    return [place for place, stage in enumerate(signal.stages) if stage.state == (phase.parent or phase.state)]


def _least_by_link_s(signal: Signal, phase: Phase) -> float:
    """Of the links that have their green in this stage alone."""
    least_s = 0.0
    for (greens, index), seconds in signal.safety.link_minimums_s.items():
        with_green = {stage.state for stage in signal.stages if stage.state[index] in greens}
        if with_green == {phase.parent or phase.state}:
            least_s = max(least_s, seconds)
    return least_s


def _turn_rules(signal: Signal, names: Mapping[str, str]) -> list[tuple[str, float, float, bool]]:
    """Each turn that has times of its own: its name, its minimum, its maximum, and whether it is recalled."""
    safety = signal.safety
    rules = []
    for move in signal.movements:
        links = [(greens, index) for greens in (PROTECTED, GREEN) for index in move.indices]
        for link in [link for link in links if link in safety.link_minimums_s | safety.link_maximums_s][:1]:
            name = f"{_leg_name(signal.legs[move.leg], names)}: {turn_name(move.true_turn)}"
            if link[0] == PROTECTED:
                name += ", with right of way"
            times_s = (safety.link_minimums_s.get(link, 0), safety.link_maximums_s.get(link, math.inf))
            rules.append((name, *times_s, link in safety.recalled))
    return list(dict.fromkeys(rules))


def _detection(settings: Scenario, controller: str, program: ET.Element) -> str:
    rule = cards()[controller].rule
    if settings.sensing == "camera" and rung_of([rule.name]) == ADAPTIVE:
        return f"It needs {equipment(controller, has_cameras=True)}. As simulated, a camera misses one vehicle in ten."
    if not rule.detection:
        return f"It needs {rule.equipment}. It was simulated with each vehicle's position and next turn."
    gap = program.find("param[@key='max-gap']")
    gap_s = "3" if gap is None else gap.get("value")
    return rule.detection.format(gap_s=gap_s, step_s=settings.signals.step_s, reach_m=settings.control.greedy.reach_m)


def _times(scenario: PreparedScenario, signal: Signal, phase: Phase, program: ET.Element | None) -> dict[str, Any]:
    """A stage's least and most green: in its `program`, or with none as a controller may choose them."""
    in_order = [signal.stages[place] for place in _places(signal, phase)]
    greens = [green for green in read_phases(program) if green.state == phase.state] if program is not None else []
    kept_stages = signal.safety.kept[scenario.logics[signal.id].name]
    kept = next((stage for stage in kept_stages if phase.state in dict(stage.steps)), None)
    least_s = signal.minimum_s(phase)
    most_s = max(stage.maximum_s for stage in in_order) if scenario.settings.signals.order == "own" else math.inf
    if greens:
        least_s = sum(green.shortest_s for green in greens)
        most_s = sum(green.longest_s for green in greens)
    elif kept:  # it is never cut short
        least_s = max(least_s, sum(seconds for state, seconds in kept.steps if state == phase.state))
    least_s = max(least_s, _least_by_link_s(signal, phase))
    is_assumed = in_order[0].is_minimum_assumed and least_s == signal.minimum_s(phase) and not kept
    return {"least_s": least_s, "most_s": most_s, "is_assumed": is_assumed, "kept": kept}


def sheet(
    scenario: PreparedScenario,
    signal: Signal,
    controller: str,
    program: str | None,
    meters: bool,
    context: Context,
) -> str:
    """`program` is its new `tlLogic`, where it runs one."""
    timing = scenario.settings.signals
    logic = scenario.logics[signal.id]
    names = street_names(scenario.roads)
    junction = Junction(signal, context.shapes)
    kind = cards()[controller].rule.kind
    chooses = kind is None or issubclass(kind, PhaseController)
    shown = [phase for phase in signal.phases if not phase.is_pc or (meters and chooses)]
    shown.sort(key=lambda phase: (phase.is_pc, _places(signal, phase)))
    states = [phase.state for phase in shown]
    element = ET.fromstring(program or logic.xml)
    has_steps = not chooses and not logic.rings  # a NEMA program lists each ring's phases, and not what is shown
    changes = Changes(signal, timing)
    stages = []
    for phase in shown:
        later = [place for own_place in _places(signal, phase) for place in signal.stages[own_place].following]
        stage = {
            "paths": junction.paths(phase.state),
            "serves": _served(signal, phase.state, names),
            "crossings": sum(any(phase.state[index] in OPEN for index in walk.indices) for walk in signal.crossings),
            "following": sorted({states.index(signal.stages[place].state) + 1 for place in later}),
            "clearances_s": [changes.usual_s(phase.state, other) for other in states],
            "shown_s": context.greens_s.get((signal.id, phase.state)),
        }
        stages.append(stage | _times(scenario, signal, phase, element if has_steps else None))
    steps = []
    for new, old in zip(read_phases(element) if has_steps else (), logic.phases, strict=False):
        number = states.index(new.state) + 1 if new.state in states else None
        steps.append((new, old.duration_s, number, set(new.state) & set(GREEN)))
    return template("study/sheet.html.j2").render(
        signal=signal,
        streets=junction_name((leg.approach.links[0] for leg in signal.legs), names),
        controller=controller,
        chooses=chooses,
        is_adaptive=rung_of([controller]) == ADAPTIVE,
        stages=stages,
        turn_rules=_turn_rules(signal, names),
        no_end=math.inf,
        junction=junction,
        timing=timing,
        phases=steps,
        timings=[row for row in context.timings if row["signal"] == signal.id],
        kept=signal.safety.kept[logic.name],
        detection=_detection(scenario.settings, controller, element),
        lanes=[(_leg_name(leg, names), leg.approach.width) for leg in signal.legs],
        meters=meters,
        context=context,
        names=names,
        patience_s=patience_s(timing),
    )
