"""The files of the ladder's rungs, from tabulated rows."""

import math
import xml.etree.ElementTree as ET
from statistics import fmean

import pytest

import plain_city
from pc_rllib.experiments.search.candidate import Candidate
from pc_rllib.policy.driving import run_episode
from pc_rllib.report.study.junction import shapes_of
from pc_rllib.report.study.sheets import Context, sheet
from pc_rllib.report.study.signal_map import signal_map
from pc_rllib.scenario.sumo_tools import run_tool
from tabulated_study import one_episode, with_a_stage_for_pedestrians, write_study

ACTUATED = Candidate.of_plan("", {"B1": "actuated"}, {"control.actuated.gap_factor": 0.7})
GREEDY = Candidate.of_plan("", {"B1": "greedy"}, {})


def test_sumo_alone_repeats_a_rung_that_did_not_win_and_its_files_go_once_it_saves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("pc_rllib.report.page.writing._drawings", lambda *_: {})
    scenario = plain_city.city(tmp_path / "city", options={"end": "200"})  # many trips are under way by then
    episode = one_episode(scenario)

    def study(actuated_s):
        options = {"actuated": (ACTUATED, [actuated_s] * 3), "adaptive": (GREEDY, [50, 51, 52])}
        write_study(tmp_path / "out", scenario, episode, [100] * 3, options, "adaptive")

    study(90)
    folder = tmp_path / "out" / "install" / "actuated"
    run_tool("sumo", ["-c", "plan.sumocfg", "--seed", "2", "--tripinfo-output", "mine.xml"], folder, "test")
    trips = ET.parse(folder / "mine.xml").iter("tripinfo")
    delay_s = fmean(float(trip.get("timeLoss")) + float(trip.get("departDelay")) for trip in trips)
    planned = scenario.with_settings(scenario.settings.changed(ACTUATED.changes))
    assert delay_s == pytest.approx(run_episode(planned, "actuated", 2).row["delay_s"])

    study(110)
    assert [path.name for path in folder.rglob("*.*")] == ["mine.xml"]
    assert "install/actuated" not in (tmp_path / "out" / "report.html").read_text()


def test_a_kept_stage_has_its_true_length_and_its_crossings_drawn(tmp_path):
    scenario = with_a_stage_for_pedestrians(tmp_path)
    (signal,) = scenario.network.of(["B1"]).signals
    kept = sheet(scenario, signal, "greedy", None, False, Context(shapes_of(scenario))).partition("Stage 3")[2]
    assert "(kept):\nat least 24 s of green;" in kept
    assert kept.count('class="walk"') == 4


@pytest.mark.parametrize(("names", "labels"), [(["12", "9"], ["12", "9"]), (["12", "cluster_1_2"], ["1", "2"])])
def test_the_map_has_whole_ids_or_else_numbers_and_parts_signals_that_share_a_place(names, labels):
    drawing = {"links": [], "signals": [{"id": name, "position": [5, 5]} for name in names]}
    first, second = signal_map([{"signal": name, "saving_veh_h": 1} for name in names], drawing)["discs"]
    assert [first["label"], second["label"]] == labels
    assert math.dist(first["centre"], second["centre"]) > first["radius"] + second["radius"] - 0.05
