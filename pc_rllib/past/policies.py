"""The general policy of the second release, for the runs that began with it."""

from pathlib import Path

from pc_rllib.policy.file import Policy, load_policy
from pc_rllib.scenario.settings import GENERAL


def earlier_general() -> Policy:
    return load_policy(Path(__file__).with_name("general-policy"))


def as_begun(policy: Policy, recorded: str | None) -> Policy:
    """`recorded` is the fingerprint of the policy in the folder that is to go on."""
    if recorded in (None, policy.fingerprint) or policy.fingerprint != load_policy(GENERAL).fingerprint:
        return policy
    return earlier if (earlier := earlier_general()).fingerprint == recorded else policy
