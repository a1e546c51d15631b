"""The episode rows behind the results page. Each run keeps its rows and its settings under docs/data."""

from pathlib import Path
from typing import Any

from pc_rllib.control.registry import baselines, reads
from pc_rllib.errors import InputError
from pc_rllib.experiments.records.run_file import FORMAT_VERSION, RUN_FILE, read_run, refuse_changes
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.inputs.settings import flatten
from pc_rllib.storage import LocalFolder

DOCS = Path(__file__).parents[1] / "docs"
_DATA = DOCS / "data"
_FACTS = ("scenario", "sumo_files", "sumo_version", "policy")


def kept_record(name: str) -> dict[str, Any]:
    return dict(read_run(LocalFolder(_DATA / name))["evaluation"])


def kept_rows(name: str) -> list[Row]:
    return list(Store(LocalFolder(_DATA / name)).rows().values())


def _depends_on(row: Row, fact: str) -> bool:
    if fact == "policy":
        return row["controller"] not in baselines()
    key = fact.removeprefix("scenario.")
    return reads(row["controller"], key) and f"; {key}=" not in f"; {row['variant']}"


def _without_places(value: Any) -> Any:
    """Where a file lay is of no use to anyone else."""
    if isinstance(value, dict):
        return {key: _without_places(own) for key, own in value.items()}
    if isinstance(value, list):
        return [_without_places(own) for own in value]
    return "/".join(Path(value).parts[-2:]) if isinstance(value, str) and Path(value).is_absolute() else value


def keep(folder: Path, name: str, data: Path = _DATA) -> None:
    """An evaluation adds to the rows kept under its name, so more seeds need not repeat the earlier ones.

    A setting may have changed if no row that stays depends on it.
    """
    source, target = LocalFolder(folder), LocalFolder(data / name)
    run, rows = read_run(source), Store(source).rows()
    if not rows:
        raise InputError(f"{source}: holds no episodes")
    facts = {key: run["evaluation"][key] for key in _FACTS if run["evaluation"].get(key)}
    facts["scenario"] = _without_places(facts["scenario"])
    if earlier := read_run(target).get("evaluation"):
        shared = {key: value for key, value in facts.items() if key in earlier}
        later = flatten(shared).keys() - flatten(earlier).keys()  # settings that did not exist then
        older = {key: row for key, row in Store(target).rows().items() if key not in rows}
        unread = [key for key in flatten(shared) if not any(_depends_on(row, key) for row in older.values())]
        refuse_changes(target, earlier, shared, "Delete it to keep this run in its place", [*later, *unread])
        facts, rows = earlier | facts, older | rows
    target.write_json(RUN_FILE, {"format_version": FORMAT_VERSION, "evaluation": facts, "versions": run["versions"]})
    Store(target).write_table(rows.values())
