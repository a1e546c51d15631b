"""`timings.csv`: what a technician keys into each controller, today beside new."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pc_rllib.control.baselines.retimed import new_timings
from pc_rllib.scenario.drawing import junction_name, street_names
from pc_rllib.scenario.network import GREEN, Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.retiming import Green, Layout, Times

_HEADINGS = ("NB", "NEB", "EB", "SEB", "SB", "SWB", "WB", "NWB")
_TURNS = {"l": "left", "r": "right", "t": "U-turn"}


def turn_name(turn: str) -> str:
    return _TURNS.get(turn.lower(), "through")


def leg_names(headings_deg: Sequence[float]) -> list[str]:
    """By four points of the compass, or eight if those leave two legs alike, or else by their bearings."""
    for step in (2, 1):
        names = [_HEADINGS[step * round(heading_deg / 45 / step) % 8] for heading_deg in headings_deg]
        if len(set(names)) == len(names):
            return names
    return [f"{name} ({heading_deg:.0f} deg)" for name, heading_deg in zip(names, headings_deg, strict=True)]


def _movements(signal: Signal, state: str) -> str:
    legs = leg_names([leg.heading_deg for leg in signal.legs])
    names = []
    for move in signal.movements:
        lights = {state[link] for link in move.indices}
        if lights.intersection(GREEN):
            name = f"{legs[move.leg]} {turn_name(move.true_turn)}"
            names.append(name if "G" in lights else f"{name} (gives way)")
    if any(state[link] in GREEN for crossing in signal.crossings for link in crossing.indices):
        names.append("pedestrians")
    return "; ".join(dict.fromkeys(names))


def _until_next_green_s(layout: Layout, green: Green) -> dict[str, float]:
    """The steps that follow it. None of them changes."""
    first = green.steps[0]
    ring = next(ring for ring in layout.rings if first in ring)
    starts = {place for other in layout.greens for place in other.steps}
    later = ring[ring.index(first) + 1 :] + ring
    steps = [layout.steps[place] for place in itertools.takewhile(lambda place: place not in starts, later)]
    links = range(len(layout.steps[first].state))
    yellow_s = max(sum(step.duration_s for step in steps if step.state[link] in "yY") for link in links)
    all_red_s = 0.0
    for before, step in itertools.pairwise(steps):
        starts_a_green = any(step.state[link] in GREEN and before.state[link] not in GREEN for link in links)
        if "y" not in step.state.lower() and not starts_a_green and (all_red_s or "y" in before.state.lower()):
            all_red_s += step.duration_s
        elif all_red_s:
            break
    other_s = sum(step.duration_s for step in steps) - yellow_s - all_red_s
    return {"yellow_s": yellow_s, "all_red_s": all_red_s, "other_fixed_s": other_s}


def _rows(signal: Signal, streets: Mapping[str, str], layout: Layout, new: Times) -> list[dict[str, Any]]:
    both = {"today": layout.today, "new": new}
    junction = junction_name((leg.approach.links[0] for leg in signal.legs), streets)
    of_signal: dict[str, Any] = {"signal": signal.id, "junction": junction, "operation": layout.kind}
    has_cycle = layout.kind != "free"
    for when, times in both.items():
        of_signal[f"cycle_{when}_s"] = layout.cycle_s(times) if has_cycle else ""
    for when, times in both.items():
        of_signal[f"offset_{when}_s"] = times.offset_s % layout.cycle_s(times) if has_cycle else ""
    of_signal["offset_reference"] = layout.reference if has_cycle else ""
    rings = layout.logic.rings
    recalls = {phase.number: phase.recall for phase in rings.phases} if rings else {}
    rows = []
    for green in layout.greens:
        place = green.steps[0]
        fixed_s = _until_next_green_s(layout, green)
        row: dict[str, Any] = of_signal | {"phase": green.phase}
        row["movements"] = _movements(signal, layout.steps[place].state)
        row |= {f"split_{when}_s": times.durations_s[place] + sum(fixed_s.values()) for when, times in both.items()}
        row |= {f"green_{when}_s": times.durations_s[place] for when, times in both.items()}
        row |= {"minimum_green_s": green.minimum_s} | fixed_s
        row["recall_today"] = recalls.get(green.phase, "")
        row["recall_new"] = layout.recalls.get(green.phase, "")
        rows.append({key: value if isinstance(value, str) else f"{round(value, 3):zg}" for key, value in row.items()})
    return rows


def timing_rows(scenario: PreparedScenario, signals: Iterable[str]) -> list[dict[str, Any]]:
    """A row for each green that can change, at those of `signals` that get new timings."""
    streets = street_names(scenario.roads)
    rows = []
    for name, timing in new_timings(scenario, signals).items():
        rows += _rows(scenario.network.signals[scenario.network.numbers[name]], streets, *timing)
    return rows
