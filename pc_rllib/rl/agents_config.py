"""What training and evaluation share of the RLlib setup, and the one way that a policy is evaluated."""

from typing import Any, TypeVar

from ray.rllib.algorithms.dqn import DQNConfig
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.rl_module.multi_rl_module import MultiRLModuleSpec
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from ray.rllib.policy.policy import PolicySpec

from pc_rllib.config.recipe import Epsilon
from pc_rllib.control.registry import penalty_settings
from pc_rllib.policy.driving import run_episode, teams_under
from pc_rllib.policy.file import ANY_SIGNAL, Policy
from pc_rllib.policy.settings import NetworkSettings
from pc_rllib.rl.connectors import EpsilonGreedy, OverloadPenalty, QValuesByAgent, StackObservations
from pc_rllib.rl.envs.rllib_env import PerimeterEnv
from pc_rllib.rl.envs.settings import EnvSettings
from pc_rllib.rl.module import QModule
from pc_rllib.rl.runner import PerimeterEnvRunner
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.sim.measures.totals import EpisodeResult
from pc_rllib.workers.pool import Hooks
from pc_rllib.workers.ray_private import connector_override

Config = TypeVar("Config", bound=DQNConfig)


def with_agents(
    config: Config,
    env: EnvSettings,
    network: NetworkSettings,
    sharing: str,
    controller: str,
    epsilon: Epsilon | None = None,
) -> Config:
    """One shared policy for each configuration, or one for all. `controller` settles what evaluation runners do."""
    signals = env.network.signals
    policy_of = {} if sharing == "all" else {signal.id: signal.configuration for signal in signals}
    spaces = {policy_of.get(signal.id, ANY_SIGNAL): env.spaces(signal) for signal in signals}
    model = network.model_dump() | {"observation": env.inputs.settings.model_dump()}
    policies = {name: PolicySpec(None, *spaces[name]) for name in sorted(spaces)}
    modules = {name: RLModuleSpec(QModule, *spaces[name], model_config=model) for name in policies}
    inputs = env.inputs  # so that the connector's function does not carry the whole scenario
    epsilon = epsilon or Epsilon()
    penalty = penalty_settings(env.scenario, controller)

    def evaluation_connectors(*_: Any) -> list[ConnectorV2]:
        if penalty is None:
            return [QValuesByAgent(), EpsilonGreedy()]
        return [QValuesByAgent(), OverloadPenalty(*penalty), EpsilonGreedy()]

    return (  # type: ignore[no-any-return, unused-ignore]
        config.environment(PerimeterEnv, env_config={"settings": env, "hooks": Hooks()}, disable_env_checking=True)
        .multi_agent(policies=policies, policy_mapping_fn=lambda agent, *_, **__: policy_of.get(agent, ANY_SIGNAL))
        .rl_module(rl_module_spec=MultiRLModuleSpec(rl_module_specs=modules))
        .env_runners(
            env_runner_cls=PerimeterEnvRunner,
            batch_mode="complete_episodes",
            episodes_to_numpy=False,
            sample_timeout_s=None,
            env_to_module_connector=lambda *_: StackObservations(inputs),
            module_to_env_connector=lambda *_: [
                QValuesByAgent(),
                EpsilonGreedy(epsilon.max_hold_steps, epsilon.temperature),
            ],
            add_default_connectors_to_env_to_module_pipeline=False,
            add_default_connectors_to_module_to_env_pipeline=False,
        )
        .evaluation(
            evaluation_sample_timeout_s=None,
            evaluation_config=DQNConfig.overrides(explore=False, **connector_override(evaluation_connectors)),
        )
    )


def _agents(scenario: PreparedScenario, policy: Policy, controller: str) -> tuple[str, ...]:
    team = teams_under(scenario, controller)[0]
    return tuple(sorted(team.signals.difference(policy.unmatched_signals(scenario.for_team(team)))))


def evaluation_runner(
    scenario: PreparedScenario, policy: Policy, controller: str, gui: bool = False
) -> PerimeterEnvRunner:
    scenario = scenario.at_step(policy.description.step_s)
    agents = _agents(scenario, policy, controller)
    env = EnvSettings(scenario, agents, policy.inputs, detailed=True, gui=gui, controller=controller, policy=policy)
    config = with_agents(DQNConfig(), env, policy.description.network, policy.sharing, controller)
    return PerimeterEnvRunner(config.get_evaluation_config_object())


def evaluate_policy(
    scenario: PreparedScenario, policy: Policy, controller: str, seed: int, gui: bool = False
) -> EpisodeResult:
    """One episode on an evaluation runner in this process. Training and sweeps both come through here."""
    if not _agents(scenario, policy, controller):
        return run_episode(scenario, controller, seed, gui, policy)
    return evaluation_runner(scenario, policy, controller, gui).play(policy.weights, seed)[1]
