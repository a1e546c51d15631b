"""A user's XML file as well-formed UTF-8, however it was saved."""

import re
from pathlib import Path
from xml.parsers import expat

from pc_rllib.errors import InputError
from pc_rllib.inputs.text import decode, read_bytes

MAX_DEPTH = 50
_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")


def read_xml(path: Path, max_bytes: int) -> bytes:
    data = read_bytes(path, max_bytes)
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", data)
    # A file that can be read as bytes is not UTF-16, whatever it declares.
    encoding = declared[1].decode() if declared and not declared[1].lower().startswith(b"utf") else "utf-8"
    content = _DECLARATION.sub("", decode(data, path, encoding)).encode()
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
