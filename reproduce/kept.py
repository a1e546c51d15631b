"""The episode rows behind the results page. Each run keeps its rows and its settings under docs/data."""

from pathlib import Path
from typing import Any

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


def keep(folder: Path, name: str, data: Path = _DATA, label: str = "") -> None:
    """An evaluation adds to the rows kept under its name, so more seeds need not repeat the earlier ones.

    A calibration replaces them. With a `label`, runs of different policies share the name, each as its own variant.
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
        refuse_changes(target, earlier, shared, "Delete it to keep this run in its place", later)
        facts, rows = earlier | facts, Store(target).rows() | rows
    target.write_json(RUN_FILE, {"format_version": FORMAT_VERSION, kind: facts, "versions": run["versions"]})
    Store(target).write_table(rows.values())
