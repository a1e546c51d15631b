"""What a calibration found: its summary, and its trials as `calibration.json` lists them."""

import math
from dataclasses import asdict
from typing import Any

from pc_rllib.experiments.calibration.harm import Changes
from pc_rllib.experiments.calibration.mfd import Mfd
from pc_rllib.experiments.calibration.search import Search, three_digits
from pc_rllib.experiments.episodes import describe
from pc_rllib.experiments.records.store import DROPPED, Row
from pc_rllib.sim.service import Service, rank


def _about(mfd: Mfd, demand: str) -> str:
    critical, low, high, highest, no_return = (
        f"{three_digits(ttt or 0):,.0f}"
        for ttt in (mfd.critical_ttt, mfd.top_from_ttt, mfd.top_to_ttt, mfd.highest_ttt, mfd.no_return_ttt)
    )
    if not mfd.saturates:
        return (
            f"The network never saturates, even {demand}, so there is little for metering to gain."
            f" The critical TTT is set to the highest load seen, {highest} veh·s."
        )
    return (
        f"Critical TTT {critical} veh·s. The MFD's top spans {low} to {high}.\n"
        f"Throughput is {mfd.drop:.0%} below the top on reaching {highest},"
        f" and {mfd.drop_while_full:.0%} below while the load stays within a fifth of that."
    ) + f"\nFrom a load of {no_return}, traffic crawled until the peak was over." * bool(mfd.no_return_ttt)


def findings(
    mfds: dict[str, Mfd], raised: dict[str, float], searches: list[Search], seeds: range, has_region: bool
) -> list[str]:
    demand = f"with {describe(raised.items())}" if raised else "at the scenario's own demand"
    named = f"seeds {seeds[0]}-{seeds[-1]}" if len(seeds) > 1 else f"seed {seeds[0]}"
    lines = [f"Calibrated on {named}, {demand}."]
    if not mfds:
        lines.append("The critical TTT is kept." if has_region else "With no region, only local timing is tuned.")
    lines += [f"{name}: " * bool(name) + _about(mfd, demand) for name, mfd in mfds.items()]
    if raised and any(mfd.saturates for mfd in mfds.values()):
        lines.append(
            f"The file keeps the scenario's own demand. To meet this load, add --set {describe(raised.items())}."
        )
    for search in searches:
        best = search.scores[search.best]
        outcome = f"{best.unfinished} unfinished even so" if best.unfinished else f"EN-TTT {best.en_ttt:,.0f} veh·s"
        chosen = describe(search.settings(search.best).items())
        lines.append(f"{search.controller}: {chosen} is the best of {len(search.scores)} ({outcome}).")
    if open_ends := [key for search in searches for key in search.open_ends]:
        lines.append(f"Nothing was tried beyond the best {', '.join(open_ends)}. A larger --budget goes on from here.")
    if short := [s.controller for s in searches if any(t.get("comparable") is False for t in trials_of(s, seeds))]:
        lines.append(
            f"Some trials of {', '.join(short)} were not comparable, as they served fewer trips or needed many"
            " teleports, and rank last.\nsimulation.drain: true serves every trip, and simulation.teleports: false"
            " counts jams as jams."
        )
    return lines


def described(trials: list[tuple[Changes, list[Row]]], seeds: range) -> list[dict[str, Any]]:
    field = [Service.of(rows) for _, rows in trials]

    def is_dropped(rows: list[Row]) -> bool:
        return rows[0]["status"] == DROPPED or len(rows) < len(seeds)

    return [
        settings
        | asdict(service)
        | {"en_ttt": service.en_ttt if math.isfinite(service.en_ttt) else None}
        | ({"dropped": True} if is_dropped(rows) else {"comparable": not rank(service, field)[1]})
        for (settings, rows), service in zip(trials, field, strict=True)
    ]


def trials_of(search: Search, seeds: range) -> list[dict[str, Any]]:
    return described([(search.settings(point), rows) for point, rows in search.rows.items()], seeds)
