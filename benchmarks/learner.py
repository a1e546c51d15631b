"""Updates a second of one 4 x 400 network with batches of 100, on one thread."""

import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.common import Row, isolated
from pc_rllib.workers.connection import Resources, cluster

_UPDATES = 400
_INPUTS, _ACTIONS, _BATCH = 13, 3, 100


def _rate(run: Callable[[], object]) -> float:
    import torch

    torch.set_num_threads(1)
    run()  # warms up
    before = time.process_time()
    run()
    return _UPDATES / (time.process_time() - before)


def _ours() -> float:
    from pc_rllib.rl.dqn import PerimeterDQNConfig
    from pc_rllib.rl.envs.rllib_env import PerimeterEnv
    from pc_rllib.rl.learning.replay import Replay, decision_transitions

    config = PerimeterDQNConfig.from_recipe("paper")
    learner = config.build_learner(env=PerimeterEnv(config.env_config))
    random, replay, steps = np.random.default_rng(0), Replay(50_000), 5000
    observations = random.random((steps + 1, _INPUTS), dtype=np.float32)
    actions, free = random.integers(_ACTIONS, size=steps), np.zeros(steps, dtype=bool)
    replay.add(decision_transitions(observations, actions, random.random(steps), free, False, 0.95))
    return _rate(lambda: learner.update_many({"edge": replay.sample(_UPDATES, _BATCH, random)}, 0, 0.001))


def _stock() -> float:
    with cluster(Resources(address="local")):
        from ray.rllib.algorithms.dqn import DQNConfig

        algorithm = (
            DQNConfig()
            .environment("CartPole-v1")
            .env_runners(rollout_fragment_length=1)
            .rl_module(model_config={"fcnet_hiddens": [400] * 4, "fcnet_activation": "relu", "head_fcnet_hiddens": []})
            .training(
                train_batch_size_per_learner=_BATCH,
                dueling=False,
                num_steps_sampled_before_learning_starts=0,
                training_intensity=_UPDATES * _BATCH,  # one step of the environment, then all the updates
            )
            .build_algo()
        )
        algorithm.local_replay_buffer.add(algorithm.env_runner.sample(num_timesteps=2000))
        return _rate(algorithm.training_step)


def _bare_torch() -> float:
    import torch

    torch.set_flush_denormal(True)
    sizes = list(itertools.pairwise([_INPUTS, 400, 400, 400, 400, _ACTIONS]))
    online, target = (
        torch.nn.Sequential(*[part for pair in sizes for part in (torch.nn.Linear(*pair), torch.nn.ReLU())][:-1])
        for _ in range(2)
    )
    optimizer = torch.optim.Adam(online.parameters(), fused=True)
    now, following = torch.rand(2, _BATCH, _INPUTS)

    def run() -> None:
        for _ in range(_UPDATES):
            with torch.no_grad():
                wanted = 1 + 0.95 * target(following).gather(1, online(following).argmax(1, keepdim=True))
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(online(now)[:, :1], wanted).backward()
            optimizer.step()

    return _rate(run)


def learner_updates(_: float) -> Iterator[Row]:
    ours, stock, bare = (isolated(measure) for measure in (_ours, _stock, _bare_torch))
    detail = f"{ours:.0f} against {stock:.0f} a second; bare torch {bare:.0f}"
    yield Row("learner updates / RLlib's stock DQN loop", ours / stock, at_least=2.5, detail=detail)
