"""TensorBoard event files, each written whole.

A file is named after its step, so repeating a step after a resume replaces it and the curve stays single.
Whole files also suit object stores, which cannot append.
"""

import io
import re
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from pc_rllib.experiments.records.store import DELAYS, MEASURES, Row
from pc_rllib.files.settings import flatten
from pc_rllib.files.storage import Folder
from pc_rllib.rl.learning.training_plan import OF_AN_EPISODE

Scalars = Mapping[int, Mapping[str, float]]  # by step, then by tag

# By the key in a training's curve.
_TAGS = {
    "epsilon": "epsilon",
    "learning_rate": "learning_rate",
    "reward": "reward/total",
    **{key: f"episode/{key}" for key in (*OF_AN_EPISODE, "trips_an_hour", "demand_factor")},
}


def _file_name(number: int) -> str:
    return f"events.out.tfevents.{number:010d}.pc-rllib"


def _write(folder: Folder, number: int, summaries: Mapping[int, Summary]) -> None:
    """`summaries` are by step."""
    buffer = io.BytesIO()
    records = RecordWriter(buffer)
    records.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
    for step, summary in sorted(summaries.items()):
        records.write(Event(wall_time=time.time(), step=step, summary=summary).SerializeToString())
    folder.write(_file_name(number), buffer.getvalue())


def _summaries(scalars: Scalars) -> dict[int, Summary]:
    return {
        step: Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()])
        for step, values in scalars.items()
    }


def log_hyperparameters(out: Folder, recipe: Mapping[str, Any], seed: int) -> None:
    settings = flatten(recipe) | {"seed": seed}
    plain = {key: value if isinstance(value, (int, float, str)) else str(value) for key, value in settings.items()}
    _write(out / "tensorboard" / "training", 0, {0: hparams_pb(plain)})


def log_training(out: Folder, entries: list[dict[str, Any]], evaluations: Scalars) -> None:
    """One round's entries of the curve, and the evaluations around it, by the episodes before each."""
    by_episode: dict[int, dict[str, float]] = defaultdict(dict)
    for entry in entries:
        scalars = by_episode[entry["episode"]]
        scalars |= {tag: entry[key] for key, tag in _TAGS.items() if key in entry}
        scalars |= flatten(entry.get("reward_parts", {}), "reward/")
        for policy, values in entry.get("learner", {}).items():
            scalars |= {f"{name}/{policy}": value for name, value in values.items()}
    for episodes, means in evaluations.items():
        by_episode[episodes] |= flatten(means, "evaluation/")
    _write(out / "tensorboard" / "training", entries[-1]["episode"], _summaries(by_episode))


def forget_training_after(out: Folder, episode: int) -> None:
    folder = out / "tensorboard" / "training"
    for name in folder.names():
        if name.startswith("events.") and name > _file_name(episode):
            folder.delete(name)


def log_sweep(out: Folder, rows: Iterable[Row]) -> None:
    """One TensorBoard run for each controller, with the seed as the step."""
    runs: dict[str, dict[int, dict[str, float]]] = defaultdict(dict)
    for row in rows:
        completed = row["status"] == "completed"
        values = {
            f"sweep/{measure}": row[measure]
            for measure in (*DELAYS, *MEASURES)
            if completed and row[measure] is not None
        }
        name = re.sub(r"[^\w.=-]+", "_", f"{row['controller']} {row['variant']}".strip())[:200]
        runs[name][row["seed"]] = values | {"sweep/completed": float(completed)}
    for name, scalars in runs.items():
        folder = out / "tensorboard" / "sweep" / name
        older = [file for file in folder.names() if file.startswith("events.")]
        _write(folder, len(scalars), _summaries(scalars))
        for file in set(older) - {_file_name(len(scalars))}:
            folder.delete(file)
