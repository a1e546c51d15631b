"""A user's own observation, penalty, reward term and network, each named as MODULE:NAME."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

import pc_rllib
from pc_rllib import InputError
from pc_rllib.config.recipe import load_recipe
from pc_rllib.control.penalty import RULED_OUT, Penalty
from pc_rllib.files import user_code
from pc_rllib.files.storage import open_folder
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.file import load_policy
from pc_rllib.policy.networks.torch_networks import q_network, to_arrays
from pc_rllib.rl.agents_config import evaluate_policy
from pc_rllib.rl.learning.training_plan import plan_training
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Detection
from support import ROOT, grid_city, panel, prepared, running

EXAMPLES = {
    "observation.function": "own_observation:with_waits",
    "network.function": "own_network:normed",
    "reward.own_term": "own_reward_term:fairness",
    "control.penalty_function": "own_penalty:squared",
}
FAULTY = """
import torch
number = 3
def raises(*_): return 1 / 0
def ragged(*_): return [[1, 2], [3]]
def two(*_): return [1, 2]
def grows(signal, snapshot, built_in): return [0] * (1 + int(snapshot.leg_vehicles.sum()))
def only_with_traffic(signal, snapshot, built_in): return [float("nan") if snapshot.leg_halted.any() else 0]
def narrow(inputs, actions): return torch.nn.Linear(inputs, 1)
def drops(inputs, actions): return torch.nn.Sequential(torch.nn.Linear(inputs, actions), torch.nn.Dropout(0.5))
"""
SHORT = {"simulation.time_limit_s": 150}


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    """The examples of the manual, in a user's folder."""
    folder = tmp_path / "mine"
    shutil.copytree(ROOT / "docs" / "examples", folder)
    (folder / "faulty_hooks.py").write_text(FAULTY)
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path not in ("", ".")])
    yield folder
    forget_own_modules()


def forget_own_modules():
    user_code.HOOKS.clear()
    for name in ("faulty_hooks", *(path.partition(":")[0] for path in EXAMPLES.values())):
        sys.modules.pop(name, None)


@pytest.fixture
def untrained(tmp_path):
    """The folder of a policy with an observation and a network of its own."""
    plan = plan_training(load_recipe("smoke", {"network.hidden": [400] * 4} | EXAMPLES))
    recipe = plan.recipe
    torch.manual_seed(1)
    weights = {
        name: to_arrays(q_network(recipe.network, recipe.observation, plan.inputs.size(signal), len(signal.phases)))
        for name, (signal, *_) in plan.scenario.cordon.configurations.items()
    }
    plan.policy(weights, {}).save(open_folder(tmp_path / "policy"))
    return tmp_path / "policy"


def test_each_example_is_short_and_is_in_the_manual_as_it_is():
    manual = (ROOT / "docs" / "training.md").read_text()
    for path in EXAMPLES.values():
        code = (ROOT / "docs" / "examples" / f"{path.partition(':')[0]}.py").read_text()
        assert len(code.splitlines()) < 20
        assert code in manual


def test_the_penalty_function_gets_the_allowed_scores_and_the_load_of_its_last_refresh():
    penalty = Penalty([100], "auto", refresh_s=70, function="own_penalty:squared")
    scores, weights = np.array([1, RULED_OUT, 0.5]), np.array([[0.2, 0.9, 0]])
    assert penalty("a", scores, weights, 0, [90]) is scores
    assert penalty("a", scores, weights, 65, [150]) is scores
    assert penalty("a", scores, weights, 70, [150]).tolist() == pytest.approx([1 - 40 * 0.25 * 0.2, RULED_OUT, 0.5])


def test_the_penalty_function_acts_alike_in_the_connector_and_through_attach(tmp_path):
    changes = SHORT | {"control.critical_ttt": 100, "control.start_share": 1}
    own = changes | {"control.penalty_function": "own_penalty:squared"}
    scenario, policy = prepared("tiny", own), load_policy()
    en_ttt = evaluate_policy(scenario, policy, "marl", 1).row["en_ttt"]
    with running(scenario.export(1, tmp_path)) as sumo:
        control = pc_rllib.attach(sumo, "tiny", overrides=own)
        for _ in range(150):
            sumo.simulationStep()
    assert control.row["en_ttt"] == en_ttt
    for controller in ("marl", "marl-local"):
        assert run_episode(prepared("tiny", changes), controller, 1, policy=policy).row["en_ttt"] != en_ttt


