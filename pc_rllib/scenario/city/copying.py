"""A copy of a user's SUMO scenario that holds its inputs. Its outputs are switched off, or go to one folder."""

import contextlib
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from urllib.parse import unquote

from pc_rllib.errors import InputError
from pc_rllib.files.settings import user_path
from pc_rllib.files.text import read_bytes
from pc_rllib.files.xml_file import read_xml, root_tag
from pc_rllib.scenario.sumo_files import CONFIGURATION, OUTPUTS, SumoFiles
from pc_rllib.scenario.sumo_tools import is_on, substituted, tool_output

MAX_CITY_BYTES = 1_000_000_000
MAX_CITY_FILES = 1_000
_MAX_CONFIGURATION_BYTES = 1_000_000

_DROPPED_SECTIONS = ("configuration", "report", "gui_only", "traci_server")
_DROPPED_OPTIONS = ("seed", "random")
# These would rename, recode, split or thin the trip output that the measures are read from.
_RESHAPES_TRIPS = re.compile(
    r"output-(prefix|suffix)|output\.format|personinfo-output|.*device\.tripinfo.*|has\.tripinfo\.device"
)
_NOWHERE = "NUL"  # SUMO's name for no file, on every system
# These only write files, so the traffic is the same without them.
_OUTPUT_ELEMENTS = ("edgeData", "laneData", "timedEvent", "vTypeProbe", "instantInductionLoop")
_INPUT_ATTRIBUTES = {"include": "href", "rerouter": "file", "variableSpeedSign": "file", "calibrator": "file"}
_INPUT_ATTRIBUTES |= dict.fromkeys(("edgeData", "laneData"), "edgesFile")
# These have readers of their own in SUMO, which look for an included file from the working folder.
_INLINING_ELEMENTS = ("rerouter", "variableSpeedSign", "calibrator")
_MAX_INCLUDE_DEPTH = 20
_MAY_NEED_CHANGES = re.compile(rb"""\s(file|href|dest|output)\s*=|file["']|\.tripinfo\.""")


@dataclass(frozen=True)
class _Option:
    name: str
    is_dropped: bool
    is_about_output: bool
    is_file: bool


@cache
def _sumo_options() -> dict[str, _Option]:
    """SUMO's own list of its options, by each of their names."""
    template, _ = tool_output("sumo", {}, ["--save-template", "out.xml"], "SUMO's options")
    options: dict[str, _Option] = {}
    for section in template:
        for element in section:
            name = element.tag
            writes = section.tag == "output" or name.endswith(("output", ".ssm.file", ".toc.file"))
            is_dropped = (
                section.tag in _DROPPED_SECTIONS or name in _DROPPED_OPTIONS or bool(_RESHAPES_TRIPS.fullmatch(name))
            )
            option = _Option(name, is_dropped, writes, element.get("type") == "FILE")
            options |= dict.fromkeys([name, *element.get("synonymes", "").split()], option)
    return options


