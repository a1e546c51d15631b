"""Which controller has which signals, with a region or without."""

import pytest

import pc_rllib
import plain_city
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.files.settings import parse_assignments
from pc_rllib.policy.driving import run_episode, teams_under
from pc_rllib.policy.file import load_policy
from pc_rllib.report.tables import text_table
from pc_rllib.rl.agents_config import evaluate_policy
from pc_rllib.scenario.prepared import load_network, with_regions
from support import prepared

SHORT = {"demand.period_s": 20}
CORNER = {"region.box": [50, 50, 300, 300]}  # A0, A1, B0 and B1, all of which have gates


def teams(scenario, controller="greedy"):
    return {team.controller: " ".join(sorted(team.signals)) for team in teams_under(scenario, controller)}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, {"greedy": "A0 A1 A2 B0 B2 C0 C1 C2"}),
        ({"drive.signals": "region"}, {"greedy": "A0 A1 A2 B0 B1 B2 C0 C1 C2"}),
        (CORNER | {"drive.signals": "region"}, {"greedy": "A0 A1 B0 B1"}),
        ({"region": None}, {"greedy": "A0 A1 A2 B0 B1 B2 C0 C1 C2"}),
        (
            CORNER | {"drive": {"others": "actuated", "by_signal": {"A0": "own", "A1": "marl", "C2": "greedy"}}},
            {"greedy": "B0 B1 C2", "actuated": "A2 B2 C0 C1", "marl": "A1"},
        ),
        ({"drive.signals": ["B1", "C2"], "drive.others": "fixed"}, {"greedy": "B1 C2"}),
    ],
)
def test_who_drives_what(tmp_path, changes, expected):
    assert teams(plain_city.city(tmp_path, changes)) == expected


def test_fixed_is_the_untouched_city_whatever_is_assigned(tmp_path):
    assigned = plain_city.city(tmp_path, {"drive.others": "greedy", "drive.by_signal.A1": "actuated"})
    fixed, gated = (run_episode(assigned, name, 1).row["en_ttt"] for name in ("fixed", "bang-bang"))
    assert fixed == run_episode(plain_city.city(tmp_path), "fixed", 1).row["en_ttt"] != gated


@pytest.mark.parametrize("name", ["greedy", "max-pressure", "actuated", "pi"])
def test_a_controller_acts_alike_whether_it_is_compared_or_assigned(name):
    busy, cordon = SHORT | {"control.critical_ttt": 100}, [f"r{row}c{column}" for row in "13" for column in "123"]
    compared = prepared("tiny", busy | {"drive": {"signals": cordon, "by_signal": {"r2c2": "max-pressure-cyclic"}}})
    assigned = prepared("tiny", busy | {"drive": {"signals": ["r2c2"], "by_signal": dict.fromkeys(cordon, name)}})
    row = run_episode(compared, name, 1).row
    assert row["en_ttt"] == run_episode(assigned, "max-pressure-cyclic", 1).row["en_ttt"]
    assert row["en_ttt"] != run_episode(compared, "fixed", 1).row["en_ttt"]


def test_a_cordon_signal_keeps_its_configuration_whatever_else_is_driven():
    scenario = prepared("tiny", {"drive.signals": "all", "drive.by_signal.r1c2": "own"})
    assert {name for name, own in scenario.watched.configurations.items() if len(own) == 4} == {"edge", "corner"}


@pytest.mark.parametrize("name", ["1.10", "a.b.c", "no"])
def test_an_id_in_drive_is_read_as_it_is_written(name):
    drive = load_scenario("tiny", parse_assignments([f"drive.signals=[{name}]", f"drive.by_signal.{name}=own"])).drive
    assert (drive.signals, drive.by_signal) == ((name,), {name: "own"})


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--set drive.signals=[A0,Z9]", "drive.signals: the network has no signal 'Z9'"),
        ("--set drive.signals=A0", "drive.signals: should be cordon, region, all, or a list of ids"),
        ("--set drive.signals=cordon", "drive.signals: `cordon` needs a `region`"),
        ("--set drive.by_signal.Z9=own", "drive.by_signal: the network has no signal 'Z9'"),
        ("--set drive.by_signal.A0=gredy", "drive.by_signal: A0: unknown controller 'gredy'; did you mean greedy?"),
        ("--set drive.others=gredy", "drive.others: unknown controller"),
        ("--controllers marl,pi", "--controllers: pi meters gates, and the scenario has no region"),
        ("--controllers greedy --set drive.by_signal.A0=bang-bang", "drive: bang-bang meters gates"),
        ("--controllers faulty:AlwaysRaises", "AlwaysRaises meters gates"),
    ],
)
def test_a_bad_assignment_is_refused(tmp_path, refused, words, expected):
    sumocfg = plain_city.write(tmp_path).with_suffix(".sumocfg")
    assert expected in refused("evaluate", sumocfg, *words.split(), "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_bare_configuration_is_trained_on_and_compared_with_no_region(ray_cluster, tmp_path):
    dark = '<tlLogic id="C2" type="static" programID="off"/>'
    sumocfg = plain_city.write(tmp_path / "city", additional=dark).with_suffix(".sumocfg")
    changes = {"scenario": str(sumocfg), "episodes": 2, "episode_limit_s": 100, "evaluation.every_episodes": 2}
    policy = pc_rllib.train("smoke", tmp_path / "training", overrides=changes | {"learning_signals": "north"})
    assert load_policy(policy).unmatched_signals(prepared(sumocfg)) == []
    results = pc_rllib.evaluate(sumocfg, tmp_path / "out", seeds=[1])
    names = {"marl", "fixed", "actuated", "greedy", "max-pressure", "look-ahead"}
    assert {row["controller"] for row in results.rows} == names
    assert {(row["status"], row["pn_ttt"], row["cordon_queue"]) for row in results.rows} == {("completed", None, None)}
    page = (tmp_path / "out" / "report.html").read_text()
    for text in (page.partition("All settings")[0], text_table(results)):
        assert "are switched off, so they cannot be driven and stayed as they are: C2" in text
        assert "Each controller drove 8 signals" in text
        assert "PN-TTT" not in text and "Cordon queue" not in text
    assert len(pc_rllib.parallel_env(sumocfg).possible_agents) == 8


def test_below_the_settings_each_of_two_regions_has_its_own_load_and_gates():
    settings = load_scenario("tiny", SHORT | {"grid.columns": 4, "control.critical_ttt": 60})
    loaded = load_network(settings)
    (links,) = loaded.generated_regions
    west, east = (frozenset(link for link in links if {link[3], link[8]} <= set(own)) for own in ("12", "34"))
    scenario = with_regions(settings, loaded, [west, east])
    between = {gate.id: gate.region for gate in scenario.cordon.gates if gate.id in ("r2c2-r2c3", "r2c3-r2c2")}
    assert between == {"r2c2-r2c3": 1, "r2c3-r2c2": 0}
    both, *each = (
        run_episode(with_regions(settings, loaded, own), "fixed", 1).row for own in ([west, east], [west], [east])
    )
    assert both["pn_ttt"] == sum(row["pn_ttt"] for row in each)
    assert all(
        run_episode(scenario, name, 1).row["cordon_queue"] > both["cordon_queue"] for name in ("pi", "bang-bang")
    )
    metered, local = (evaluate_policy(scenario, load_policy("general"), name, 1).row for name in ("marl", "marl-local"))
    assert metered["cordon_queue"] > local["cordon_queue"]
