"""The city's fixed plans with new splits, cycles and offsets. It needs no detector."""

from pydantic import Field

from pc_rllib.control.baselines.simple import Fixed
from pc_rllib.control.card import Axis, Card
from pc_rllib.inputs.settings import Settings
from pc_rllib.scenario.signals.retiming import retimed_programs


class RetimedSettings(Settings):
    cycle_factor: float = Field(default=1, ge=0.3, le=3)  # on the common cycle that Webster's formula gives


class Retimed(Fixed):
    def sumo_programs(self) -> dict[str, list[str]]:
        programs = retimed_programs(self.scenario, self.control.retimed.cycle_factor)
        return {signal.id: [programs[signal.id]] for signal in self.cordon.signals if signal.id in programs}


CARDS = (
    Card(
        "retimed",
        "The fixed plans, with new splits, a common cycle and offsets from SUMO's own tools.",
        "#7f6a00",
        Retimed,
        RetimedSettings,
        reads=("retimed",),
        axes=lambda scenario: [
            Axis("control.retimed.cycle_factor", scenario.settings.control.retimed.cycle_factor, 1.25, 0.3, 3)
        ],
    ),
)
