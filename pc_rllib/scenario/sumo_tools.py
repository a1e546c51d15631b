"""SUMO's programs, always from the installed wheel, whatever `SUMO_HOME` says."""

import contextlib
import importlib.util
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from pc_rllib.errors import InputError, RunError
from pc_rllib.scenario.notices import warnings_in
from pc_rllib.scenario.sumo_files import CONFIGURATION, write_files

QUICKLY = ("--no-step-log", "--xml-validation=never")
RUN_CONFIGURATION = ("-c", CONFIGURATION, *QUICKLY)

_LEAST_FREE_BYTES = 65_536
_BARE_AMPERSAND = re.compile(rb"&(?!(amp|lt|gt|quot|apos|#\w+);)")
# An attribute whose value holds one of &<". It ends at the quote before the next attribute or the tag's end.
_VALUE_END = rb'"(?=\s+[\w:.-]+="|\s*[/?]?>)'
_AWKWARD_VALUE = re.compile(rb'( [\w:.-]++=")([^"<&\n]*+(?!%s).*?)(?=%s)' % (_VALUE_END, _VALUE_END))


def sumo_home() -> Path:
    spec = importlib.util.find_spec("sumo")
    if spec is None or spec.origin is None:
        raise RunError("SUMO is missing: install the eclipse-sumo package")
    return Path(spec.origin).parent


def binary(name: str) -> str:
    return str(sumo_home() / "bin" / name)


def sumo_environment() -> dict[str, str]:
    """What SUMO needs in its environment to find its own data."""
    projections = str(sumo_home() / "data" / "proj")  # libsumo's older PROJ knows only the second name
    return {"SUMO_HOME": str(sumo_home()), "PROJ_DATA": projections, "PROJ_LIB": projections}


def substituted(value: str) -> str:
    """An option's value with each ${VARIABLE} replaced, as SUMO does. SUMO itself only ever shows it unreplaced."""
    variables = sumo_environment() | dict(os.environ)
    return re.sub(r"\$\{(.+?)\}", lambda found: variables.get(found[1], ""), value)


def is_on(value: str | None) -> bool:
    """A yes-or-no option, in any of SUMO's spellings."""
    return (value or "").strip().lower() in ("1", "true", "t", "yes", "on", "x")


def error_text(log: str) -> str:
    """SUMO's own first error, with its continuation lines, as one line."""
    found = re.search(r"^Error:(.*(\n .*)*)", log, re.MULTILINE)
    last_line = log.strip().rpartition("\n")[2]  # of a script's traceback
    return " ".join((found[1] if found else last_line).split())


def check_disk(folder: Path) -> None:
    """SUMO's programs cut their output short on a full disk, and say nothing."""
    if shutil.disk_usage(folder).free < _LEAST_FREE_BYTES:
        raise RunError(f"{folder.parent}: the disk is full; make room, or set TMPDIR to a folder that has some")


def _escaped(output: bytes) -> bytes:
    """SUMO and its tools write most ids and names just as they are."""

    def escape(attribute: re.Match[bytes]) -> bytes:
        value = _BARE_AMPERSAND.sub(b"&amp;", attribute[2])
        return attribute[1] + value.replace(b"<", b"&lt;").replace(b'"', b"&quot;")

    return _AWKWARD_VALUE.sub(escape, output)


def output_elements(path: Path, tags: Sequence[str]) -> Iterator[ET.Element]:
    """Those of one of SUMO's outputs, one at a time."""
    check_disk(path.parent)
    for _, element in ET.iterparse(io.BytesIO(_escaped(path.read_bytes()))):
        if element.tag in tags:
            yield element
            element.clear()


@contextlib.contextmanager
def folder_with(contents: Mapping[str, bytes]) -> Iterator[Path]:
    """A temporary one."""
    with tempfile.TemporaryDirectory(prefix="pc-rllib-") as name:
        check_disk(Path(name))
        write_files(contents, Path(name))
        yield Path(name)


def tool_output(
    name: str, inputs: Mapping[str, bytes], arguments: Sequence[str], source: str
) -> tuple[ET.Element, list[str]]:
    """What a SUMO program writes to `out.xml`, and its warnings.

    Parsing drops the dated comment at the top, so the same inputs always give the same output.
    """
    with folder_with(inputs) as folder:
        log = run_tool(name, arguments, folder, source)
        return ET.fromstring(_escaped((folder / "out.xml").read_bytes())), warnings_in(log, name)


def plain_network(nodes: ET.Element, edges: ET.Element, options: Mapping[str, object], source: str) -> ET.Element:
    """One that we generate, with no U-turns. No user could act on netconvert's warnings about it."""
    inputs = {"nod.xml": ET.tostring(nodes), "edg.xml": ET.tostring(edges)}
    arguments = ["-n", "nod.xml", "-e", "edg.xml", "-o", "out.xml", "--no-turnarounds"]
    return tool_output("netconvert", inputs, arguments + as_arguments(options), source)[0]


def as_arguments(options: Mapping[str, object]) -> list[str]:
    return [f"--{name}={value}" for name, value in options.items()]


def run_tool(name: str, arguments: Sequence[str], folder: Path, source: str) -> str:
    """Run a SUMO program or script in `folder`, and return all that it prints. A refusal is blamed on `source`."""
    program = [sys.executable, str(sumo_home() / "tools" / name)] if name.endswith(".py") else [binary(name)]
    return run_command([*program, *arguments], name, folder, source)


def run_command(command: Sequence[str], name: str, folder: Path, source: str) -> str:
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | sumo_environment(),
        capture_output=True,
        text=True,
        errors="replace",
    )
    if "cannot open shared object file" in done.stderr:
        raise RunError(f"SUMO needs a system library (see the README): {done.stderr.strip().splitlines()[-1]}")
    check_disk(folder)
    if done.returncode:
        cause = error_text(done.stderr) or f"it ended with status {done.returncode}"
        raise InputError(f"{source}: {name} refuses it: {cause}")
    return done.stdout + done.stderr
