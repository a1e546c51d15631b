"""A user's XML file as well-formed UTF-8, however it was saved, and the XML files that we write."""

import io
import re
import xml.etree.ElementTree as ET
from pathlib import Path

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from pc_rllib.errors import InputError
from pc_rllib.files.text import first_bytes, read_text

MAX_DEPTH = 50
_HEAD_BYTES = 1_000_000
_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")
_NAMESPACE = re.compile(r"""xmlns\s*=\s*["'][^"']*["']""")
_SCHEMA = re.compile(r"""\sxsi:\w+\s*=\s*["'][^"']*["']""")
# Past any byte-order mark, declaration, comment and document type.
_ROOT = re.compile(rb"(?:[\s\x80-\xff]|<!--.*?-->|<[?!][^>]*>|\]>)*+<([\w.-]+)", re.DOTALL)


def root_tag(path: Path) -> str:
    """Such as `osm`, `net` or `configuration`, whatever the file's name. Empty if it is no XML file."""
    if not path.is_file():
        return ""
    found = _ROOT.match(first_bytes(path, _HEAD_BYTES).replace(b"\0", b""))  # UTF-16 pads ASCII with zeros
    return found[1].decode() if found else ""


def read_xml(path: Path, max_bytes: int) -> bytes:
    text = _DECLARATION.sub("", read_text(path, max_bytes))
    text = _NAMESPACE.sub("", text)  # SUMO ignores it, and Python would add it to every tag
    if "xmlns:xsi" not in text:  # SUMO accepts a schema whose prefix is not declared, and Python does not
        text = _SCHEMA.sub("", text)
    content = text.encode()
    depth = 0
    try:
        for event, element in iterparse(io.BytesIO(content), ("start", "end")):
            depth += 1 if event == "start" else -1
            if depth > MAX_DEPTH:
                raise InputError(f"{path}: nested deeper than the limit of {MAX_DEPTH} levels")
            element.clear()
    except DefusedXmlException:
        raise InputError(f"{path}: declares XML entities, which are not supported; write their text in place") from None
    except ET.ParseError as error:
        raise InputError(f"{path}: is not valid XML, and may be truncated: {error}") from None
    return content


def xml_bytes(root: ET.Element) -> bytes:
    """With one element a line, which some of SUMO's tools need."""
    ET.indent(root)
    return bytes(ET.tostring(root, encoding="utf-8"))
