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
from tensorboard.summary.writer.record_writer import RecordWriter

from pc_rllib.experiments.records.store import DELAYS, MEASURES, Row
from pc_rllib.files.settings import flatten
from pc_rllib.files.storage import Folder

Scalars = Mapping[int, Mapping[str, float]]  # by step, then by tag


def _file_name(number: int) -> str:
    return f"events.out.tfevents.{number:010d}.pc-rllib"


def _write(folder: Folder, number: int, scalars: Scalars) -> None:
    buffer = io.BytesIO()
    records = RecordWriter(buffer)
    records.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
    for step, values in sorted(scalars.items()):
        summary = Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()])
        records.write(Event(wall_time=time.time(), step=step, summary=summary).SerializeToString())
    folder.write(_file_name(number), buffer.getvalue())


def log_training(out: Folder, entries: list[dict[str, Any]], evaluation: Mapping[str, float]) -> None:
    """One round's entries of the curve, and the evaluation that followed it, as Tune would be given it."""
    by_episode = {}
    for entry in entries:
        scalars = by_episode[entry["episode"]] = {"epsilon": entry["epsilon"]}
        if "reward" in entry:
            scalars |= {"reward/total": entry["reward"], "episode/en_ttt": entry["en_ttt"]}
            scalars |= flatten(entry["reward_parts"], "reward/")
    scalars |= flatten(evaluation, "evaluation/")
    for policy, values in entry["learner"].items():
        scalars |= {f"{name}/{policy}": value for name, value in values.items()}
    _write(out / "tensorboard" / "training", entry["episode"], by_episode)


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
        _write(folder, len(scalars), scalars)
        for file in set(older) - {_file_name(len(scalars))}:
            folder.delete(file)
