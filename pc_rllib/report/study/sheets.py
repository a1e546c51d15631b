"""A signal's sheet: its stages drawn, their order and times, its clearances and the detection that it needs."""

import math
import xml.etree.ElementTree as ET
from collections.abc import Mapping
from typing import Any

import numpy as np
from shapely import LineString

from pc_rllib.control.controller import PhaseController
from pc_rllib.control.registry import cards
from pc_rllib.report.page.templates import template
from pc_rllib.scenario.network import GREEN, OPEN, PROTECTED, Leg, Movement, Phase, Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import Scenario
from pc_rllib.scenario.signals.programs import read_phases
from pc_rllib.sim.lights.changes import Changes

_ARM_M = 22
_TURNS = {"s": "straight on", "l": "left", "L": "left", "r": "right", "R": "right", "t": "U-turn", "T": "U-turn"}
_COMPASS = ("south", "south-west", "west", "north-west", "north", "north-east", "east", "south-east")


def _path(signal: Signal, move: Movement, shapes: Mapping[str, LineString]) -> np.ndarray | None:
    """Four points: on the leg, at its stop line, at the start of the road beyond, and on that road. North is up."""
    before, after = shapes.get(signal.legs[move.leg].approach.links[0]), shapes.get(move.to_link)
    if before is None or after is None:
        return None
    ends = [before.interpolate(max(before.length - _ARM_M, 0)), before.interpolate(before.length)]
    ends += [after.interpolate(0), after.interpolate(_ARM_M / 2)]
    return np.asarray((np.array([end.coords[0][:2] for end in ends]) - signal.position) * (1, -1))


def _curve(points: np.ndarray) -> str:
    start, line, exit_, end = points
    reach = np.linalg.norm(exit_ - line) * 0.4
    first = line + reach * (line - start) / max(np.linalg.norm(line - start), 0.1)
    second = exit_ - reach * (end - exit_) / max(np.linalg.norm(end - exit_), 0.1)
    return "M{} L{} C{} {} {} L{}".format(*(f"{x:.1f},{y:.1f}" for x, y in (start, line, first, second, exit_, end)))


def _leg_name(leg: Leg, names: Mapping[str, str]) -> str:
    link = leg.approach.links[0]
    return f"{names.get(link, f'Road {link}')}, from the {_COMPASS[round(leg.heading_deg / 45) % 8]}"


def _stage(signal: Signal, state: str, paths: list[np.ndarray | None], names: Mapping[str, str]) -> dict[str, Any]:
    turns: dict[int, list[str]] = {}  # by leg
    arrows = []
    for move, path in zip(signal.movements, paths, strict=True):
        if move.served_by(state):
            turns.setdefault(move.leg, []).append(_TURNS.get(move.true_turn, "straight on"))
            if path is not None:
                arrows.append((_curve(path), "go" if any(state[index] == "G" for index in move.indices) else "yield"))
    return {
        "arrows": arrows,
        "serves": [f"{_leg_name(signal.legs[leg], names)}: {', '.join(dict.fromkeys(turns[leg]))}" for leg in turns],
        "crossings": sum(any(state[index] in OPEN for index in crossing.indices) for crossing in signal.crossings),
    }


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
            name = f"{_leg_name(signal.legs[move.leg], names)}: {_TURNS.get(move.true_turn, 'straight on')}"
            if link[0] == PROTECTED:
                name += ", with right of way"
            times_s = (safety.link_minimums_s.get(link, 0), safety.link_maximums_s.get(link, math.inf))
            rules.append((name, *times_s, link in safety.recalled))
    return list(dict.fromkeys(rules))


def _detection(settings: Scenario, controller: str, program: ET.Element) -> str:
    rule = cards()[controller].rule
    gap = program.find("param[@key='max-gap']")
    gap_s = "3" if gap is None else gap.get("value")
    if rule.detection:
        return rule.detection.format(
            gap_s=gap_s, step_s=settings.signals.step_s, reach_m=settings.control.greedy.reach_m
        )
    needs = f"It needs {rule.equipment}."
    if settings.sensing == "camera":
        return f"{needs} Cameras that see 100 m will do, as simulated."
    return (
        f"{needs} It was simulated with each vehicle's position and next turn. To test cameras, set sensing to camera."
    )


def sheet(scenario: PreparedScenario, signal: Signal, controller: str, program: str | None, meters: bool) -> str:
    """`program` is its new `tlLogic`, where it runs one."""
    timing = scenario.settings.signals
    logic = scenario.logics[signal.id]
    names = {road["id"]: road["name"] for road in scenario.roads if "name" in road}
    links = {leg.approach.links[0] for leg in signal.legs} | {move.to_link for move in signal.movements}
    shapes = {road["id"]: LineString(road["shape"]) for road in scenario.roads if road["id"] in links}
    paths = [_path(signal, move, shapes) for move in signal.movements]
    drawn_paths = [path for path in paths if path is not None]
    kind = cards()[controller].rule.kind
    chooses = kind is None or issubclass(kind, PhaseController)
    shown = [phase for phase in signal.phases if not phase.is_pc or (meters and chooses)]
    shown.sort(key=lambda phase: (phase.is_pc, _places(signal, phase)))
    states = [phase.state for phase in shown]
    element = ET.fromstring(program or logic.xml)
    phases = () if chooses else read_phases(element)
    changes = Changes(signal, timing)
    stages = []
    for phase in shown:
        stage = _stage(signal, phase.state, paths, names)
        in_order = [signal.stages[place] for place in _places(signal, phase)]
        later = [signal.stages[place].state for each in in_order for place in each.following]
        greens = [green for green in phases if green.state == phase.state]
        if greens:
            stage["least_s"] = sum(green.shortest_s for green in greens)
            stage["most_s"] = sum(green.longest_s for green in greens)
        else:
            stage["least_s"] = signal.minimum_s(phase)
            stage["most_s"] = max(each.maximum_s for each in in_order) if timing.order == "own" else math.inf
        stage["least_s"] = max(stage["least_s"], _least_by_link_s(signal, phase))
        stage["is_assumed"] = in_order[0].is_minimum_assumed and stage["least_s"] == signal.minimum_s(phase)
        stage["following"] = sorted({states.index(state) + 1 for state in later})
        stage["clearances_s"] = [changes.usual_s(phase.state, other) for other in states]
        stages.append(stage)
    steps = []
    for new, old in zip(phases, logic.phases, strict=False):
        number = states.index(new.state) + 1 if new.state in states else None
        steps.append((new, old.duration_s, number, set(new.state) & set(GREEN)))
    points = np.concatenate(drawn_paths or [np.zeros((1, 2))])
    size = np.ptp(points, axis=0) + 12
    return template("study/sheet.html.j2").render(
        signal=signal,
        streets=" / ".join(dict.fromkeys(filter(None, (names.get(leg.approach.links[0]) for leg in signal.legs)))),
        controller=controller,
        stages=stages,
        turn_rules=_turn_rules(signal, names),
        no_end=math.inf,
        roads=list(map(_curve, drawn_paths)),
        reach=size.max() / 2,
        view_box=" ".join(f"{value:.0f}" for value in (*(points.min(0) - 6), *size)),
        timing=timing,
        phases=steps,
        offset_s=element.get("offset", "0") if program and element.get("type", "static") == "static" else None,
        kept=signal.safety.kept[logic.name],
        detection=_detection(scenario.settings, controller, element),
        lanes=[(_leg_name(leg, names), leg.approach.width) for leg in signal.legs],
        meters=meters,
    )
