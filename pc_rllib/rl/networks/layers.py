"""The inputs and outputs of each layer of a Q-network. Policy files are checked against these, without torch."""

import itertools
from collections.abc import Sequence

from pc_rllib.control.movement_observation import LIGHTS, MOVEMENT_FEATURES, PHASE_FEATURES

_LIGHT_SIZE = 24
_HEAD = (64, 32)

Layers = dict[str, tuple[int, int]]


def plain_layers(hidden: Sequence[int], inputs: int, actions: int, dueling: bool) -> Layers:
    """With `dueling`, one more output is the state's value."""
    return {str(number): pair for number, pair in enumerate(itertools.pairwise([inputs, *hidden, actions + dueling]))}


def movement_layers(hidden: Sequence[int], dueling: bool) -> Layers:
    sizes, phase = [len(MOVEMENT_FEATURES), *hidden], _LIGHT_SIZE + len(PHASE_FEATURES)
    return {f"movement{number}": pair for number, pair in enumerate(itertools.pairwise(sizes))} | {
        "lights": (sizes[-1], len(LIGHTS) * _LIGHT_SIZE),
        **({"worth0": (phase, _HEAD[0]), "worth1": (_HEAD[0], 1)} if dueling else {}),
        "context": (phase, _HEAD[0]),
        "phase0": (phase, _HEAD[0]),
        "phase1": _HEAD,
        "phase2": (_HEAD[1], 1),
    }