class _Copy:
    def __init__(self, folder: Path, keeps_outputs: bool) -> None:
        self._keeps_outputs = keeps_outputs
        self._outputs: dict[Path, str] = {}
        self._folder = folder  # of the configuration, where its author runs SUMO
        self.contents: dict[str, bytes] = {f"{OUTPUTS}/.keep": b""} if keeps_outputs else {}
        self.origins: dict[str, Path] = {}
        self._names: dict[Path, str] = {}
        self._open: list[Path] = []  # the files being read, each included by the one before

    def add_list(self, value: str, named_in: Path, key: str) -> str:
        """Copy the files of a SUMO file list, and return the list of their new names."""
        names: list[str] = []
        for part in filter(None, map(str.strip, substituted(value).split(","))):
            for spelling in ([part], [unquote(part)], part.split()):
                paths = [user_path(word, named_in.parent) for word in spelling]
                if all(path.exists() for path in paths):
                    names += map(self._add, paths)
                    break
            else:
                raise InputError(f"{named_in}: {key}: no such file: {user_path(part, named_in.parent)}")
        return ",".join(names)

    def output(self, value: str, named_in: Path) -> str:
        """Where an output goes. One that is no file, such as a socket, goes nowhere."""
        value = substituted(value).strip().replace("\\", "/")
        if not self._keeps_outputs or re.fullmatch(r"NUL|nul|/dev/null|stdout|stderr|-|\.*|.*:\d+", value):
            return _NOWHERE
        path = (named_in.parent / value).resolve()
        if path not in self._outputs:
            name = path.name.replace(":", "_")
            self._outputs[path] = f"{len(self._outputs)}-{name}" if name in self._outputs.values() else name
        return f"{OUTPUTS}/{self._outputs[path]}"

    def _new_name(self, path: Path) -> str:
        if len(self.contents) >= MAX_CITY_FILES or len(self._open) > _MAX_INCLUDE_DEPTH:
            raise InputError(
                f"{path}: over the limit of {MAX_CITY_FILES:,} files,"
                f" or of {_MAX_INCLUDE_DEPTH} includes inside each other"
            )
        name = re.sub(
            r"[^A-Za-z0-9._-]",
            "_",
            path.resolve().name if path.is_dir() else path.name.removesuffix(".gz").removesuffix(".bz2"),
        )
        name = name[-100:].lstrip("-")
        while name.lower() in map(str.lower, (*self._names.values(), *self.contents, CONFIGURATION)):
            name = f"{len(self._names)}-{name}"
        return name

    def _keep(self, name: str, path: Path, content: bytes) -> None:
        self.contents[name] = content
        self.origins[name] = path

    @property
    def _room(self) -> int:
        return MAX_CITY_BYTES - sum(map(len, self.contents.values()))

    @contextlib.contextmanager
    def _reading(self, path: Path) -> Iterator[None]:
        if path.resolve() in self._open:
            raise InputError(f"{path}: includes itself")
        self._open.append(path.resolve())
        yield
        self._open.pop()

    def _add_folder(self, name: str, path: Path) -> None:
        """Such as the data of an emission model. SUMO finds its files by their own names."""
        self.contents[f"{name}/.keep"] = b""
        for file in filter(Path.is_file, path.rglob("*")):
            if len(self.contents) >= MAX_CITY_FILES:
                raise InputError(f"{path}: over the limit of {MAX_CITY_FILES:,} files")
            self._keep(f"{name}/{file.relative_to(path).as_posix()}", file, read_bytes(file, self._room))

    def _add(self, path: Path) -> str:
        with self._reading(path):
            if path.resolve() not in self._names:
                name = self._names[path.resolve()] = self._new_name(path)
                if path.is_dir():
                    self._add_folder(name, path)
                elif name.lower().endswith((".txt", ".csv", ".dat", ".sbx")) and not root_tag(path):
                    self._keep(name, path, read_bytes(path, self._room))
                else:
                    self._keep(name, path, self._redirected(read_xml(path, self._room), path))
        name = self._names[path.resolve()]
        return f"{name}/" if path.is_dir() else name

    def _inline_includes(self, parent: ET.Element, path: Path) -> None:
        children: list[ET.Element] = []
        for child in parent:
            if child.tag != "include":
                self._inline_includes(child, path)
                children.append(child)
                continue
            places = [user_path(child.get("href", ""), folder) for folder in (self._folder, Path(), path.parent)]
            included = next(filter(Path.is_file, places), None)
            if included is None:
                raise InputError(f"{path}: include: no such file: {places[0]}")
            with self._reading(included):
                content = read_xml(included, self._room)
                # SUMO never reads this copy. It counts towards the limits, and shows when the file has changed.
                self._keep(self._new_name(included), included, content)
                holder = ET.Element("holder")
                root = ET.fromstring(content)
                holder.extend(root if root.tag in ("additional", "add", "routes", parent.tag) else [root])
                self._inline_includes(holder, included)
            children += holder
        parent[:] = children

    def _is_wanted(self, element: ET.Element) -> bool:
        if element.tag == "param":
            return not _RESHAPES_TRIPS.fullmatch(element.get("key", ""))
        return self._keeps_outputs or element.tag not in _OUTPUT_ELEMENTS

    def _redirected(self, content: bytes, path: Path) -> bytes:
        """Detectors stay even if they write nowhere, since programs may read them."""
        if not _MAY_NEED_CHANGES.search(content):
            return content
        root = ET.fromstring(content)
        for element in root.iter():
            if element.tag in _INLINING_ELEMENTS:
                self._inline_includes(element, path)
            element[:] = filter(self._is_wanted, list(element))
            for key in sorted(element.attrib.keys() & {"file", "href", "output", "dest", "edgesFile"}):
                if _INPUT_ATTRIBUTES.get(element.tag) == key:
                    element.set(key, self.add_list(element.attrib[key], path, element.tag))
                elif key != "dest" or element.tag == "timedEvent":
                    element.set(key, self.output(element.attrib[key], path))
            if element.tag == "param" and (key := element.get("key", "")).rpartition(".")[2] == "file":
                # A device looks for its file from the working folder, which is not the episode's.
                element.set("value", self.output(element.get("value", ""), path) if key == "file" else _NOWHERE)
        return bytes(ET.tostring(root, encoding="utf-8"))


def copy_city(sumocfg: Path, keeps_outputs: bool = False) -> SumoFiles:
    copy = _Copy(sumocfg.parent, keeps_outputs)
    options: dict[str, str] = {}
    root = ET.fromstring(read_xml(sumocfg, _MAX_CONFIGURATION_BYTES))
    for element in root.iter():
        value = element.get("value", element.get("v", (element.text or "").strip()))
        if not value or element is root:
            continue
        option = _sumo_options().get(element.tag)
        if option is None:
            raise InputError(f"{sumocfg}: {element.tag}: SUMO has no such option")
        if option.name in options:
            raise InputError(f"{sumocfg}: {option.name}: is given twice")
        if option.is_dropped or (option.is_about_output and not keeps_outputs):
            continue
        if option.is_about_output and option.is_file and not option.name.endswith("input-file"):
            options[option.name] = copy.output(value, sumocfg)
        else:
            options[option.name] = copy.add_list(value, sumocfg, option.name) if option.is_file else value
    if "phemlight-path" not in options and (data := sumocfg.parent / "PHEMlight").is_dir():  # SUMO's default
        options["phemlight-path"] = copy.add_list(data.name, sumocfg, "phemlight-path")
    if not options.get("net-file") or "," in options["net-file"]:
        raise InputError(f"{sumocfg}: net-file: a SUMO configuration that names one network is needed")
    # Other nodes do not have this one's environment. An empty value leaves an option at its default.
    resolved = {name: value for name, written in options.items() if (value := substituted(written))}
    if resolved.get("precision") in ("0", "1"):  # which would round every trip's delay
        del resolved["precision"]
    if is_on(resolved.get("mesosim")):
        raise InputError(f"{sumocfg}: mesosim: the mesoscopic model has no lanes to measure; switch it off")
    if is_on(resolved.get("tls.all-off")):
        raise InputError(f"{sumocfg}: tls.all-off: every signal is off, so no controller can act; set it to false")
    return SumoFiles(copy.contents, resolved, copy.origins)
