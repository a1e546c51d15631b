"""A scenario's SUMO files, held in memory so that they can travel to any node."""

import getpass
import hashlib
import re
import shutil
import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

CONFIGURATION = "scenario.sumocfg"
OUTPUTS = "outputs"  # the folder that a scenario's own outputs go to, if they are kept


def node_cache() -> Path:
    """A folder that all of this user's processes share."""
    (cache := Path(tempfile.gettempdir()) / f"pc-rllib-{getpass.getuser()}").mkdir(mode=0o700, exist_ok=True)
    return cache


def configuration_file(options: Mapping[str, str]) -> bytes:
    root = ET.Element("configuration")
    for name, value in options.items():
        ET.SubElement(root, name, value=value)
    ET.indent(root)
    return ET.tostring(root, encoding="utf-8") + b"\n"


@dataclass(frozen=True)
class SumoFiles:
    """Plain file names and their contents, and the SUMO options (by long name) that use them."""

    contents: dict[str, bytes]
    options: dict[str, str]
    options_as_written: dict[str, str] | None = None  # before ${VARIABLES} were replaced
    before_events: "SumoFiles | None" = None

    @property
    def without_events(self) -> "SumoFiles":
        return self.before_events or self

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(configuration_file(self.options))
        for name in sorted(self.contents):
            digest.update(name.encode() + hashlib.sha256(self.contents[name]).digest())
        return digest.hexdigest()[:20]

    @cached_property
    def has_taxis(self) -> bool:
        return any(b"has.taxi.device" in own for own in self.contents.values()) or "taxi" in "".join(self.options)

    @cached_property
    def takes_vehicles_off_the_road(self) -> bool:
        return any(b"<calibrator" in content or b"<vaporizer" in content for content in self.contents.values())

    @cached_property
    def has_stops(self) -> bool:
        """Whether a vehicle may stand at a stop. Taxis and parking searches make stops of their own."""
        return self.has_taxis or any(b"<stop" in own or b"<parkingArea" in own for own in self.contents.values())

    @cached_property
    def vehicle_classes(self) -> frozenset[str]:
        """Those that its vehicles can have."""
        found = (
            re.findall(rb"""vClass\s*=\s*["'](\w+)|DEFAULT_(BIKE|TAXI|RAIL)TYPE""", own)
            for own in self.contents.values()
        )
        names = {(named or default).decode().lower() for own in found for named, default in own}
        return frozenset({"passenger", *("bicycle" if name == "bike" else name for name in names)} - {"pedestrian"})

    def named_by(self, option: str) -> list[str]:
        return [name for name in self.options.get(option, "").split(",") if name]

    def write(self, folder: Path) -> None:
        for name, content in self.contents.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        (folder / CONFIGURATION).write_bytes(configuration_file(self.options))

    def on_this_node(self) -> Path:
        """A folder with the files, written once and shared by all of this user's processes."""
        folder = (cache := node_cache()) / self.fingerprint
        if not all((folder / name).exists() for name in (*self.contents, CONFIGURATION)):
            folder.mkdir(exist_ok=True)
            draft = Path(tempfile.mkdtemp(dir=cache))
            try:
                self.write(draft)
                for name in (*self.contents, CONFIGURATION):
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    (draft / name).replace(folder / name)
            finally:
                shutil.rmtree(draft, ignore_errors=True)
        return folder
