"""What a reader must know of the model before any controller is judged on it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.search.outcomes import totals
from pc_rllib.progress import counted
from pc_rllib.report.model.fit import Fit, fit_to_counts
from pc_rllib.sim.service import mean_of

_MOST = 0.5  # of the delay
_OUT_OF_PROPORTION = 2  # times its share of the trips, or of the signals
_LONG_S = 30  # for each trip. A shorter delay is nobody's fault.
_MANY_TELEPORTS = 0.005  # for each trip


@dataclass(frozen=True)
class ModelCheck:
    findings: list[str]  # a sentence or two each
    doubt: str | None  # why no result should be acted on
    fit: Fit | None

    def as_data(self) -> dict[str, Any]:
        fit = self.fit and {"share_with_good_geh": self.fit.share} | asdict(self.fit)
        return {"findings": self.findings, "doubt": self.doubt, "fit": fit}


def _jams(rows: Sequence[Row]) -> list[str]:
    findings = []
    if locked := [row for row in rows if row["status"] != "completed"]:
        findings.append(
            f"The model jams under its own programs: it did not clear on {len(locked)} of {counted(len(rows), 'seed')}."
        )
    teleports, trips = mean_of(rows, "teleports"), mean_of(rows, "vehicles")
    if teleports > max(_MANY_TELEPORTS * trips, 2):
        findings.append(
            f"The model jams under its own programs: SUMO had to move stuck vehicles ahead {teleports:,.0f} times in"
            f" {trips:,.0f} trips."
        )
    wait_s, delay_s = mean_of(rows, "entry_wait_s"), mean_of(rows, "delay_s")
    if wait_s > max(_MOST * delay_s, _LONG_S):
        findings.append(
            f"Under its own programs, the model's queues reach past the network's edge: {wait_s / delay_s:.0%} of the"
            " delay is spent waiting to enter."
        )
    if findings:
        findings[-1] += " If the real streets do not jam like that, mend the model first."
    return findings


def _one_kind(store: Store, rows: Sequence[Row]) -> list[str]:
    trips = Counter[str]()
    delays_s = Counter[str]()
    for table in filter(None, (store.series(row, "modes") for row in rows)):
        for mode in table.to_pylist():
            if mode["kind"] == "class":
                trips[mode["group"]] += mode["trips"]
                delays_s[mode["group"]] += mode["trips"] * mode["delay_s"]
    for kind, delay_s in delays_s.most_common(1):
        share, of_trips = delay_s / max(delays_s.total(), 1), trips[kind] / trips.total()
        if share > max(_MOST, _OUT_OF_PROPORTION * of_trips):
            return [
                f"Vehicles of the class {kind} make {of_trips:.0%} of the trips and have {share:.0%} of the delay, so"
                " any saving is mostly theirs. Check their number and their routes."
            ]
    return []


def _one_place(store: Store, rows: Sequence[Row], streets: Mapping[str, str]) -> list[str]:
    by_link = totals(store, rows, "approaches", "link", "lost_s")
    by_signal = totals(store, rows, "approaches", "signal", "lost_s")
    if len(by_signal) < 2 or mean_of(rows, "delay_s") < _LONG_S:
        return []
    all_s = max(3600 * mean_of(rows, "delay_veh_h"), sum(by_link.values()))
    link = max(by_link, key=by_link.__getitem__)
    signal = max(by_signal, key=by_signal.__getitem__)
    if by_link[link] > _MOST * all_s:
        place, share = f"one approach, {streets.get(link) or 'road ' + link} at", by_link[link] / all_s
    elif by_signal[signal] > max(_MOST, _OUT_OF_PROPORTION / len(by_signal)) * all_s:
        place, share = "one junction, at", by_signal[signal] / all_s
    else:
        return []
    return [
        f"Of the delay under the own programs, {share:.0%} arises at {place} signal {signal}, so any saving rests on"
        " that place. Check its lanes, its timing and its demand against the street."
    ]


def check_model(
    store: Store, own_rows: Sequence[Row], settings: Mapping[str, Any], streets: Mapping[str, str]
) -> ModelCheck:
    """`own_rows` are those of the own programs, on the scenario as it was given."""
    rows = [row for row in own_rows if row["status"] != "failed"]
    finished = [row for row in rows if row["status"] == "completed"]
    fit = fit_to_counts(store, rows)
    findings = []
    doubt = None
    if fit:
        findings.append(fit.sentence)
        doubt = None if fit.is_good else "The model does not fit its counts"
    elif settings.get("traffic", {}).get("counts"):
        doubt = "The model has not been checked against its counts"
        findings.append(f"{doubt}, which takes a run of `fixed`.")
    elif not settings["sumocfg"]:
        findings.append(
            "The traffic is invented, and is no measured demand. So this shows what could be gained, not what will be."
        )
        doubt = "The traffic is invented"
    if settings["sumocfg"] or settings.get("net"):  # a grid or a town is the model of no real streets
        findings += _jams(rows) + _one_kind(store, finished) + _one_place(store, finished, streets)
    return ModelCheck(findings, doubt, fit)
