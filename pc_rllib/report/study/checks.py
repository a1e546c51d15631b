"""What an engineer checks at each signal, today and under a plan, from the series that the fresh seeds kept."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from pc_rllib.control.retiming.timings import turn_name
from pc_rllib.experiments.search.outcomes import paired
from pc_rllib.report.study.options import Runs
from pc_rllib.scenario.drawing import COUNTED_APPROACH

_COMPASS = ("south", "south-west", "west", "north-west", "north", "north-east", "east", "south-east")

Samples = list[dict[str, Any]]  # one place's row of each seed


def approach_name(link: str, heading_deg: float, streets: Mapping[str, str]) -> str:
    """Its junction's name is left out, as it stands under that."""
    name = COUNTED_APPROACH.sub(r"\2", streets.get(link, f"Road {link}"))
    return f"{name}, from the {_COMPASS[round(heading_deg / 45) % 8]}"


def _both(plan: Runs, own: Runs, series: str, keys: Sequence[str]) -> list[dict[tuple[str, ...], Samples]]:
    """Today's and the plan's, by the values of `keys`. Where they finished no seed together, each has its own."""
    ours, theirs = paired(plan.rows, own.rows)
    found = []
    for runs, shared in ((own, theirs), (plan, ours)):
        places = defaultdict(list)
        for row in shared or [row for row in runs.rows if row["status"] == "completed"]:
            table = runs.store.series(row, series)
            for sample in table.to_pylist() if table else ():
                places[tuple(sample[key] for key in keys)].append(sample)
        found.append(dict(places))
    return found


def _greens_s(samples: Samples) -> dict[str, float] | None:
    shown = [sample for sample in samples if sample["greens"]]
    if not shown:
        return None
    return {
        "shortest": min(sample["shortest_s"] for sample in shown),
        "median": fmean(sample["median_s"] for sample in shown),
        "longest": max(sample["longest_s"] for sample in shown),
    }


def _figures(samples: Samples) -> dict[str, Any] | None:
    vehicles = sum(sample["vehicles"] for sample in samples)
    if not vehicles:
        return None
    return {
        "vehicles": vehicles / len(samples),
        "delay_s": sum(sample["lost_s"] for sample in samples) / vehicles,
        "queue_p95_m": fmean(sample["queue_p95_m"] for sample in samples if sample["vehicles"]),
        "longest_wait_s": max(sample["longest_wait_s"] for sample in samples),
        "greens_s": _greens_s(samples),
    }


def movements(plan: Runs, own: Runs, streets: Mapping[str, str]) -> dict[str, list[dict[str, Any]]]:
    """By signal, those that had traffic."""
    before, after = _both(plan, own, "movements", ("signal", "link", "to_link"))
    found = defaultdict(list)
    for place, (first, *_) in (before | after).items():
        figures = {"today": _figures(before.get(place, [])), "planned": _figures(after.get(place, []))}
        if any(figures.values()):
            approach = approach_name(first["link"], first["heading_deg"], streets)
            names = {"approach": approach, "turn": turn_name(first["turn"])}
            found[first["signal"]].append({"link": first["link"], "to_link": first["to_link"]} | names | figures)
    return dict(found)


def stage_greens_s(plan: Runs, own: Runs) -> dict[tuple[str, ...], dict[str, Any]]:
    """By signal and the stage's lights."""
    before, after = _both(plan, own, "stages", ("signal", "state"))
    return {
        place: {"today": _greens_s(before.get(place, [])), "planned": _greens_s(after.get(place, []))}
        for place in before | after
    }
