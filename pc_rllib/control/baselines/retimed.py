"""The city's fixed plans with new splits, cycles and offsets. It needs no detector."""

from pydantic import Field

from pc_rllib.control.baselines.simple import Fixed
from pc_rllib.control.card import Rule, axis
from pc_rllib.files.settings import Settings
from pc_rllib.scenario.signals.retiming import retimed_programs, retiming


class RetimedSettings(Settings):
    cycle_factor: float = Field(default=1, ge=0.3, le=3)
    """A factor on the common cycle that Webster's formula gives."""


class Retimed(Fixed):
    def sumo_programs(self) -> dict[str, list[str]]:
        programs = retimed_programs(self.scenario, self.control.retimed.cycle_factor)
        return {signal.id: [programs[signal.id]] for signal in self.cordon.signals if signal.id in programs}

    def notices(self) -> list[str]:
        return list(retiming(self.scenario, self.control.retimed.cycle_factor).notices)


RETIMED = Rule(
    name="retimed",
    in_words="a retimed fixed plan",
    equipment="no detector",
    detection="None.",
    kind=Retimed,
    settings=RetimedSettings,
    axes=lambda scenario, _: [axis(scenario, "retimed.cycle_factor", 1.25)],
)
