"""A signal's sheet: its stages drawn, its minimum greens, its clearances and the detection that it needs."""

import xml.etree.ElementTree as ET
from collections.abc import Mapping
from typing import Any

import numpy as np
from shapely import LineString

from pc_rllib.report.page.templates import template
from pc_rllib.scenario.network import GREEN, OPEN, Movement, Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.programs import read_phases
from pc_rllib.sim.lights.changes import Changes

_ARM_M = 22
_TURNS = {"s": "straight on", "l": "left", "L": "left", "r": "right", "R": "right", "t": "U-turn", "T": "U-turn"}
_COMPASS = ("south", "south-west", "west", "north-west", "north", "north-east", "east", "south-east")
_QUEUES = "Counts and queues on each lane, by turn where lanes are shared, and on each road that leads away"
_DETECTION = {
    "retimed": "None.",
    "actuated": "A loop on each lane, 2 s of travel before the stop line. A green ends after a gap of {gap_s} s.",
    "greedy": "The vehicles within {reach_m:g} m of each stop line, by turn, every {step_s} s.",
    "max-pressure": f"{_QUEUES}, every {{step_s}} s.",
}
_DETECTION["actuated-gating"] = _DETECTION["actuated"]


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


def _leg_name(signal: Signal, leg: int, names: Mapping[str, str]) -> str:
    own = signal.legs[leg]
    link = own.approach.links[0]
    return f"{names.get(link, f'Road {link}')}, from the {_COMPASS[round(own.heading_deg / 45) % 8]}"


def _stage(signal: Signal, state: str, paths: list[np.ndarray | None], names: Mapping[str, str]) -> dict[str, Any]:
    served, turns = [move.served_by(state) for move in signal.movements], dict[int, dict[str, None]]()
    for move in (move for move, is_served in zip(signal.movements, served, strict=True) if is_served):
        turns.setdefault(move.leg, {})[_TURNS.get(move.turn, "straight on")] = None
    return {
        "state": state,
        "arrows": [
            (_curve(path), "go" if any(state[index] == "G" for index in move.indices) else "yield")
            for move, path, is_served in zip(signal.movements, paths, served, strict=True)
            if is_served and path is not None
        ],
        "serves": [f"{_leg_name(signal, leg, names)}: {', '.join(own)}" for leg, own in turns.items()],
        "crossings": sum(any(state[index] in OPEN for index in own.indices) for own in signal.crossings),
    }


def sheet(scenario: PreparedScenario, signal: Signal, controller: str, program: str | None, meters: bool) -> str:
    """`program` is its new `tlLogic`, where it runs one. Otherwise its controller chooses the stages."""
    settings, timing = scenario.settings, scenario.settings.signals
    names = {road["id"]: road["name"] for road in scenario.roads if "name" in road}
    links = {leg.approach.links[0] for leg in signal.legs} | {move.to_link for move in signal.movements}
    shapes = {road["id"]: LineString(road["shape"]) for road in scenario.roads if road["id"] in links}
    paths = [_path(signal, move, shapes) for move in signal.movements]
    states = [phase.state for phase in signal.phases if not phase.is_pc or (meters and program is None)]
    stages = [_stage(signal, state, paths, names) for state in states]
    element = ET.fromstring(program or scenario.logics[signal.id].xml)
    phases, changes = read_phases(element), Changes(signal, timing)
    for stage, phase in zip(stages, signal.phases, strict=False):
        own = [own for own in phases if own.state == stage["state"]]
        least_s = max(timing.min_green_s, signal.safety.minimums_s.get(phase.parent or phase.state, 0))
        stage["least_s"] = sum(own.shortest_s for own in own) if program else least_s
        stage["most_s"] = sum(own.longest_s for own in own) if program else None
        stage["clearances_s"] = [changes.usual_s(stage["state"], other) for other in states]
    gap = element.find("param[@key='max-gap']")
    values = {"gap_s": "3" if gap is None else gap.get("value"), "step_s": timing.step_s}
    agents = f"{_QUEUES}, every {{step_s}} s. " + (
        "Cameras that see 100 m, as simulated."
        if settings.sensing == "camera"
        else "It was simulated with each vehicle's position and next turn. To test cameras, set sensing to camera."
    )
    points = np.concatenate([path for path in paths if path is not None] or [np.zeros((1, 2))])
    corner, size = points.min(0) - 6, np.ptp(points, axis=0) + 12
    return template("study/sheet.html.j2").render(
        signal=signal,
        streets=" / ".join(dict.fromkeys(filter(None, (names.get(leg.approach.links[0]) for leg in signal.legs)))),
        controller=controller,
        stages=stages,
        roads=[_curve(path) for path in paths if path is not None],
        reach=size.max() / 2,
        view_box=" ".join(f"{value:.0f}" for value in (*corner, *size)),
        timing=timing,
        phases=[
            (
                own,
                old.duration_s,
                states.index(own.state) + 1 if own.state in states else None,
                set(own.state) & set(GREEN),
            )
            for own, old in zip(phases, scenario.logics[signal.id].phases, strict=False)
        ]
        if program
        else [],
        offset_s=element.get("offset", "0") if program and element.get("type", "static") == "static" else None,
        kept=signal.safety.kept[scenario.logics[signal.id].name],
        detection=_DETECTION.get(controller, agents).format(**values, reach_m=settings.control.greedy.reach_m),
        lanes=[(_leg_name(signal, n, names), leg.approach.width) for n, leg in enumerate(signal.legs)],
        meters=meters,
    )
