"""Which policy the agents run, and whether it fits their signals."""

from collections.abc import Collection
from pathlib import Path

from pc_rllib.errors import InputError
from pc_rllib.files.locations import input_folder
from pc_rllib.policy.file import Policy, load_policy
from pc_rllib.scenario.assignment import Team
from pc_rllib.scenario.first_reading import as_learned
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import GENERAL, SHIPPED


def named_policy(location: str | Path) -> Policy:
    return load_policy(location if location in SHIPPED else input_folder(location))


def default_policy(scenario: PreparedScenario, signals: Collection[str], allow_unmatched: bool = False) -> Policy:
    """The scenario's, else the grid policy where it fits, else general.

    With `allow_unmatched` the grid policy need only fit some of the `signals`.
    """
    if scenario.settings.policy is not None:
        return load_policy(scenario.settings.policy)
    grid_policy = load_policy("shipped")
    fits = [signal.configuration in grid_policy.weights for signal in scenario.watched.of(signals).signals]
    fits_enough = any(fits) if allow_unmatched else all(fits)
    return grid_policy if fits_enough else load_policy(GENERAL)


def fitted(
    scenario: PreparedScenario, policy: Policy, signals: frozenset[str], allow_unmatched: bool = False
) -> tuple[PreparedScenario, list[str]]:
    """The scenario for the policy to run in, and those of its `signals` that it must leave on their own programs."""
    scenario = as_learned(scenario, policy.description.rules, signals)
    unmatched = policy.unmatched_signals(scenario.for_team(Team("", signals)))
    none_fit = len(unmatched) == len(signals)
    if unmatched and (none_fit or not allow_unmatched):
        raise InputError(
            f"{policy.source}: configurations: none matches these signals of {scenario.settings.name}:"
            f" {', '.join(unmatched)}. Pass --policy general, or train on this scenario"
            + ("" if none_fit else ", or pass --allow-unmatched to leave them on their own programs")
        )
    return scenario, unmatched
