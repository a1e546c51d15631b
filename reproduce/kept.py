"""The episode rows behind the results page. Each run keeps its rows and its settings under docs/data."""

from pathlib import Path
from typing import Any

from pc_rllib.config.scenario_file import ScenarioFile
from pc_rllib.control.registry import baselines, reads
from pc_rllib.errors import InputError
from pc_rllib.experiments.records.fingerprints import POLICY
from pc_rllib.experiments.records.parts import Evaluation
from pc_rllib.experiments.records.record import Record, differences, read_record
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.files.storage import open_folder
from pc_rllib.scenario.settings import Scenario, why_idle

DOCS = Path(__file__).parents[1] / "docs"
_DATA = DOCS / "data"


def kept_record(name: str) -> Evaluation:
    evaluation = read_record(open_folder(_DATA / name)).evaluation
    assert evaluation is not None
    return evaluation


def kept_rows(name: str) -> list[Row]:
    return list(Store(open_folder(_DATA / name)).rows().values())


def _depends_on(row: Row, difference: str, scenario: Scenario) -> bool:
    if difference.startswith(POLICY):
        return row["controller"] not in baselines()
    key = difference.partition(" ")[0].removeprefix("scenario.")
    is_read = reads(row["controller"], key) and not why_idle(scenario, key)
    return is_read and f"; {key}=" not in f"; {row['variant']}"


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
    source, target = open_folder(folder), open_folder(data / name)
    record, rows = read_record(source), Store(source).rows()
    if record.evaluation is None or not rows:
        raise InputError(f"{source}: holds no episodes")
    kept = Evaluation(scenario=_without_places(record.evaluation.scenario), fingerprints=record.evaluation.fingerprints)
    staying = {key: row for key, row in Store(target).rows().items() if key not in rows}
    if earlier := read_record(target).evaluation:
        scenario = ScenarioFile.model_validate(kept.scenario)
        # A setting that is newer than the kept rows had its default there.
        earlier.scenario = ScenarioFile.model_validate(earlier.scenario).model_dump(mode="json")
        for difference in differences(earlier, kept):
            if any(_depends_on(row, difference, scenario) for row in staying.values()):
                raise InputError(f"{target}: holds another run: {difference}. Delete it to keep this run in its place")
        kept.fingerprints = earlier.fingerprints | kept.fingerprints
    Record(evaluation=kept).write(target)
    Store(target).write_table((staying | rows).values())
