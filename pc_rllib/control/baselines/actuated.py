"""SUMO's gap-based actuation on each signal's own phases."""

from pc_rllib.control.baselines.simple import Fixed
from pc_rllib.control.card import Axis, Rule, axis
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.actuation import Actuation
from pc_rllib.scenario.signals.twins import actuated_programs


class Actuated(Fixed):
    def sumo_programs(self) -> dict[str, list[str]]:
        logics = self.scenario.logics
        timing = self.scenario.settings.signals
        return {
            signal.id: programs
            for signal in self.cordon.signals
            if (programs := actuated_programs(logics[signal.id], signal, self.control.actuated, timing))
        }


def _axes(scenario: PreparedScenario, _: str) -> list[Axis]:
    return [
        axis(scenario, "actuated.max_green_factor", 1.4),
        axis(scenario, "actuated.min_green_factor", 1.6),
        axis(scenario, "actuated.gap_factor", 1.4),
    ]


ACTUATED = Rule(
    name="actuated",
    in_words="vehicle actuation",
    equipment="a loop on each lane",
    detection="A loop on each lane, 2 s of travel before the stop line. A green ends after a gap of {gap_s} s.",
    kind=Actuated,
    settings=Actuation,
    axes=_axes,
)
