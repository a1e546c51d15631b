"""Read a user's file however it was saved: compressed, with a byte-order mark, in UTF-16, with CRLF."""

import bz2
import csv
import gzip
import io
import json
import re
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

from pc_rllib.errors import InputError

_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']((?!utf)[\w.-]+)""", re.IGNORECASE)


def first_bytes(path: Path, count: int) -> bytes:
    """Unpacked, if gzip or bzip2 has packed the file."""
    packer = "gzip"
    try:
        with path.open("rb") as file:
            if file.peek().startswith(b"\x1f\x8b"):
                return gzip.open(file).read(count)
            if file.peek().startswith(b"BZh"):
                packer = "bzip2"
                return bz2.open(file).read(count)
            return file.read(count)
    except (OSError, EOFError, zlib.error) as error:
        if isinstance(error, OSError) and error.strerror:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        raise InputError(f"{path}: the {packer} data is damaged or truncated ({error})") from None


def read_bytes(path: Path, max_bytes: int) -> bytes:
    data = first_bytes(path, max_bytes + 1)
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes:,} bytes")
    return data


def read_text(path: Path, max_bytes: int) -> str:
    """Unicode, or the code page that an XML file declares. A code page is never guessed."""
    data = read_bytes(path, max_bytes)
    encoding: str = json.detect_encoding(data)
    declared = _DECLARED_ENCODING.match(data)
    # An editor that saves a file as UTF-8 leaves its declaration as it was.
    if declared and data.decode(errors="ignore").encode() != data:
        encoding = declared[1].decode()
    try:
        return io.TextIOWrapper(io.BytesIO(data), encoding).read().lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}: line {line} is not valid {error.encoding}; save the file as UTF-8") from None
    except LookupError:
        raise InputError(f"{path}: declares the unknown encoding {encoding}; save the file as UTF-8") from None


def csv_bytes(rows: Sequence[Mapping[str, object]]) -> bytes:
    """With a header. Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"[\t\r]|\s*[=+\-@]", cell) else cell

    text = io.StringIO()
    csv.writer(text).writerows([*(row.keys() for row in rows[:1]), *(map(inert, row.values()) for row in rows)])
    return text.getvalue().encode()
