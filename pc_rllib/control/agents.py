"""The learned agents as a rule, and the penalty that was made for them as a meter."""

from dataclasses import replace

from pc_rllib.control.card import GAIN_FACTOR, Axis, Penalising, Rule, axis
from pc_rllib.control.penalty import PenaltySettings
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import GENERAL

AGENTS = Rule(
    name="marl-local",
    in_words="a learned agent",
    equipment="queues on each road in and out, and a controller that can choose stages",
    kind=None,
    reads=("own_programs", "priority"),
)
GENERAL_AGENTS = replace(AGENTS, name=GENERAL, policy=GENERAL)


def _each_step(scenario: PreparedScenario) -> PenaltySettings:
    control = scenario.settings.control
    step_s = scenario.settings.signals.step_s
    return PenaltySettings(scenario.penalty_ttts, control.ks, step_s, control.auto_strength, control.penalty_function)


def _each_cycle(scenario: PreparedScenario) -> PenaltySettings:
    return _each_step(scenario)._replace(refresh_s=scenario.settings.control.async_refresh_s)


def _axes(scenario: PreparedScenario, _: str) -> list[Axis]:
    if scenario.settings.control.penalty_function:
        return []
    return [axis(scenario, "auto_strength" if scenario.settings.control.ks == "auto" else "ks", GAIN_FACTOR)]


_READS = ("ks", "auto_strength", "start_share", "penalty", "penalty_function")
PENALTY = Penalising(penalty=_each_step, axes=_axes, reads=_READS)
SLOW_PENALTY = replace(PENALTY, penalty=_each_cycle, reads=(*PENALTY.reads, "async_refresh_s"))
