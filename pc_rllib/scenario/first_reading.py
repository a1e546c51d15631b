"""Signals as the first release read them. Its policies learned that view, and keep it."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from sumolib.net import Net

from pc_rllib.scenario.prepared import PreparedScenario, load_network
from pc_rllib.scenario.signals.movements import Lengths
from pc_rllib.scenario.signals.programs import Logic, Program
from pc_rllib.scenario.signals.reader import Reader

FIRST_RULES, TODAYS_RULES = 1, 2  # a policy's `rules`


class _FirstReader(Reader):
    @staticmethod
    def tidy(net: Net, logics: Mapping[str, Logic]) -> None:
        """A level crossing ends a leg."""

    def lengths(self) -> Lengths:
        """Each stop line inside a joined signal is a leg."""
        return replace(super().lengths(), inside_m=0, receiver_m=0)

    def program(self, logic: Logic) -> Program:
        """Every phase counts, whether it comes or not."""
        return logic.phases


def as_learned(scenario: PreparedScenario, rules: int, signals: Collection[str]) -> PreparedScenario:
    """With a policy's `signals` read by the `rules` that it learned with. Nothing else changes."""
    if rules == TODAYS_RULES or not signals:
        return scenario
    loaded = load_network(scenario.settings, _FirstReader)
    regions = [frozenset(region.lanes) for region in scenario.network.regions]
    reader = _FirstReader(loaded.net, loaded.logics, loaded.files.vehicle_classes, regions, scenario.settings)
    as_first_read = {signal.id: signal for signal in reader.network().of(signals).signals}
    table = tuple(as_first_read.get(signal.id, signal) for signal in scenario.network.signals)
    return scenario.with_network(replace(scenario.network, signals=table))
