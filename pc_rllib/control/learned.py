"""The controllers that a policy drives. `rl` runs them."""

from typing import TYPE_CHECKING

from pc_rllib.control.card import FEEDBACK, GAIN_FACTOR, Axis, Card

if TYPE_CHECKING:
    from pc_rllib.scenario.prepared import PreparedScenario

_PENALTY = (*FEEDBACK, "ks", "auto_strength", "penalty", "own_programs")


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
