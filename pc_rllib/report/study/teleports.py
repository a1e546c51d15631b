"""A fair comparison where SUMO teleports more vehicles under a plan than under the own programs.

The plan pays for each extra teleport. That may still flatter it, as one teleport can undo a whole lock, so the same
seeds with teleports off have the last word.
"""

from collections.abc import Sequence

from pc_rllib.experiments.records.store import Row
from pc_rllib.experiments.search.outcomes import paired, saving_percent
from pc_rllib.experiments.study.testing import teleports_favour
from pc_rllib.progress import counted
from pc_rllib.report.statistics.estimates import Entry
from pc_rllib.report.statistics.judging import judge
from pc_rllib.sim.service import TELEPORT_S, mean_of


def charged(rows: Sequence[Row], own_rows: Sequence[Row]) -> list[Row]:
    """With the extra teleports in their delay, if those favour the plan. `charged_s` is then what each trip pays."""
    if not teleports_favour(rows, own_rows):
        return list(rows)
    with_charge = {}
    for row, own in zip(*paired(rows, own_rows), strict=True):
        charge_s = TELEPORT_S * max(row["teleports"] - own["teleports"], 0)
        each_s = charge_s / row["vehicles"]
        totals = {"delay_s": row["delay_s"] + each_s, "delay_veh_h": row["delay_veh_h"] + charge_s / 3600}
        with_charge[row["seed"]] = row | totals | {"charged_s": each_s}
    return [with_charge.get(row["seed"], row) for row in rows]


def _effect(rows: Sequence[Row], own_rows: Sequence[Row]) -> str:
    saving = saving_percent(rows, own_rows) or 0
    return f"{'saves' if saving >= 0 else 'costs'} {abs(saving):.0f}% of the delay"


def _cleared(rows: Sequence[Row]) -> int:
    return sum(row["status"] == "completed" for row in rows)


def _on_the_same_seeds(entry: Entry, own: Entry) -> tuple[list[Row], list[Row]]:
    ours, theirs = ({row["seed"]: row for row in each.rows if row["status"] != "failed"} for each in (entry, own))
    seeds = sorted(ours.keys() & theirs.keys())
    return [ours[seed] for seed in seeds], [theirs[seed] for seed in seeds]


def _without_teleports(ours: Sequence[Row], theirs: Sequence[Row]) -> str:
    if not ours:
        return "There was no time to run both with teleports off, and more --minutes would."
    text = (
        f"With teleports off, the plan cleared the network on {_cleared(ours)} of {counted(len(ours), 'seed')}, and"
        f" your programs on {_cleared(theirs)}."
    )
    if saving_percent(ours, theirs) is not None:
        return f"{text} Where both did, it {_effect(ours, theirs)}."
    if _cleared(ours) or _cleared(theirs):
        return text
    return (
        f"{text} Before it locked, {mean_of(ours, 'arrived'):,.0f} trips arrived under the plan, and"
        f" {mean_of(theirs, 'arrived'):,.0f} under your programs."
    )


def fair_comparison(entry: Entry, own: Entry, unaided: Sequence[Entry]) -> tuple[Sequence[Entry], str, list[str]]:
    """The two entries that decide, their verdict, and how it came about.

    `entry` has been charged. `unaided` are the plan's runs and those of the own programs, with teleports off.
    """
    kind = judge(entry, own).kind
    if not teleports_favour(entry.rows, own.rows):
        return (entry, own), kind, []
    aided, own_aided = paired(entry.rows, own.rows)
    ours, theirs = _on_the_same_seeds(*unaided)
    text = (
        f"SUMO moved stuck vehicles ahead {mean_of(aided, 'teleports'):,.0f} times a run under the plan, and"
        f" {mean_of(own_aided, 'teleports'):,.0f} times under your programs. To be fair, the plan pays {TELEPORT_S} s"
        f" for each extra one, or {mean_of(aided, 'charged_s'):,.1f} s a trip, and then {_effect(aided, own_aided)}."
        f" {_without_teleports(ours, theirs)}"
    )
    if (clear_kind := judge(*unaided).kind) != "too_few_seeds":
        return unaided, clear_kind, [f"{text} The verdict rests on those runs."]
    if kind == "use" and (_cleared(ours), saving_percent(ours, theirs) or 0) < (_cleared(theirs), 0):
        return (entry, own), "keep", [f"{text} So its saving may come from the teleports."]
    return (entry, own), kind, [text]
