"""A policy that was trained elsewhere, as a controller like any other."""

import contextlib
import tempfile
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pc_rllib.control.agent_settings import ObservationSettings
from pc_rllib.control.agent_view import AgentView
from pc_rllib.control.controller import Controller
from pc_rllib.control.penalty import Penalty
from pc_rllib.errors import InputError, RunError
from pc_rllib.inputs.locations import lasting_if_missing
from pc_rllib.inputs.settings import validate
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Detection

_MAX_BYTES = 1_000_000_000
_MAX_FILES = 2_000


class PolicyController(Controller):
    """Sees what `parallel_env` gave it in training. Scores get the scenario's penalty, and plain actions do not."""

    observation: ClassVar[Mapping[str, Any]] = {}  # as passed to `parallel_env`
    folder: ClassVar[str | Path | None] = None  # its weights; on a worker, this names a copy

    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        self._settings, control = _observation(type(self)), self.control
        self._signals = {s.id: n for n, s in enumerate(self.cordon.signals) if s.id not in control.own_programs}
        self.configurations = {signal.id: signal.configuration for signal in self.cordon.signals}
        self._view = AgentView(scenario, list(self._signals.values()), self._settings)
        self._penalty = Penalty(scenario.penalty_ttt, control.ks, 1, control.auto_strength)

    @abstractmethod
    def decide(self, observations: dict[str, NDArray[np.float32]]) -> Mapping[str, ArrayLike]:
        """For each agent its action, or a score for each of its actions, such as Q-values or logits."""

    def sumo_detection(self) -> Detection:
        return Detection(queues=self._settings.reads_queues, stop_lines=self._settings.stop_lines)

    def act(self, simulation: Simulation) -> None:
        snapshot, actions = simulation.snapshot, {}
        seen = self._view(snapshot)
        decisions = self.decide(seen.observations)
        for agent, number in self._signals.items():
            decision, weights = np.asarray(decisions.get(agent, np.nan), dtype=float), seen.penalty_weights[agent]
            if decision.shape == weights.shape and np.isfinite(decision.max()):
                actions[number] = int(self._penalty(agent, decision, weights, snapshot.time_s, snapshot.ttt).argmax())
            elif decision.ndim == 0 and decision.item() in range(len(weights)):
                actions[number] = int(decision)
            else:
                raise RunError(f"decide must give {agent} one of its {len(weights)} actions, or a score for each")
        simulation.request_phases(actions)


def _observation(kind: type[PolicyController]) -> ObservationSettings:
    return validate(ObservationSettings, kind.observation, f"{kind.__name__}.observation")


def files_of(kind: type[Controller]) -> dict[str, bytes]:
    """All that is in a policy's folder. This also checks the class, before any episode."""
    if not issubclass(kind, PolicyController):
        return {}
    _observation(kind)
    if kind.folder is None:
        return {}
    folder = Path(lasting_if_missing(Path(kind.folder).expanduser(), str(kind.folder)))
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    if not paths:
        raise InputError(f"{kind.__name__}.folder: {folder} is not a folder with files in it")
    if len(paths) > _MAX_FILES or sum(path.stat().st_size for path in paths) > _MAX_BYTES:
        raise InputError(f"{kind.__name__}.folder: is over the limit of {_MAX_FILES:,} files or {_MAX_BYTES:,} bytes")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


@contextlib.contextmanager
def with_files(kind: type[Controller], files: Mapping[str, bytes]) -> Iterator[type[Controller]]:
    """The class, with a `folder` on this node."""
    if not files:
        yield kind
        return
    with tempfile.TemporaryDirectory(prefix="pc-rllib-policy-") as name:
        for file, content in files.items():
            (Path(name) / file).parent.mkdir(parents=True, exist_ok=True)
            (Path(name) / file).write_bytes(content)
        yield type(kind.__name__, (kind,), {"folder": Path(name)})
