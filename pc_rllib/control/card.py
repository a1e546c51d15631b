"""What a built-in controller declares about itself, in its own file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pc_rllib.inputs.settings import Settings

if TYPE_CHECKING:
    from pc_rllib.control.controller import Controller
    from pc_rllib.scenario.prepared import PreparedScenario

FEEDBACK = ("critical_ttt", "ttt_window_s")  # the settings of any controller that watches the network's load
LOAD_FACTOR = 1.3
GAIN_FACTOR = 3


@dataclass(frozen=True)
class Axis:
    """A setting that calibration multiplies and divides."""

    key: str
    start: float
    factor: float  # of the first step
    lowest: float = 0
    highest: float = float("inf")
    is_load: bool = False  # it starts again from each new critical TTT


@dataclass(frozen=True)
class Card:
    name: str
    summary: str  # for the report
    colour: str
    kind: "type[Controller] | None" = None  # None for one that a policy drives
    settings: type[Settings] | None = None  # its own section under `control`, which is named after it
    reads: tuple[str, ...] = ()  # the keys and sections there that it reads
    axes: "Callable[[PreparedScenario], list[Axis]] | None" = None
    tuned_as: str | None = None  # the controller whose calibration it shares
    builds_on: str | None = None  # the controller that is tuned first, and whose settings it keeps
    unmetered: str = "fixed"  # for one that meters: the same local timing with no metering
    is_baseline: bool = True  # it uses no policy and no penalty

    @property
    def section(self) -> str:
        return self.name.replace("-", "_")

    @property
    def meters(self) -> bool:
        return "critical_ttt" in self.reads

    @property
    def needs_gates(self) -> bool:
        """The others that meter do so by a penalty, and can run without it."""
        return self.meters and self.is_baseline

    @property
    def local_twin(self) -> str:
        return self.unmetered if self.meters else self.name
