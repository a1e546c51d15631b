"""The signals inside the region, under any controller of the cordon."""

import pytest

from pc_rllib import InputError
from pc_rllib.control.baselines.simple import Fixed
from pc_rllib.control.controller import run_episode
from pc_rllib.experiments.episodes import plan_episodes
from pc_rllib.rl.agents_config import evaluate_policy
from pc_rllib.rl.inner_layers import inner_layer
from pc_rllib.rl.policy_file import load_policy
from pc_rllib.sim.simulation import Simulation
from support import grid_city, prepared

# It starts and ends inside, so the one inner signal is all that it meets.
ACROSS = '<flow id="a" end="200" period="4" from="r2c1-r2c2" to="r2c2-r2c3" departSpeed="max"/>'


def green_share(scenario):
    with Simulation(scenario, 1, inner=inner_layer(scenario)) as simulation:
        lights, greens = simulation.sumo.trafficlight, []
        links = lights.getControlledLinks("r2c2")
        index = next(n for n, ((a, b, _),) in enumerate(links) if (a[:-2], b[:-2]) == ("r2c1-r2c2", "r2c2-r2c3"))
        for _ in range(42):
            simulation.advance()
            greens.append(lights.getRedYellowGreenState("r2c2")[index] in "Gg")
        assert lights.getProgram("r1c2") == "0"
    return sum(greens) / len(greens)


@pytest.mark.parametrize(
    ("control", "least", "most"),
    [("own", 30 / 70, 30 / 70), ("actuated", 0.5, 45 / 65), ("max-pressure", 0.9, 1), ("general", 0.8, 1)],
)
def test_the_inner_signal_gives_its_only_traffic_more_green(tmp_path, control, least, most):
    assert least <= green_share(grid_city(tmp_path, ACROSS, changes={"inner.control": control})) <= most


def test_agents_and_baselines_run_over_the_same_layer(tmp_path):
    own, layered = (grid_city(tmp_path, ACROSS, changes={"inner.control": name}) for name in ("own", "max-pressure"))
    fixed = run_episode(layered, Fixed, 1, inner=inner_layer(layered)).row["en_ttt"]
    assert evaluate_policy(layered, load_policy(), "marl", 1).row["en_ttt"] == fixed
    assert fixed < 0.8 * run_episode(own, Fixed, 1).row["en_ttt"]


def test_each_layer_gets_a_table_of_its_own():
    episodes = plan_episodes(["marl", "fixed"], [1], {"inner.control": ["own", "general"]})
    assert len({episode.case_settings for episode in episodes}) == 2
    assert len(episodes) == 4


def test_the_layer_takes_all_inner_signals_or_the_listed_ones():
    wider = {"grid.columns": 4, "inner.control": "actuated"}
    assert list(inner_layer(prepared("tiny", wider)).programs) == ["r2c2", "r2c3"]
    assert list(inner_layer(prepared("tiny", wider | {"inner.signals": ["r2c3"]})).programs) == ["r2c3"]
    with pytest.raises(InputError, match=r"inner\.signals: 'r1c1' is no signal inside the cordon"):
        prepared("tiny", wider | {"inner.signals": ["r1c1"]})
    with pytest.raises(InputError, match=r"inner\.control: there is no signal inside"):
        prepared("tiny", wider | {"grid.rows": 2})
