"""The controllers that a policy drives."""

from typing import TYPE_CHECKING, Any

from pc_rllib.control.card import FEEDBACK, GAIN_FACTOR, Axis, Card

if TYPE_CHECKING:
    from pc_rllib.scenario.prepared import PreparedScenario

_PENALTY = (*FEEDBACK, "ks", "auto_strength", "start_share", "penalty", "own_programs")


def penalty_settings(scenario: "PreparedScenario", controller: str) -> tuple[list[float], Any, int, float] | None:
    """The arguments of `Penalty`, for agents that have one."""
    control, step_s = scenario.settings.control, scenario.settings.signals.step_s
    refresh_s = {"marl": step_s, "marl-async": control.async_refresh_s}.get(controller)
    if refresh_s is None or not scenario.network.regions:
        return None
    return scenario.penalty_ttts, control.ks, refresh_s, control.auto_strength


def _strength_axes(scenario: "PreparedScenario") -> list[Axis]:
    control = scenario.settings.control
    if isinstance(control.ks, str):
        return [Axis("control.auto_strength", control.auto_strength, GAIN_FACTOR, highest=1000)]
    return [Axis("control.ks", control.ks, GAIN_FACTOR)]


CARDS = (
    Card(
        "marl",
        "Learned agents. A penalty for overload comes off their Q-values, so each gate meters at its own rate.",
        "#d55e00",
        reads=_PENALTY,
        axes=_strength_axes,
        unmetered="marl-local",
        is_baseline=False,
    ),
    Card(
        "marl-async",
        "The same, but told the network's load only once a cycle.",
        "#e69f00",
        reads=(*_PENALTY, "async_refresh_s"),
        tuned_as="marl",
        unmetered="marl-local",
        is_baseline=False,
    ),
    Card("marl-local", "The same agents with no penalty.", "#cc79a7", reads=("own_programs",), is_baseline=False),
)