def test_a_snapshot_has_each_vehicle_as_sumo_has_it_and_a_camera_only_the_near_ones(tmp_path):
    routes = '<flow id="a" end="60" period="4" from="north2" to="west1-out"/>'
    scenario = grid_city(tmp_path / "city", routes, changes={"sensing": "camera"})
    (place,) = (place for place, leg in enumerate(scenario.watched.legs) if leg.approach.links[0] == "north2")
    signal = scenario.watched.signals[scenario.watched.numbers["r1c2"]]
    at_red = next(n for n, phase in enumerate(signal.phases) if phase.state[min(signal.inflow_indices)] not in "Gg")
    with Simulation(scenario, 1, detection=Detection(vehicles=True)) as simulation:
        for _ in range(12):
            panel(simulation).request_phases({scenario.watched.numbers["r1c2"]: at_red})
            lanes = simulation.advance().leg_lanes[place]
        vehicle = simulation.sumo.vehicle
        expected = [
            (vehicle.getNextTLS(name)[0][2], vehicle.getSpeed(name), vehicle.getWaitingTime(name))
            for name in vehicle.getIDList()
        ]
        by_camera = [seen for lane in simulation.attachment.sensed.leg_lanes[place] for seen in lane.vehicles]
    found = [seen for lane in lanes for seen in lane.vehicles]
    assert [lane.id for lane in lanes] == ["north2_0", "north2_1"]
    np.testing.assert_allclose(sorted((v.distance_m, v.speed_m_s, v.waited_s) for v in found), sorted(expected))
    assert all(list(lane.vehicles) == sorted(lane.vehicles) for lane in lanes)
    assert {signal.movements[seen.movement].to_link for seen in found} == {"r1c2-r1c1"}
    assert max(seen.waited_s for seen in found) > 10
    near = {seen._replace(movement=None) for seen in found if seen.distance_m <= 100}
    assert set() < set(by_camera) <= near and len(near) < len(found)


def test_the_environment_has_the_own_inputs_and_term_and_a_state_for_a_critic():
    options = {"overrides": SHORT, "reward": {"queue": 1}}
    plain = pc_rllib.parallel_env("tiny", **options)
    options["reward"] = {"queue": 1, "own_term": EXAMPLES["reward.own_term"]}
    own = pc_rllib.parallel_env("tiny", observation={"function": EXAMPLES["observation.function"]}, **options)
    last = []
    for env in (plain, own):
        env.reset(seed=1)
        for _ in range(25):
            outcome = env.step(dict.fromkeys(env.agents, 0))
        last.append(outcome)
        if env is plain:
            env.close()
    (built_in, paid, *_), (observations, rewards, _, _, infos) = last
    sumo = own._episode.simulation.sumo
    for signal in own.settings.network.signals:
        links = [leg.approach.links[0] for leg in signal.legs]
        waits_s = [max(map(sumo.vehicle.getWaitingTime, sumo.edge.getLastStepVehicleIDs(e)), default=0) for e in links]
        assert observations[signal.id] == pytest.approx([*built_in[signal.id], *np.divide(waits_s, 60)])
        unevenness = np.std(list(map(sumo.edge.getLastStepHaltingNumber, links)))
        assert rewards[signal.id] == pytest.approx(paid[signal.id] - 0.1 * unevenness)
    assert rewards != paid
    load = infos["r1c1"]["ttt"] / own.critical_ttt
    assert own.state() == pytest.approx([*np.concatenate([observations[a] for a in own.possible_agents]), load])
    assert load > 0 and own.state_space.contains(own.state())
    own.close()


