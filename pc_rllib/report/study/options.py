"""The plan beside the other options: retimed programs, the best single controller, and the gentlest good plan."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from pc_rllib.control.registry import cards
from pc_rllib.experiments.records.search_parts import Study
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.search.candidate import Candidate
from pc_rllib.experiments.search.outcomes import costs_percent, paired, saving_percent
from pc_rllib.progress import counted
from pc_rllib.scenario.settings import OWN, UNTOUCHED


def kind_of(controller: str) -> tuple[str, str]:
    """What a signal that runs it is called on the first page, and what it needs."""
    rule = cards()[UNTOUCHED if controller == OWN else controller].rule
    return rule.in_words, rule.equipment


def in_words(option: Mapping[str, Any]) -> str:
    counts = Counter(kind_of(name)[0] for name in option["runs"].values()).most_common()
    parts = [f"{kind} at {count if place else counted(count, 'signal')}" for place, (kind, count) in enumerate(counts)]
    words = " and ".join(", ".join(parts).rsplit(", ", 1))
    return f"{words}, with metering of the centre" if option["meters"] else words


def rows_of(store: Store, candidate: Candidate) -> list[Row]:
    key = candidate.controller, candidate.episode(0).variant
    return [row for row in store.rows().values() if (row["controller"], row["variant"]) == key]


def options(store: Store, beside: Store, study: Study, rows: list[Row], own_rows: list[Row]) -> dict[str, Any]:
    """By role. One that had no time on the fresh seeds has the figures from choosing, and `seeds` is 0."""
    found = {}
    for role, option in study.options.items():
        plan = option.candidate
        its_store, its_rows = (store, rows) if plan == study.plan else (beside, rows_of(beside, plan))
        found[role] = {
            "runs": plan.runs,
            "controller": plan.controller,
            "settings": plan.changes,
            "meters": plan.meters,
            "seeds": len(paired(its_rows, own_rows)[0]),
            "saving_percent": saving_percent(its_rows, own_rows) if its_rows else option.saving_percent,
            "costs_percent": costs_percent(its_store, its_rows, store, own_rows) if its_rows else option.costs_percent,
        }
    return found
