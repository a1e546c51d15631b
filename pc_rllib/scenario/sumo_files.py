"""A scenario's SUMO files, held in memory so that they can travel to any node."""

import hashlib
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from pc_rllib.files.xml_file import xml_bytes
from pc_rllib.scenario.counts.count import Targets

CONFIGURATION = "scenario.sumocfg"
OUTPUTS = "outputs"  # the folder that a scenario's own outputs go to, if they are kept
# Without these, vehicles that stop inside one junction block each other for ever. Drivers would edge past.
EDGING_PAST = {"collision.action": "none", "ignore-junction-blocker": "15"}


def configuration_file(options: Mapping[str, str]) -> bytes:
    root = ET.Element("configuration")
    for name, value in options.items():
        ET.SubElement(root, name, value=value)
    return xml_bytes(root) + b"\n"


def write_files(contents: Mapping[str, bytes], folder: Path) -> None:
    for name, content in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


@dataclass(frozen=True)
class SumoFiles:
    """Plain file names and their contents, and the SUMO options (by long name) that use them."""

    contents: dict[str, bytes]
    options: dict[str, str]
    origins: dict[str, Path] = field(default_factory=dict)  # the user's file that each of `contents` came from
    notices: tuple[str, ...] = ()  # what a user should know of how they were read
    before_events: "SumoFiles | None" = None
    counts: Targets | None = None  # what each episode's flows are checked against

    @property
    def without_events(self) -> "SumoFiles":
        return self.before_events or self

    @property
    def network(self) -> bytes:
        return self.contents[self.options["net-file"]]

    @property
    def with_configuration(self) -> dict[str, bytes]:
        return self.contents | {CONFIGURATION: configuration_file(self.options)}

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(configuration_file(self.options))
        for name in sorted(self.contents):
            digest.update(name.encode() + hashlib.sha256(self.contents[name]).digest())
        return digest.hexdigest()[:20]

    def _mention(self, *words: bytes) -> bool:
        return any(word in content for content in self.contents.values() for word in words)

    @cached_property
    def has_taxis(self) -> bool:
        return self._mention(b"has.taxi.device") or "taxi" in "".join(self.options)

    @cached_property
    def takes_vehicles_off_the_road(self) -> bool:
        return self._mention(b"<calibrator", b"<vaporizer")

    @cached_property
    def has_stops(self) -> bool:
        """Whether a vehicle may stand at a stop. Taxis and parking searches make stops of their own."""
        return self.has_taxis or self._mention(b"<stop", b"<parkingArea")

    @cached_property
    def vehicle_classes(self) -> frozenset[str]:
        """Those that its vehicles can have."""
        names = {"passenger"}
        for content in self.contents.values():
            for named, default in re.findall(rb"""vClass\s*=\s*["'](\w+)|DEFAULT_(BIKE|TAXI|RAIL)TYPE""", content):
                names.add((named or default).decode().lower().replace("bike", "bicycle"))
        return frozenset(names - {"pedestrian"})

    def named_by(self, option: str) -> list[str]:
        return [name for name in self.options.get(option, "").split(",") if name]

    def with_file(self, option: str, name: str, content: bytes) -> "SumoFiles":
        """With one more file at the end of the option's list."""
        names = ",".join([*self.named_by(option), name])
        return replace(self, contents=self.contents | {name: content}, options=self.options | {option: names})

    def with_notices(self, notices: Iterable[str]) -> "SumoFiles":
        return replace(self, notices=tuple(dict.fromkeys([*self.notices, *notices])))

    def write(self, folder: Path) -> Path:
        """Returns the configuration's path."""
        write_files(self.with_configuration, folder)
        return folder / CONFIGURATION
