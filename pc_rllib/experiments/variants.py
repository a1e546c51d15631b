"""The scenario and the policy as each episode of a sweep needs them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from pc_rllib.config.scenario_file import with_whole_paths
from pc_rllib.control.baselines.retimed import checked_plans
from pc_rllib.control.registry import cards, controller_class
from pc_rllib.errors import InputError
from pc_rllib.experiments.episodes import MAX_EPISODES, POLICY_RUN, Episode, describe
from pc_rllib.experiments.records import fingerprints
from pc_rllib.experiments.records.record import RUN_FILE, read_record
from pc_rllib.files.locations import input_folder
from pc_rllib.files.storage import is_uri, public_name
from pc_rllib.policy.choice import default_policy, fitted, named_policy
from pc_rllib.policy.driving import learned_signals, teams_under
from pc_rllib.policy.file import SEED_FOLDER, Policy, code_of, load_policy
from pc_rllib.policy.own import fingerprints as fingerprints_of_controller
from pc_rllib.progress import warn
from pc_rllib.scenario.prepared import PreparedScenario, prepare
from pc_rllib.scenario.settings import GENERAL, SHIPPED, Scenario

# The settings that leave the SUMO files and the table of signals as they are. Any other prepares the network anew.
_NOT_OF_THE_NETWORK: dict[str, Any] = {
    "control": True,
    "drive": True,
    "inner": True,
    "policy": True,
    "sensing": True,
    "demand": {"scale"},
    "simulation": {"window_s", "drain", "teleports"},
    "regions": {"__all__": {"critical_ttt", "start_share"}},
}


def _network_key(settings: Scenario) -> str:
    return settings.model_dump_json(exclude=_NOT_OF_THE_NETWORK)


def _runs_in(location: str | Path) -> dict[str, Policy]:
    """Every policy of a training with several seeds, by its folder's name. A lone policy has the empty name."""
    folder = input_folder(location)
    training = read_record(folder).training if location not in SHIPPED and RUN_FILE in folder.names() else None
    if training is None or not training.seeds:
        return {"": named_policy(location)}
    runs = {}
    for name in (f"{SEED_FOLDER}{seed}" for seed in training.seeds):
        if not (folder / name / "policy").names():
            raise InputError(f"{folder}: {name} has no policy yet; `train --resume` goes on with it")
        runs[name] = load_policy(folder / name)
        done = len(runs[name].description.training["curve"])
        if done < training.recipe["episodes"]:
            warn(f"{folder / name}: has trained {done} of its {training.recipe['episodes']} episodes")
    return runs


def named_policies(locations: Sequence[str | Path]) -> dict[str, Policy]:
    """By the name that the results give each."""
    if len(locations) == 1:
        return _runs_in(locations[0])
    found: dict[str, Policy] = {}
    for location in locations:
        label = public_name(str(location)) if is_uri(location) else Path(location).as_posix()
        for run, policy in _runs_in(location).items():
            if any(policy.source == other.source for other in found.values()):
                raise InputError(f"--policy: {policy.source} is given twice")
            found[f"{label}/{run}".rstrip("/").replace(";", "_")] = policy
    return found


