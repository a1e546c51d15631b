"""The inputs and outputs of each layer of a Q-network. Policy files are checked against these, without torch."""

import itertools

from pc_rllib.policy.inputs.by_movement import LIGHTS
from pc_rllib.policy.inputs.kinds import MovementInputs
from pc_rllib.policy.settings import NetworkSettings, ObservationSettings

_LIGHT_SIZE = 24
_HEAD = (64, 32)

Layers = dict[str, tuple[int, int]]


def layers_of(network: NetworkSettings, observation: ObservationSettings, inputs: int, actions: int) -> Layers:
    hidden, dueling = network.hidden, network.dueling
    if network.kind == "configuration":  # with `dueling`, one more output is the state's value
        return {str(n): pair for n, pair in enumerate(itertools.pairwise([inputs, *hidden, actions + dueling]))}
    features = MovementInputs(observation).features
    sizes, phase = [len(features.movement), *hidden], _LIGHT_SIZE + len(features.phase)
    return {f"movement{number}": pair for number, pair in enumerate(itertools.pairwise(sizes))} | {
        "lights": (sizes[-1], len(LIGHTS) * _LIGHT_SIZE),
        **({"worth0": (phase, _HEAD[0]), "worth1": (_HEAD[0], 1)} if dueling else {}),
        "context": (phase, _HEAD[0]),
        **({"shown": (phase, _HEAD[0])} if observation.action_mask else {}),
        "phase0": (phase, _HEAD[0]),
        "phase1": _HEAD,
        "phase2": (_HEAD[1], 1),
    }
