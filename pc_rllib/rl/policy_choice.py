"""Which shipped policy drives a cordon when the user names none."""

from pc_rllib.rl.policy_file import Policy, load_policy
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import SHIPPED


def default_policy(scenario: PreparedScenario, allow_unmatched: bool, recorded: str | None = None) -> Policy:
    """The scenario's, else the one that the folder has `recorded`, else the grid policy where it fits, else general.

    With `allow_unmatched` the grid policy need only fit some of the signals.
    """
    if scenario.settings.policy is not None:
        return load_policy(scenario.settings.policy)
    policies = {name: load_policy(name) for name in SHIPPED}
    for policy in policies.values():
        if policy.fingerprint == recorded:
            return policy
    known = policies["shipped"].weights
    fits = [signal.configuration in known for signal in scenario.cordon.signals]
    return policies["shipped" if (any if allow_unmatched else all)(fits) else "general"]
