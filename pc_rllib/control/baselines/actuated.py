"""SUMO's gap-based actuation on each signal's own phases, alone and under feedback gating."""

from pc_rllib.control.baselines.metering import METERING_SETTINGS
from pc_rllib.control.baselines.mpc import Mpc, MpcSettings, mpc_axes
from pc_rllib.control.baselines.pi import Gains, Pi, gain_axes
from pc_rllib.control.baselines.simple import Fixed
from pc_rllib.control.card import Axis, Card
from pc_rllib.control.controller import Controller
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.actuation import Actuation, actuated_programs


class _OnActuation(Controller):
    def sumo_programs(self) -> dict[str, list[str]]:
        logics, min_green_s = self.scenario.logics, self.scenario.settings.signals.min_green_s
        found = {
            s.id: actuated_programs(logics[s.id], s, self.control.actuated, min_green_s) for s in self.cordon.signals
        }
        return {signal: programs for signal, programs in found.items() if programs}


class Actuated(_OnActuation, Fixed):
    pass


class ActuatedGating(_OnActuation, Pi):
    section = "actuated_gating"


class ActuatedMpc(_OnActuation, Mpc):
    section = "actuated_mpc"


def _actuation_axes(scenario: PreparedScenario) -> list[Axis]:
    settings = scenario.settings.control.actuated
    return [
        Axis("control.actuated.max_green_factor", settings.max_green_factor, 1.4, lowest=0.1, highest=10),
        Axis("control.actuated.min_green_factor", settings.min_green_factor, 1.6, lowest=0.1, highest=10),
        Axis("control.actuated.gap_factor", settings.gap_factor, 1.4, lowest=0.1, highest=10),
    ]


def _gating_axes(scenario: PreparedScenario) -> list[Axis]:
    axes = gain_axes(scenario, "actuated_gating")
    return sorted(axes, key=lambda axis: not axis.is_load)  # the set point decides most, so it gets the first trial


CARDS = (
    Card(
        "actuated",
        "Each signal's own phases, with a green that lasts while vehicles keep coming.",
        "#999999",
        Actuated,
        Actuation,
        reads=("actuated",),
        axes=_actuation_axes,
    ),
    Card(
        "actuated-gating",
        "The same actuation, with feedback that sets the total inflow each cycle.",
        "#1b2a6b",
        ActuatedGating,
        Gains,
        reads=(*METERING_SETTINGS, "actuated", "actuated_gating"),
        axes=_gating_axes,
        builds_on="actuated",
        unmetered="actuated",
    ),
    Card(
        "actuated-mpc",
        "The same actuation, with the inflow planned over a rolling horizon.",
        "#5e1a38",
        ActuatedMpc,
        MpcSettings,
        reads=(*METERING_SETTINGS, "actuated", "actuated_mpc"),
        axes=lambda scenario: mpc_axes(scenario, "actuated_mpc"),
        builds_on="actuated",
        unmetered="actuated",
    ),
)
