"""A user's table as rows of text, from a CSV file or from each sheet of a workbook."""

import csv
import io
import re
import zipfile
import zlib
from pathlib import Path

import xlrd
from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum
from xlrd.biffh import XLRDError
from xlrd.compdoc import CompDocError

from pc_rllib.errors import InputError
from pc_rllib.files.text import read_bytes, read_text

MAX_TABLE_BYTES = 20_000_000
_MAX_UNPACKED_BYTES = 500_000_000
_ZIP = b"PK\x03\x04"  # as .xlsx and .ods start
_XLS = b"\xd0\xcf\x11\xe0"
_ODS_ERROR = re.compile(rb' office:value-type="\w+" office:[\w-]*value="[^"]*" calcext:value-type="error"')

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


def _with_errors_as_text(content: bytes) -> io.BytesIO:
    """Calamine reads a cell such as #REF! as empty, which would pass for no vehicles. This mends .xlsx and .ods."""
    if not content.startswith(_ZIP):
        return io.BytesIO(content)
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(copy, "w") as target:
        if sum(part.file_size for part in source.infolist()) > _MAX_UNPACKED_BYTES:
            raise zipfile.BadZipFile(f"it unpacks to over {_MAX_UNPACKED_BYTES // 10**6} MB")
        for name in source.namelist():
            part = source.read(name).replace(b' t="e"', b' t="str"')
            target.writestr(name, _ODS_ERROR.sub(b' office:value-type="string"', part))
    copy.seek(0)
    return copy


def _put_back_errors(content: bytes, sheets: dict[str, Rows]) -> None:
    """The same for .xls."""
    for sheet in xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True):
        for row, cells in zip(sheets.get(sheet.name, ()), sheet.get_rows(), strict=False):
            for column, cell in enumerate(cells):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    row[column : column + 1] = [xlrd.error_text_from_code[int(cell.value)]]


def read_sheets(path: Path) -> dict[str, Rows]:
    """By the name of each sheet that is not hidden. A CSV file has one, with no name."""
    content = read_bytes(path, MAX_TABLE_BYTES)
    if not content.startswith((_ZIP, _XLS)):
        return {"": _csv_rows(path)}
    sheets = {}
    try:
        workbook = CalamineWorkbook.from_filelike(_with_errors_as_text(content))
        for sheet in workbook.sheets_metadata:
            if sheet.visible == SheetVisibleEnum.Visible:
                cells = workbook.get_sheet_by_name(sheet.name, load_merged_cells=False)
                rows = cells.to_python(skip_empty_area=False)
                sheets[sheet.name] = [[_as_text(cell) for cell in row] for row in rows]
        if content.startswith(_XLS):
            _put_back_errors(content, sheets)
    except (CalamineError, XLRDError, CompDocError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
        raise InputError(f"{path}: is no workbook, or is damaged or has a password: {error}") from None
    return sheets
