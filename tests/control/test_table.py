"""The table of controllers: its groups, what each row reads, and what it takes to add one."""

import shutil
import subprocess
import sys

import pytest

from pc_rllib.control.card import Gating, Penalising
from pc_rllib.control.controller import PhaseController
from pc_rllib.control.registry import cards, parse_controllers, parse_tuned, reads
from pc_rllib.control.scoring import ScoringController
from pc_rllib.files.settings import flatten
from support import ROOT

NEW_RULE = """
from pc_rllib.control.card import Rule, axis
from pc_rllib.control.scoring import ScoringController
from pc_rllib.files.settings import Settings


class FullestSettings(Settings):
    power: float = 1


class Fullest(ScoringController):
    def scores(self, snapshot):
        return self.sum_by_stage(snapshot.movement_vehicles**self.control.fullest.power)


FULLEST = Rule(
    name="fullest",
    in_words="the fullest-road rule",
    equipment="a count on each road",
    kind=Fullest,
    settings=FullestSettings,
    axes=lambda scenario, _: [axis(scenario, "fullest.power", 2)],
)
"""
NEW_ROWS = """from pc_rllib.control.baselines.fullest import FULLEST
_TABLE = (
    Card("fullest", FULLEST, None, "#123456", "Serves the fullest roads."),
    Card("fullest-penalty", FULLEST, PENALTY, "#654321", "The same, metered."),
"""
USING_THEM = """
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.control.registry import cards, local_rules, parse_controllers, parse_tuned, reads
from pc_rllib.experiments.study.scope import Scope
from pc_rllib.policy.driving import run_episode
from pc_rllib.report.figures.style import colour
from pc_rllib.scenario.prepared import prepare

busy = {"demand.period_s": 30, "simulation.time_limit_s": 150, "control.critical_ttt": 50}
scenario = prepare(load_scenario("tiny", busy | {"control.fullest.power": 2, "drive.others": "fullest"}))
assert "fullest" in local_rules() and "fullest-penalty" in parse_controllers("all")
assert "fullest" in Scope.of(scenario).single_plans(scenario, agents_fit_all=True)
assert parse_tuned("fullest,fixed") == ["fullest"]
assert [(axis.key, axis.start) for axis in cards()["fullest"].axes(scenario)] == [("control.fullest.power", 2)]
assert reads("fullest-penalty", "control.fullest.power") and not reads("fullest", "control.ks")
assert cards()["fullest-penalty"].builds_on == "fullest" and colour("fullest") == "#123456"
alone, metered = (run_episode(scenario, name, 1).row for name in ("fullest", "fullest-penalty"))
assert metered["pn_ttt"] < alone["pn_ttt"] and metered["cordon_queue"] > alone["cordon_queue"]
"""


def test_the_groups():
    paper = ["marl", "marl-async", "marl-local", "fixed", "max-pressure", "bang-bang", "pi", "pi-queue"]
    local = ["marl", "fixed", "actuated", "greedy", "look-ahead", "max-pressure"]
    later = ["actuated", "actuated-gating", "actuated-mpc", "greedy", "max-pressure-cyclic", "mpc", "retimed"]
    later += ["look-ahead"]
    assert parse_controllers("paper") == paper
    assert parse_controllers("baselines") == [*paper[3:], *later, "look-ahead-gating"]
    metered_planners = ["look-ahead-penalty", "look-ahead-gating"]
    assert parse_controllers("all") == [*paper, "max-pressure-penalty", *later, *metered_planners]
    assert set(parse_controllers("all", has_region=False)) == {*local, "max-pressure-cyclic", "retimed"}
    assert parse_controllers("default", has_region=False) == local
    assert set(parse_controllers("default")) == {*local, "marl-local", "pi-queue", "actuated-gating"}
    assert parse_tuned("fixed,marl-async,marl-local,greedy") == ["marl", "greedy"]


@pytest.mark.parametrize("card", cards().values(), ids=list(cards()))
def test_each_row_has_a_twin_and_a_meter_that_suits_its_rule_and_reads_all_that_it_tunes(card, tiny):
    twin = cards()[card.local_twin]
    assert (twin.rule, twin.meter) == (card.rule, None)
    if isinstance(card.meter, Gating):
        assert issubclass(card.rule.kind, ScoringController) or not issubclass(card.rule.kind, PhaseController)
    if isinstance(card.meter, Penalising):
        assert card.rule.kind is None or issubclass(card.rule.kind, ScoringController)
    keys = {f"control.{key}" for key in flatten(tiny.settings.control.model_dump())}
    assert {axis.key for axis in card.axes(tiny)} <= {key for key in keys if reads(card.name, key)}


def test_a_key_is_read_by_those_whose_episodes_it_can_change(tiny):
    def readers(key, scenario=None):
        return {name for name in cards() if reads(name, key, scenario)}

    assert readers("policy") == {"marl", "marl-async", "marl-local"}
    assert readers("control.max_pressure.ks") == {"max-pressure-penalty"}
    assert readers("control.max_pressure.switch_margin") == {"max-pressure", "max-pressure-penalty"}
    assert readers("regions.0.start_share") == readers("control.ks") == {"marl", "marl-async", "look-ahead-penalty"}
    assert readers("control.actuated.gap_factor") == {"actuated", "actuated-gating", "actuated-mpc"}
    beside_actuation = tiny.settings.changed({"drive.others": "actuated"})
    assert readers("control.actuated.gap_factor", beside_actuation) == cards().keys() - {"fixed"}


def test_a_new_rule_is_one_file_and_one_row_and_the_penalty_meters_it(tmp_path):
    package = shutil.copytree(ROOT / "pc_rllib", tmp_path / "pc_rllib")
    (tmp_path / "sumo_assets").symlink_to(ROOT / "sumo_assets")
    (package / "control/baselines/fullest.py").write_text(NEW_RULE)
    table = package / "control/registry.py"
    table.write_text(table.read_text().replace("_TABLE = (", NEW_ROWS, 1))
    done = subprocess.run([sys.executable, "-c", USING_THEM], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
