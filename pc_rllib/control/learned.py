"""The controllers that a policy drives. `rl` runs them."""

from pc_rllib.control.card import FEEDBACK, GAIN_FACTOR, Axis, Card

CARDS = (
    Card(
        "marl",
        "Learned agents. A penalty for overload comes off their Q-values, so each gate meters at its own rate.",
        "#d55e00",
        reads=(*FEEDBACK, "ks", "penalty", "own_programs"),
        axes=lambda scenario: [Axis("control.ks", scenario.settings.control.ks, GAIN_FACTOR)],
        is_baseline=False,
    ),
    Card(
        "marl-async",
        "The same, but told the network's load only once a cycle.",
        "#e69f00",
        reads=(*FEEDBACK, "ks", "penalty", "async_refresh_s", "own_programs"),
        tuned_as="marl",
        is_baseline=False,
    ),
    Card("marl-local", "The same agents with no penalty.", "#cc79a7", reads=("own_programs",), is_baseline=False),
)
