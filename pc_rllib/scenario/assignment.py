"""Which controller has which signals."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from pc_rllib.errors import InputError
from pc_rllib.files.settings import suggest
from pc_rllib.scenario.network import Network
from pc_rllib.scenario.settings import OWN, UNTOUCHED, Drive
from pc_rllib.scenario.signals.configuration import configured


@dataclass(frozen=True)
class Team:
    controller: str
    signals: frozenset[str]


@dataclass(frozen=True)
class Assignment:
    """A signal that is in neither `compared` nor a team runs its own program."""

    compared: frozenset[str]  # of whichever controller is being compared
    teams: tuple[Team, ...] = ()

    def teams_under(self, controller: str) -> list[Team]:
        """The compared controller's team, then the others."""
        if controller == UNTOUCHED:
            return [Team(controller, self.compared)]
        alike = [team.signals for team in self.teams if team.controller == controller]
        others = [team for team in self.teams if team.controller != controller]
        return [Team(controller, self.compared.union(*alike)), *others]

    def watched(self, network: Network) -> Network:
        """The cordon and every assigned signal. A signal's neighbours are on the cordon with it, or in its team.

        So a cordon signal has one configuration, whatever else is driven.
        """
        peers: dict[str, frozenset[str]] = {}
        for signals in (self.compared, *(team.signals for team in self.teams)):
            peers |= dict.fromkeys(signals, signals - network.cordon_ids)
        peers |= dict.fromkeys(network.cordon_ids, network.cordon_ids)
        watched = (configured(signal, peers[signal.id]) for signal in network.signals if signal.id in peers)
        return Network(tuple(watched), network.regions)


def _drivable(key: str, names: Iterable[str], network: Network, not_driven: Mapping[str, str]) -> frozenset[str]:
    for name in names:
        if name not in network.numbers and name not in not_driven:
            raise InputError(f"drive.{key}: the network has no signal {name[:80]!r}; {suggest(name, network.numbers)}")
    return frozenset(names).intersection(network.numbers)


def assign(drive: Drive, network: Network, not_driven: Mapping[str, str]) -> Assignment:
    """A signal that is named but cannot be driven stays on its program."""
    inside = {name for region in network.regions for name in region.inside}
    groups = {"cordon": network.cordon_ids, "region": network.cordon_ids | inside, "all": frozenset(network.numbers)}
    asked = drive.signals or ("cordon" if network.regions else "all")
    chosen = groups[asked] if isinstance(asked, str) else _drivable("signals", asked, network, not_driven)
    named = _drivable("by_signal", drive.by_signal, network, not_driven)
    runs = dict.fromkeys(groups["all"] - chosen, drive.others) | {name: drive.by_signal[name] for name in named}
    teams = (
        Team(controller, frozenset(name for name in runs if runs[name] == controller))
        for controller in sorted(set(runs.values()) - {OWN, UNTOUCHED})
    )
    return Assignment(chosen - named, tuple(teams))
