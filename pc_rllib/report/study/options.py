"""The ladder of options beside the plan: what each saves on the fresh seeds, and what it needs."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pc_rllib.control.registry import cards
from pc_rllib.experiments.records.search_parts import Study
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.search.candidate import OWN_PROGRAMS, Candidate
from pc_rllib.experiments.search.outcomes import costs, paired, saving_percent
from pc_rllib.experiments.study.ladder import ACTUATED, ADAPTIVE, BESIDE, DEAD_DETECTION, RETIMED, RUNGS
from pc_rllib.experiments.study.testing import NO_TELEPORTS, NO_TELEPORTS_FOLDER, fresh_rows
from pc_rllib.progress import counted
from pc_rllib.report.statistics.estimates import Entry
from pc_rllib.report.statistics.judging import judge, obstacle
from pc_rllib.report.study.teleports import charged
from pc_rllib.scenario.settings import OWN, UNTOUCHED
from pc_rllib.sim.service import mean_of

NAMES = {
    RETIMED: "retiming",
    ACTUATED: "actuation",
    ADAPTIVE: "adaptive control",
    "plan": "the plan",
    "single": "the best single controller",
    "gentle": "the best that spares buses, trams and pedestrians",
    "unmetered": "the plan with no metering",
}
_CAMERAS = "a camera that sees 100 m of each road in and out, and a controller that takes a computer's commands"

Option = Mapping[str, Any]  # as in verdict.json


def kind_of(controller: str) -> str:
    """What a signal that runs it is called on the first page."""
    return cards()[UNTOUCHED if controller == OWN else controller].rule.in_words


def equipment(controller: str, has_cameras: bool) -> str:
    """Only adaptive controllers read the cameras."""
    if has_cameras and cards()[controller].local_twin not in RUNGS:
        return _CAMERAS
    return cards()[controller].rule.equipment


def in_words(option: Option) -> str:
    counts = Counter(map(kind_of, option["runs"].values())).most_common()
    parts = [f"{kind} at {count if place else counted(count, 'signal')}" for place, (kind, count) in enumerate(counts)]
    words = " and ".join(", ".join(parts).rsplit(", ", 1))
    return f"{words}, with metering of the centre" if option["meters"] else words


def _needs(plan: Candidate, has_cameras: bool) -> list[str]:
    counts = Counter(equipment(controller, has_cameras) for controller in plan.runs.values())
    needs = [f"{what}, at {counted(count, 'signal')}" for what, count in counts.most_common()]
    if len(counts) == 1:
        needs = list(counts)
    return [*needs, "a count of the vehicles in the centre"] if plan.meters else needs


@dataclass(frozen=True)
class Runs:
    """One plan's episodes on the fresh seeds."""

    store: Store
    rows: list[Row]

    @property
    def entry(self) -> Entry:
        return Entry.of(self.rows)


