"""Stored episodes. An episode's row is written after its series, so it exists whole or not at all."""

import io
from collections.abc import Iterable, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pc_rllib.errors import InputError
from pc_rllib.experiments.episodes import Episode, describe, episode_key
from pc_rllib.files.storage import Folder
from pc_rllib.progress import warn
from pc_rllib.sim.measures.totals import OF_REGIONS, Columns, EpisodeResult

FORMAT_VERSION = 1
TABLE = "episodes.parquet"
SET_ASIDE = "superseded"  # the folder for rows that a correction has made out of date
DELAYS = ("delay_s", "delay_veh_h", "delay_p95_s", "entry_wait_s", "stops", "trip_time_s", "waiting_time_s")
MEASURES = ("pn_ttt", "pn_ttd", "en_ttt", "backlog_ttt", "cordon_queue", "co2")
SERIES = ("network", "gates", "links")
STATUSES = ("completed", "gridlock", "time_limit", "failed", "stranded")
DROPPED = "dropped"  # only ever a tuning trial's

Row = dict[str, Any]

_VERSION = {"format_version": str(FORMAT_VERSION)}
SCHEMA = pa.schema(
    [
        ("scenario", pa.string()),
        ("controller", pa.string()),
        ("seed", pa.int64()),
        ("status", pa.string()),
        *((name, pa.float64()) for name in MEASURES),
        *((name, pa.int64()) for name in ("vehicles", "arrived", "teleports")),
        *(
            (name, pa.float64())
            for name in ("end_time", "cpu_seconds", "worst_gate_delay_s", "longest_red_s", "max_red_s")
        ),
        *((name, pa.string()) for name in ("variant", "case", "unmatched_signals", "detail")),
        # Empty in rows that were stored before they were measured.
        *((name, pa.int64()) for name in ("discarded", "left_over", "ended_by_calibrators", "violations")),
        ("first_violation", pa.string()),
        *((name, pa.float64()) for name in (*DELAYS, "recovery_s")),
        ("notices", pa.string()),
        ("longest_walker_red_s", pa.float64()),
    ],
    _VERSION,
)


def key_of(row: Row) -> str:
    return episode_key(row["controller"], row["variant"], row["seed"])


def series_of(row: Row) -> tuple[str, ...]:
    """Those that it must have. With no region there are no gates or protected links."""
    return SERIES[:1] if row["pn_ttt"] is None else SERIES


def _parquet(table: pa.Table) -> bytes:
    buffer = io.BytesIO()
    pq.write_table(table, buffer, compression="zstd", write_page_checksum=True)
    return buffer.getvalue()


def _is_sound(row: Row) -> bool:
    try:
        pa.Table.from_pylist([row], SCHEMA)
        needed = (
            "scenario",
            "controller",
            "seed",
            "variant",
            "case",
            *(() if row["status"] == "failed" else (name for name in MEASURES if name not in OF_REGIONS)),
        )
        return row["status"] in (*STATUSES, DROPPED) and all(row[column] is not None for column in needed)
    except (KeyError, OverflowError, pa.ArrowException):
        return False


class Store:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self.damaged: list[str] = []  # a message for each file that could not be read
        self._damaged_rows: set[str] = set()

    def _report_damage(self, message: str) -> None:
        if message not in self.damaged:
            self.damaged.append(message)
            warn(message)

    def _read_parquet(self, name: str) -> pa.Table | None:
        if (data := self.folder.read(name)) is None:
            return None
        try:
            # One of Arrow's threads could let go of `data` while Python shuts down, which aborts the process.
            return pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True).read(use_threads=False)
        except (OSError, ValueError, pa.ArrowException):
            self._report_damage(f"{self.folder / name}: is damaged and is not used")
            return None

    def save(self, scenario: str, episode: Episode, result: EpisodeResult) -> Row:
        identity = {"controller": episode.controller, "variant": episode.variant, "seed": episode.seed}
        for kind, columns in result.series.items():
            length = len(columns["time_s"])
            table = pa.table(
                {name: pa.repeat(value, length) for name, value in identity.items()} | columns,
                metadata=_VERSION,
            )
            self.folder.write(f"series/{kind}/{episode.key}.parquet", _parquet(table))
        for name, content in result.outputs.items():
            self.folder.write(f"outputs/{episode.key}/{name}", content)
        values = {"scenario": scenario, "case": describe(episode.case_settings)} | identity | result.row
        (row,) = pa.Table.from_pylist([values], SCHEMA).to_pylist()
        self.folder.write_json(f"rows/{episode.key}.json", {"format_version": FORMAT_VERSION} | row)
        return dict(row)

    def rows(self) -> dict[str, Row]:
        """Every sound row, by key. The table stands in for a row file that is lost or damaged."""
        table = self._read_parquet(TABLE)
        sound = filter(_is_sound, table.to_pylist() if table else ())
        rows = {key_of(row): {column: row.get(column) for column in SCHEMA.names} for row in sound}
        for name in (self.folder / "rows").names():
            if not name.endswith(".json"):
                continue
            try:
                row = self.folder.read_json(f"rows/{name}", FORMAT_VERSION) or {}
            except InputError as error:
                self._damaged_rows.add(name)
                self._report_damage(f"{error}; it is not used")
                continue
            if _is_sound(row):
                rows[key_of(row)] = {column: row.get(column) for column in SCHEMA.names}
            else:
                self._damaged_rows.add(name)
                self._report_damage(f"{self.folder / 'rows' / name}: is damaged and is not used")
        return rows

    def series(self, row: Row, kind: str) -> pa.Table | None:
        return self._read_parquet(f"series/{kind}/{key_of(row)}.parquet")

    def columns(self, row: Row, kind: str) -> Columns | None:
        table = self.series(row, kind)
        return None if table is None else {name: table[name].to_numpy() for name in table.column_names}

    def is_whole(self, row: Row) -> bool:
        is_damaged = f"{key_of(row)}.json" in self._damaged_rows
        return row["status"] != "failed" and not is_damaged and all(self.series(row, kind) for kind in series_of(row))

    def set_aside(self, rows: Sequence[Row]) -> None:
        """Into a store of their own. Each is whole there before it goes from here."""
        keys, aside = set(map(key_of, rows)), Store(self.folder / SET_ASIDE)
        kinds = (self.folder / "series").names()
        files = [
            name for key in keys for name in (*(f"series/{kind}/{key}.parquet" for kind in kinds), f"rows/{key}.json")
        ]
        for name in files:
            if (content := self.folder.read(name)) is not None:
                aside.folder.write(name, content)
        aside.write_table((aside.rows() | {key_of(row): row for row in rows}).values())
        self.write_table(row for key, row in self.rows().items() if key not in keys)
        for name in files:
            self.folder.delete(name)

    def write_table(self, rows: Iterable[Row]) -> pa.Table:
        ordered = sorted(rows, key=lambda row: (row["case"], row["controller"], row["variant"], row["seed"]))
        table = pa.Table.from_pylist(ordered, SCHEMA)
        self.folder.write(TABLE, _parquet(table))
        return table
