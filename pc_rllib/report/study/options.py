"""The plan beside the other options: retimed programs, the best single controller, and the gentlest good plan."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.study.outcomes import costs_percent, paired, saving_percent
from pc_rllib.experiments.study.plans import Plan
from pc_rllib.progress import counted
from pc_rllib.scenario.settings import OWN

# What a signal that runs each is called on the first page, and what it needs.
KINDS = {
    OWN: ("its present program", "nothing"),
    "retimed": ("a retimed fixed plan", "no detector"),
    "actuated": ("vehicle actuation", "a loop on each lane"),
    "actuated-gating": ("actuation that meters the centre", "a loop on each lane, and a count of the vehicles inside"),
    "greedy": ("the longest-queue rule", "counts near each stop line, and a controller that can choose stages"),
    "max-pressure": (
        "the max-pressure rule",
        "queues on each road in and out, and a controller that can choose stages",
    ),
    "marl": ("a learned agent", "queues on each road in and out, and a controller that can choose stages"),
}
KINDS["marl-local"] = KINDS["general"] = KINDS["marl"]


def kind_of(controller: str) -> tuple[str, str]:
    return KINDS.get(controller, (f"`{controller}`", "see docs/controllers.md"))


def in_words(option: Mapping[str, Any]) -> str:
    counts = Counter(kind_of(name)[0] for name in option["runs"].values()).most_common()
    parts = [
        f"{kind} at {counted(count, 'signal') if not place else count}" for place, (kind, count) in enumerate(counts)
    ]
    metering = ", with metering of the centre" * (option["meters"] and option["controller"] == "marl")
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]])) + metering


def rows_beside(store: Store, record: Mapping[str, Any]) -> list[Row]:
    key = record["controller"], record["variant"]
    return [row for row in store.rows().values() if (row["controller"], row["variant"]) == key]


def options(
    store: Store, beside: Store, study: Mapping[str, Any], rows: list[Row], own: list[Row]
) -> dict[str, dict[str, Any]]:
    """By role. One that had no time on the fresh seeds has the figures from choosing, and `seeds` is 0."""
    if "chosen" not in study:
        return {}
    found, chosen = {}, Plan.from_record(study["chosen"])
    for role, record in {"plan": study["chosen"], **study["beside"]}.items():
        plan = Plan.from_record(record)
        its_store, its_rows = (store, rows) if plan == chosen else (beside, rows_beside(beside, record))
        figures = {
            "seeds": len(paired(its_rows, own)[0]),
            "saving_percent": saving_percent(its_rows, own),
            "costs_percent": costs_percent(its_store, its_rows, store, own),
        }
        for tried in study["tried"]:
            if not its_rows and Plan.from_record(tried) == plan:
                figures |= {key: tried[key] for key in ("saving_percent", "costs_percent")}
        what = {"runs": plan.runs, "controller": plan.controller, "settings": plan.settings, "meters": plan.meters}
        found[role] = what | figures
    return found
