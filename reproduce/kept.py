"""The episode rows behind the results page. Each run keeps its rows and its `run.json` under docs/data."""

from pathlib import Path
from typing import Any

from pc_rllib.errors import InputError
from pc_rllib.experiments.run_file import FORMAT_VERSION, RUN_FILE, read_run, refuse_changes
from pc_rllib.experiments.store import Row, Store
from pc_rllib.storage import LocalFolder

DOCS = Path(__file__).parents[1] / "docs"
_DATA = DOCS / "data"
_MUST_AGREE = ("scenario", "sumo_files", "sumo_version", "policy")


def _record(folder: LocalFolder) -> dict[str, Any]:
    run = read_run(folder)
    return dict(run.get("evaluation") or run.get("calibration") or {})


def kept_record(name: str) -> dict[str, Any]:
    return _record(LocalFolder(_DATA / name))


def kept_rows(name: str) -> list[Row]:
    return list(Store(LocalFolder(_DATA / name)).rows().values())


def keep(run: Path, name: str, data: Path = _DATA) -> None:
    """Add a run's rows to those kept under this name, so that more seeds need not repeat the earlier ones."""
    source, target = LocalFolder(run), LocalFolder(data / name)
    record, earlier = _record(source), _record(target)
    if not record:
        raise InputError(f"{run}: holds no evaluation or calibration")
    facts = {key: record[key] for key in _MUST_AGREE if record.get(key) and earlier.get(key)}
    refuse_changes(target, earlier, facts, "Delete it to keep this run in its place")
    rows = Store(target).rows() | Store(source).rows()
    kind = "evaluation" if "evaluation" in read_run(source) else "calibration"
    known = {key: record.get(key) or earlier.get(key) for key in _MUST_AGREE}
    versions = read_run(source)["versions"]
    target.write_json(RUN_FILE, {"format_version": FORMAT_VERSION, kind: known, "versions": versions})
    Store(target).write_table(rows.values())
