"""A study's answer in plain words. The plan was chosen on other seeds than those that judge it here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from pc_rllib.control.registry import cards
from pc_rllib.experiments.records.search_parts import Study
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.search.outcomes import MOST_HARM_PERCENT, MOST_HARM_S, costs, harms, is_harm, paired
from pc_rllib.experiments.study.ladder import ADAPTIVE
from pc_rllib.experiments.study.testing import fresh_rows
from pc_rllib.progress import counted, listed
from pc_rllib.report.model.check import check_model
from pc_rllib.report.statistics.estimates import Entry, measure_of, paired_difference
from pc_rllib.report.statistics.judging import LEVEL, Judgement, gain_percent, judge, obstacle
from pc_rllib.report.study.checks import movements
from pc_rllib.report.study.effects import Effects
from pc_rllib.report.study.options import Tests, in_words, on_a_better_option, on_the_ladder
from pc_rllib.report.study.teleports import charged, fair_comparison
from pc_rllib.scenario.settings import UNTOUCHED
from pc_rllib.sim.service import mean_of, score

VERDICT_FILE = "verdict.json"
FORMAT_VERSION = 1
_TESTING_SHARE = 0.45  # of further minutes, as the choice is opened again
_ADVICE = {
    "use": "Change your signals.",
    "keep": "Keep your present programs, as the best plan found is no clear gain.",
    "too_few_seeds": "Too few seeds to tell.",
}

Verdict = dict[str, Any]


def is_clear(rows: Sequence[Row], own_rows: Sequence[Row]) -> bool:
    entry = Entry.of(charged(rows, own_rows))
    own = Entry.of(own_rows)
    return bool(obstacle(entry, own, drains=True)) or judge(entry, own).kind != "too_few_seeds"


def _answer(found: Verdict, judgement: Judgement) -> list[str]:
    """The headline, then what it rests on."""
    sentences = []
    gain = found["gain_percent"]
    if gain is not None:
        what = f"{abs(gain):.1f}% of the time spent in the network"
        if found["measure"] == "delay_s":
            what = (
                f"{abs(found['saving_s']):,.1f} s on each trip, which is {abs(gain):.0f}% of the delay,"
                f" or {abs(found['saving_veh_h']):,.1f} vehicle-hours in each peak like the simulated one"
            )
        seeds = f"That is over {counted(found['seeds'], 'fresh seed')}"
        if judgement.interval:
            low, high = judgement.interval
            seeds += f", and the saving's {LEVEL:.0%} interval is {low:,.1f}% to {high:,.1f}%"
        sentences += [f"The plan {'saves' if gain >= 0 else 'costs'} {what}.", f"{seeds}."]
    if locks := judgement.only_own_locked:
        sentences.append(f"On {counted(locks, 'seed')}, the plan cleared the network and your programs did not.")
    if locks := judgement.only_candidate_locked:
        sentences.append(f"On {counted(locks, 'seed')}, your programs cleared the network and the plan did not.")
    first, *others = sentences or ["No seed has a finished run of both the plan and your programs."]
    if found["verdict"] == "too_few_seeds":
        minutes = found["minutes_needed"]
        more = f"--minutes {minutes}, which should decide it" if minutes else "more --minutes"
        others.append(f"Keep your programs for now, and run the study again with {more}.")
    advice = _ADVICE[found["verdict"]]
    if found["verdict"] == "use" and found["model"]["doubt"]:
        advice = f"{found['model']['doubt']}, so do not act on this yet."
    headline = f"{advice} {first}"
    return [headline, " ".join(others)] if others else [headline]


def _minutes_needed(study: Study, judgement: Judgement, seeds_run: int) -> int | None:
    if study.workers is None:
        return None
    more_s = 2 * max(judgement.seeds_needed - seeds_run, 2) * study.episode_s / study.workers / _TESTING_SHARE
    return math.ceil(max(study.spent_s / 60, study.minutes) + more_s / 60 + 1)


def _split(entry: Entry, unmetered: Entry, own: Entry) -> tuple[float, float] | tuple[None, None]:
    """The saving by local timing and by metering, in percent, on the seeds that all three finished."""
    whole, local = (gain_percent(Entry.of(rows), own) for rows in paired(entry.rows, unmetered.rows))
    return (local.mean + 0.0, whole.mean - local.mean) if whole and local else (None, None)


def _on_metering(found: Verdict, meters: bool, streets: Mapping[str, str]) -> list[str]:
    """Nothing where it did not act."""
    by_metering = found["from_metering_percent"]
    if by_metering:
        local = found["from_local_timing_percent"]
        lines = [
            f"Of the saving, {local:.1f} points come from local timing and {by_metering:.1f} from metering the centre."
        ]
        if not math.isclose(local + by_metering, found["gain_percent"] or 0, abs_tol=0.5):
            lines[0] += " That is on the seeds that also ran with no metering, so it adds up to another saving."
    elif by_metering is None and meters:
        lines = ["There was no time to measure how much of the saving comes from metering."]
    else:
        return []
    waits = [
        f"{streets.get(gate['gate'], gate['gate'])} ({gate['wait_before_s']:.0f} to {gate['wait_after_s']:.0f} s)"
        for gate in found["gates_that_pay"]
    ]
    if waits:
        lines.append(f"These gates pay for it, with a longer wait for each vehicle: {listed(waits)}.")
    return lines


def _is_worse(times: Mapping[str, Any]) -> bool:
    more_s = times["after_s"] - times["before_s"]
    return is_harm(100 * more_s / times["before_s"] if times["before_s"] else math.inf, more_s)


def _on_losers(found: Verdict) -> list[str]:
    lines = []
    more_s = found["costs_s"]
    if harmed := [f"{group} {more_s[group]:.0f} s longer" for group in harms(found["costs_percent"], more_s)]:
        gentle = found["options"].get("gentle")
        other = "No plan that was tried saves time without that: only your present programs avoid it."
        if gentle and (gentle["saving_percent"] or 0) > 0 and not harms(gentle["costs_percent"], gentle["costs_s"]):
            other = f"The best plan that does not is {in_words(gentle)}, which saves {gentle['saving_percent']:.0f}%."
        lines.append(f"It has a cost: it delays {' and '.join(harmed)} on each trip. {other}")
    for who, wait in found["longest_waits"].items():
        if _is_worse(wait):
            lines.append(
                f"The longest wait of a {who} at red grows from {wait['before_s']:.0f} s to {wait['after_s']:.0f} s."
            )
    slower = sorted(filter(_is_worse, found["modes"]), key=lambda mode: mode["before_s"] - mode["after_s"])
    if parts := [f"{mode['who']} ({mode['before_s']:.0f} to {mode['after_s']:.0f} s)" for mode in slower]:
        lines.append(f"These lose over {MOST_HARM_S} s and {MOST_HARM_PERCENT}% on each trip: {listed(parts)}.")
    if worst := found["worst_approach"]:
        signal = worst["signal"] if len(worst["signal"]) <= 20 else f"{worst['signal'][:19]}…"
        lines.append(
            f"The worst-hit approach is {worst['street'] or 'road ' + worst['link']} at signal {signal},"
            f" where a vehicle loses {worst['after_s']:.0f} s in place of {worst['before_s']:.0f} s."
        )
    return lines


def _when_metering_pays(study: Study, by_metering: float | None) -> dict[str, Any]:
    threshold = study.metering
    found = {"pays_from": None} | {key: value for key, value in asdict(threshold).items() if value is not None}
    text = "At today's demand, the study found nothing for metering the centre to add to this plan."
    if study.plan.meters and (by_metering is None or by_metering > 0):
        found["pays_from"] = 1
        text = "Metering the centre pays at today's demand, and is part of the plan."
    elif not (study.look and study.look.regions):
        text = "No part of this city both fills and is ringed by signals, so there is nothing to meter."
    elif threshold.pays_from:
        saving = threshold.saving_percent or 0
        gain = f"saved {saving:.0f}%" if saving > 0 else "kept the network from jamming"
        text += f" It pays from {threshold.pays_from:g} times the {threshold.of}, where it {gain} on two seeds."
    elif threshold.not_up_to:
        most = f"{threshold.not_up_to:g} times the {threshold.of}"
        text += f" Nor did it save a twentieth at up to {most}, the most that was tried."
    else:
        text += " There was no time to try heavier traffic, and more --minutes would."
    return found | {"text": text}


def study_verdict(store: Store, rows: Sequence[Row], study: Study, streets: Mapping[str, str]) -> Verdict:
    """What `verdict.json` holds. Unless the gain is clear, its `controller` is `fixed`: the city's own programs."""
    plan = study.plan
    tests = Tests(store, list(rows), study)
    entry = tests.plan.entry
    own = tests.own.entry
    if "unmetered" in study.options:
        unmetered = tests.of("unmetered").entry
    else:  # a plan with no signals of its own is one controller at the cordon
        unmetered = entry if plan.runs else Entry.of(fresh_rows(rows, cards()[plan.controller].local_twin))
    by_local_timing, by_metering = _split(entry, unmetered, own)
    deciding, kind, on_teleports = fair_comparison(entry, own, tests.with_no_teleports())
    judgement = judge(*deciding)
    fault = obstacle(entry, own, study.scenario["simulation"]["drain"])
    kind = fault[0] if fault else "keep" if study.lost_the_choice else kind
    model = check_model(store, own.rows, study.scenario, streets)
    costs_percent, costs_s = costs(store, entry.rows, store, own.rows)
    may_meter = plan.runs and study.only in (None, ADAPTIVE)
    gain = gain_percent(*deciding)
    trip, total = (paired_difference(deciding[1], deciding[0], column) for column in ("delay_s", "delay_veh_h"))
    ours, theirs = map(score, paired(entry.rows, own.rows))
    effects = Effects(store, entry, own, streets)
    found: Verdict = {
        "format_version": FORMAT_VERSION,
        "controller": plan.controller if kind == "use" else UNTOUCHED,
        "verdict": kind,
        "candidate": plan.controller,
        "seeds": gain.count if gain else 0,
        "measure": measure_of(entry, own),
        "gain_percent": gain and gain.mean,
        "gain_ci95_percent": judgement.half_width_95,
        "gain_interval_percent": judgement.interval and list(judgement.interval),
        "saving_s": trip and trip.absolute.mean,
        "saving_veh_h": total and total.absolute.mean,
        "is_lower_bound": theirs.leans_on_teleports and theirs.teleports >= ours.teleports,
        "teleport_charge_s": mean_of(paired(entry.rows, own.rows)[0], "charged_s"),
        "model": model.as_data(),
        "minutes_needed": _minutes_needed(study, judgement, len(own.rows)) if kind == "too_few_seeds" else None,
        "from_local_timing_percent": by_local_timing,
        "from_metering_percent": by_metering,
        "gates_that_pay": effects.paying_gates(),
        "costs_percent": costs_percent,
        "costs_s": costs_s,
        "longest_waits": effects.longest_waits(),
        "modes": effects.modes(),
        "worst_approach": effects.worst_approach(),
        "signals": effects.signals(plan.runs),
        "options": {role: tests.option(role) for role in study.options} if plan.runs else {},
        "movements": movements(tests.plan, tests.own, streets),
        "learning": study.learned and asdict(study.learned),
        "when_metering_pays": _when_metering_pays(study, by_metering) if may_meter else None,
    }
    text = [fault[1]] if fault else _answer(found, judgement)
    text += on_teleports + model.findings
    text += on_a_better_option(found["options"])
    if kind in ("use", "too_few_seeds") and (gain or judgement.only_own_locked):
        what = in_words(found["options"]["plan"]) if plan.runs else f"{plan.controller} at the cordon"
        rest = ", and no change at the rest" if 0 < len(plan.runs) < len(found["signals"]) else ""
        text += [f"The plan is {what}{rest}.", *_on_metering(found, plan.meters, streets), *_on_losers(found)]
    text += on_the_ladder(found["options"], streets)
    if study.learned:
        text.append(study.learned.text)
    if found["is_lower_bound"]:
        text.append(
            f"Under your programs SUMO moved stuck vehicles ahead {theirs.teleports:,.0f} times a run, against"
            f" {ours.teleports:,.0f} under the plan. That flatters your programs, so the saving is a lower bound."
        )
    return found | {"text": text}
