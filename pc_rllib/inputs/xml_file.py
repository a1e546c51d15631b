"""A user's XML file as well-formed UTF-8, however it was saved."""

import json
import re
from pathlib import Path
from xml.parsers import expat

from bs4.dammit import UnicodeDammit

from pc_rllib.errors import InputError
from pc_rllib.inputs.text import read_bytes

MAX_DEPTH = 50
_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")


def _decoded(data: bytes) -> UnicodeDammit:
    """What the bytes are comes before what the file declares, which editors do not keep up to date."""
    return UnicodeDammit(data, user_encodings=[json.detect_encoding(data)])


def read_markup(path: Path, max_bytes: int) -> str:
    """For a file of which only the ASCII matters, so that a guess at its encoding does no harm."""
    return _decoded(read_bytes(path, max_bytes)).unicode_markup or ""


def read_xml(path: Path, max_bytes: int) -> bytes:
    decoded = _decoded(read_bytes(path, max_bytes))
    if not str(decoded.original_encoding or "utf").startswith("utf") and not decoded.detector.declared_encoding:
        raise InputError(f"{path}: is not valid utf-8, and declares no other encoding; save the file as UTF-8")
    text = (decoded.unicode_markup or "").lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    content = _DECLARATION.sub("", text).encode()
    depth = 0

    def descend(*_: object) -> None:
        nonlocal depth
        depth += 1
        if depth > MAX_DEPTH:
            raise InputError(f"{path}: nested deeper than the limit of {MAX_DEPTH} levels")

    def ascend(_: str) -> None:
        nonlocal depth
        depth -= 1

    def refuse_entity(*_: object) -> None:
        raise InputError(f"{path}: declares XML entities, which are not supported; write their text in place")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = (
        descend,
        ascend,
        refuse_entity,
    )
    try:
        parser.Parse(content, True)
    except expat.ExpatError as error:
        raise InputError(f"{path}: is not valid XML, and may be truncated: {error}") from None
    return content
