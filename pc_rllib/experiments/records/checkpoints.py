"""Checkpoints: one safetensors file each, tied to no Ray version, and with no pickle."""

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import safetensors.numpy

from pc_rllib.errors import InputError
from pc_rllib.policy.file import Arrays
from pc_rllib.progress import warn
from pc_rllib.storage import Folder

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
        weights: dict[str, Arrays] = {}
        for path, array in self.arrays.items():
            if online := re.fullmatch(r"learner/([^/]+)/networks/online\.(.+)", path):
                weights.setdefault(online[1], {})[online[2]] = array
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
    arrays |= {
        f"best/{name}/{key}": array for name, layers in checkpoint.best_weights.items() for key, array in layers.items()
    }
    arrays["json"] = np.frombuffer(json.dumps(values).encode(), dtype=np.uint8)
    folder, name = out / "checkpoints", f"episode-{checkpoint.progress['episodes']:06d}.safetensors"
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
        best: dict[str, Arrays] = {}
        for path in [path for path in arrays if path.startswith("best/")]:
            _, configuration, key = path.split("/")
            best.setdefault(configuration, {})[key] = arrays.pop(path)
        return Checkpoint(arrays, values["progress"], values["best_episodes"], best)
    if names:
        raise InputError(f"{folder}: every checkpoint is damaged; train again into another --out")
    return None
