"""Checkpoints: one safetensors file each, tied to no Ray version, and with no pickle."""

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import safetensors.numpy

from pc_rllib.errors import InputError
from pc_rllib.files.storage import Folder
from pc_rllib.policy.file import Arrays, flat_weights
from pc_rllib.progress import warn

FORMAT_VERSION = 1
_KEPT = 2


@dataclass(frozen=True)
class Checkpoint:
    arrays: Arrays
    progress: dict[str, Any]
    best_episodes: int | None  # how far training was when it had its best evaluation
    best_weights: dict[str, Arrays]

    @property
    def last_weights(self) -> dict[str, Arrays]:
        return _weights(self.arrays, r"learner/([^/]+)/networks/online\.(.+)")


def _weights(arrays: Arrays, pattern: str) -> dict[str, Arrays]:
    """The pattern's groups are the network's name and the layer's."""
    weights: dict[str, Arrays] = {}
    for path, array in arrays.items():
        if match := re.fullmatch(pattern, path):
            weights.setdefault(match[1], {})[match[2]] = array
    return weights


def _names(folder: Folder) -> list[str]:
    return [name for name in folder.names() if re.fullmatch(r"episode-\d+\.safetensors", name)]


def save_checkpoint(out: Folder, checkpoint: Checkpoint) -> None:
    values = {
        "format_version": FORMAT_VERSION,
        "progress": checkpoint.progress,
        "best_episodes": checkpoint.best_episodes,
    }
    arrays = {key: np.require(array, requirements="C") for key, array in checkpoint.arrays.items()}
    arrays |= flat_weights(checkpoint.best_weights, "best/")
    arrays["json"] = np.frombuffer(json.dumps(values).encode(), dtype=np.uint8)
    folder = out / "checkpoints"
    name = f"episode-{checkpoint.progress['episodes']:06d}.safetensors"
    folder.write(name, safetensors.numpy.save(arrays))
    for old in [other for other in _names(folder) if other <= name][:-_KEPT]:
        folder.delete(old)


def latest_checkpoint(out: Folder) -> Checkpoint | None:
    folder = out / "checkpoints"
    names = _names(folder)
    for name in reversed(names):
        try:
            arrays = safetensors.numpy.load(folder.read(name) or b"")
            values = json.loads(arrays.pop("json").tobytes())
        except (safetensors.SafetensorError, KeyError, ValueError):
            warn(f"{folder / name}: is damaged and is not used")
            continue
        if values["format_version"] != FORMAT_VERSION:
            raise InputError(f"{folder / name}: format_version: {values['format_version']!r} needs a newer pc-rllib")
        return Checkpoint(arrays, values["progress"], values["best_episodes"], _weights(arrays, "best/(.+)/(.+)"))
    if names:
        raise InputError(f"{folder}: every checkpoint is damaged; train again into another --out")
    return None
