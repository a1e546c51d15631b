"""A study's answer in plain words. The controller was chosen on other seeds than those that judge it here."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pc_rllib.control.registry import cards
from pc_rllib.experiments.records.store import Store
from pc_rllib.report.statistics.comparability import why_not_comparable
from pc_rllib.report.statistics.estimates import Comparison, Entry, Estimate, paired_difference

VERDICT_FILE = "verdict.json"
FORMAT_VERSION = 1
_WORTHWHILE_PERCENT = 2
_MOST_GATES = 5
_LEAST_GATE_DELAY_S = 2


@dataclass(frozen=True)
class _Decision:
    kind: str  # use, keep, too_few_seeds or not_comparable
    sentence: str


def _gain(entry: Entry, own: Entry) -> Estimate | None:
    difference = paired_difference(entry, own, "en_ttt")
    percent = difference.percent if difference else None
    return Estimate(-percent.mean, percent.half_width, percent.count) if percent else None


def _saving(gain: Estimate) -> str:
    text = f"{'cut' if gain.mean >= 0 else 'raised'} the time spent in the whole network by {abs(gain.mean):.1f}%"
    if gain.half_width is None:
        return f"{text} on one fresh seed"
    low, high = gain.mean - gain.half_width, gain.mean + gain.half_width
    return f"{text} over {gain.count} fresh seeds (the saving's 95% interval is {low:.1f}% to {high:.1f}%)"


def _decision(entry: Entry, own: Entry, was_chosen: bool) -> _Decision:
    name, gain, keep = entry.controller, _gain(entry, own), "Keep your present programs."
    if cause := why_not_comparable(Comparison("", (entry, own)), drains=True):
        return _Decision("not_comparable", f"No verdict: {name} and your programs are not comparable. {cause}")
    if entry.unfinished:
        return _Decision("keep", f"{keep} {name} did not finish {entry.unfinished.total()} of {len(entry.rows)} runs.")
    if not was_chosen:
        tried = f" On fresh seeds, {name} {_saving(gain)}." if gain else ""
        return _Decision("keep", f"{keep} No controller beat them on the seeds for choosing.{tried}")
    if locks := own.unfinished.total() - own.unfinished["failed"]:
        rest = f" In the others it {_saving(gain)}." if gain else ""
        if gain is None or gain.mean > -_WORTHWHILE_PERCENT:
            return _Decision(
                "use", f"Use {name}. It cleared the {locks} of {len(own.rows)} runs that your programs did not.{rest}"
            )
    if gain is None:
        return _Decision("too_few_seeds", "Too few seeds to tell: no seed has a finished run of both controllers.")
    spread = np.inf if gain.half_width is None else gain.half_width
    if gain.mean - spread > 0:
        return _Decision("use", f"Use {name}. Against your present programs it {_saving(gain)}.")
    if gain.mean + spread < _WORTHWHILE_PERCENT:
        return _Decision("keep", f"{keep} The best candidate, {name}, {_saving(gain)}.")
    more = "Keep your present programs for now, and run the study again with more --minutes."
    return _Decision("too_few_seeds", f"Too few seeds to tell. The best candidate, {name}, {_saving(gain)}. {more}")


def _on_seeds(entry: Entry, seeds: set[int]) -> Entry:
    return Entry(entry.controller, entry.variant, tuple(row for row in entry.rows if row["seed"] in seeds))


def _split(entry: Entry, twin: Entry | None, own: Entry) -> tuple[float, float] | None:
    """The saving by local timing and by metering, in percent, on the seeds that all three finished."""
    if twin is None:
        return None
    seeds = set.intersection(*(set(each.completed("en_ttt")) for each in (entry, twin, own)))
    whole, local = (_gain(_on_seeds(each, seeds), own) for each in (entry, twin))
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
    decision, gain = _decision(entry, own, was_chosen=choice != "fixed"), _gain(entry, own)
    split, gates = (
        _split(entry, entries.get(cards()[entry.controller].local_twin), own),
        _paying_gates(store, entry, own),
    )
    is_explained = decision.kind in ("use", "too_few_seeds")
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
