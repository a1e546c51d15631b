"""The second layer that a scenario asks for. Torch is loaded only for the general policy."""

from dataclasses import replace

import numpy as np

from pc_rllib.control.baselines.max_pressure import MaxPressure
from pc_rllib.control.movement_observation import MovementObserver, unpack
from pc_rllib.rl.policy_file import ANY_SIGNAL, Policy, load_policy
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.actuation import actuated_programs
from pc_rllib.sim.inner_layer import InnerLayer
from pc_rllib.sim.snapshot import Detection, Snapshot


def inner_policy(scenario: PreparedScenario) -> Policy | None:
    """The policy that the layer runs, checked against its signals."""
    if scenario.inner is None or scenario.settings.inner.control != "general":
        return None
    policy = load_policy("general")
    policy.unmatched_signals(scenario.inner)
    return policy


def _by_policy(inner: PreparedScenario, policy: Policy) -> InnerLayer:
    from pc_rllib.rl.networks.module import load_arrays
    from pc_rllib.rl.networks.movement_module import MovementQModule

    module = MovementQModule(model_config=policy.description.network.model_dump())
    load_arrays(module.online, policy.weights[ANY_SIGNAL])
    observer, signals = MovementObserver(inner.cordon, inner.settings.signals), list(range(len(inner.cordon.signals)))

    def phases(snapshot: Snapshot) -> list[int]:
        seen = observer.observe(snapshot, np.zeros(0), signals)
        batch = {"obs": unpack(np.concatenate(seen), np.cumsum([0, *map(len, seen[:-1])]))}
        return list(module.forward_inference(batch)["actions"].tolist())  # type: ignore[arg-type, unused-ignore]

    return InnerLayer(phases=phases, detection=Detection(queues=True, fronts=True))


def inner_layer(scenario: PreparedScenario) -> InnerLayer | None:
    """A new one for each episode."""
    if scenario.inner is None:
        return None
    settings = scenario.settings
    inner = replace(
        scenario.inner, settings=settings.changed({"control.max_pressure.switch_margin": settings.inner.switch_margin})
    )
    if policy := inner_policy(scenario):
        return _by_policy(inner, policy)
    if settings.inner.control == "actuated":
        return InnerLayer(actuated_programs(inner.logics, settings.inner.actuated, settings.signals.min_green_s))
    rule = MaxPressure(inner)
    return InnerLayer(phases=rule.phases, detection=rule.sumo_detection())
