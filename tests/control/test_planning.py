"""The baselines that plan: the multivariable regulator, MPC and retimed fixed plans, and where metering starts."""

import xml.etree.ElementTree as ET

import numpy as np
import pytest

import pc_rllib
import plain_city
from pc_rllib.control.baselines.pi import Pi
from pc_rllib.control.baselines.rolling_horizon import Model
from pc_rllib.experiments.search.loads import start_shares
from pc_rllib.experiments.search.mfd import fit_mfd
from pc_rllib.policy.driving import run_episode
from pc_rllib.scenario.signals.retiming import retimed_programs, shared_out
from support import prepared, running, snapshot

LOADS = np.linspace(0, 200, 2001)
PARABOLA = LOADS, LOADS * (200 - LOADS) / 20_000  # its top is 0.5 vehicles a second, at 100 vehicles


def one_region(arrivals):
    return Model([PARABOLA], np.zeros(1), [None], [0], np.zeros(1), np.ones(1), np.array([arrivals]), np.zeros(1), 60)


@pytest.mark.parametrize(("load", "flow"), [(100, 0.5), (120, 0.48 - 20 / 60), (90, 0.495 + 10 / 60), (160, 0)])
def test_mpc_steers_one_region_to_its_top_while_a_queue_lasts(load, flow):
    """Time at the gates counts like time inside, so the best plan has the most outflow: G(n) + (100 - n) / 60 s."""
    (found,) = one_region(0.8).best_flows(np.array([load], float), np.array([500.0]), steps=15)
    assert found == pytest.approx(flow, abs=0.02)


def test_mpc_leaves_the_gates_open_in_light_traffic():
    assert one_region(0.2).best_flows(np.array([30.0]), np.array([2.0]), steps=15).tolist() == [1]


def test_mpc_holds_traffic_in_a_calm_region_while_its_neighbour_is_jammed():
    border = [0], [1], np.zeros(1), np.ones(1), np.zeros(1), np.array([0.5])
    model = Model([PARABOLA] * 2, np.array([0.2, 0.3]), *border, 60)
    jammed, calm = (model.best_flows(np.array([40.0, own]), np.array([20.0]), steps=15)[0] for own in (160, 40))
    assert (jammed, calm) == pytest.approx((0, 1), abs=0.01)


def test_the_regulator_answers_to_the_loads_on_both_sides_of_a_border():
    gains = {"kp": 0.1, "ki": 0.2, "coupling": 0.5, "set_point": None}
    loads = {f"regions.{name}.critical_ttt": 1000 for name in ("west", "east")}
    scenario = prepared("twin", {"events": None, "control.pi": gains} | loads)

    def cuts(west, east):
        controller = Pi(scenario)
        controller.ttts_before[:], before = (west, east), np.array(controller.inflows_veh_h)
        controller.closed_movements(snapshot(scenario.cordon, time_s=70, region_ttts=(west, east)))
        pairs = [(border.source, border.region) for border in controller.borders]
        return dict(zip(pairs, before - controller.inflows_veh_h, strict=True)), dict(zip(pairs, before, strict=True))

    found, capacity = cuts(500, 3000)
    share = capacity[0, 1] / (capacity[0, 1] + capacity[None, 1])
    expected = {(None, 0): 0, (1, 0): 0, (0, 1): share * 0.2 * 2000, (None, 1): (1 - share) * 0.2 * 2000}
    assert found == pytest.approx(expected)
    assert cuts(2000, 3000)[0][0, 1] == pytest.approx(share * 0.2 * (2000 - 0.5 * 1000))


def test_mpc_holds_the_load_that_fixed_overshoots():
    changes = {"demand.scale": 1, "demand.period_s": 200, "simulation.time_limit_s": 700, "control.critical_ttt": 2500}
    fixed, mpc = (
        run_episode(prepared("tiny", changes), name, 1).series["network"]["ttt"][-40:].mean()
        for name in ("fixed", "mpc")
    )
    assert 1500 < mpc < 3500 < fixed


def series_of(loads, speeds):
    """Each value lasts for 70 s."""
    ttt, time_s = np.repeat(loads, 14) * 5.0, np.arange(1.0, 14 * len(loads) + 1) * 5
    return {"time_s": time_s, "pn_ttt": np.cumsum(ttt), "pn_ttd": np.cumsum(ttt * np.repeat(speeds, 14))}


def test_a_region_stops_recovering_well_below_the_top_that_teleports_lift():
    loads = [20, 40, 60, 90, 60, 80, 120, 160, 200, 240, 280, 320, 100]
    speeds = [8, 8, 7, 4, 7, 6, 4, 3.2, 2.8, 2.6, 2.1, 1.7, 5]  # it gets over the first jam, and not the second
    mfd = fit_mfd([series_of(loads, speeds)], window_s=20)
    assert mfd.no_return_ttt == pytest.approx(80 * 20)
    assert mfd.critical_ttt > 200 * 20
    assert start_shares([mfd])[0] == pytest.approx(mfd.no_return_ttt / mfd.top_ttt, rel=5e-3)
    flowing = fit_mfd([series_of(loads, [8] * len(loads))], window_s=20)
    assert (start_shares([flowing]), flowing.locks_early, mfd.locks_early) == ([0.5, 1, 0.25], False, True)


def test_greens_are_shared_out_by_weight_above_their_minimums():
    assert shared_out(60, {0: 2, 2: 1}, {0: 10, 2: 10}) == {0: 40, 2: 20}
    assert shared_out(60, {0: 50, 2: 1}, {0: 10, 2: 15}) == {0: 45, 2: 15}


@pytest.fixture(scope="module")
def lopsided(tmp_path_factory):
    """Six times as many cars go east as north."""
    routes = plain_city.flows(120, end=600).replace(
        'number="120"><route edges="bottom', 'number="20"><route edges="bottom'
    )
    phases = [(30, "GGgrrrGGgrrr"), (4, "yyyrrryyyrrr"), (3, "r" * 12), (30, "rrrGGgrrrGGg"), (5, "rrryyyrrryyy")]
    file = plain_city.write(tmp_path_factory.mktemp("city"), routes, additional=plain_city.program("B1", *phases))
    return file.with_suffix(".sumocfg")


def test_retiming_moves_green_to_the_traffic_and_keeps_every_clearance(lopsided):
    scenario = prepared(lopsided)
    programs = {name: ET.fromstring(text) for name, text in retimed_programs(scenario, 1).items()}
    durations_s = {name: [float(phase.get("duration")) for phase in own] for name, own in programs.items()}
    north, yellow, red, east, last = durations_s["B1"]
    assert (north, yellow, red, last) == (7, 4, 3, 5) and east > north
    assert programs.keys() == {"A1", "B1", "C1", "B0", "B2"}  # the others have no traffic
    assert len({sum(own) for own in durations_s.values()}) == 1
    assert len({programs[name].get("offset") for name in ("A1", "B1", "C1")}) == 3
    retimed, fixed = (run_episode(scenario, name, 1).row for name in ("retimed", "fixed"))
    assert retimed["violations"] == 0
    assert retimed["delay_s"] < 0.6 * fixed["delay_s"]


def test_attach_runs_the_retimed_plans_with_their_offsets(lopsided):
    row = run_episode(prepared(lopsided), "retimed", 1).row
    with running(lopsided) as sumo:
        control = pc_rllib.attach(sumo, lopsided, "retimed")
        while sumo.simulation.getTime() < row["end_time"]:
            sumo.simulationStep()
    assert control.row["en_ttt"] == row["en_ttt"]
