"""Controllers inside a user's own loop."""

import json
import shutil
import subprocess
import sys

import pytest
import traci

import awkward_city
import pc_rllib
import plain_city
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.file import load_policy
from pc_rllib.rl.agents_config import evaluate_policy
from pc_rllib.scenario.sumo_tools import binary
from support import ONE, ROOT, prepared, running

MEASURES = ("en_ttt", "pn_ttt", "cordon_queue", "arrived", "vehicles", "longest_red_s")


def test_the_documented_example_matches_evaluate_and_imports_no_ray(tmp_path):
    example = (ROOT / "docs/examples/own_loop.py").read_text()
    assert example in (ROOT / "docs/python.md").read_text()
    plain_city.write(tmp_path, plain_city.flows(12, end=60))
    shutil.move(tmp_path / "a.sumocfg", tmp_path / "city.sumocfg")
    code = f"{example}\nimport json, sys; assert 'ray' not in sys.modules; print(json.dumps(control.row))"
    path = {"PATH": binary("")}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    row = json.loads(done.stdout.splitlines()[-1])
    agents, fixed = pc_rllib.evaluate(
        tmp_path / "city.sumocfg", tmp_path / "out", controllers="marl,fixed", seeds=[1], resources=ONE
    ).rows
    agents, fixed = sorted((agents, fixed), key=lambda own: own["controller"] == "fixed")
    assert {key: row[key] for key in MEASURES} == {key: agents[key] for key in MEASURES}
    assert row["en_ttt"] < fixed["en_ttt"]


@pytest.mark.parametrize("controller", ["marl", "greedy", "pi", "actuated"])
def test_it_matches_evaluate_with_a_region_a_penalty_and_half_second_steps(tmp_path, controller):
    sumocfg = awkward_city.build(tmp_path / "city")
    changes = {"region.box": awkward_city.BOX.split(","), "control.critical_ttt": 100}
    with running(sumocfg) as sumo:
        control = pc_rllib.attach(sumo, sumocfg, controller, overrides=changes)
        while sumo.simulation.getTime() < awkward_city.BEGIN_S + 300:
            sumo.simulationStep()
    scenario = prepared(sumocfg, changes | {"simulation.time_limit_s": 300})
    if controller == "marl":
        expected = evaluate_policy(scenario, load_policy("general"), controller, 1).row
    else:
        expected = run_episode(scenario, controller, 1).row
    assert {key: control.row[key] for key in MEASURES} == {key: expected[key] for key in MEASURES}


def test_it_lets_go_when_libsumo_is_started_again(tmp_path):
    sumocfg = plain_city.write(tmp_path).with_suffix(".sumocfg")
    with running(sumocfg) as sumo:
        pc_rllib.attach(sumo, sumocfg, "greedy")
        sumo.simulationStep()
    with running(sumocfg) as sumo:
        while sumo.simulation.getTime() < 100:
            sumo.simulationStep()
        assert {sumo.trafficlight.getProgram(name) for name in sumo.trafficlight.getIDList()} == {"0"}


def test_it_says_so_if_the_running_network_is_another(tmp_path):
    plan = plain_city.program("A1", (20, "GGGrrrrrrrrr"), (20, "rrrGGGGGGGGG"))
    sumocfg = plain_city.write(tmp_path / "a").with_suffix(".sumocfg")
    longer = plain_city.write(tmp_path / "b", net=plain_city.network().replace('length="135.60"', 'length="99"'))
    others = {"has no signal 'r1c1'": "tiny", "is not 99 m long": longer}
    others["an additional file may be missing"] = plain_city.write(tmp_path / "c", additional=plan)
    with pytest.raises(pc_rllib.InputError, match="no simulation is running"):
        pc_rllib.attach(traci, sumocfg)
    with running(sumocfg) as sumo:
        for cause, scenario in others.items():
            with pytest.raises(pc_rllib.InputError, match=f"the running network is not this scenario's: .*{cause}"):
                pc_rllib.attach(sumo, scenario, "greedy")
