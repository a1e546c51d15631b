"""Which controller has which signals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pc_rllib.errors import InputError
from pc_rllib.inputs.settings import suggest
from pc_rllib.scenario.network import Network
from pc_rllib.scenario.settings import OWN, UNTOUCHED, Drive
from pc_rllib.scenario.signals.configuration import configured


@dataclass(frozen=True)
class Team:
    controller: str
    signals: frozenset[str]
    control: Mapping[str, Any] = field(default_factory=dict)  # where its settings depart from the scenario's


@dataclass(frozen=True)
class Assignment:
    """A signal that is in neither `compared` nor a team runs its own program."""

    compared: frozenset[str]  # of whichever controller is being compared
    teams: tuple[Team, ...] = ()
    handed_back: frozenset[str] = frozenset()  # of `compared`, but left alone by agents

    def teams_under(self, controller: str, is_agents: bool = False) -> list[Team]:
        """The compared controller's team, then the others."""
        if controller == UNTOUCHED:
            return [Team(controller, self.compared)]
        alike = [team for team in self.teams if team.controller == controller and not team.control]
        signals = self.compared.union(*(team.signals for team in alike)) - (self.handed_back if is_agents else set())
        return [Team(controller, signals), *(team for team in self.teams if team not in alike)]

    def watched(self, network: Network) -> Network:
        """The cordon and every assigned signal. A signal's neighbours are on the cordon with it, or in its team.

        So a cordon signal has one configuration, whatever else is driven.
        """
        cordon, groups = network.cordon_ids, (self.compared, *(team.signals for team in self.teams))
        peers: dict[str, frozenset[str]] = {}
        for group in (*(group - cordon for group in groups), cordon):
            peers |= dict.fromkeys(group, group)
        return Network(tuple(configured(s, peers[s.id]) for s in network.signals if s.id in peers), network.regions)


def _named(key: str, names: frozenset[str], network: Network, not_driven: Mapping[str, str]) -> frozenset[str]:
    for name in sorted(names - network.numbers.keys() - not_driven.keys()):
        raise InputError(f"drive.{key}: the network has no signal {name[:80]!r}; {suggest(name, network.numbers)}")
    return names.intersection(network.numbers)


def assign(drive: Drive, network: Network, not_driven: Mapping[str, str]) -> Assignment:
    """A signal that is named but cannot be driven stays on its program."""
    inside = {name for region in network.regions for name in region.inside}
    groups = {"cordon": network.cordon_ids, "region": network.cordon_ids | inside, "all": frozenset(network.numbers)}
    asked = drive.signals or ("cordon" if network.regions else "all")
    chosen = groups[asked] if isinstance(asked, str) else _named("signals", frozenset(asked), network, not_driven)
    single = _named("by_signal", frozenset(drive.by_signal), network, not_driven)
    runs = dict.fromkeys(groups["all"] - chosen, drive.others) | {name: drive.by_signal[name] for name in single}
    teams = (
        Team(controller, frozenset(name for name in runs if runs[name] == controller))
        for controller in sorted(set(runs.values()) - {OWN, UNTOUCHED})
    )
    return Assignment(chosen - single, tuple(teams))