class Variants:
    """Each network is prepared once, and each policy loaded once."""

    def __init__(
        self,
        scenario: PreparedScenario,
        policy: Policy | None,
        allow_unmatched: bool,
        at_hand: Mapping[str, Policy] | None = None,
    ) -> None:
        """`at_hand` are policies that the setting `policy` may name, in place of a path."""
        scenario.check_has_traffic()
        self.base = scenario
        self.policy = policy  # of the episodes that name none of their own
        self._at_hand = {} if at_hand is None else at_hand
        self._allow_unmatched = allow_unmatched
        self._networks = {_network_key(scenario.settings): scenario}
        self._variants: dict[str, PreparedScenario] = {}
        self._named: dict[str, dict[str, Policy]] = {}  # by the swept value, or the command's by the empty one
        self._fitted: dict[tuple[int, int, frozenset[str]], tuple[PreparedScenario, list[str]]] = {}

    @classmethod
    def for_episodes(
        cls,
        settings: Scenario,
        episodes: Sequence[Episode],
        policy: str | Path | Sequence[str | Path] | None,
        allow_unmatched: bool,
    ) -> Self:
        """With a policy if any of the episodes needs one. The default must fit them all."""
        locations = [policy] if isinstance(policy, (str, Path)) else policy
        runs = named_policies(locations) if locations else {}
        named = next(iter(runs.values()), None)
        variants = cls(prepare(settings), None, allow_unmatched)
        if runs:
            variants._named[""] = runs
        for episode in episodes:
            signals = variants.learned_signals(episode)
            fits_any_signal = variants.policy is not None and variants.policy.sharing == "all"
            if signals and not episode.swept_policy and not fits_any_signal:
                variants.policy = named or default_policy(variants.as_asked(episode), signals, allow_unmatched)
        return variants

    def for_each_policy(self, episodes: Sequence[Episode]) -> list[Episode]:
        """Where a method has several policies, the agents meet each seed once with each."""
        found = []
        for episode in episodes:
            runs = [run for run in self.policies_of(episode) if run]
            found += [replace(episode, settings=(*episode.settings, (POLICY_RUN, run))) for run in runs] or [episode]
        if len(found) > MAX_EPISODES:
            raise InputError(f"the sweep is over the limit of {MAX_EPISODES:,} episodes")
        return found

    def as_asked(self, episode: Episode) -> PreparedScenario:
        """Before any policy has its say in how signals are read."""
        if episode.variant not in self._variants:
            changes = {key: value for key, value in episode.settings if key != POLICY_RUN}
            settings = self.base.settings.changed(changes, "--sweep")
            key = _network_key(settings)
            if key not in self._networks:
                self._networks[key] = prepare(with_whole_paths(settings, Path(), changes))
                self._networks[key].check_has_traffic()
            self._variants[episode.variant] = self._networks[key].with_settings(settings)
            checked_plans(self._variants[episode.variant], settings.control.retimed.plans or ())
        return self._variants[episode.variant]

    def learned_signals(self, episode: Episode) -> frozenset[str]:
        return learned_signals(teams_under(self.as_asked(episode), episode.controller))

    def policies_of(self, episode: Episode) -> dict[str, Policy]:
        """Those of its method, by `policy_run`."""
        if not self.learned_signals(episode):
            return {}
        asked_for = self.as_asked(episode).settings.policy or ""
        if asked_for in self._at_hand:
            return {"": self._at_hand[asked_for]}
        location = asked_for if episode.swept_policy else ""
        if location and location not in self._named:
            self._named[location] = named_policies([location])
        return self._named.get(location) or ({"": self.policy} if self.policy else {})

    def policy_of(self, episode: Episode) -> Policy | None:
        policies = self.policies_of(episode)
        if policies and episode.policy_run not in policies:
            raise InputError(f"--policy: needs a single policy here, such as {next(iter(policies.values())).source}")
        return policies.get(episode.policy_run)

    def _with_policy(self, episode: Episode) -> tuple[PreparedScenario, list[str]]:
        scenario, policy = self.as_asked(episode), self.policy_of(episode)
        if policy is None:
            return scenario, []
        signals = self.learned_signals(episode)
        key = (id(scenario.watched), id(policy), signals)
        if key not in self._fitted:
            self._fitted[key] = fitted(scenario, policy, signals, self._allow_unmatched)
        as_learned, unmatched = self._fitted[key]
        return as_learned.with_settings(scenario.settings), unmatched

    def scenario(self, episode: Episode) -> PreparedScenario:
        return self._with_policy(episode)[0]

    def unmatched(self, episode: Episode) -> list[str]:
        """The signals that agents must leave on their own programs."""
        return self._with_policy(episode)[1]

    def fingerprints(self, episode: Episode) -> dict[str, str]:
        """Of every file that the episode depends on, by the name that a refusal gives it."""
        scenario = self.as_asked(episode)
        found = fingerprints.of_scenario(scenario.settings, scenario.files)
        if scenario.files is not self.base.files:
            found = {f"{name} (with {describe(episode.case_settings)})": value for name, value in found.items()}
        if episode.controller not in cards():
            code = fingerprints_of_controller(controller_class(episode.controller))
            found |= {f"{name} (code of {episode.controller})": value for name, value in code.items()}
        if policy := self.policy_of(episode):
            name = f"{fingerprints.POLICY} {episode.swept_policy}".strip()
            found |= code_of(policy.description.network, policy.description.observation, policy.source)
            found[name] = "several" if episode.policy_run else policy.fingerprint
            found[f"{name} {episode.policy_run}".strip()] = policy.fingerprint
        if any(team.controller == GENERAL for team in scenario.assignment.teams):
            found["the general policy"] = load_policy(GENERAL).fingerprint
        return found
