"""A policy as a controller like any other, whoever trained it."""

import contextlib
import inspect
import tempfile
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pc_rllib.control.agents import PENALTY
from pc_rllib.control.controller import Controller
from pc_rllib.control.penalty import Penalty, PenaltySettings
from pc_rllib.errors import InputError, RunError
from pc_rllib.files import user_code
from pc_rllib.files.locations import lasting_if_missing
from pc_rllib.policy.inputs.kinds import Inputs, Observation, asked_inputs
from pc_rllib.policy.view import AgentView
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.attachment import Panel
from pc_rllib.sim.snapshot import Detection

_MAX_BYTES = 1_000_000_000
_MAX_FILES = 2_000


class AgentController(Controller):
    def __init__(self, scenario: PreparedScenario, inputs: Inputs, penalty: PenaltySettings | None) -> None:
        super().__init__(scenario)
        self.configurations = {signal.id: signal.configuration for signal in scenario.watched.signals}
        self._view = AgentView(scenario, self.cordon.numbers, inputs)
        self._penalty = Penalty(*penalty) if penalty else None

    @abstractmethod
    def decide(self, observations: dict[str, Observation]) -> Mapping[str, ArrayLike]:
        """For each agent its action, or a score for each of its actions, such as Q-values or logits."""

    def sumo_detection(self) -> Detection:
        return self._view.detection

    def act(self, panel: Panel) -> None:
        snapshot = panel.whole_snapshot
        seen = self._view(snapshot)
        decisions = self.decide(seen.observations)
        actions = {}
        for agent, number in self.cordon.numbers.items():
            decision = np.asarray(decisions.get(agent, np.nan), dtype=float)
            weights = seen.penalty_weights[agent]
            if decision.shape == weights.shape[1:] and np.isfinite(decision.max()):
                if self._penalty:
                    decision = self._penalty(agent, decision, weights, snapshot.time_s, snapshot.region_ttts)
                actions[number] = int(decision.argmax())
            elif decision.ndim == 0 and decision.item() in range(weights.shape[1]):
                actions[number] = int(decision)
            else:
                raise RunError(f"decide must give {agent} one of its {weights.shape[1]} actions, or a score for each")
        panel.request_phases(actions)


class PolicyController(AgentController):
    """Sees what `parallel_env` gave it in training. Scores get the scenario's penalty, and plain actions do not."""

    observation: ClassVar[Mapping[str, Any] | str] = {}  # as passed to `parallel_env`
    folder: ClassVar[str | Path | None] = None  # its weights; on a worker, this names a copy

    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario, _inputs(type(self)), PENALTY.penalty(scenario))


def _inputs(kind: type[PolicyController]) -> Inputs:
    return asked_inputs(kind.observation, f"{kind.__name__}.observation")


def files_of(kind: Any) -> dict[str, bytes]:
    """All that is in a policy's folder. This also checks the class, before any episode."""
    if not (inspect.isclass(kind) and issubclass(kind, PolicyController)):
        return {}
    if function := _inputs(kind).settings.function:
        user_code.Hook("observation.function", function)
    if kind.folder is None:
        return {}
    folder = Path(lasting_if_missing(Path(kind.folder).expanduser(), str(kind.folder)))
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    if not paths:
        raise InputError(f"{kind.__name__}.folder: {folder} is not a folder with files in it")
    if len(paths) > _MAX_FILES or sum(path.stat().st_size for path in paths) > _MAX_BYTES:
        raise InputError(f"{kind.__name__}.folder: is over the limit of {_MAX_FILES:,} files or {_MAX_BYTES:,} bytes")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def fingerprints(kind: Any) -> dict[str, str]:
    """By file, a digest of the code of a user's controller, and of all that is in its policy's folder."""
    weights = {f"{kind.folder}/{file}": user_code.digest(content) for file, content in files_of(kind).items()}
    return user_code.fingerprints(kind) | weights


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
