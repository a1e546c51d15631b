import xml.etree.ElementTree as ET

import numpy as np
import pytest

import pc_rllib
from pc_rllib.scenario.generated.grid_demand import gate_flows_veh_h, route_lines
from pc_rllib.scenario.settings import Demand, Grid
from pc_rllib.scenario.sumo_tools import run_tool
from support import prepared, signal_number


def test_demand_1_follows_the_published_table():
    flows = gate_flows_veh_h(Grid(), Demand(pattern=1), np.random.default_rng(1))
    north, west = flows[:, :5], flows[:, 10:15]
    for side, ranges in (
        (north, [(1200, 1440), (1080, 1320), (960, 1140), (810, 990)]),
        (west, [(960, 1140), (1200, 1440), (810, 990), (1080, 1320)]),
    ):
        for period, (low, high) in zip(side, ranges, strict=True):
            assert low <= period.min() < period.max() <= high


def test_demand_2_gives_each_side_all_five_levels_in_a_fresh_order():
    flows = gate_flows_veh_h(Grid(), Demand(pattern=2, scale=0.5), np.random.default_rng(1)).reshape(16, 5) * 2
    assert (np.sort(flows) >= [680, 810, 960, 1080, 1200]).all()
    assert (np.sort(flows) <= [820, 990, 1140, 1320, 1440]).all()
    assert len({tuple(side.argsort()) for side in flows}) > 8


def test_trips_have_the_published_shares():
    trips = [trip for trip in ET.fromstringlist(route_lines(Grid(), Demand(), 1)) if trip.tag != "vType"]
    links = [trip[0].get("edges").split() if len(trip) else [trip.get("from"), trip.get("to")] for trip in trips]
    assert len(trips) == pytest.approx(20 * 1117.5 * 4800 / 3600, rel=0.02)
    assert np.mean([route[-1].endswith("-out") for route in links]) == pytest.approx(0.63, abs=0.01)
    assert np.mean(["-" in route[0] for route in links]) == pytest.approx(0.10, abs=0.01)
    assert np.mean([trip.tag == "vehicle" for trip in trips]) == pytest.approx(0.6, abs=0.01)


def test_only_the_seed_changes_the_demand():
    first, again, other = (list(route_lines(Grid(rows=3), Demand(period_s=60), seed)) for seed in (1, 1, 2))
    assert first == again != other


def test_exported_files_run_in_plain_sumo(tmp_path):
    sumocfg = pc_rllib.export("tiny", tmp_path / "out", seed=4)
    assert "Running: 0" in run_tool("sumo", ["-c", str(sumocfg), "--duration-log.statistics"], tmp_path, "test")


@pytest.mark.parametrize(("name", "edges"), [("tiny", 4), ("small", 4), ("paper-1", 12), ("paper-2", 12)])
def test_every_built_in_grid_has_the_same_two_configurations(name, edges):
    cordon = prepared(name).cordon
    assert {key: len(signals) for key, signals in cordon.configurations.items()} == {
        "corner": 4,
        "edge": edges,
    }
    assert len(cordon.gates) == edges + 8
    assert cordon.unmetered_entries == ()


@pytest.mark.parametrize("name", ["paper-1", "paper-2"])
def test_the_full_demand_changes_only_the_scale_and_the_tuned_settings(name):
    full, reduced = prepared(f"{name}-full").settings, prepared(name, {"demand.scale": 1.0}).settings
    assert full.model_dump(exclude={"name", "control"}) == reduced.model_dump(exclude={"name", "control"})
    assert full.control.ks == "auto"


@pytest.mark.parametrize("lanes", [1, 3])
def test_configurations_do_not_depend_on_lanes_or_size(lanes):
    cordon = prepared("tiny", {"grid.lanes": lanes, "grid.columns": 4}).cordon
    assert set(cordon.configurations) == {"corner", "edge"}


def test_an_ordinary_signal_has_the_methods_legs_and_actions(tiny):
    signal = tiny.cordon.signals[signal_number(tiny.cordon, "r1c2")]
    assert [(leg.approach.links[0], leg.role, leg.neighbour) for leg in signal.legs] == [
        ("north2", "inflow", None),
        ("r1c3-r1c2", "lateral", "r1c3"),
        ("r2c2-r1c2", "outflow", None),
        ("r1c1-r1c2", "lateral", "r1c1"),
    ]
    served = [{move.leg for move in signal.movements if move.served_by(phase.state)} for phase in signal.phases]
    assert served == [{0, 2}, {1, 3}, {2}]
    assert [phase.is_pc for phase in signal.phases] == [False, False, True]
    assert {move.to_link for move in signal.movements if move.flow == "outflow"} == {"north2-out"}
