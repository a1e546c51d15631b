"""A copy of a user's SUMO scenario that holds its inputs and writes nothing."""

import os
import re
import tempfile
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from urllib.parse import unquote

from pc_rllib.errors import InputError
from pc_rllib.inputs.settings import user_path
from pc_rllib.inputs.text import read_bytes
from pc_rllib.inputs.xml_file import read_xml
from pc_rllib.scenario.sumo_files import CONFIGURATION, SumoFiles
from pc_rllib.scenario.sumo_tools import run_tool

MAX_CITY_BYTES = 1_000_000_000
MAX_CITY_FILES = 1_000
_MAX_CONFIGURATION_BYTES = 1_000_000

_DROPPED_SECTIONS = ("configuration", "output", "report", "gui_only", "traci_server")
_DROPPED_OPTIONS = ("seed", "random")
_NOWHERE = "NUL"  # SUMO's name for no file, on every system
# These only write files, so the traffic is the same without them.
_OUTPUT_ELEMENTS = ("edgeData", "laneData", "timedEvent", "vTypeProbe", "instantInductionLoop")
_INPUT_ATTRIBUTES = {"include": "href", "rerouter": "file", "variableSpeedSign": "file", "calibrator": "file"}
_MAY_NAME_A_FILE = re.compile(rb"""\s(file|href|dest|output)\s*=|file["']""")


@dataclass(frozen=True)
class _Option:
    name: str
    is_dropped: bool
    is_file: bool


@cache
def _sumo_options() -> dict[str, _Option]:
    """SUMO's own list of its options, by each of their names."""
    with tempfile.TemporaryDirectory() as folder:
        run_tool("sumo", ["--save-template", "template.xml"], Path(folder), "SUMO's options")
        template = ET.parse(Path(folder) / "template.xml").getroot()
    options: dict[str, _Option] = {}
    for section in template:
        for element in section:
            name = element.tag
            writes = section.tag in _DROPPED_SECTIONS or name.endswith(("output", ".ssm.file", ".toc.file"))
            option = _Option(name, writes or name in _DROPPED_OPTIONS, element.get("type") == "FILE")
            options |= dict.fromkeys([name, *element.get("synonymes", "").split()], option)
    return options


class _Copy:
    def __init__(self) -> None:
        self.contents: dict[str, bytes] = {}
        self._names: dict[Path, str] = {}

    def add_list(self, value: str, named_in: Path, key: str) -> str:
        """Copy the files of a SUMO file list, and return the list of their new names."""
        names: list[str] = []
        for part in filter(None, map(str.strip, os.path.expandvars(value).split(","))):
            for spelling in ([part], [unquote(part)], part.split()):
                paths = [user_path(word, named_in.parent) for word in spelling]
                if all(path.exists() for path in paths):
                    names += map(self._add, paths)
                    break
            else:
                raise InputError(f"{named_in}: {key}: no such file: {user_path(part, named_in.parent)}")
        return ",".join(names)

    def _add(self, path: Path) -> str:
        if (name := self._names.get(path.resolve())) is not None:
            if name not in self.contents:
                raise InputError(f"{path}: includes itself")
            return name
        if len(self._names) >= MAX_CITY_FILES or len(self._names) - len(self.contents) > 20:
            raise InputError(f"{path}: over the limit of {MAX_CITY_FILES:,} files, or of 20 includes inside each other")
        name = re.sub(r"[^A-Za-z0-9._-]", "_", path.name.removesuffix(".gz"))[-100:].lstrip("-")
        while name.lower() in map(str.lower, (*self._names.values(), CONFIGURATION)):
            name = f"{len(self._names)}-{name}"
        self._names[path.resolve()] = name
        room = MAX_CITY_BYTES - sum(map(len, self.contents.values()))
        if name.lower().endswith((".txt", ".csv", ".dat", ".sbx")):
            self.contents[name] = read_bytes(path, room)
        else:
            content = read_xml(path, room)
            self.contents[name] = self._silenced(content, path) if _MAY_NAME_A_FILE.search(content) else content
        return name

    def _silenced(self, content: bytes, path: Path) -> bytes:
        """Detectors stay, since programs may read them, but write nowhere."""
        root = ET.fromstring(content)
        for element in root.iter():
            element[:] = [child for child in element if child.tag not in _OUTPUT_ELEMENTS]
            for key in element.attrib.keys() & {"file", "href", "output"}:
                is_input = _INPUT_ATTRIBUTES.get(element.tag) == key
                element.set(key, self.add_list(element.attrib[key], path, element.tag) if is_input else _NOWHERE)
            if element.tag == "param" and element.get("key", "").rpartition(".")[2] == "file":
                element.set("value", _NOWHERE)
        return bytes(ET.tostring(root, encoding="utf-8"))


def copy_city(sumocfg: Path) -> SumoFiles:
    known, copy = _sumo_options(), _Copy()
    options: dict[str, str] = {}
    root = ET.fromstring(read_xml(sumocfg, _MAX_CONFIGURATION_BYTES))
    for element in root.iter():
        value = element.get("value", element.get("v", (element.text or "").strip()))
        if not value or element is root:
            continue
        if (option := known.get(element.tag)) is None:
            raise InputError(f"{sumocfg}: {element.tag}: SUMO has no such option")
        if option.name in options:
            raise InputError(f"{sumocfg}: {option.name}: is given twice")
        if not option.is_dropped:
            options[option.name] = copy.add_list(value, sumocfg, option.name) if option.is_file else value
    if not options.get("net-file") or "," in options["net-file"]:
        raise InputError(f"{sumocfg}: net-file: a SUMO configuration that names one network is needed")
    if options.get("mesosim", "false").lower() not in ("false", "0", "no", "off"):
        raise InputError(f"{sumocfg}: mesosim: the mesoscopic model has no lanes to measure; switch it off")
    return SumoFiles(copy.contents, options)


def check_loads(files: SumoFiles, folder: Path, source: str) -> None:
    """Have SUMO read all of the files in `folder`, so that it refuses them now and not in mid-run."""
    arguments = ["-c", CONFIGURATION, "--route-steps", "0", "--end", files.options.get("begin", "0")]
    run_tool("sumo", [*arguments, "--no-warnings", "--xml-validation", "never"], folder, source)