class Tests:
    """A study's runs on fresh seeds, which are in several stores."""

    def __init__(self, store: Store, rows: list[Row], study: Study) -> None:
        self._study = study
        self.own = Runs(store, fresh_rows(rows, UNTOUCHED))
        self.plan = Runs(store, charged(fresh_rows(rows, study.plan.controller), self.own.rows))

    def _stored_in(self, folder: str, plan: Candidate) -> Runs:
        store = Store(self.own.store.folder / folder)
        key = plan.controller, plan.episode(0).variant
        rows = [row for row in store.rows().values() if (row["controller"], row["variant"]) == key]
        return Runs(store, charged(rows, self.own.rows))

    def with_no_teleports(self) -> list[Entry]:
        """The plan's runs, and those of the own programs."""
        pair = (each.with_settings(NO_TELEPORTS) for each in (self._study.plan, OWN_PROGRAMS))
        return [self._stored_in(NO_TELEPORTS_FOLDER, each).entry for each in pair]

    def of(self, role: str) -> Runs:
        plan = self._study.options[role].candidate
        return self.plan if plan == self._study.plan else self._stored_in(BESIDE, plan)

    def _outcome(self, runs: Runs) -> dict[str, Any]:
        """Against the own programs."""
        ours, theirs = paired(runs.rows, self.own.rows)
        judgement = judge(runs.entry, self.own.entry)
        fewer_locks = judgement.only_own_locked - judgement.only_candidate_locked
        saving = saving_percent(ours, theirs)
        fault = obstacle(runs.entry, self.own.entry, self._study.scenario["simulation"]["drain"])
        finished = [row for row in runs.rows if row["status"] == "completed"]
        return {
            "seeds": len(ours),
            "saving_percent": saving,
            "delays_s": {str(row["seed"]): row["delay_s"] - row.get("charged_s", 0) for row in finished},
            "locks": judgement.only_candidate_locked,
            "fault": fault and fault[0],
            "saves_time": not fault and (fewer_locks > 0 or (fewer_locks == 0 and (saving or 0) > 0)),
        }

    def _lead_s(self, runs: Runs) -> float | None:
        """How much less a trip is delayed than under the plan, on the seeds that both finished."""
        ours, plans = paired(runs.rows, self.plan.rows)
        return mean_of(plans, "delay_s") - mean_of(ours, "delay_s") if ours else None

    def option(self, role: str) -> dict[str, Any]:
        """One that had no time on the fresh seeds has the figures from choosing, and `seeds` is 0."""
        chosen = self._study.options[role]
        plan = chosen.candidate
        runs = self.of(role)
        has_cameras = plan.settings.get("sensing", self._study.scenario.get("sensing")) == "camera"
        found = {"runs": plan.runs, "controller": plan.controller, "settings": plan.changes, "meters": plan.meters}
        found |= {"is_the_plan": plan == self._study.plan, "has_cameras": has_cameras}
        found |= {"needs": _needs(plan, has_cameras), "lead_over_plan_s": self._lead_s(runs)} | self._outcome(runs)
        found["costs_percent"], found["costs_s"] = costs(runs.store, runs.rows, self.own.store, self.own.rows)
        if not runs.rows:
            found |= {"saving_percent": chosen.saving_percent, "saves_time": (chosen.saving_percent or 0) > 0}
            found |= {"costs_percent": chosen.costs_percent, "costs_s": chosen.costs_s}
            if chosen.breaks_rules:
                found |= {"fault": "keep", "saves_time": False}
        if role == ADAPTIVE:
            dead = self._stored_in(DEAD_DETECTION, plan)
            found["dead_detection"] = {"road": self._study.dead_road} | self._outcome(dead) if dead.rows else None
        return found


def effect(outcome: Option) -> str:
    """What follows an option's name in a sentence."""
    saving = outcome["saving_percent"]
    if outcome["fault"]:
        return "breaks a safety rule" if outcome["fault"] == "keep" else "cannot be compared"
    if outcome["locks"]:
        return f"locks the network on {counted(outcome['locks'], 'seed')}"
    if saving is None:
        return "clears a network that locks today" if outcome["saves_time"] else "has no finished run to compare"
    return f"saves {saving:.0f}%" if saving >= 0 else f"adds {-saving:.0f}% to the delay"


def on_a_better_option(options: Mapping[str, Option]) -> list[str]:
    """The plan was chosen on other seeds, so the fresh ones may favour another."""
    leads_s = {role: option["lead_over_plan_s"] or 0 for role, option in options.items() if option["saves_time"]}
    role = max(leads_s, key=lambda role: leads_s[role], default=None)
    if role is None or round(leads_s[role], 1) <= 0:
        return []
    best = options[role]
    return [
        f"Another option beat the plan on the fresh seeds: {NAMES[role]}, which is {in_words(best)}. On the"
        f" {counted(best['seeds'], 'seed')} that both ran, it delays a trip {leads_s[role]:,.1f} s less than the plan."
    ]


def _on_detection(adaptive: Option, streets: Mapping[str, str]) -> str:
    sensing = "cameras that see 100 m and miss one vehicle in ten" if adaptive["has_cameras"] else "exact sensing"
    judged = f"Adaptive control was judged with {sensing}."
    dead = adaptive["dead_detection"]
    if dead is None:
        return f"{judged} There was no time to try it with an approach's detection dead, and more --minutes would."
    road = streets.get(dead["road"], f"road {dead['road']}")
    return f"{judged} With the detection dead on its busiest approach, {road}, it {effect(dead)}."


def on_the_ladder(options: Mapping[str, Option], streets: Mapping[str, str]) -> list[str]:
    rungs = []
    for rung in (rung for rung in RUNGS if rung in options):
        option = options[rung]
        is_from_choosing = not option["seeds"] and not option["fault"] and option["saving_percent"] is not None
        caveat = ", but had no time on fresh seeds" if is_from_choosing else ""
        rungs.append(f"{NAMES[rung]} {effect(option)}{caveat}")
    lines = [f"The options against today: {'; '.join(rungs)}."] if len(rungs) > 1 else []
    if ADAPTIVE in options and options[ADAPTIVE]["saves_time"]:
        lines.append(_on_detection(options[ADAPTIVE], streets))
    return lines
