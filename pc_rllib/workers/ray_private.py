"""Every private name of Ray's that we use. tests/test_ray_private.py fails when Ray changes one."""

from collections.abc import Callable
from typing import Any

DEPRECATION_LOGGER = "ray._common.deprecation"


def embedded_options(folder: str) -> dict[str, str]:
    """For `ray.init`: stay on loopback, and write only into `folder`."""
    return {"_node_ip_address": "127.0.0.1", "_temp_dir": folder}


def forget_token() -> None:
    """Ray reads the authentication token once a process."""
    from ray._raylet import AuthenticationTokenLoader

    AuthenticationTokenLoader.instance().reset_cache()


def stop_auto_connect() -> None:
    """Or any later call of Ray's, even from a finaliser, starts a cluster with none of our precautions."""
    from ray._private import auto_init_hook

    auto_init_hook.enable_auto_connect = False


def autoscaler_ceiling() -> dict[str, float] | None:
    """None where Ray does not know: with no autoscaler, and with some that can still add nodes."""
    from ray._private.state import state

    ceiling: dict[str, float] | None = state.get_max_resources_from_cluster_config()
    return ceiling


def runner_actors(group: Any) -> list[Any]:
    """The group's own calls wait for runners that have no node yet."""
    return list(group._worker_manager.actors().values())


def module_to_env(runner: Any) -> Any:
    return runner._module_to_env


def connector_override(build: Callable[..., Any]) -> dict[str, Any]:
    """For `evaluation_config`, which silently ignores the setting under its public name."""
    return {"_module_to_env_connector": build}


def skip_runner_sync(config: Any) -> None:
    config._dont_auto_sync_env_runner_states = True


class LeanRunner:
    """Goes before `MultiAgentEnvRunner` among a class's bases."""

    env: Any

    def _try_env_step(self, actions: Any) -> Any:
        # RLlib's version hides the cause inside a bare RuntimeError.
        return self.env.step(actions)

    def _increase_sampled_metrics(self, num_steps: int, next_obs: Any, episode: Any) -> int:
        # RLlib's version logs four counters for each agent and step. The algorithm counts by episode.
        return num_steps


class NoLogFolderOutsideTune:
    """Goes before an algorithm's class. Each run would otherwise leave an empty folder in ~/ray_results."""

    _storage: Any

    def _setup_logdir(self) -> None:
        if self._storage:
            super()._setup_logdir()  # type: ignore[misc]
