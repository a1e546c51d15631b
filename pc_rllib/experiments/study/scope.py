"""What a study may change. What the user has set stays as it is."""

from collections.abc import Iterable
from dataclasses import dataclass

from pc_rllib.control.registry import cards, local_rules, parse_controllers, reads
from pc_rllib.errors import InputError
from pc_rllib.experiments.search.candidate import Candidate, Changes, Runs
from pc_rllib.experiments.study.ladder import ADAPTIVE, RUNGS, rung_of
from pc_rllib.files.settings import flatten
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import OWN

AGENTS = "marl"
LOCAL_AGENTS = cards()[AGENTS].local_twin
GATING = "actuated-gating"


@dataclass(frozen=True)
class Scope:
    free: frozenset[str]  # signals
    pinned: Runs  # what the scenario's own `drive` gives the others
    given: frozenset[str]  # the keys under `control` that depart from their defaults
    only: str | None = None  # the one rung of the ladder to try
    has_cameras: bool = True  # adaptive plans get them, in place of the scenario's sensing
    policy: str | None = None  # of the agents, once the study has trained better ones

    @classmethod
    def of(cls, scenario: PreparedScenario, only: str | None = None, has_cameras: bool = True) -> "Scope":
        """`signals: cordon` is what `pc-rllib cordon` writes, so it limits a study only with `others`."""
        if only is not None and only not in RUNGS:
            raise InputError(f"--only: should be one of {', '.join(RUNGS)}, not {only!r}")
        settings = scenario.settings
        drive = settings.drive
        pinned = {signal: team.controller for team in scenario.assignment.teams for signal in team.signals}
        pinned |= dict.fromkeys(settings.control.own_programs, OWN)
        if drive.others != OWN and drive.others not in pinned.values():
            raise InputError(f"{settings.source}: drive.others: has no signal; list those to study as drive.signals")
        is_limited = drive.signals not in (None, "cordon") or drive.others != OWN
        signals = scenario.assignment.compared if is_limited else frozenset(scenario.network.numbers)
        free = signals.difference(pinned, drive.by_signal, settings.cordon.exclude)
        if not free:
            raise InputError(f"{settings.source}: drive: leaves no signal for a study to choose for")
        given = flatten(settings.control.model_dump(exclude_defaults=True), "control.")
        return cls(free, pinned, frozenset(given), only, has_cameras)

    def allows(self, controller: str) -> bool:
        return self.only in (None, rung_of([controller]))

    def rung_of(self, runs: Runs) -> str:
        """What the user has pinned does not count."""
        return rung_of(rule for signal, rule in runs.items() if signal in self.free and rule != OWN)

    def refuse_unread(self, keys: Iterable[str]) -> None:
        tried = {*filter(self.allows, (AGENTS, GATING, *local_rules())), *self.pinned.values()} - {OWN}
        for key in keys:
            if not any(reads(controller, key) for controller in tried):
                raise InputError(f"--set {key}: none of the controllers that a study tries reads it")

    def plan(self, name: str, runs: Runs, settings: Changes, meters: bool = False) -> Candidate:
        allowed = {key: value for key, value in settings.items() if key not in self.given and key != "sensing"}
        if self.has_cameras and self.rung_of(runs) == ADAPTIVE:
            allowed["sensing"] = "camera"
        if self.policy:
            allowed["policy"] = self.policy
        return Candidate.of_plan(name, {**runs, **self.pinned}, allowed, meters)

    def single_plans(self, scenario: PreparedScenario, agents_fit_all: bool) -> dict[str, Candidate]:
        """Each local rule on every signal where it can differ from the own program. The likeliest come first."""
        plans = {}
        # One of each rung leads, so that each is tried however short the time.
        usual_first = dict.fromkeys([LOCAL_AGENTS, *RUNGS, *parse_controllers("default"), *cards()])
        for rule in (name for name in usual_first if name in local_rules() and self.allows(name)):
            signals = self.free & cards()[rule].rule.changes(scenario)
            if rule == LOCAL_AGENTS and not agents_fit_all:
                signals &= scenario.network.cordon_ids
            # With no region the agents have no penalty, and go by their usual name.
            name = AGENTS if rule == LOCAL_AGENTS and not scenario.network.regions else rule
            if signals:
                plans[name] = self.plan(name, dict.fromkeys(signals, name), {})
        if self.only and not plans:
            raise InputError(f"--only {self.only}: none of the signals has a program that `{self.only}` can change")
        return plans
