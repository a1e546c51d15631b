"""SUMO's programs, always from the installed wheel, whatever `SUMO_HOME` says."""

import importlib.util
import os
import re
import shutil
import subprocess
import xml.etree.ElementTree as ET
from collections.abc import Iterator, Sequence
from pathlib import Path

from pc_rllib.errors import InputError, RunError

_LEAST_FREE_BYTES = 65_536
_BARE_AMPERSAND = re.compile(rb"&(?!#?\w+;)")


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
    lines = log[log.find("Error:") :].splitlines() if "Error:" in log else log.splitlines()[-1:]
    kept = lines[:1]
    for line in lines[1:]:
        if not line.startswith(" "):
            break
        kept.append(line)
    return " ".join(" ".join(kept).removeprefix("Error:").split())


def check_disk(folder: Path) -> None:
    """SUMO's programs cut their output short on a full disk, and say nothing."""
    if shutil.disk_usage(folder).free < _LEAST_FREE_BYTES:
        raise RunError(f"{folder.parent}: the disk is full; make room, or set TMPDIR to a folder that has some")


def output_elements(path: Path, tags: Sequence[str]) -> Iterator[ET.Element]:
    """Those of one of SUMO's outputs, in which it does not escape every id."""
    check_disk(path.parent)
    parser: ET.XMLPullParser[ET.Element] = ET.XMLPullParser(["end"])
    with path.open("rb") as file:
        while lines := file.readlines(1 << 16):
            parser.feed(_BARE_AMPERSAND.sub(b"&amp;", b"".join(lines)))
            for *_, element in parser.read_events():
                if isinstance(element, ET.Element) and element.tag in tags:
                    yield element
                    element.clear()


def run_tool(name: str, arguments: Sequence[str], folder: Path, source: str) -> str:
    """Run a SUMO program in `folder` and return its output. A refusal is blamed on `source`."""
    return run_command([binary(name), *arguments], name, folder, source)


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
    return done.stdout
