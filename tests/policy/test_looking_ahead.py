"""Agents that start from the planner: their prior, their reward, and what they learn beyond it."""

import json
from dataclasses import replace

import numpy as np
import pytest

import pc_rllib
import plain_city
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.file import load_policy
from pc_rllib.policy.inputs.by_movement import PLANNED
from pc_rllib.policy.networks.torch_networks import q_network, to_arrays
from pc_rllib.policy.reward import PARTS, Pay, Reward, RewardSettings
from pc_rllib.rl.connectors import EpsilonGreedy
from pc_rllib.rl.results import RULES
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Detection
from support import ONE, by_leg, prepared, signal_number, snapshot

ALL = {"drive.signals": "all"}


def untrained_policy():
    shipped = load_policy("general")
    network = q_network(shipped.description.network, shipped.description.observation, 0, 0)
    return replace(shipped, weights={"general": to_arrays(network)})


@pytest.mark.parametrize("changes", [{}, {"signals.order": "free", "sensing": "camera"}], ids=str)
def test_an_untrained_agent_is_the_planner(tmp_path, changes):
    scenario = plain_city.city(tmp_path, ALL | changes, routes=plain_city.flows(20, end=100))
    agents = run_episode(scenario, "marl-local", 1, policy=untrained_policy()).row
    planner = run_episode(scenario, "look-ahead", 1).row
    assert (agents["delay_s"], agents["en_ttt"]) == (planner["delay_s"], planner["en_ttt"])


def test_an_agent_sees_who_waits_and_what_each_stage_would_cost(tmp_path):
    """Two cars and a bus stand at B1's red, from the west. The bus has the usual eight carloads."""
    routes = '<vType id="bus" vClass="bus"/>' + "".join(
        f'<vehicle id="{n}" depart="0" departPos="{-2 - 8 * n}" {kind}><route edges="A1B1 B1C1"/></vehicle>'
        for n, kind in enumerate(["", "", 'type="bus"'])
    )
    scenario = plain_city.write(tmp_path, routes)
    env = pc_rllib.parallel_env(scenario, overrides=ALL, observation={"look_ahead": True})
    observations, infos = env.reset(seed=1)
    signal = env.settings.network.signals[env.settings.network.numbers["B1"]]
    for _ in range(5):
        assert infos["B1"]["action_mask"].sum() == 1 or observations["B1"][0]  # only a free signal has movements
        observations, _, _, _, infos = env.step(dict.fromkeys(env.agents, 0))
    env.close()
    phases, movements = PLANNED.tables(observations["B1"], len(signal.movements), len(signal.phases))
    (row,) = movements[movements[:, PLANNED.movement.index("halted")] > 0]
    seen = dict(zip(PLANNED.movement, row, strict=True))
    assert (seen["halted"], seen["riders"]) == pytest.approx([(3 / 8) ** 0.5, (8 / 12) ** 0.5])
    assert (seen["is_called"], seen["moving"], seen["shown_protected"]) == (1, 0, 0)
    # Another 2 s of red would delay all eleven carloads by as much. In a queue of three each counts 8% more.
    # The cars could be at the line in 1.05 and 3.07 s, and leave at 4 and 6.2 s, so some of that time counts double.
    cost = 2 * 11.24 + 1.08 * ((4 - (4 - 1.05)) + (4 - (6.2 - 3.07)))
    assert 400 * phases[:, PLANNED.phase.index("cost")] ** 2 == pytest.approx([cost, 0], abs=0.2)


