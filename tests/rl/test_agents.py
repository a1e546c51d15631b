import itertools
import re

import numpy as np
import pytest
import torch
from ray.rllib.utils.pre_checks.env import check_multiagent_environments

from pc_rllib.config.recipe import load_recipe
from pc_rllib.policy.inputs.by_leg import layout
from pc_rllib.policy.inputs.kinds import Inputs
from pc_rllib.policy.settings import ObservationSettings
from pc_rllib.rl.agents_config import evaluation_runner
from pc_rllib.rl.connectors import EpsilonGreedy, OverloadPenalty
from pc_rllib.rl.dqn import PerimeterDQNConfig, double_dqn_target
from pc_rllib.rl.envs.rllib_env import PerimeterEnv
from pc_rllib.rl.envs.settings import EnvSettings
from pc_rllib.rl.learning.replay import Replay, decision_transitions
from pc_rllib.rl.learning.training_plan import plan_training
from pc_rllib.rl.runner import PerimeterEnvRunner
from support import grid_city

EVERYTHING = ObservationSettings(leg_queues=True, downstream=True, red_time=True, stop_lines=True)


def make_env(scenario, observation=EVERYTHING):
    agents = tuple(signal.id for signal in scenario.cordon.signals)
    return PerimeterEnv({"settings": EnvSettings(scenario, agents, Inputs(observation))})


