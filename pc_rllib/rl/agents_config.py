"""What training and evaluation share of the RLlib setup, and the one way that a policy is evaluated."""

from typing import Any, TypeVar

from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.policy.policy import PolicySpec

from pc_rllib.rl.connectors import EpsilonGreedy, OverloadPenalty, QValuesByAgent, StackObservations
from pc_rllib.rl.env import EnvSettings, PerimeterEnv
from pc_rllib.rl.module import QModule
from pc_rllib.rl.policy_file import Policy
from pc_rllib.rl.recipe import Network
from pc_rllib.rl.runner import PerimeterEnvRunner
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.measures import EpisodeResult

Config = TypeVar("Config", bound=DQNConfig)


def with_agents(config: Config, env: EnvSettings, network: Network, controller: str, max_hold_steps: int = 1) -> Config:
    """One shared policy for each configuration. `controller` settles what evaluation runners do."""
    policy_of = {signal.id: signal.configuration for signal in env.signals.values()}
    spaces = dict(sorted({signal.configuration: env.spaces(signal) for signal in env.signals.values()}.items()))
    policies = {name: PolicySpec(None, *pair) for name, pair in spaces.items()}
    modules = {name: RLModuleSpec(QModule, *pair, model_config=network.model_dump()) for name, pair in spaces.items()}
    settings, critical_ttt = env.scenario.settings, env.scenario.critical_ttt

    def evaluation_connectors(*_: Any) -> list[ConnectorV2]:
        refresh_s = settings.control.async_refresh_s if controller == "marl-async" else settings.signals.step_s
        penalty = OverloadPenalty(critical_ttt, settings.control.ks, refresh_s)
        return [QValuesByAgent(), *([] if controller == "marl-local" else [penalty]), EpsilonGreedy()]

    return (  # type: ignore[no-any-return, unused-ignore]
        config.environment(PerimeterEnv, env_config={"settings": env}, disable_env_checking=True)
        .multi_agent(policies=policies, policy_mapping_fn=lambda agent, *_, **__: policy_of[agent])
        .rl_module(rl_module_spec=MultiRLModuleSpec(rl_module_specs=modules))
        .env_runners(
            env_runner_cls=PerimeterEnvRunner,
            batch_mode="complete_episodes",
            episodes_to_numpy=False,
            sample_timeout_s=None,
            env_to_module_connector=lambda *_: StackObservations(),
            module_to_env_connector=lambda *_: [QValuesByAgent(), EpsilonGreedy(max_hold_steps)],
            add_default_connectors_to_env_to_module_pipeline=False,
            add_default_connectors_to_module_to_env_pipeline=False,
        )
        .evaluation(
            evaluation_sample_timeout_s=None,
            evaluation_config=DQNConfig.overrides(explore=False, _module_to_env_connector=evaluation_connectors),
        )
    )


def evaluation_runner(
    scenario: PreparedScenario, policy: Policy, controller: str, gui: bool = False
) -> PerimeterEnvRunner:
    agents = tuple(signal.id for signal in scenario.cordon.signals if signal.configuration in policy.weights)
    env = EnvSettings(scenario, agents, policy.description.observation, detailed=True, gui=gui)
    config = with_agents(DQNConfig(), env, policy.description.network, controller)
    return PerimeterEnvRunner(config.get_evaluation_config_object())


def evaluate_policy(
    scenario: PreparedScenario, policy: Policy, controller: str, seed: int, gui: bool = False
) -> EpisodeResult:
    """One episode on an evaluation runner in this process. Training and sweeps both come through here."""
    return evaluation_runner(scenario, policy, controller, gui).play(policy.weights, seed)[1]
