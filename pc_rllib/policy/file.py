"""The portable policy folder: `policy.json` and `weights.safetensors`. Loading it runs no pickle."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray
from pydantic import Field

from pc_rllib.errors import InputError
from pc_rllib.files import user_code
from pc_rllib.files.settings import Settings, asset_folder, validate
from pc_rllib.files.storage import Folder, json_bytes, open_folder
from pc_rllib.policy.inputs.kinds import Inputs, inputs_of
from pc_rllib.policy.networks.layers import layers_of
from pc_rllib.policy.settings import NetworkSettings, ObservationSettings
from pc_rllib.progress import warn
from pc_rllib.scenario.first_reading import FIRST_RULES, TODAYS_RULES
from pc_rllib.scenario.network import Signal
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import SHIPPED
from pc_rllib.scenario.signals.configuration import describe

FORMAT_VERSION = 1
_DESCRIPTION = "policy.json"
_WEIGHTS = "weights.safetensors"

SEED_FOLDER = "seed-"  # with its number, each training of `train --seeds`
ANY_SIGNAL = "general"  # in place of a configuration, for the one policy of all signals

Arrays = dict[str, NDArray[Any]]


def below(arrays: Arrays, prefix: str) -> Arrays:
    """Those whose keys start so, without that start."""
    return {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}


def flat_weights(weights: dict[str, Arrays], prefix: str = "") -> Arrays:
    return {f"{prefix}{name}/{key}": array for name, layers in weights.items() for key, array in layers.items()}


class Configuration(Settings):
    description: str
    observation_layout: tuple[str, ...]
    actions: int  # 0 for any number

    @classmethod
    def of(cls, signal: Signal | None, inputs: Inputs) -> Self:
        """With no signal, for any."""
        return cls(
            description=describe(signal) if signal else "any signal",
            observation_layout=inputs.layout(signal),
            actions=len(signal.phases) if signal else 0,
        )


class PolicyDescription(Settings):
    format_version: int = FORMAT_VERSION
    rules: int = Field(default=FIRST_RULES, ge=FIRST_RULES, le=TODAYS_RULES)  # by which it reads a signal
    step_s: int
    network: NetworkSettings
    observation: ObservationSettings
    configurations: dict[str, Configuration]
    code: dict[str, str] = {}  # by file, a digest of the user's modules that it was trained with
    recipe: dict[str, Any]
    training: dict[str, Any]  # seed, workers, the episodes behind these weights, and the curves


def code_of(
    network: NetworkSettings, observation: ObservationSettings, source: str, folder: Path | None = None
) -> dict[str, str]:
    """Imports a policy's own functions, if it may, and gives the digests of their files. `folder` is the policy's."""
    digests: dict[str, str] = {}
    for key, function in (("observation.function", observation.function), ("network.function", network.function)):
        if function:
            user_code.check_at_hand(function, f"{source}: {key}", folder)
            digests |= user_code.fingerprints(user_code.Hook(key, function).function)
    return digests


@dataclass(frozen=True)
class Policy:
    description: PolicyDescription
    weights: dict[str, Arrays] = field(repr=False)  # by configuration, then by layer
    source: str = "the policy"

    @cached_property
    def _weight_bytes(self) -> bytes:
        return safetensors.numpy.save(flat_weights(self.weights))

    @cached_property
    def fingerprint(self) -> str:
        """Stored results name a policy by this, so a setting that came later counts only where it is used."""
        network = self.description.network
        observation = self.description.observation
        is_general = network.kind == "general"
        later_inputs = ("stop_lines", "action_mask", "look_ahead", "function")
        unused = {
            "observation": {key: not getattr(observation, key) for key in later_inputs},
            "network": {
                "kind": not is_general,
                "dueling": network.dueling == is_general,
                "function": not network.function,
            },
        }
        behaviour = self.description.model_dump_json(include={"network", "observation"}, exclude=unused)
        return hashlib.sha256(behaviour.encode() + self._weight_bytes).hexdigest()[:20]

    @property
    def sharing(self) -> Literal["configuration", "all"]:
        return "all" if ANY_SIGNAL in self.weights else "configuration"

    @property
    def inputs(self) -> Inputs:
        return inputs_of(self.description.network, self.description.observation)

    def network_for(self, signal: Signal) -> str:
        return ANY_SIGNAL if self.sharing == "all" else signal.configuration

    def files(self) -> dict[str, bytes]:
        return {_WEIGHTS: self._weight_bytes, _DESCRIPTION: json_bytes(self.description.model_dump(mode="json"))}

    def save(self, folder: Folder) -> None:
        for name, content in self.files().items():
            folder.write(name, content)

    def unmatched_signals(self, scenario: PreparedScenario) -> list[str]:
        """Those of the scenario's `cordon` that it has no weights for. Any other misfit is an error."""
        name = scenario.settings.name
        description = self.description
        unmatched = []
        for signal in scenario.cordon.signals:
            key = self.network_for(signal)
            needed = Configuration.of(None if key == ANY_SIGNAL else signal, self.inputs)
            known = description.configurations.get(key)
            if known is None:
                unmatched.append(signal.id)
            elif (known.observation_layout, known.actions) != (needed.observation_layout, needed.actions):
                raise InputError(
                    f"{self.source}: configurations.{key}:"
                    f" its observation or actions do not fit signal {signal.id} of {name}"
                )
        return unmatched