@pytest.mark.parametrize(("priority", "riders"), [(1, 8), (0.5, 4)])
def test_delay_is_owed_to_the_next_signal_wherever_people_wait(tmp_path, priority, riders):
    """A1 is red from the west for its first 45 s. The road to it holds a dozen, and the rest wait to enter."""
    routes = f'<vType id="bus" vClass="bus"/><route id="r" edges="{plain_city.WEST_EAST}"/>'
    routes += '<vehicle id="bus" type="bus" depart="0" route="r"/><flow id="cars" end="1" number="20" route="r"/>'
    scenario = plain_city.city(tmp_path, ALL | {"control.priority": priority}, routes=routes)
    with Simulation(scenario, 1, detection=Detection(delayed=True)) as simulation:
        state = [simulation.advance() for _ in range(21)][-1]
        assert simulation.sumo.simulation.getPendingVehicles()
    expected = np.zeros(9)
    expected[scenario.network.numbers["A1"]] = 21 + riders
    assert state.signal_delayed == pytest.approx(expected, abs=0.3)
    assert state.leg_delayed_behind == pytest.approx(by_leg(scenario.network, {"A1B1": 21 + riders}), abs=0.3)


def test_the_reward_counts_the_queue_upstream_as_far_as_the_leg_is_full(tiny):
    cordon, number = tiny.cordon, signal_number(tiny.cordon, "r1c2")
    reward = Reward(cordon, Pay(RewardSettings(people_delay=2)))
    state = snapshot(
        cordon,
        signal_delayed=np.full(8, 10.0),
        leg_delayed_behind=by_leg(cordon, {"r1c3-r1c2": 40, "r1c1-r1c2": 40}),
        leg_occupancy=by_leg(cordon, {"r1c3-r1c2": 1 / 3}),  # half full
    )
    paid = [reward.parts(state, np.zeros(8))[number, PARTS.index("people_delay")] for _ in range(2)]
    assert paid == pytest.approx([2 * -(10 + 40 / 4), 2 * -20 * 0.99])


def test_with_a_temperature_exploring_tries_the_near_best():
    chooser = EpsilonGreedy(temperature=1)
    chooser.start_episode(1.0, 0)
    batch = {"qf_preds": {"a": np.array([-3.0, 0, -300, -1e30])}}
    actions = [chooser(batch=batch, explore=True)["actions"][0]["a"] for _ in range(2000)]
    assert np.bincount(actions) / 2000 == pytest.approx([1 / (1 + np.e), np.e / (1 + np.e)], abs=0.03)


def test_learning_improves_on_the_planner_where_it_is_blind(tmp_path):
    """The busy road's detection is dead. The planner gives it only what the safety rules owe it."""
    routes = "".join(
        f'<flow id="{name}" end="400" period="exp({rate})"><route edges="{edges}"/></flow>'
        for name, edges, rate in (("east", plain_city.WEST_EAST, 0.15), ("north", plain_city.SOUTH_NORTH, 0.03))
    )
    city = plain_city.write(tmp_path, routes, net=plain_city.network(signals="B1")).with_suffix(".sumocfg")
    blind = {"events": [{"dead_detectors": ["A1B1"], "begin_s": 0, "end_s": 9999}]}
    case = {"scenario": str(city), "scenario_settings": blind}
    changes = case | {"episodes": 10, "episode_limit_s": 400, "demand_factors": [1], "camera_share": 0}
    changes |= {"network.hidden": [16], "checkpoint_every_episodes": 10, "epsilon.temperature": None}
    changes |= {"epsilon": {"start": 0.3, "end": 0.1, "episodes": 10}}
    changes |= {"learning": {"batch_size": 64, "learning_rate": 0.003, "target_sync_updates": 20, "overlap": False}}
    changes |= {"evaluation": {"every_episodes": 10, "controller": "marl-local", "cases": [case]}}
    trained = load_policy(pc_rllib.train("general", tmp_path / "out", overrides=changes, resources=ONE))

    scenario = prepared(city, blind)

    def delay_s(controller, *seeds):
        return np.mean([run_episode(scenario, controller, seed, policy=trained).row["delay_s"] for seed in seeds])

    assert delay_s("marl-local", 1, 2) < 0.7 * delay_s("look-ahead", 1, 2)
    last = json.loads((tmp_path / "out" / "training.json").read_text())["curve"][-1]["evaluation"]
    best_rule_s = min(delay_s(rule, 800_001) for rule in RULES)
    assert last["mean_case"] == pytest.approx(delay_s("marl-local", 800_001) / best_rule_s)
