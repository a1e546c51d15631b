"""Signals as `rules: 1` read them, for the folders and the policies that were made that way."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from sumolib.net import Net
from sumolib.net.edge import Edge

from pc_rllib.scenario.signals import roads
from pc_rllib.scenario.signals.movements import Lengths
from pc_rllib.scenario.signals.programs import Logic, Program
from pc_rllib.scenario.signals.reader import Reader

if TYPE_CHECKING:
    from pc_rllib.scenario.prepared import PreparedScenario


class _FirstReader(Reader):
    @staticmethod
    def tidy(net: Net, logics: Mapping[str, Logic]) -> None:
        """A level crossing ends a leg."""

    def lengths(self) -> Lengths:
        """Each stop line inside a joined signal is a leg."""
        return replace(super().lengths(), inside_m=0, receiver_m=0, waiting_m=0)

    def program(self, logic: Logic) -> Program:
        """Every phase counts, whether it comes or not."""
        return logic.phases

    def lane_m(self, edges: list[Edge]) -> float:
        return roads.lane_m(edges, roads.vehicle_lanes)


def reader(rules: int) -> type[Reader]:
    return _FirstReader if rules == 1 else Reader


def as_learned(scenario: "PreparedScenario", rules: int, signals: Collection[str]) -> "PreparedScenario":
    """With a policy's `signals` read as it learned to read them. Nothing else changes."""
    if rules == scenario.settings.rules or not signals:
        return scenario
    from pc_rllib.scenario.prepared import load_network

    settings = scenario.settings.changed({"rules": rules})
    loaded, regions = load_network(settings), [frozenset(region.lanes) for region in scenario.network.regions]
    theirs = {
        s.id: s
        for s in reader(rules)(loaded.net, loaded.logics, loaded.files.vehicle_classes, regions, settings)
        .network()
        .of(signals)
        .signals
    }
    table = tuple(theirs.get(signal.id, signal) for signal in scenario.network.signals)
    return scenario.with_network(replace(scenario.network, signals=table))
