"""A study's answer in plain words. The controller was chosen on other seeds than those that judge it here."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pc_rllib.control.registry import cards
from pc_rllib.experiments.records.store import Store
from pc_rllib.progress import counted
from pc_rllib.report.statistics.comparability import why_not_comparable
from pc_rllib.report.statistics.estimates import Comparison, Entry
from pc_rllib.report.statistics.judging import LEVEL, Judgement, gain_percent, judge

VERDICT_FILE = "verdict.json"
FORMAT_VERSION = 1
_MOST_GATES = 5
_LEAST_GATE_DELAY_S = 2


@dataclass(frozen=True)
class _Decision:
    kind: str  # use, keep, too_few_seeds or not_comparable
    sentence: str


def _findings(name: str, judgement: Judgement) -> str:
    sentences = []
    if gain := judgement.gain:
        change = f"{'cut' if gain.mean >= 0 else 'raised'} the time spent in the whole network by {abs(gain.mean):.1f}%"
        interval = (
            " (the saving's {:.0%} interval is {:.1f}% to {:.1f}%)".format(LEVEL, *own)
            if (own := judgement.interval)
            else ""
        )
        sentences.append(
            f"Against your present programs, {name} {change} over {counted(gain.count, 'fresh seed')}{interval}."
        )
    if locks := judgement.only_own_locked:
        sentences.append(f"On {counted(locks, 'seed')}, {name} cleared the network and your programs did not.")
    if locks := judgement.only_candidate_locked:
        sentences.append(f"On {counted(locks, 'seed')}, your programs cleared the network and {name} did not.")
    return " ".join(sentences) or f"No seed has a finished run of both {name} and your programs."


def _decision(entry: Entry, own: Entry, judgement: Judgement, was_chosen: bool) -> _Decision:
    name, keep = entry.controller, "Keep your present programs."
    findings = _findings(name, judgement)
    if entry.breaks_more_rules_than(own):
        return _Decision("keep", f"{keep} {name} broke their safety rules, so what it saves does not count.")
    if cause := why_not_comparable(Comparison("", (entry, own)), drains=True):
        return _Decision("not_comparable", f"No verdict: {name} and your programs are not comparable. {cause}")
    if not was_chosen:
        return _Decision("keep", f"{keep} No controller beat them on the seeds for choosing. {findings}")
    if judgement.kind == "too_few_seeds":
        more = "Keep your present programs for now, and run the study again with more --minutes."
        return _Decision(judgement.kind, f"Too few seeds to tell. {findings} {more}")
    return _Decision(judgement.kind, f"{f'Use {name}.' if judgement.kind == 'use' else keep} {findings}")


def _on_seeds(entry: Entry, seeds: set[int]) -> Entry:
    return Entry(entry.controller, entry.variant, tuple(row for row in entry.rows if row["seed"] in seeds))


def _split(entry: Entry, twin: Entry | None, own: Entry) -> tuple[float, float] | None:
    """The saving by local timing and by metering, in percent, on the seeds that all three finished."""
    if twin is None:
        return None
    seeds = set.intersection(*(set(each.completed("en_ttt")) for each in (entry, twin, own)))
    whole, local = (gain_percent(_on_seeds(each, seeds), own) for each in (entry, twin))
    return (local.mean + 0.0, whole.mean - local.mean) if whole and local else None


def _gate_delays_s(store: Store, entry: Entry, seeds: set[int]) -> dict[str, float]:
    sums: dict[str, np.ndarray] = {}
    for table in filter(None, (store.series(row, "gates") for row in entry.rows if row["seed"] in seeds)):
        for row in table.select(["gate", "stopped_s", "arrivals"]).to_pylist():
            sums[row["gate"]] = sums.get(row["gate"], 0) + np.array([row["stopped_s"], row["arrivals"]])
    return {gate: stopped_s / arrivals for gate, (stopped_s, arrivals) in sums.items() if arrivals}


def _paying_gates(store: Store, entry: Entry, own: Entry) -> list[dict[str, Any]]:
    seeds = entry.completed("en_ttt").keys() & own.completed("en_ttt").keys()
    after, before = (_gate_delays_s(store, each, seeds) for each in (entry, own))
    gates = [gate for gate in after if after[gate] - before.get(gate, np.inf) >= _LEAST_GATE_DELAY_S]
    gates.sort(key=lambda gate: before[gate] - after[gate])
    return [{"gate": gate, "wait_before_s": before[gate], "wait_after_s": after[gate]} for gate in gates]


def _explanation(name: str, split: tuple[float, float] | None, gates: list[dict[str, Any]]) -> list[str]:
    lines = [f"{name}: {cards()[name].summary}"]
    if not cards()[name].meters:
        lines.append("All of the change comes from local timing, as it does not meter.")
    elif split:
        lines.append(f"Of the saving, {split[0]:.1f} points come from local timing and {split[1]:.1f} from metering.")
    waits = [f"{g['gate']} ({g['wait_before_s']:.0f} to {g['wait_after_s']:.0f} s)" for g in gates[:_MOST_GATES]]
    more = f", and {len(gates) - _MOST_GATES} more" * (len(gates) > _MOST_GATES)
    paying = f"These gates pay for it, with a longer wait for each vehicle: {', '.join(waits)}{more}."
    return [*lines, paying if gates else f"At no gate does a vehicle wait {_LEAST_GATE_DELAY_S} s longer on average."]


def study_verdict(store: Store, comparisons: list[Comparison], choice: str) -> dict[str, Any] | None:
    """What `verdict.json` holds. Unless the gain is clear, its `controller` is `fixed`: the city's own programs."""
    entries = {entry.controller: entry for c in comparisons for entry in c.entries if not entry.variant}
    entry, own = entries.get("marl" if choice == "fixed" else choice), entries.get("fixed")
    if entry is None or own is None:
        return None
    judgement = judge(entry, own)
    decision, gain = _decision(entry, own, judgement, was_chosen=choice != "fixed"), judgement.gain
    split, gates = (
        _split(entry, entries.get(cards()[entry.controller].local_twin), own),
        _paying_gates(store, entry, own),
    )
    is_explained = decision.kind in ("use", "too_few_seeds") and gain is not None
    return {
        "format_version": FORMAT_VERSION,
        "controller": entry.controller if decision.kind == "use" else "fixed",
        "verdict": decision.kind,
        "candidate": entry.controller,
        "seeds": gain.count if gain else 0,
        "gain_percent": gain and gain.mean,
        "gain_ci95_percent": gain and gain.half_width,
        "from_local_timing_percent": split and split[0],
        "from_metering_percent": split and split[1],
        "gates_that_pay": gates,
        "text": [decision.sentence, *(_explanation(entry.controller, split, gates) if is_explained else ())],
    }
