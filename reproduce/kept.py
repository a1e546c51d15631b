"""The episode rows behind the results page. Each run keeps its rows and its settings under docs/data."""

from pathlib import Path
from typing import Any

from pc_rllib.control.registry import reads
from pc_rllib.errors import InputError
from pc_rllib.experiments.records.run_file import FORMAT_VERSION, RUN_FILE, read_run, refuse_changes
from pc_rllib.experiments.records.store import Row, Store, key_of
from pc_rllib.inputs.settings import flatten
from pc_rllib.storage import LocalFolder

DOCS = Path(__file__).parents[1] / "docs"
_DATA = DOCS / "data"
_FACTS = ("scenario", "sumo_files", "sumo_version", "policy")


def kept_record(name: str) -> dict[str, Any]:
    run = read_run(LocalFolder(_DATA / name))
    return dict(run.get("evaluation") or run["calibration"])


def kept_rows(name: str) -> list[Row]:
    return list(Store(LocalFolder(_DATA / name)).rows().values())


def _depends_on(row: Row, fact: str) -> bool:
    key = fact.removeprefix("scenario.")
    return reads(row["controller"], key) and f"; {key}=" not in f"; {row['variant']}"


def keep(folder: Path, name: str, data: Path = _DATA, label: str = "") -> None:
    """An evaluation adds to the rows kept under its name, so more seeds need not repeat the earlier ones.

    A setting may have changed if no row that stays depends on it. A calibration replaces the rows.
    With a `label`, runs of different policies share the name, each as its own variant.
    """
    source, target = LocalFolder(folder), LocalFolder(data / name)
    run, rows = read_run(source), Store(source).rows()
    if not rows:
        raise InputError(f"{source}: holds no episodes")
    kind = "evaluation" if "evaluation" in run else "calibration"
    facts = {key: run[kind][key] for key in _FACTS if run[kind].get(key)}
    if label:
        facts.pop("policy", None)
        rows = {key_of(row): row for row in (row | {"variant": label} for row in rows.values())}
    if sumocfg := facts["scenario"].get("sumocfg"):  # where it lay is of no use to anyone else
        facts["scenario"] = facts["scenario"] | {"sumocfg": "/".join(Path(sumocfg).parts[-2:])}
    if earlier := read_run(target).get("evaluation"):
        shared = {key: value for key, value in facts.items() if key in earlier}
        later = flatten(shared).keys() - flatten(earlier).keys()  # settings that did not exist then
        older = {key: row for key, row in Store(target).rows().items() if key not in rows}
        unread = [key for key in flatten(shared) if not any(_depends_on(row, key) for row in older.values())]
        refuse_changes(target, earlier, shared, "Delete it to keep this run in its place", [*later, *unread])
        facts, rows = earlier | facts, older | rows
    target.write_json(RUN_FILE, {"format_version": FORMAT_VERSION, kind: facts, "versions": run["versions"]})
    Store(target).write_table(rows.values())
