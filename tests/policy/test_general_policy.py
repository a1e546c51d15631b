"""The policy for any junction: its inputs, its network, its training and its use."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pc_rllib
import plain_city
from pc_rllib.config.recipe import load_recipe
from pc_rllib.control.penalty import MASKED
from pc_rllib.policy.file import load_policy
from pc_rllib.policy.inputs.by_movement import LIGHTS, UNMASKED, MovementObserver
from pc_rllib.policy.networks.torch_networks import load_arrays
from pc_rllib.rl.agents_config import evaluate_policy, evaluation_runner
from pc_rllib.rl.learning.replay import PackedReplay, decision_transitions, joined, packed
from pc_rllib.rl.learning.training_plan import plan_training
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Detection
from support import ONE, by_movement, grid_city, prepared, signal_number

SIZES = st.lists(st.tuples(st.integers(1, 30), st.integers(1, 9)), min_size=1, max_size=5)
LAYOUT = load_policy("general").inputs.features
SHORT_TOWN = {"town.seed": 103, "town.demand_s": 120}


def observation(movements, phases, lights):
    return np.concatenate([lights.shape[::-1], phases.ravel(), movements.ravel(), lights.ravel()], dtype=np.float32)


def random_parts(movements, phases, random):
    return (
        random.random((movements, len(LAYOUT.movement))),
        random.random((phases, len(LAYOUT.phase))) + 0.5,
        random.integers(len(LIGHTS), size=(phases, movements)),
    )


@pytest.fixture(scope="module")
def q_values(tiny):
    policy = load_policy("general")
    module = evaluation_runner(tiny, policy, "marl").module["general"]
    load_arrays(module.online, policy.weights["general"])

    def of(*observations):
        batch = LAYOUT.unpack(np.concatenate(observations), np.cumsum([0, *map(len, observations[:-1])]))
        return module.forward_inference({"obs": batch})["qf_preds"]

    return of


@given(SIZES)
def test_a_signals_q_values_depend_on_neither_its_order_nor_the_other_signals(q_values, sizes):
    random = np.random.default_rng(sizes[0])
    parts = [random_parts(*size, random) for size in sizes]
    together = q_values(*(observation(*own) for own in parts))
    for row, (movements, phases, lights) in zip(together, parts, strict=True):
        by_movements, by_phases = random.permutation(len(movements)), random.permutation(len(phases))
        shuffled = observation(movements[by_movements], phases[by_phases], lights[by_phases][:, by_movements])
        assert len(shuffled) == LAYOUT.size(len(movements), len(phases))
        torch.testing.assert_close(q_values(shuffled)[0], row[by_phases])
        assert row[len(phases) :].isneginf().all()


@given(st.integers(0, 1000), st.integers(1, 4), st.integers(1, 4))
def test_with_no_penalty_a_gate_is_closed_only_if_the_mask_leaves_nothing_else(q_values, seed, greens, pc_phases):
    random = np.random.default_rng(seed)
    movements, phases, lights = random_parts(6, greens + pc_phases, random)
    phases[:, LAYOUT.phase.index("is_pc")] = [0] * greens + [1] * pc_phases
    phases[:, -1] = allowed = np.append(random.integers(2, size=len(phases) - 1), 1)
    (scores,) = q_values(observation(movements, phases, lights))
    assert allowed[scores.argmax()]
    assert (scores.argmax() < greens) == allowed[:greens].any()
    assert (scores > MASKED).tolist() == allowed.astype(bool).tolist()  # the penalty can still choose any of them


@given(SIZES, st.integers(1, 20))
def test_the_packed_replay_keeps_each_observation_with_its_transition(sizes, capacity):
    replay, random, made = PackedReplay(capacity, LAYOUT), np.random.default_rng(0), 0
    for size in sizes:
        agents = []
        for _ in range(2):
            steps = [random_parts(*size, random) for _ in range(5)]
            for number, (movements, _, _) in enumerate(steps, made):
                movements[:] = number
            observations = np.array([observation(*own) for own in steps])
            rewards, overridden = np.arange(made, made + 4.0), np.array([False, False, True, False])
            agents.append(packed(decision_transitions(observations, np.zeros(4, int), rewards, overridden, False, 0)))
            made += 5
        replay.add(joined(agents))
    assert len(replay) == min(capacity, 6 * len(sizes))
    batch = replay.sample(30, 1, random)
    for rewards, steps, before, after in zip(*(batch[k] for k in ("rewards", "n_step", "obs", "new_obs")), strict=True):
        assert (before.movements == rewards).all()
        assert (after.movements == rewards + steps).all()


def test_the_inputs_of_a_known_queue_equal_hand_calculated_values(tmp_path):
    """Behind one left turn, two vehicles wait to go straight on. A third waits in the other lane."""
    turns = [("r2c1-r1c1", 1), ("east2-out", 1), ("east2-out", 1), ("east2-out", 0)]
    routes = '<vType id="car" sigma="0" lcSpeedGain="0" lcKeepRight="0"/>' + "".join(
        f'<trip id="{n}" type="car" depart="0" from="west2" to="{to}" departLane="{lane}" departPos="{180 - 9 * n}"/>'
        for n, (to, lane) in enumerate(turns)
    )
    scenario = grid_city(tmp_path, routes)
    cordon, number = scenario.cordon, signal_number(scenario.cordon, "r2c1")
    with Simulation(scenario, 1, detection=Detection(queues=True, fronts=True)) as simulation:
        state = [simulation.advance() for _ in range(6)][-1]  # the west gate is red for the first 35 s
    (seen,) = MovementObserver(cordon, scenario.settings, UNMASKED).observe(state, None, [number])
    table = UNMASKED.unpack(seen, np.array([0])).movements

    def inputs(to_link, *names):
        row = by_movement(cordon, {("west2", to_link): 1}).argmax() - cordon.movement_slices[number].start
        return [table[row, UNMASKED.movement.index(name)] for name in names]

    names = ("near", "leading", "queue", "behind_first", "first_close", "speed", "left", "lanes", "inflow")
    close = np.exp(-1 / 20)  # SUMO's vehicles stop a metre before the line
    assert inputs("r2c1-r1c1", *names) == pytest.approx([0.2, 0.2, 12**-0.5, 0.5, close, 0, 1, 0.5, 1], abs=0.01)
    assert inputs("r2c1-r2c2", *names) == pytest.approx([0.6, 0.2, 0.5, 0.5, close, 0, 0, 1, 1], abs=0.01)
    busy_elsewhere = replace(state, ttt=1e6)
    assert (MovementObserver(cordon, scenario.settings, UNMASKED).observe(busy_elsewhere, None, [number]) == seen).all()


def test_training_draws_a_new_town_for_each_episode_and_gives_the_others_their_share():
    plan = plan_training(load_recipe("general"))
    shares = np.bincount([plan.source_of(episode) for episode in range(500)])[1:] / 500
    assert shares == pytest.approx([other.share for other in plan.recipe.other_scenarios], abs=0.01)
    assert len({plan.sources[0].drawn(seed, {}).files.fingerprint for seed in (1, 2, 1)}) == 2


@pytest.mark.slow
def test_a_run_on_many_networks_resumes_to_the_same_policy(tmp_path):
    changes = {"episode_limit_s": 100, "learning": {"updates_per_episode": 3, "overlap": False}}
    changes |= {"evaluation": {"every_episodes": 0}, "town.demand_s": 200}
    changes |= {"other_scenarios": [{"scenario": "tiny"}], "learning.final_learning_rate": None}
    for name, episodes in (("whole", 3), ("broken", 2), ("broken", 3)):
        pc_rllib.train(
            "general", tmp_path / name, resume=True, overrides=changes | {"episodes": episodes}, resources=ONE
        )
    whole = load_policy(tmp_path / "whole")
    assert (whole.fingerprint, list(whole.weights)) == (load_policy(tmp_path / "broken").fingerprint, ["general"])


def test_a_city_can_start_from_a_copy_of_the_general_policy_for_each_configuration(tiny, tmp_path):
    changes = {"scenario": "tiny", "sharing": "configuration", "start_from": "general", "episodes": 1}
    changes |= {"episode_limit_s": 50, "learning.updates_per_episode": 0}
    copies = load_policy(pc_rllib.train("general", tmp_path, overrides=changes, resources=ONE))
    assert set(copies.weights) == {"edge", "corner"}
    short = prepared("tiny", {"demand.period_s": 20})
    en_ttts = {evaluate_policy(short, policy, "marl", 1).row["en_ttt"] for policy in (copies, load_policy("general"))}
    assert len(en_ttts) == 1


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("smoke --set sharing=all", "only `network.kind: general`"),
        ("smoke --set scenario=towns", "several networks need one policy"),
        ("smoke --set start_from=general", "needs the recipe's `network`"),
    ],
)
def test_a_recipe_whose_parts_do_not_fit_is_refused(tmp_path, refused, words, expected):
    assert expected in refused("train", *words.split(), "--out", tmp_path / "out")


def test_a_cordon_that_the_grid_policy_does_not_fit_gets_the_general_one(tmp_path, refused):
    results = pc_rllib.evaluate(
        "town", tmp_path / "a", controllers="marl,fixed", seeds=[1], overrides=SHORT_TOWN, resources=ONE
    )
    rows = {row["controller"]: row for row in results.rows}
    assert rows["marl"]["arrived"] == rows["fixed"]["arrived"] == rows["marl"]["vehicles"]
    assert rows["marl"]["en_ttt"] < rows["fixed"]["en_ttt"]
    assert "ran the general policy" in (tmp_path / "a" / "report.html").read_text()
    assert "--policy general" in refused("evaluate", "town", "--policy", "shipped", "--out", tmp_path / "b")


def test_the_general_policy_leaves_nobody_at_red_even_with_no_limit(tmp_path):
    trips = (("left1A1", "A1A2"), ("bottom0A0", "A0left0"), ("B1A1", "A1A0"), ("A2A1", "A1left1"))
    routes = "".join(f'<trip id="{n}" depart="{40 * n}" from="{a}" to="{b}"/>' for n, (a, b) in enumerate(trips))
    scenario = plain_city.city(tmp_path, {"signals.max_red_s": None}, routes=routes, options={"time-to-teleport": -1})
    row = evaluate_policy(scenario, load_policy("general"), "marl", 1).row
    assert (row["status"], row["arrived"]) == ("completed", 4)
    assert row["longest_red_s"] < 60


def test_the_penalty_can_be_switched_off_and_signals_handed_back():
    policy, busy = load_policy("general"), {"demand.period_s": 20, "control.critical_ttt": 100, "control.ks": 5}

    def episode(controller, changes):
        return evaluate_policy(prepared("tiny", busy | changes), policy, controller, 1)

    local = episode("marl-local", {}).row["en_ttt"]
    assert episode("marl", {"control.penalty": "none"}).row["en_ttt"] == local < episode("marl", {}).row["en_ttt"]
    gates = episode("marl-local", {"control.own_programs": ["r1c2"], "simulation.time_limit_s": 70}).series["gates"]
    assert gates["green_s"][gates["gate"] == "north2"].sum() == 30
