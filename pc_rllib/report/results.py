"""Everything stored in an evaluation folder, read back."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pc_rllib.control.registry import LEARNED
from pc_rllib.errors import InputError
from pc_rllib.experiments.evaluation import MAP_FILE, MAP_FORMAT_VERSION
from pc_rllib.experiments.records.parts import Evaluation, Part
from pc_rllib.experiments.records.record import RUN_FILE, Record, read_record
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.study.ladder import RUNGS
from pc_rllib.experiments.training import CURVE_FILE, CURVE_FORMAT_VERSION, Curve
from pc_rllib.files.storage import Folder
from pc_rllib.progress import counted, warn
from pc_rllib.report.model.check import ModelCheck, check_model
from pc_rllib.report.statistics.estimates import Comparison, compare
from pc_rllib.report.study.verdict import study_verdict
from pc_rllib.scenario.drawing import street_names
from pc_rllib.scenario.notices import once
from pc_rllib.scenario.settings import OWN, UNTOUCHED

REPORT_FILE = "report.html"
INSTALL = "install"
TIME_SPACE_FILE = "time-space.png"  # in a folder to install
INSTALLED_FILE, INSTALLED_FORMAT_VERSION = "plan.json", 1
_ORDERS = {
    "own": "With `signals.order: own`, stages came in each program's own order, and within its maximums.",
    "free": "With `signals.order: free`, stages could come in any order and for any length, as few cities would allow.",
}


@dataclass(frozen=True)
class Results:
    """`rows`, `report`, `failed` and `verdict` are the public part."""

    rows: list[Row]  # as in episodes.parquet
    report: str  # where report.html is
    store: Store
    record: Record
    map: dict[str, Any] | None
    curve: Curve
    curves: dict[str, list[Curve]]  # of methods that are swept or have several training seeds
    failed: tuple[Row, ...] = ()  # of the episodes that this call asked for

    @property
    def _part(self) -> Part:
        part = self.record.evaluation or self.record.training
        assert part is not None
        return part

    @property
    def _evaluation(self) -> Evaluation:
        return self.record.evaluation or Evaluation(scenario=self.settings)

    @property
    def settings(self) -> dict[str, Any]:
        return self._part.scenario

    @property
    def critical_ttt(self) -> float | None:
        return next(iter(self.regions.values()))

    @property
    def regions(self) -> dict[str, float | None]:
        """Each one's critical TTT, by its name. Only those of `regions` have a name."""
        return {**self._evaluation.critical_ttts} or {"": None}

    @property
    def drains(self) -> bool:
        return bool(self.settings["simulation"]["drain"])

    @property
    def streets(self) -> dict[str, str]:
        return street_names(self.map["links"] if self.map else ())

    @cached_property
    def comparisons(self) -> list[Comparison]:
        return compare(self.rows)

    @cached_property
    def verdict(self) -> dict[str, Any] | None:
        """Of a study: what `verdict.json` holds."""
        study = self.record.study
        return study_verdict(self.store, self.rows, study, self.streets) if study and study.options else None

    @cached_property
    def model(self) -> ModelCheck:
        """By the own programs. In a sweep, those of its first case."""
        entries = self.comparisons[0].entries if self.comparisons else ()
        own_rows = next((entry.rows for entry in entries if entry.controller == UNTOUCHED), ())
        return check_model(self.store, own_rows, self.settings, self.streets)

    @property
    def installed_controller(self) -> str | None:
        """What a study's `install/` was written for. The verdict may have turned since."""
        plan = _optional(self.store, f"{INSTALL}/{INSTALLED_FILE}", INSTALLED_FORMAT_VERSION, "controller")
        return plan["controller"] if plan else None

    @property
    def installed_rungs(self) -> list[str]:
        """Those whose folders in `install/` were written for the options that the study has now."""
        options = self.record.study.options if self.record.study else {}
        found = []
        for rung in (rung for rung in RUNGS if rung in options):
            plan = _optional(self.store, f"{INSTALL}/{rung}/{INSTALLED_FILE}", INSTALLED_FORMAT_VERSION, "option")
            if plan and plan["option"] == options[rung].candidate.episode(0).key:
                found.append(rung)
        return found

    @property
    def notices(self) -> list[str]:
        """What SUMO and its tools said of the input and in the episodes, each kind once."""
        in_episodes = [notice for row in self.rows for notice in (row["notices"] or "").splitlines()]
        return once([*self._part.notices, *in_episodes])

    def _drive_notes(self) -> list[str]:
        not_driven, notes = self._evaluation.not_driven, []
        if drivers := self._evaluation.drivers:
            others = "".join(f", and {count} ran `{name}`" for name, count in drivers.items() if name not in ("", OWN))
            unchanged = f" That left {counted(drivers[OWN], 'signal')} unchanged." if OWN in drivers else ""
            driven = counted(drivers.get("", 0), "signal")
            notes.append(f"Each controller drove {driven}{others}.{unchanged} `fixed` is the untouched network.")
        for cause in dict.fromkeys(not_driven.values()):
            names = ", ".join(name for name, why in not_driven.items() if why == cause)
            notes.append(f"These signals {cause}, so they cannot be driven and stayed as they are: {names}.")
        if left_alone := self.settings["control"]["own_programs"]:
            notes.append(f"The agents left these signals on their own programs: {', '.join(left_alone)}.")
        if (inner := self.settings["inner"]["control"]) != OWN:
            notes.append(f"Signals inside the region ran `{inner}` and not their own programs.")
        if self.settings.get("sensing") == "camera":
            notes.append(
                "Controllers had camera sensing: lanes within 100 m, no routes, and one vehicle in ten missed."
            )
        elif self.record.study is None and any(row["controller"] != UNTOUCHED for row in self.rows):
            notes.append("Controllers had exact sensing: each vehicle's position and next turn.")
        return notes

    def _timing_notes(self) -> list[str]:
        notes = []
        rows = [row for row in self.rows if row["status"] != "failed"]
        if any(row["controller"] != UNTOUCHED for row in rows):
            usual = self.settings["signals"]["order"]
            orders = {"".join(re.findall(r"signals\.order=(\w+)", row["variant"])) or usual for row in rows}
            notes += [note for order, note in _ORDERS.items() if order in orders]
            limits_s = sorted({row["max_red_s"] for row in rows if row["max_red_s"]})
            if limits_s:
                seconds = " or ".join(f"{limit_s:g}" for limit_s in limits_s)
                notes.append(f"The limit on red was on, at {seconds} s. It does not touch a signal's own program.")
            else:
                notes.append("The limit on red was off, so a controller could keep a vehicle waiting for any time.")
        for event in self.settings.get("events", ()):
            if roads := event.get("dead_detectors"):
                notes.append(
                    f"Detection on {', '.join(roads)} was dead from {event['begin_s']:g} s to {event['end_s']:g} s."
                    " Controllers saw nobody there, and the measures count everybody."
                )
        if any(row["longest_walker_red_s"] is None for row in rows):
            notes.append(
                "In episodes of an earlier release, the longest wait at red is of vehicles and walkers together,"
                " and only at the cordon and the driven signals."
            )
        return notes

    def _safety_notes(self) -> list[str]:
        notes = []
        for signal, phases in self.settings["signals"].get("drop_stages", {}).items():
            notes.append(
                f"Signal {signal} left out its stage {', '.join(phases)}, which `fixed` still shows."
                " Part of any saving comes from that."
            )
        broken = {row["controller"]: row["first_violation"] for row in self.rows if row["violations"]}
        notes += [f"`{name}` broke a safety rule of the programs, first at {place}." for name, place in broken.items()]
        if any(row["violations"] is None and row["status"] != "failed" for row in self.rows):
            notes.append("Some episodes were stored before delay and violations were measured, so EN-TTT leads.")
        return notes

    @property
    def notes(self) -> list[str]:
        """What a reader must know before trusting the table."""
        notes = []
        if not self.record.study and (self.settings["sumocfg"] or self.settings.get("net")):
            notes += self.model.findings  # a study has them in its verdict
        stored = {(row["controller"], row["variant"], row["seed"]) for row in self.rows}
        planned = self._evaluation.episodes
        if missing := Counter(episode[0] for episode in planned if episode not in stored):
            counts = ", ".join(f"{count} of {controller}" for controller, count in missing.items())
            notes.append(f"Episodes asked for but not stored: {counts}. The same evaluate command runs them.")
        if any(len({frozenset(row["seed"] for row in e.rows) for e in c.entries}) > 1 for c in self.comparisons):
            notes.append(
                "The controllers ran different seeds, so compare their paired differences and not their means."
            )
        has_agents = any(row["controller"] in LEARNED for row in self.rows)
        if has_agents and self._evaluation.policy_source == "the general policy":
            notes.append(
                "The agents ran the general policy, which is shipped for any junction and was not trained here."
            )
        notes += self._drive_notes() + self._timing_notes() + self._safety_notes() + self.notices
        if has_agents and (self.settings["control"]["penalty"] == "none" or self.critical_ttt is None):
            notes.append("This scenario has no penalty, so `marl` is local control alone.")
        if unmatched := sorted({row["unmatched_signals"] for row in self.rows if row["unmatched_signals"]}):
            notes.append(
                f"The policy does not fit these signals, which ran their own programs: {'; '.join(unmatched)}."
            )
        if teleports := sum(row["teleports"] or 0 for row in self.rows):
            notes.append(f"SUMO teleported stuck vehicles {teleports:,} times in all, which hides some congestion.")
        completed = [row for row in self.rows if row["status"] == "completed" and row["arrived"] is not None]
        if discarded := sum(row["discarded"] or 0 for row in completed):
            notes.append(f"SUMO discarded {discarded:,} trips in all. They are among the trips not completed.")
        if left_over := sum(row["vehicles"] - row["arrived"] for row in completed) - discarded:
            notes.append(f"{left_over:,} trips in all were still on their way when their episode ended.")
        return notes + self.store.damaged


def _optional(store: Store, name: str, version: int, key: str) -> dict[str, Any] | None:
    try:
        content = store.folder.read_json(name, version)
    except InputError as error:
        warn(str(error))
        store.damaged.append(str(error))
        return None
    return content if content and key in content else None


def read_results(folder: Folder) -> Results:
    record, store = read_record(folder), Store(folder)
    if record.evaluation is None and record.training is None:
        cause = "holds a calibration, which has no report" if record.calibration else f"has no {RUN_FILE}"
        cause = "holds a study that has not ended" if record.study else cause
        raise InputError(f"{folder}: {cause}; give the --out folder of evaluate, demo or train")
    rows = list(store.rows().values())
    curve = _optional(store, CURVE_FILE, CURVE_FORMAT_VERSION, "curve") or {"curve": []}
    curves = curve.get("curves", {})
    if not rows and not curve["curve"] and not curves and record.study is None:
        raise InputError(f"{folder}: holds no sound episode yet; run evaluate again")
    cordon_map = _optional(store, MAP_FILE, MAP_FORMAT_VERSION, "links")
    return Results(rows, str(folder / REPORT_FILE), store, record, cordon_map, curve["curve"], curves)
