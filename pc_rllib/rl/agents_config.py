"""What training and evaluation share of the RLlib setup, and the one way that a policy is evaluated."""

from typing import Any, TypeVar

from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.policy.policy import PolicySpec

from pc_rllib.control.baselines.simple import Fixed
from pc_rllib.control.controller import run_episode
from pc_rllib.rl.connectors import EpsilonGreedy, OverloadPenalty, QValuesByAgent, StackObservations
from pc_rllib.rl.envs.rllib_env import PerimeterEnv
from pc_rllib.rl.envs.settings import EnvSettings
from pc_rllib.rl.inner_layers import inner_layer
from pc_rllib.rl.networks.module import QModule
from pc_rllib.rl.networks.movement_module import MovementQModule
from pc_rllib.rl.policy_file import ANY_SIGNAL, Policy
from pc_rllib.rl.ray_private import connector_override
from pc_rllib.rl.recipe import Network
from pc_rllib.rl.runner import PerimeterEnvRunner
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.measures import EpisodeResult

Config = TypeVar("Config", bound=DQNConfig)


def with_agents(
    config: Config, env: EnvSettings, network: Network, sharing: str, controller: str, max_hold_steps: int = 1
) -> Config:
    """One shared policy for each configuration, or one for all. `controller` settles what evaluation runners do."""
    signals = env.signals.values()
    policy_of = {} if sharing == "all" else {signal.id: signal.configuration for signal in signals}
    spaces = dict(sorted({policy_of.get(signal.id, ANY_SIGNAL): env.spaces(signal) for signal in signals}.items()))
    policies = {name: PolicySpec(None, *pair) for name, pair in spaces.items()}
    kind = MovementQModule if network.kind == "general" else QModule
    modules = {name: RLModuleSpec(kind, *pair, model_config=network.model_dump()) for name, pair in spaces.items()}
    by_movement = env.by_movement
    settings, critical_ttt = env.scenario.settings, env.scenario.penalty_ttt

    def evaluation_connectors(*_: Any) -> list[ConnectorV2]:
        refresh_s = settings.control.async_refresh_s if controller == "marl-async" else settings.signals.step_s
        penalty = OverloadPenalty(critical_ttt, settings.control.ks, refresh_s, settings.control.auto_strength)
        return [QValuesByAgent(), *([] if controller == "marl-local" else [penalty]), EpsilonGreedy()]

    return (  # type: ignore[no-any-return, unused-ignore]
        config.environment(PerimeterEnv, env_config={"settings": env}, disable_env_checking=True)
        .multi_agent(policies=policies, policy_mapping_fn=lambda agent, *_, **__: policy_of.get(agent, ANY_SIGNAL))
        .rl_module(rl_module_spec=MultiRLModuleSpec(rl_module_specs=modules))
        .env_runners(
            env_runner_cls=PerimeterEnvRunner,
            batch_mode="complete_episodes",
            episodes_to_numpy=False,
            sample_timeout_s=None,
            env_to_module_connector=lambda *_: StackObservations(by_movement),
            module_to_env_connector=lambda *_: [QValuesByAgent(), EpsilonGreedy(max_hold_steps)],
            add_default_connectors_to_env_to_module_pipeline=False,
            add_default_connectors_to_module_to_env_pipeline=False,
        )
        .evaluation(
            evaluation_sample_timeout_s=None,
            evaluation_config=DQNConfig.overrides(explore=False, **connector_override(evaluation_connectors)),
        )
    )


def evaluation_runner(
    scenario: PreparedScenario, policy: Policy, controller: str, gui: bool = False
) -> PerimeterEnvRunner:
    description = policy.description
    by_movement = description.network.kind == "general"
    env = EnvSettings(
        scenario, policy.agents(scenario), description.observation, detailed=True, gui=gui, by_movement=by_movement
    )
    config = with_agents(DQNConfig(), env, description.network, policy.sharing, controller)
    return PerimeterEnvRunner(config.get_evaluation_config_object())


def evaluate_policy(
    scenario: PreparedScenario, policy: Policy, controller: str, seed: int, gui: bool = False
) -> EpisodeResult:
    """One episode on an evaluation runner in this process. Training and sweeps both come through here."""
    if not policy.agents(scenario):
        return run_episode(scenario, Fixed, seed, gui, inner_layer(scenario))
    return evaluation_runner(scenario, policy, controller, gui).play(policy.weights, seed)[1]