@pytest.mark.parametrize("name", ["shipped", "general", "own"])
def test_a_loaded_policy_gives_the_q_values_that_drive_its_episode(name, request):
    location = request.getfixturevalue("untrained") if name == "own" else name
    policy = pc_rllib.load_policy(location)
    env = pc_rllib.parallel_env("tiny", observation=policy, overrides=SHORT)
    observations, _ = env.reset(seed=1)
    while env.agents:
        q_values = policy.q_values(observations, env.configurations)
        assert [len(q_values[agent]) for agent in env.agents] == [env.action_space(agent).n for agent in env.agents]
        observations, *_ = env.step({agent: values.argmax() for agent, values in q_values.items()})
    expected = evaluate_policy(prepared("tiny", SHORT), load_policy(location), "marl-local", 1).row
    assert env.result.row["en_ttt"] == expected["en_ttt"]


@pytest.mark.slow
def test_loading_a_policy_imports_no_ray():
    code = "import pc_rllib, sys; pc_rllib.load_policy('general'); assert 'ray' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("key", "name", "expected"),
    [
        ("observation.function", "no_such_module:f", "there is no no_such_module.py"),
        ("observation.function", "faulty_hooks:missing", "cannot import faulty_hooks:missing"),
        ("observation.function", "faulty_hooks:number", "faulty_hooks:number is not a function"),
        ("observation.function", "faulty_hooks:raises", "faulty_hooks:raises raised ZeroDivisionError in line 4"),
        ("observation.function", "faulty_hooks:ragged", "faulty_hooks:ragged must return a flat list"),
        ("observation.function", "faulty_hooks:grows", "faulty_hooks:grows must return a flat list of 1 finite"),
        ("observation.function", "faulty_hooks:only_with_traffic", "not [nan]"),
        ("observation.function", "numpy:ones", "must be in a module of your own"),
        ("network.function", "faulty_hooks:two", "faulty_hooks:two must return a torch.nn.Module"),
        ("network.function", "faulty_hooks:narrow", "faulty_hooks:narrow must make a module that turns"),
        ("network.function", "faulty_hooks:drops", "so no dropout"),
        ("reward.own_term", "faulty_hooks:two", "faulty_hooks:two must return a flat list of 8 finite numbers"),
        ("reward.own_term", "faulty_hooks.py", "should be MODULE:NAME"),
        ("reward.function", "faulty_hooks:raises", "faulty_hooks:raises raised ZeroDivisionError"),
        ("control.penalty_function", "faulty_hooks:two", "faulty_hooks:two must return a flat list of 3 finite"),
    ],
)
def test_a_faulty_hook_gets_one_message_before_training(refused, own_folder, key, name, expected):
    message = refused("train", "smoke", "--set", f"{key}={name}", "--out", "out")
    assert key in message and expected in message
    assert not (own_folder / "out").exists()


def test_a_faulty_penalty_is_refused_before_an_evaluation_and_the_general_kind_takes_no_own_inputs(refused):
    assert "raised" in refused("evaluate", "tiny", "--set=control.penalty_function=faulty_hooks:raises", "--out=out")
    assert "needs `network.kind" in refused("train", "general", "--set=observation.function=a:b", "--out=out")


def test_loading_a_policy_imports_only_what_the_user_has_at_hand(untrained, own_folder, capsys):
    def naming(function):
        folder = shutil.copytree(untrained, own_folder / "downloaded", dirs_exist_ok=True)
        content = json.loads((folder / "policy.json").read_text())
        content["network"]["function"] = function
        (folder / "policy.json").write_text(json.dumps(content))
        (folder / "extra.py").write_text("open('imported', 'w')")
        with pytest.raises(InputError) as refusal:
            pc_rllib.load_policy(folder)
        return str(refusal.value)

    assert "must be in a module of your own" in naming("this:s")
    assert "this" not in sys.modules
    assert "came with the policy" in naming("downloaded.extra:f")
    assert not (own_folder / "imported").exists()

    forget_own_modules()
    file = own_folder / "own_network.py"
    file.write_text(file.read_text().replace("64", "128"))
    with pytest.raises(InputError, match="its weights do not fit the module that own_network:normed makes"):
        pc_rllib.load_policy(untrained)
    assert "own_network.py has been edited since" in capsys.readouterr().err
    forget_own_modules()
    file.unlink()
    with pytest.raises(InputError, match=r"there is no own_network\.py"):
        pc_rllib.load_policy(untrained)
