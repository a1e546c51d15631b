"""The inputs and outputs of each layer of a Q-network. Policy files are checked against these, without torch."""

import itertools
from collections.abc import Sequence

from pc_rllib.control.movement_observation import LIGHTS, MOVEMENT_FEATURES, PHASE_FEATURES

_LIGHT_SIZE = 24
_HEAD = (64, 32)

Layers = dict[str, tuple[int, int]]


def plain_layers(hidden: Sequence[int], inputs: int, actions: int) -> Layers:
    return {str(number): pair for number, pair in enumerate(itertools.pairwise([inputs, *hidden, actions]))}


def movement_layers(hidden: Sequence[int]) -> Layers:
    sizes, phase = [len(MOVEMENT_FEATURES), *hidden], _LIGHT_SIZE + len(PHASE_FEATURES)
    return {f"movement{number}": pair for number, pair in enumerate(itertools.pairwise(sizes))} | {
        "lights": (sizes[-1], len(LIGHTS) * _LIGHT_SIZE),
        "worth0": (phase, _HEAD[0]),
        "worth1": (_HEAD[0], 1),
        "context": (phase, _HEAD[0]),
        "phase0": (phase, _HEAD[0]),
        "phase1": _HEAD,
        "phase2": (_HEAD[1], 1),
    }
