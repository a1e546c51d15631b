"""A study's answer in plain words. The plan was chosen on other seeds than those that judge it here."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pc_rllib.control.registry import cards
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.study.outcomes import MOST_HARM_PERCENT, costs_percent, harms, paired
from pc_rllib.progress import counted
from pc_rllib.report.statistics.comparability import teleported_traffic, unequal_traffic
from pc_rllib.report.statistics.estimates import Comparison, Entry, Estimate, paired_difference
from pc_rllib.report.statistics.judging import LEVEL, Judgement, gain_percent, judge, measure_of
from pc_rllib.report.study import effects
from pc_rllib.report.study.options import in_words, options, rows_beside
from pc_rllib.scenario.settings import UNTOUCHED
from pc_rllib.sim.service import Service

VERDICT_FILE = "verdict.json"
FORMAT_VERSION = 1
_MOST_NAMED = 5
_TESTING_SHARE = 0.45  # of further minutes, as the choice is opened again


def _entry(controller: str, rows: Sequence[Row]) -> Entry:
    return Entry(controller, "", tuple(rows))


def _teleports(entry: Entry, own: Entry) -> tuple[Service, Service]:
    ours, theirs = paired(entry.rows, own.rows)
    return Service.of(ours), Service.of(theirs)


def _obstacle(entry: Entry, own: Entry) -> tuple[str, str] | None:
    """The verdict and its sentence, where more seeds could not change it."""
    if entry.breaks_more_rules_than(own):
        return "keep", "Keep your present programs. The plan broke their safety rules, so what it saves does not count."
    ours, theirs = _teleports(entry, own)
    # Teleports that favour the own programs only make the saving a lower bound.
    flatters = teleported_traffic(Comparison("", (entry,))) if ours.teleports > theirs.teleports else None
    if cause := unequal_traffic(Comparison("", (entry, own)), drains=True) or flatters:
        return "not_comparable", f"No verdict: the plan and your programs are not comparable. {cause}"
    return None


def is_clear(rows: Sequence[Row], own_rows: Sequence[Row]) -> bool:
    entry, own = _entry("", rows), _entry(UNTOUCHED, own_rows)
    return bool(_obstacle(entry, own)) or judge(entry, own).kind != "too_few_seeds"


def _saving(
    entry: Entry, own: Entry, judgement: Judgement, gain: Estimate | None
) -> tuple[dict[str, float | None], list[str]]:
    """In seconds a trip and in vehicle-hours, and in words with its one interval."""
    column = measure_of(entry, own)
    trip, total = (paired_difference(entry, own, key) for key in ("delay_s", "delay_veh_h"))
    figures = {key: -own.absolute.mean if own else None for key, own in (("saving_s", trip), ("saving_veh_h", total))}
    sentences = []
    if gain:
        verb, what = "saves" if gain.mean >= 0 else "costs", f"{abs(gain.mean):.1f}% of the time spent in the network"
        low, high = judgement.interval or (0.0, 0.0)
        if trip and total and column == "delay_s":
            what = (
                f"{abs(trip.absolute.mean):,.1f} s on each trip, which is {abs(gain.mean):.0f}% of the delay,"
                f" or {abs(total.absolute.mean):,.1f} vehicle-hours in each peak like the simulated one"
            )
        sentences.append(f"The plan {verb} {what}.")
        seeds = f"That is over {counted(gain.count, 'fresh seed')}"
        interval = f", and the saving's {LEVEL:.0%} interval is {low:,.1f}% to {high:,.1f}%"
        sentences.append(f"{seeds}{interval * bool(judgement.interval)}.")
    if locks := judgement.only_own_locked:
        sentences.append(f"On {counted(locks, 'seed')}, the plan cleared the network and your programs did not.")
    if locks := judgement.only_candidate_locked:
        sentences.append(f"On {counted(locks, 'seed')}, your programs cleared the network and the plan did not.")
    return figures, sentences or ["No seed has a finished run of both the plan and your programs."]


def _answer(kind: str, saving: list[str], minutes: int | None) -> list[str]:
    """The headline, then what it rests on."""
    advice = {
        "use": "Change your signals.",
        "keep": "Keep your present programs, as the best plan found is no clear gain.",
        "too_few_seeds": "Too few seeds to tell.",
    }
    more = f"--minutes {minutes}, which should decide it" if minutes else "more --minutes"
    again = [f"Keep your programs for now, and run the study again with {more}."] * (kind == "too_few_seeds")
    return [f"{advice[kind]} {saving[0]}", *filter(None, [" ".join([*saving[1:], *again])])]


def _minutes_needed(study: Mapping[str, Any], judgement: Judgement, seeds_run: int) -> int | None:
    if "workers" not in study:
        return None
    more_s = 2 * max(judgement.seeds_needed - seeds_run, 2) * study["episode_s"] / study["workers"] / _TESTING_SHARE
    return math.ceil(max(study["spent_s"] / 60, study["minutes"]) + more_s / 60 + 1)


def _split(entry: Entry, twin: Entry, own: Entry) -> tuple[float, float] | None:
    """The saving by local timing and by metering, in percent, on the seeds that all three finished."""
    seeds = set.intersection(*(set(each.completed("en_ttt")) for each in (entry, twin, own)))
    whole, local = (gain_percent(_entry("", [r for r in e.rows if r["seed"] in seeds]), own) for e in (entry, twin))
    return (local.mean + 0.0, whole.mean - local.mean) if whole and local else None


def _named(parts: list[str]) -> str:
    return ", ".join(parts[:_MOST_NAMED]) + f", and {len(parts) - _MOST_NAMED} more" * (len(parts) > _MOST_NAMED)


def _on_metering(found: Mapping[str, Any], names: Mapping[str, str]) -> list[str]:
    """Nothing where it did not act."""
    local, by_metering = found["from_local_timing_percent"], found["from_metering_percent"]
    if by_metering:
        lines = [
            f"Of the saving, {local:.1f} points come from local timing and {by_metering:.1f} from metering the centre."
        ]
    elif by_metering is None and found["options"].get("plan", {}).get("meters"):
        lines = ["There was no time to measure how much of the saving comes from metering."]
    else:
        return []
    waits = [
        f"{names.get(own['gate'], own['gate'])} ({own['wait_before_s']:.0f} to {own['wait_after_s']:.0f} s)"
        for own in found["gates_that_pay"]
    ]
    return [*lines, *[f"These gates pay for it, with a longer wait for each vehicle: {_named(waits)}."] * bool(waits)]


def _on_losers(found: Mapping[str, Any]) -> list[str]:
    lines, limit = [], MOST_HARM_PERCENT
    if costs := [f"{group} {cost:.0f}% longer" for group, cost in harms(found["costs_percent"]).items()]:
        gentle = found["options"].get("gentle")
        if gentle and (gentle["saving_percent"] or 0) > 0 and not harms(gentle["costs_percent"]):
            saving = gentle["saving_percent"]
            other = f"The best plan that does not is {in_words(gentle)}, which saves {saving:.0f}%."
        else:
            other = "No plan that was tried saves time without that: only your present programs avoid it."
        lines.append(f"It has a cost: it delays {' and '.join(costs)}. {other}")
    slower = sorted(
        (own for own in found["modes"] if (own["change_percent"] or 0) > limit), key=lambda own: -own["change_percent"]
    )
    if parts := [f"{own['who']} ({own['before_s']:.0f} to {own['after_s']:.0f} s)" for own in slower]:
        lines.append(f"These are delayed over {limit:.0f}% longer on each trip: {_named(parts)}.")
    if worst := found["worst_approach"]:
        signal = worst["signal"] if len(worst["signal"]) <= 20 else f"{worst['signal'][:19]}…"
        lines.append(
            f"The worst-hit approach is {worst['street'] or 'road ' + worst['link']} at signal {signal},"
            f" where a vehicle loses {worst['after_s']:.0f} s in place of {worst['before_s']:.0f} s."
        )
    return lines


def _when_metering_pays(study: Mapping[str, Any], by_metering: float | None) -> dict[str, Any] | None:
    if "chosen" not in study:
        return None
    found, of = {"of": "demand", "pays_from": None, **study.get("metering", {})}, study.get("metering", {}).get("of")
    if study["chosen"]["control"] and (by_metering is None or by_metering > 0):
        return found | {"pays_from": 1, "text": "Metering the centre pays at today's demand, and is part of the plan."}
    if not study["regions"]:
        return found | {
            "text": "No part of this city both fills and is ringed by signals, so there is nothing to meter."
        }
    text = "At today's demand, the study found nothing for metering the centre to add to this plan."
    if found["pays_from"]:
        text += f" It pays from {found['pays_from']:g} times the {of}, where it saved"
        text += f" {found['saving_percent']:.0f}% on two seeds."
    elif found.get("not_up_to"):
        text += f" Nor did it save a twentieth at up to {found['not_up_to']:g} times the {of}, the most that was tried."
    else:
        text += " There was no time to try heavier traffic, and more --minutes would."
    return found | {"text": text}


def study_verdict(
    store: Store, rows: Sequence[Row], study: Mapping[str, Any], drawing: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """What `verdict.json` holds. Unless the gain is clear, its `controller` is `fixed`: the city's own programs."""
    from pc_rllib.experiments.study.run import BESIDE

    def entry_of(controller: str) -> Entry:
        return _entry(controller, [row for row in rows if (row["controller"], row["variant"]) == (controller, "")])

    entry, own, beside, names = (
        entry_of(study["choice"]),
        entry_of(UNTOUCHED),
        Store(store.folder / BESIDE),
        effects.street_names(drawing),
    )
    judgement, runs, card = judge(entry, own), study.get("chosen", {}).get("runs", {}), cards()[entry.controller]
    twin = study.get("beside", {}).get("unmetered")
    split = _split(
        entry, _entry("", rows_beside(beside, twin)) if twin else entry if runs else entry_of(card.local_twin), own
    )
    gain, (ours, theirs) = gain_percent(entry, own), _teleports(entry, own)
    figures, saving = _saving(entry, own, judgement, gain)
    kind: str = judgement.kind if study.get("was_chosen", True) else "keep"
    minutes = _minutes_needed(study, judgement, len(own.rows)) if kind == "too_few_seeds" else None
    text = _answer(kind, saving, minutes)
    if obstacle := _obstacle(entry, own):
        kind, *text = obstacle
    found: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "controller": entry.controller if kind == "use" else UNTOUCHED,
        "verdict": kind,
        "candidate": entry.controller,
        "seeds": gain.count if gain else 0,
        "measure": measure_of(entry, own),
        "gain_percent": gain and gain.mean,
        "gain_ci95_percent": gain and gain.half_width,
        **figures,
        "is_lower_bound": theirs.leans_on_teleports and theirs.teleports >= ours.teleports,
        "minutes_needed": minutes if kind == "too_few_seeds" else None,
        "from_local_timing_percent": split and split[0],
        "from_metering_percent": split and split[1],
        "gates_that_pay": effects.paying_gates(store, entry, own),
        "costs_percent": costs_percent(store, entry.rows, store, own.rows),
        "modes": effects.modes(store, entry, own),
        "worst_approach": effects.worst_approach(store, entry, own, names),
        "signals": effects.signals(store, entry, own, runs, names),
        "options": options(store, beside, study, list(entry.rows), list(own.rows)),
        "when_metering_pays": _when_metering_pays(study, split and split[1]),
    }
    if kind in ("use", "too_few_seeds") and (gain or judgement.only_own_locked):
        rest = ", and no change at the rest" * (0 < len(runs) < len(found["signals"]))
        text += [
            f"The plan is {in_words(found['options']['plan']) if runs else entry.controller + ' at the cordon'}{rest}.",
            *_on_metering(found, names),
            *_on_losers(found),
        ]
    if found["is_lower_bound"]:
        text.append(
            f"Under your programs SUMO moved stuck vehicles ahead {theirs.teleports:,.0f} times a run, against"
            f" {ours.teleports:,.0f} under the plan. That flatters your programs, so the saving is a lower bound."
        )
    scenario = study.get("scenario", {})
    if scenario and not scenario.get("sumocfg"):
        text.append(
            "The traffic is invented, and is no measured demand. So this shows what could be gained, not what will be."
        )
    return found | {"text": text}
