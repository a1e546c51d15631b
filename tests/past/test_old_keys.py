"""`inner`, `cordon.exclude` and `control.own_programs` mean what they did, as parts of the assignment."""

import pytest

from pc_rllib import InputError
from pc_rllib.experiments.episodes import plan_episodes
from pc_rllib.policy.driving import Crew, run_episode, teams_under
from pc_rllib.policy.file import load_policy
from pc_rllib.rl.agents_config import evaluate_policy
from pc_rllib.sim.simulation import Simulation
from support import grid_city, prepared

# It starts and ends inside, so the one inner signal is all that it meets.
ACROSS = '<flow id="a" end="200" period="4" from="r2c1-r2c2" to="r2c2-r2c3" departSpeed="max"/>'


def green_share(scenario):
    crew = Crew.under(scenario, "bang-bang", None)
    with Simulation(scenario, 1, detection=crew.detection, programs=crew.programs) as simulation:
        lights, greens = simulation.sumo.trafficlight, []
        links = lights.getControlledLinks("r2c2")
        index = next(n for n, ((a, b, _),) in enumerate(links) if (a[:-2], b[:-2]) == ("r2c1-r2c2", "r2c2-r2c3"))
        for _ in range(42):
            crew.act(simulation.attachment)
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


def test_agents_and_baselines_run_over_the_same_layer_and_fixed_over_none(tmp_path):
    own, layered = (grid_city(tmp_path, ACROSS, changes={"inner.control": name}) for name in ("own", "max-pressure"))
    gated, untouched = (run_episode(layered, name, 1).row["en_ttt"] for name in ("bang-bang", "fixed"))
    assert evaluate_policy(layered, load_policy(), "marl", 1).row["en_ttt"] == gated < 0.8 * untouched
    assert untouched == run_episode(own, "fixed", 1).row["en_ttt"]


def test_each_layer_gets_a_table_of_its_own(tiny):
    episodes = plan_episodes(tiny.settings, ["marl", "fixed"], [1], {"inner.control": ["own", "general"]})
    assert len({episode.case_settings for episode in episodes}) == 2
    assert len(episodes) == 4


def test_the_layer_takes_all_inner_signals_or_the_listed_ones():
    def actuated(changes):
        return list(
            Crew.under(
                prepared("tiny", {"grid.columns": 4, "inner.control": "actuated"} | changes), "pi", None
            ).programs
        )

    assert actuated({}) == ["r2c2", "r2c3"]
    assert actuated({"inner.signals": ["r2c3"]}) == actuated({"drive.by_signal.r2c2": "own"}) == ["r2c3"]
    with pytest.raises(InputError, match=r"inner\.signals: 'r1c1' is no signal inside the cordon"):
        actuated({"inner.signals": ["r1c1"]})
    with pytest.raises(InputError, match=r"inner\.control: there is no signal inside"):
        actuated({"grid.rows": 2})


def test_the_settings_of_the_layer_move_to_its_rules_section():
    layer = {"inner.control": "max-pressure", "inner.switch_margin": 3}
    assert prepared("tiny", layer).settings.control.max_pressure.switch_margin == 3
    stretched = prepared("tiny", {"inner.control": "actuated", "inner.actuated.gap_factor": 2})
    assert 'value="6"' in Crew.under(stretched, "pi", None).programs["r2c2"][0]
    with pytest.raises(InputError, match=r"inner\.switch_margin: is an older name for control\.max_pressure"):
        prepared("tiny", layer | {"control.max_pressure.switch_margin": 8})


def test_no_controller_drives_an_excluded_signal_and_only_agents_hand_one_back():
    scenario = prepared("tiny", {"drive.signals": "all", "cordon.exclude": ["r1c2"], "control.own_programs": ["r3c2"]})
    greedy, agents = (teams_under(scenario, name)[0].signals for name in ("greedy", "marl"))
    assert (scenario.network.numbers.keys() - greedy, greedy - agents) == ({"r1c2"}, {"r3c2"})
    assert scenario.network.unmetered_entries == ("north2",)
