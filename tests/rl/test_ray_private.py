"""Fails when Ray changes a private name that workers/ray_private.py uses."""

import ast
import inspect

import ray
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.env.env_runner_group import EnvRunnerGroup
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner
from ray.rllib.utils.actor_manager import FaultTolerantActorManager
from ray.tune import Trainable

from pc_rllib.workers import ray_private
from support import ROOT


def parameters(method):
    """Without the one that Ray adds once a class has been an actor, as an earlier test may have made it."""
    return [key for key in inspect.signature(method).parameters if key != "_ray_trace_ctx"]


def test_the_overridden_methods_are_still_there_and_still_called():
    for ours, theirs in (
        (ray_private.LeanRunner, MultiAgentEnvRunner),
        (ray_private.NoLogFolderOutsideTune, Trainable),
    ):
        for name, method in inspect.getmembers(ours, inspect.isfunction):
            assert parameters(getattr(theirs, name)) == parameters(method)
            assert f"self.{name}(" in inspect.getsource(theirs)


def test_the_attributes_and_options_are_still_read():
    config = DQNConfig()
    before = set(vars(config))
    ray_private.skip_runner_sync(config)
    assert set(vars(config)) == before > set(ray_private.connector_override(list))
    assert "_dont_auto_sync_env_runner_states" in inspect.getsource(Algorithm.step)
    assert "self._storage =" in inspect.getsource(Trainable)
    assert "self._module_to_env =" in inspect.getsource(MultiAgentEnvRunner)
    assert "self._worker_manager =" in inspect.getsource(EnvRunnerGroup)
    assert FaultTolerantActorManager().actors() == {}
    for option in ray_private.embedded_options(""):
        assert f'"{option}"' in inspect.getsource(ray.init)
    assert __import__(ray_private.DEPRECATION_LOGGER, fromlist=["logger"]).logger.name == ray_private.DEPRECATION_LOGGER


def test_a_cluster_with_no_autoscaler_has_no_known_ceiling(ray_cluster):
    assert ray_private.autoscaler_ceiling() is None


def test_no_other_file_imports_a_private_part_of_ray():
    for path in set((ROOT / "pc_rllib").rglob("*.py")) - {ROOT / "pc_rllib/workers/ray_private.py"}:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ray"):
                assert not any("._" in f".{node.module}.{alias.name}" for alias in node.names), path
