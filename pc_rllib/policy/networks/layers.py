"""The inputs and outputs of each layer of a Q-network. Policy files are checked against these, without torch."""

import itertools

from pc_rllib.policy.inputs.by_movement import LIGHTS
from pc_rllib.policy.inputs.kinds import MovementInputs
from pc_rllib.policy.settings import NetworkSettings, ObservationSettings

LIGHT_SIZE = 24
_HEAD = (64, 32)

Layers = dict[str, tuple[int, int]]


def layers_of(network: NetworkSettings, observation: ObservationSettings, inputs: int, actions: int) -> Layers:
    """In the order in which their first weights are drawn."""
    if network.function:
        return {}
    if network.kind == "configuration":
        outputs = actions + 1 if network.dueling else actions  # the last is then the state's value
        return {str(number): pair for number, pair in enumerate(itertools.pairwise([inputs, *network.hidden, outputs]))}
    features = MovementInputs(observation).features
    sizes = [len(features.movement), *network.hidden]
    from_phase = (LIGHT_SIZE + len(features.phase), _HEAD[0])
    layers = {f"movement{number}": pair for number, pair in enumerate(itertools.pairwise(sizes))}
    layers["lights"] = (sizes[-1], len(LIGHTS) * LIGHT_SIZE)
    if network.dueling:
        layers |= {"worth0": from_phase, "worth1": (_HEAD[0], 1)}
    layers["context"] = from_phase
    if features.has_mask:
        layers["shown"] = from_phase
    return layers | {"phase0": from_phase, "phase1": _HEAD, "phase2": (_HEAD[1], 1)}