def load_policy(location: str | Path | Folder | None = None) -> Policy:
    """A policy folder, the training folder that holds one, or a shipped policy's name. By default the grid's."""
    location = location or "shipped"
    shipped = SHIPPED.get(location) if isinstance(location, str) else None
    folder = open_folder(asset_folder("sumo_assets") / shipped if shipped else location)
    named_folder = folder.local_path
    if folder.read(_DESCRIPTION) is None and (folder / "policy").read(_DESCRIPTION) is not None:
        folder = folder / "policy"
    content = folder.read_json(_DESCRIPTION, FORMAT_VERSION)
    if content is None and (seeds := [name for name in folder.names() if name.startswith(SEED_FOLDER)]):
        raise InputError(f"{folder}: has a policy for each training seed, so name one, such as {folder / seeds[0]}")
    if content is None:
        raise InputError(f"{folder}: is not a policy folder: it has no {_DESCRIPTION}")
    description = validate(PolicyDescription, content, str(folder / _DESCRIPTION))
    code = code_of(description.network, description.observation, str(folder), named_folder)
    if edited := [name for name in code if code[name] != description.code.get(name)]:
        warn(f"{folder}: {edited[0]} has been edited since this policy was trained with it")
    try:
        flat = safetensors.numpy.load(folder.read(_WEIGHTS) or b"")
    except (safetensors.SafetensorError, KeyError):
        raise InputError(f"{folder / _WEIGHTS}: is missing or damaged") from None
    has_own_network = bool(description.network.function)
    weights = {name: below(flat, f"{name}/") if has_own_network else {} for name in description.configurations}
    for name, configuration in description.configurations.items():
        sizes = len(configuration.observation_layout), configuration.actions
        for layer, (inputs, outputs) in layers_of(description.network, description.observation, *sizes).items():
            for key, shape in ((f"{layer}.weight", (outputs, inputs)), (f"{layer}.bias", (outputs,))):
                array = flat.get(f"{name}/{key}")
                if array is None or array.shape != shape or not np.isfinite(array).all():
                    raise InputError(
                        f"{folder / _WEIGHTS}: {name}/{key}: is not the {shape} numbers that {_DESCRIPTION} needs"
                    )
                weights[name][key] = array
    policy = Policy(description, weights, f"the {location} policy" if shipped else str(folder))
    if has_own_network:  # only the module itself can tell whether the weights fit
        from pc_rllib.policy.networks.torch_networks import loaded_networks

        loaded_networks(policy)
    return policy
