"""Perimeter control by multi-agent reinforcement learning, on Ray RLlib and SUMO.

The names below are the public surface. Each is imported on first use, which keeps the command line quick.
"""

import importlib
from typing import Any

__version__ = "0.4.0"

_HOMES = {
    "attach": "attaching",
    "calibrate": "api",
    "demo": "api",
    "evaluate": "api",
    "export": "api",
    "train": "api",
    "study": "city_api",
    "write_cordon": "city_api",
    "write_report": "api",
    "GateController": "control.controller",
    "PhaseController": "control.controller",
    "PolicyController": "policy.own",
    "load_policy": "policy.loaded",
    "parallel_env": "rl.envs.pettingzoo_env",
    "PerimeterEnv": "rl.envs.rllib_env",
    "OverloadPenalty": "rl.connectors",
    "Snapshot": "sim.snapshot",
    "Network": "scenario.network",
    "Signal": "scenario.network",
    "InputError": "errors",
    "RunError": "errors",
    "Resources": "workers.connection",
    "PerimeterDQN": "rl.dqn",
    "PerimeterDQNConfig": "rl.dqn",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
