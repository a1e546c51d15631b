"""Every RLlib setting is either honoured, or refused by name."""

import dataclasses
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

from ray.rllib.algorithms.dqn import DQNConfig

from pc_rllib.config.recipe import Recipe
from pc_rllib.errors import InputError
from pc_rllib.files.settings import validate, with_overrides
from pc_rllib.rl.envs.settings import EnvSettings

# RLlib's names for keys of the recipe.
_RECIPE_KEYS = {
    "gamma": "learning.discount",
    "lr": "learning.learning_rate",
    "train_batch_size_per_learner": "learning.batch_size",
    "target_network_update_freq": "learning.target_sync_updates",
    "num_gpus_per_learner": "learning.gpus",
    "dueling": "network.dueling",
    "evaluation_duration": "evaluation.seeds",
    **{name: f"learning.{name}" for name in ("double_q", "n_step", "tau", "grad_clip", "grad_clip_by")},
    # These four are written differently there.
    "td_error_loss_fn": "learning.loss",
    "epsilon": "epsilon.by_steps",
    "evaluation_interval": "evaluation.every_rounds",
    "replay_buffer_config": "learning.replay_capacity",
}
# These work in RLlib's own code, or the algorithm reads them.
_AS_USUAL = (
    *("seed", "num_env_runners", "num_learners", "metrics_num_episodes_for_smoothing", "log_level", "log_sys_usage"),
    *("num_cpus_per_env_runner", "num_gpus_per_env_runner", "custom_resources_per_env_runner", "placement_strategy"),
    *("num_cpus_per_learner", "num_cpus_for_main_process", "local_gpu_idx", "custom_resources_for_main_process"),
    *("extra_python_environs_for_driver", "extra_python_environs_for_worker", "max_num_env_runner_restarts"),
    *("callbacks_class", "callbacks_on_algorithm_init", "callbacks_on_train_result", "callbacks_on_checkpoint_loaded"),
    *("callbacks_on_evaluate_start", "callbacks_on_evaluate_end", "callbacks_on_environment_created"),
    *(f"callbacks_on_{event}" for event in ("episode_created", "episode_start", "episode_step", "episode_end")),
    *("callbacks_on_sample_end", "callbacks_on_env_runners_recreated", "algo_class", "is_frozen"),
    *("plan", "patience", "episodes_per_round"),
)
_INSTEAD = {
    "num_envs_per_env_runner": "libsumo runs one simulation a process, so raise num_env_runners",
    "num_steps_sampled_before_learning_starts": "learning starts after the first round of episodes",
    "train_batch_size": "set train_batch_size_per_learner",
    "training_intensity": "set the recipe's learning.updates_per_episode",
    **dict.fromkeys(("hiddens", "model_config", "rl_module_spec", "model"), "set the recipe's `network`"),
    **dict.fromkeys(("env", "env_config"), "pass `overrides` to from_recipe"),
}
# DQN insists on a type. The transitions are in our own flat replay, so RLlib's buffer is never built.
NO_BUFFER = {"type": "MultiAgentEpisodeReplayBuffer", "no_local_replay_buffer": True}


def set_from_recipe(config: Any, recipe: Recipe) -> None:
    for name, key in _RECIPE_KEYS.items():
        setattr(config, name, attrgetter(key)(recipe))
    if config.td_error_loss_fn == "squared":
        config.td_error_loss_fn = "mse"
    config.epsilon = [list(point) for point in config.epsilon] or None  # None: the recipe's, by episode
    config.evaluation_interval = config.evaluation_interval or None
    config.replay_buffer_config = NO_BUFFER | {"capacity": config.replay_buffer_config}


def _for_recipe(name: str, value: Any) -> Any:
    """An RLlib setting's value as the recipe writes it."""
    if name == "td_error_loss_fn" and value == "mse":
        return "squared"
    if name == "epsilon":
        return [[0, value]] if isinstance(value, (int, float)) else value or ()
    if name == "replay_buffer_config":
        for key, option in value.items():
            given = getattr(option, "__name__", option)
            if key != "capacity" and (key, given) not in NO_BUFFER.items():
                raise InputError(f"replay_buffer_config: {key}: {given} is not supported: the replay is uniform")
        return value.get("capacity")
    return value


def recipe_in_effect(config: Any, recipe: Recipe) -> Recipe:
    """With the values that the config has been given since."""
    for name, key in _RECIPE_KEYS.items():
        value = _for_recipe(name, getattr(config, name))
        is_left_to_recipe = value is None and name in ("evaluation_interval", "replay_buffer_config")
        if value != attrgetter(key)(recipe) and not is_left_to_recipe:
            recipe = validate(Recipe, with_overrides(recipe.model_dump(), {key: value}), f"RLlib's {name}")
    return recipe


def _essence(value: Any) -> Any:
    """What stays equal when a config is copied, pickled or passed through Tune as a dictionary."""
    if isinstance(value, EnvSettings):
        return value.scenario.settings, value.agents, value.inputs, value.pay
    if isinstance(value, Mapping):
        return {key: _essence(inner) for key, inner in value.items()}
    if isinstance(value, (list, tuple)):
        return list(map(_essence, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _essence(vars(value))
    return (value.__module__, value.__qualname__) if hasattr(value, "__qualname__") else value


def _values(config: Any) -> dict[str, Any]:
    return {key.lstrip("_"): value for key, value in vars(config).items()} | {"policies": sorted(config.policies)}


def refuse_the_rest(config: Any, untouched: Any) -> None:
    """Whatever else differs from the config that the recipe makes. So a setting that RLlib adds is refused too."""
    given = _values(config)
    made = _values(untouched)
    DQNConfig.validate(untouched)  # it fills in some settings, which a restored config then has
    filled_in = _values(untouched)
    for name in sorted(made.keys() - {*_RECIPE_KEYS, *_AS_USUAL}):
        if _essence(given[name]) not in (_essence(made[name]), _essence(filled_in[name])):
            remedy = _INSTEAD.get(name, "leave it as from_recipe sets it")
            raise InputError(f"{name}: PerimeterDQN cannot honour this RLlib setting: {remedy}")
    if config.num_learners > 1:
        raise InputError(
            f"num_learners: must be 0 or 1, not {config.num_learners}: the networks are too small to split"
        )
    if config.num_env_runners < 1:
        raise InputError("num_env_runners: must be at least 1, as each episode runs on one")
