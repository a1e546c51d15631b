"""What a study may change. What the user has set stays as it is."""

from collections.abc import Iterable
from dataclasses import dataclass

from pc_rllib.control.registry import cards, local_rules, parse_controllers, reads
from pc_rllib.errors import InputError
from pc_rllib.experiments.search.candidate import Candidate, Changes, Runs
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

    @classmethod
    def of(cls, scenario: PreparedScenario) -> "Scope":
        """`signals: cordon` is what `pc-rllib cordon` writes, so it limits a study only with `others`."""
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
        return cls(free, pinned, frozenset(given))

    def refuse_unread(self, keys: Iterable[str]) -> None:
        tried = {AGENTS, GATING, *local_rules(), *self.pinned.values()} - {OWN}
        for key in keys:
            if not any(reads(controller, key) for controller in tried):
                raise InputError(f"--set {key}: none of the controllers that a study tries reads it")

    def plan(self, name: str, runs: Runs, settings: Changes, meters: bool = False) -> Candidate:
        allowed = {key: value for key, value in settings.items() if key not in self.given}
        return Candidate.of_plan(name, {**runs, **self.pinned}, allowed, meters)

    def single_plans(self, scenario: PreparedScenario, agents_fit_all: bool) -> dict[str, Candidate]:
        """Each local rule on every signal where it can differ from the own program. The likeliest come first."""
        plans = {}
        usual_first = dict.fromkeys([*parse_controllers("default"), *cards()])
        for rule in (name for name in usual_first if name in local_rules()):
            signals = self.free & cards()[rule].rule.changes(scenario)
            if rule == LOCAL_AGENTS and not agents_fit_all:
                signals &= scenario.network.cordon_ids
            # With no region the agents have no penalty, and go by their usual name.
            name = AGENTS if rule == LOCAL_AGENTS and not scenario.network.regions else rule
            if signals:
                plans[name] = self.plan(name, dict.fromkeys(signals, name), {})
        return plans