def test_the_env_passes_rllibs_check_and_repeats_by_seed(tiny):
    env = make_env(tiny)
    check_multiagent_environments(env)

    def observed(seed):
        env.reset(seed=seed)
        observations = [env.step(dict.fromkeys(env.agents, step // 4 % 3))[0] for step in range(20)][-1]
        assert all(env.observation_spaces[agent].contains(own) for agent, own in observations.items())
        return np.concatenate(list(observations.values())).tolist()

    assert observed(1) == observed(1) != observed(2)
    env.close()


def test_the_published_observation_of_a_known_queue(tmp_path):
    routes = "".join(
        f'<trip id="{n}" depart="0" from="north2" to="south2-out" departPos="{180 - 9 * n}"/>' for n in range(4)
    )
    scenario = grid_city(tmp_path, routes)
    env = make_env(scenario, ObservationSettings())
    env.reset(seed=1)
    for action in (2, 2, 1, 1, 1, 1):
        observation = env.step(dict.fromkeys(env.agents, 0) | {"r1c2": action, "r1c3": 3})[0]["r1c2"]
    env.close()
    names = layout(scenario.cordon.configurations["edge"][0], ObservationSettings())
    expected = {
        "stopped_time": (4 * 5 / (8 * 5 * 25)) ** 0.5,
        "leg0.occupancy": 4 * 5 / (2 * 189.6),
        "yellows": 0.1,
        "last_action1": 1,
        "leg1.neighbour_feeds": 1,  # r1c3 shows the PC phase of its east gate
        "leg1.neighbour_pc": 1,
        "leg3.neighbour_feeds": 1,  # r1c1 lets its west gate in
    }
    assert dict(zip(names, observation, strict=True)) == pytest.approx(dict.fromkeys(names, 0) | expected)


def test_the_stop_line_observation_of_a_known_queue(tmp_path):
    """Two cars stand in the right lane. In the left one, the third of five will turn left."""
    queue = [(0, 0, "south2-out"), (0, 1, "south2-out")]
    queue += [(1, place, "r1c2-r1c3" if place == 2 else "south2-out") for place in range(5)]
    routes = '<vType id="stubborn" sigma="0" speedDev="0" lcKeepRight="0" lcSpeedGain="0"/>' + "".join(
        f'<trip id="{lane}.{place}" type="stubborn" depart="0" from="north2" to="{to}" departLane="{lane}"'
        f' departPos="{185 - 9 * place}"/>'
        for lane, place, to in queue
    )
    scenario, settings = grid_city(tmp_path, routes), ObservationSettings(stop_lines=True)
    env = make_env(scenario, settings)
    env.reset(seed=1)
    for action in (2, 2, 1, 1, 1, 1):
        observation = env.step(dict.fromkeys(env.agents, 0) | {"r1c2": action})[0]["r1c2"]
    env.close()
    seen = dict(zip(layout(scenario.cordon.configurations["edge"][0], settings), observation, strict=True))
    expected = {
        "leg0.front_right_lane": 2 / 6,
        "leg0.front_left_lane": 5 / 6,
        "leg0.speed_left_lane": 0,
        "leg0.queue_right_minus_left": 1 - 3 / 25,
        "leg0.left_turn_close": np.exp(-2 / 3),
        "leg1.left_turn_close": 0,
        "phase_time": 20 / 60,
    }
    assert {name: seen[name] for name in expected} == pytest.approx(expected, abs=1e-3)


def test_a_left_turn_that_gives_way_is_seen_in_the_junction(tmp_path):
    oncoming = '<flow id="on" begin="0" end="60" period="2" from="r2c2-r1c2" to="north2-out" departSpeed="max"/>'
    left = '<trip id="left" depart="5" from="north2" to="r1c2-r1c3" departLane="1" departSpeed="max"/>'
    scenario, settings = grid_city(tmp_path, oncoming + left), ObservationSettings(stop_lines=True)
    env = make_env(scenario, settings)
    env.reset(seed=1)
    place = layout(scenario.cordon.configurations["edge"][0], settings).index("leg0.turning_left")
    seen = [env.step(dict.fromkeys(env.agents, 0))[0]["r1c2"][place] for _ in range(7)]
    env.close()
    assert seen[:3] + seen[-2:] == [0, 0, 0, 1, 1]


def test_agents_that_need_no_turns_see_the_same_without_them(tiny):
    def played(detailed):
        agents = tuple(signal.id for signal in tiny.cordon.signals)
        settings = EnvSettings(tiny, agents, detailed=detailed)
        env = PerimeterEnv({"settings": settings})
        env.reset(seed=1)
        steps = [env.step(dict.fromkeys(agents, step // 4 % 3)) for step in range(20)]
        env.close()
        return env._episode.simulation.snapshot.leg_vehicles.any(), [
            (seen["r1c2"].tolist(), rewards) for seen, rewards, *_ in steps
        ]

    (followed, whole), (still_followed, lean) = played(True), played(False)
    assert (followed, still_followed) == (True, False)
    assert lean == whole


@pytest.mark.parametrize(("most_steps", "share"), [(1, 0.1), (3, 0.1 * 1.632 / (0.9 + 0.1 * 1.632))])
def test_a_random_action_is_held_for_a_zipf_number_of_steps(most_steps, share):
    """Held for 1, 2 or 3 steps with chances 0.608, 0.152 and 0.240, which is 1.632 steps on average."""
    chooser, q_values = EpsilonGreedy(most_steps), np.arange(1000.0, 0, -1)
    chooser.start_episode(0.1, seed=0)
    actions = [chooser(batch={"qf_preds": {"a": q_values}}, explore=True)["actions"][0]["a"] for _ in range(20_000)]
    assert np.count_nonzero(actions) / len(actions) == pytest.approx(share, rel=0.06)
    assert max(len(list(run)) for action, run in itertools.groupby(actions) if action) == most_steps


def turned(text):
    """Ids after a quarter turn clockwise of the 3 x 3 grid."""
    text = re.sub(r"r(\d)c(\d)", lambda cell: f"r{cell[2]}c{4 - int(cell[1])}", text)
    sides = {"north": "east", "east": "south", "south": "west", "west": "north"}
    return re.sub(
        r"(north|east|south|west)(\d)",
        lambda gate: f"{sides[gate[1]]}{gate[2] if gate[1] in ('north', 'south') else 4 - int(gate[2])}",
        text,
    )


def test_rotating_the_grid_and_its_traffic_leaves_each_observation_unchanged(tmp_path):
    paths = [
        "north1 r1c1-r2c1 r2c1-r3c1 south1-out",
        "north2 r1c2-r1c1 west1-out",
        "r2c2-r2c3 east2-out",
        "east3 r3c3-r3c2 south2-out",
    ]
    routes = "".join(
        f'<flow id="{n}" begin="0" end="60" period="{4 + n}"><route edges="{path}"/></flow>'
        for n, path in enumerate(paths)
    )
    actions = np.random.default_rng(0).integers(3, size=(24, 8))
    names, histories = ["r1c1", "r1c2", "r1c3", "r2c1", "r2c3", "r3c1", "r3c2", "r3c3"], []
    for turn in range(4):
        env = make_env(grid_city(tmp_path / str(turn), routes))
        env.reset(seed=1)
        steps = [env.step(dict(zip(names, row, strict=True)))[0] for row in actions]
        env.close()
        histories.append(np.array([np.concatenate([step[name] for name in names]) for step in steps]))
        routes, names = turned(routes), list(map(turned, names))
    assert len(np.unique(histories[0])) > 50
    for history in histories[1:]:
        np.testing.assert_allclose(history, histories[0], atol=1e-5)


def test_the_double_dqn_target_equals_hand_calculated_values():
    batch = {
        "rewards": torch.tensor([1.0, -1, 2]),
        "n_step": torch.tensor([1.0, 3, 1]),
        "terminateds": torch.tensor([False, False, True]),
    }
    online, target = torch.tensor([[0.0, 5], [9, 1], [1, 2]]), torch.tensor([[7.0, 2], [4, 8], [3, 3]])
    assert double_dqn_target(batch, online, target, 0.95).tolist() == pytest.approx([1 + 0.95 * 2, -1 + 0.95**3 * 4, 2])


def test_an_overridden_action_is_not_learned():
    transitions = decision_transitions(
        observations=np.arange(6, dtype=np.float32)[:, None],
        actions=np.array([0, 1, 1, 1, 2]),
        rewards=np.array([1.0, 2, 4, 8, 16]),
        overridden=np.array([False, False, True, True, False]),
        terminated=True,
        discount=0.5,
    )
    assert {key: values.ravel().tolist() for key, values in transitions.items()} == {
        "obs": [0, 1, 4],
        "actions": [0, 1, 2],
        "rewards": [1, 2 + 2 + 2, 16],
        "new_obs": [1, 4, 5],
        "n_step": [1, 3, 1],
        "terminateds": [False, False, True],
    }


def test_the_replay_keeps_the_latest():
    replay = Replay(3)
    for values in ([1, 2], [3, 4]):
        replay.add({"actions": np.array(values)})
    assert set(replay.sample(10, 10, np.random.default_rng(0))["actions"].ravel()) == {2, 3, 4}


def setup(critical_ttt, ks=1e-6):
    """A plan, and random linear weights whose greedy choice is never a PC phase."""
    changes = {"control.critical_ttt": critical_ttt, "control.ks": ks, "simulation.time_limit_s": 200}
    plan = plan_training(load_recipe("smoke", changes | {"network.hidden": []}))
    random, weights = np.random.default_rng(0), {}
    for name, (signal, *_) in plan.scenario.cordon.configurations.items():
        shape = len(signal.phases), len(layout(signal, plan.recipe.observation))
        weights[name] = {
            "0.weight": random.normal(size=shape),
            "0.bias": np.array([-99.0 * p.is_pc for p in signal.phases]),
        }
        # Each ordinary phase asks for the other.
        last_action = layout(signal, plan.recipe.observation).index("last_action0")
        weights[name]["0.weight"][:2, last_action : last_action + 2] = [[-9, 9], [9, -9]]
    return plan, weights


def actions_of(episode):
    return [list(own.get_actions()) for _, own in sorted(episode.agent_episodes.items())]


def evaluated(controller, critical_ttt):
    plan, weights = setup(critical_ttt)
    return evaluation_runner(plan.scenario, plan.policy(weights, {}), controller).play(weights, 1)[0]


def trained(critical_ttt):
    plan, weights = setup(critical_ttt)
    runner = PerimeterEnvRunner(PerimeterDQNConfig.from_plan(plan))
    assert not runner._module_to_env[OverloadPenalty]
    return actions_of(runner.play(weights, 1)[0])


def test_a_huge_overload_changes_evaluation_rollouts_and_not_training_rollouts():
    local = actions_of(evaluated("marl-local", 0))
    assert trained(0) == trained(1e9) == local
    assert np.max(local) == 1
    assert (np.array(actions_of(evaluated("marl", 0)))[:, -10:] >= 2).mean() > 0.5  # an empty leg costs nothing


def test_at_or_below_critical_marl_acts_as_marl_local():
    local = evaluated("marl-local", 0)
    highest_ttt = max(info["ttt"] for info in local.agent_episodes["r1c1"].get_infos())
    assert actions_of(evaluated("marl", highest_ttt)) == actions_of(local)
    assert actions_of(evaluated("marl", 0.8 * highest_ttt)) != actions_of(local)


def test_marl_async_hears_of_an_overload_only_every_70_s():
    def first_pc_s(controller):
        return 5 * int((np.array(actions_of(evaluated(controller, 0))) >= 2).any(axis=0).argmax())

    assert first_pc_s("marl") < 30
    assert first_pc_s("marl-async") == 70


def test_the_learner_descends_the_loss_and_syncs_its_target_on_schedule():
    plan, _ = setup(0)
    config = PerimeterDQNConfig.from_plan(plan)
    learner = config.build_learner(env=PerimeterEnv(config.env_config))
    random, replay = np.random.default_rng(0), Replay(100)
    observations = random.random((9, 13), dtype=np.float32)
    replay.add(decision_transitions(observations, np.arange(8) % 3, np.ones(8), np.zeros(8, dtype=bool), False, 0.95))

    def update(count, before):
        batches = {key: np.repeat(values[None], count, axis=0) for key, values in replay.columns.items()}
        loss = learner.update_many({"edge": batches}, before, 0.01)["edge"]["loss"]
        arrays = learner.export_arrays()
        return loss, (arrays["edge/networks/online.0.weight"] == arrays["edge/networks/target.0.weight"]).all()

    layer = learner.weights()["edge"]
    q = observations @ layer["0.weight"].T + layer["0.bias"]
    by_hand = np.mean((q[np.arange(8), np.arange(8) % 3] - (1 + 0.95 * q[1:].max(axis=1))) ** 2)
    (first, _), (_, synced_at_24), (last, synced_at_25) = update(1, 0), update(23, 1), update(1, 24)
    assert first == pytest.approx(by_hand, rel=1e-4)
    assert last < first / 2
    assert (synced_at_24, synced_at_25) == (False, True)
