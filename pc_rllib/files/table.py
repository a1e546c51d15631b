"""A user's table as rows of text, from a CSV file or from each sheet of a workbook."""

import csv
import io
from pathlib import Path

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from pc_rllib.errors import InputError
from pc_rllib.files.text import read_bytes, read_text

MAX_TABLE_BYTES = 20_000_000
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx or .ods, and .xls

Rows = list[list[str]]


def _as_text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else f"{cell:.6f}"
    # Spreadsheets keep leading zeros by writing ="0700" or '0700.
    return " ".join(str(cell).split()).removeprefix("=").strip("\"'")


def _csv_rows(path: Path) -> Rows:
    text = read_text(path, MAX_TABLE_BYTES)
    delimiter = max(";\t|,", key=text.count)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = []
    try:
        for row in reader:
            rows.append([_as_text(cell) for cell in row])
    except csv.Error as error:
        raise InputError(f"{path}: row {len(rows) + 1}: is not valid CSV, perhaps for a stray quote: {error}") from None
    return rows


def read_sheets(path: Path) -> dict[str, Rows]:
    """By the name of each sheet that is not hidden. A CSV file has one, with no name."""
    content = read_bytes(path, MAX_TABLE_BYTES)
    if not content.startswith(_WORKBOOK_STARTS):
        return {"": _csv_rows(path)}
    sheets = {}
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for sheet in workbook.sheets_metadata:
            if sheet.visible == SheetVisibleEnum.Visible:
                rows = workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                sheets[sheet.name] = [[_as_text(cell) for cell in row] for row in rows]
    except CalamineError as error:
        raise InputError(f"{path}: is no workbook, or is damaged or has a password: {error}") from None
    return sheets
