"""The baselines that plan: the multivariable regulator and MPC, and where metering starts."""

import numpy as np
import pytest

from pc_rllib.control.baselines.pi import Pi
from pc_rllib.control.baselines.rolling_horizon import Model
from pc_rllib.experiments.search.loads import start_shares
from pc_rllib.experiments.search.mfd import fit_mfd
from pc_rllib.policy.driving import run_episode
from support import prepared, snapshot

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
