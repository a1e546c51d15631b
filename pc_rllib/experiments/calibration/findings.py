"""What a calibration found: its summary, and its trials as `calibration.json` lists them."""

from collections.abc import Mapping
from typing import Any

from pc_rllib.experiments.episodes import describe
from pc_rllib.experiments.records.store import DROPPED
from pc_rllib.experiments.search.candidate import Changes
from pc_rllib.experiments.search.mfd import Mfd
from pc_rllib.experiments.search.tuning import Tuning, three_digits
from pc_rllib.scenario.settings import OWN
from pc_rllib.sim.service import mean_of

NO_PENALTY = {"control.penalty": "none"}
OWN_PROGRAMS_KEY = "control.own_programs"
_SEEDS_AGAINST_LOCKS = 3
_MEANS = ("delay_s", "en_ttt", "arrived", "discarded", "teleports", "ended_by_calibrators", "violations")


def _load(ttt: float) -> str:
    return f"{three_digits(ttt):,.0f}"


def _about(mfd: Mfd, demand: str) -> str:
    if not mfd.saturates:
        return (
            f"The network never saturates, even {demand}, so there is little for metering to gain."
            f" The critical TTT is set to the highest load seen, {_load(mfd.highest_ttt)} veh·s."
        )
    text = (
        f"Critical TTT {_load(mfd.critical_ttt)} veh·s."
        f" The MFD's top spans {_load(mfd.top_from_ttt)} to {_load(mfd.top_to_ttt)}.\n"
        f"Throughput is {mfd.drop:.0%} below the top on reaching {_load(mfd.highest_ttt)},"
        f" and {mfd.drop_while_full:.0%} below while the load stays within a fifth of that."
    )
    if mfd.no_return_ttt:
        text += f"\nFrom a load of {_load(mfd.no_return_ttt)}, traffic crawled until the peak was over."
    return text


def on_loads(mfds: Mapping[str, Mfd], raised: Changes, seeds: range, has_region: bool) -> list[str]:
    demand = f"with {describe(raised.items())}" if raised else "at the scenario's own demand"
    named = f"seeds {seeds[0]}-{seeds[-1]}" if len(seeds) > 1 else f"seed {seeds[0]}"
    lines = [f"Calibrated on {named}, {demand}."]
    if not mfds:
        lines.append("The critical TTT is kept." if has_region else "With no region, only local timing is tuned.")
    for name, mfd in mfds.items():
        lines.append(f"{name}: {_about(mfd, demand)}" if name else _about(mfd, demand))
    if raised and any(mfd.saturates for mfd in mfds.values()):
        lines.append(
            f"The file keeps the scenario's own demand. To meet this load, add --set {describe(raised.items())}."
        )
    return lines


def trials_of(tuning: Tuning, seeds: range) -> list[dict[str, Any]]:
    trials = []
    for result in tuning.tried:
        finished = [row for row in result.rows if row["status"] == "completed"]
        trial = {**result.candidate.settings, "unfinished": len(result.rows) - len(finished)}
        trial |= {column: mean_of(finished, column) if finished else None for column in _MEANS}
        if len(result.rows) < len(seeds) or any(row["status"] == DROPPED for row in result.rows):
            trial["dropped"] = True
        else:
            serves_less = bool(finished) and result.score.serves_less_than(tuning.best.score)
            trial["comparable"] = not (serves_less or result.score.leans_on_teleports or result.score.violations)
        trials.append(trial)
    return trials


def on_tunings(tunings: Mapping[str, Tuning], found: Changes, seeds: range) -> list[str]:
    lines = []
    for name, tuning in tunings.items():
        rows = tuning.best.rows
        unfinished = sum(row["status"] != "completed" for row in rows)
        outcome = f"{unfinished} unfinished even so" if unfinished else f"EN-TTT {mean_of(rows, 'en_ttt'):,.0f} veh·s"
        chosen = describe(tuning.values(tuning.best.candidate).items()) or "this"
        lines.append(f"{name}: {chosen} is the best of {len(tuning.tried)} ({outcome}).")
    if open_ends := [key for tuning in tunings.values() for key in tuning.open_ends]:
        lines.append(f"Nothing was tried beyond the best {', '.join(open_ends)}. A larger --budget goes on from here.")
    if flawed := [
        name for name in tunings if not all(t.get("comparable", True) for t in trials_of(tunings[name], seeds))
    ]:
        lines.append(
            f"Some trials of {', '.join(flawed)} were not comparable, as they served fewer trips, needed many"
            " teleports or broke a safety rule, and rank last.\nsimulation.drain: true serves every trip, and"
            " simulation.teleports: false counts jams as jams."
        )
    if found.get("drive.others", OWN) != OWN:
        lines.append(f"The signals off the cordon do best under `{found['drive.others']}`, so all was tuned over that.")
    if NO_PENALTY.items() <= found.items():
        lines.append("marl: the penalty does not pay here, and is switched off.")
    if signals := found.get(OWN_PROGRAMS_KEY):
        lines.append(f"marl: these signals do better on their own programs, and keep them: {', '.join(signals)}.")
    if "marl" in tunings and len(seeds) < _SEEDS_AGAINST_LOCKS:
        unmetered = [trial for trial in tunings["marl"].tried if NO_PENALTY.items() <= trial.candidate.settings.items()]
        if any(row["status"] == "gridlock" for trial in unmetered for row in trial.rows):
            lines.append(
                "marl: with no penalty the network locks, so the chosen start may lock on other seeds."
                f" Calibrate with --tuning-seeds {_SEEDS_AGAINST_LOCKS}."
            )
    return lines
