"""The two kinds of controller. Subclass either to add your own: see docs/controllers.md."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pc_rllib.errors import RunError
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.attachment import Panel
from pc_rllib.sim.snapshot import Detection, Snapshot


class Controller(ABC):
    """Made anew for each episode, and asked once a step. Its `cordon` is the signals that it drives."""

    reads_queues: ClassVar[bool] = False  # fill in `Snapshot.queues`, which costs a little time
    reads_vehicles: ClassVar[bool] = False  # fill in `Snapshot.leg_lanes`, which costs more

    def __init__(self, scenario: PreparedScenario) -> None:
        self.scenario = scenario
        self.cordon = scenario.cordon
        self.control = scenario.settings.control.model_copy(update={"cycle_s": scenario.cycle_s})

    def sumo_detection(self) -> Detection:
        return Detection(queues=self.reads_queues, downstream_queues=self.reads_queues, vehicles=self.reads_vehicles)

    def sumo_programs(self) -> dict[str, list[str]]:
        """Programs for SUMO to run in place of the signals' own."""
        return {}

    def notices(self) -> list[str]:
        """What a user should know of how it was set up, a sentence each."""
        return []

    @abstractmethod
    def act(self, panel: Panel) -> None: ...


class GateController(Controller):
    """Leaves each signal on its own program, and holds gates at red."""

    @abstractmethod
    def closed_gates(self, snapshot: Snapshot) -> ArrayLike:
        """Whether each of `cordon.gates` is to be closed in the coming step. One value stands for all."""

    def act(self, panel: Panel) -> None:
        closed = np.asarray(self.closed_gates(panel.snapshot), dtype=bool)
        gates = len(self.cordon.gates)
        if closed.shape not in ((), (gates,)):
            raise RunError(f"closed_gates must return one value or {gates}, one for each gate")
        panel.close_gates(np.broadcast_to(closed, gates))


class Gated(Controller):
    """A rule that leaves the signals on programs, under a meter that holds their gates at red."""

    def __init__(self, rule: Controller, meter: Controller) -> None:
        super().__init__(rule.scenario)
        self._rule = rule
        self._meter = meter

    def sumo_detection(self) -> Detection:
        return self._rule.sumo_detection() | self._meter.sumo_detection()

    def sumo_programs(self) -> dict[str, list[str]]:
        return self._rule.sumo_programs()

    def notices(self) -> list[str]:
        return self._rule.notices()

    def act(self, panel: Panel) -> None:
        self._rule.act(panel)
        self._meter.act(panel)


class PhaseController(Controller):
    """Chooses the phase of each signal."""

    @abstractmethod
    def phases(self, snapshot: Snapshot) -> Sequence[int]:
        """For each of `cordon.signals`, the place of the wanted phase in its `phases`."""

    def act(self, panel: Panel) -> None:
        actions = list(self.phases(panel.snapshot))
        signals = self.cordon.signals
        if len(actions) != len(signals) or not all(
            action in range(len(signal.phases)) for action, signal in zip(actions, signals, strict=True)
        ):
            raise RunError(f"phases must return the place of a phase for each of {len(signals)} signals: {actions}")
        panel.request_phases(dict(enumerate(map(int, actions))))
