"""What drives the signals inside the region, whichever controller has the cordon."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pc_rllib.scenario.cordon import Cordon
from pc_rllib.scenario.settings import Timing
from pc_rllib.sim.sensors import Sensors
from pc_rllib.sim.signals import Signals
from pc_rllib.sim.snapshot import Detection, Snapshot


@dataclass(frozen=True)
class InnerLayer:
    """Either programs for SUMO to run, or a rule that chooses phases."""

    programs: Mapping[str, str] = field(default_factory=dict)
    phases: Callable[[Snapshot], Sequence[int]] | None = None
    detection: Detection = field(default_factory=Detection)


class DrivenInner:
    """Under the same timing rules as the cordon."""

    def __init__(self, sumo: Any, signals: Cordon, timing: Timing, layer: InnerLayer) -> None:
        self._layer = layer
        self.signals, self.sensors = Signals(sumo, signals, timing), Sensors(sumo, signals, layer.detection)

    def decide(self, time_s: float) -> None:
        assert self._layer.phases is not None
        actions = self._layer.phases(self.sensors.snapshot(time_s, 0, self.signals))
        self.signals.request_phases(dict(enumerate(map(int, actions))), time_s)
