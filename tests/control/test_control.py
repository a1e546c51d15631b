import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pc_rllib.control.baselines.max_pressure import MaxPressure
from pc_rllib.control.baselines.pi import Gains, Pi, pi_inflow, split_by_queues
from pc_rllib.control.penalty import AUTO_GAIN, Penalty, PenaltyWeights, overload, penalised
from pc_rllib.control.registry import controller_class
from pc_rllib.policy.driving import run_episode
from pc_rllib.sim.snapshot import Queues
from support import by_leg, by_movement, prepared, signal_number, snapshot

GATE, OUTFLOW, EAST, WEST = "north2", "r2c2-r1c2", "r1c3-r1c2", "r1c1-r1c2"  # the legs of signal r1c2


def test_the_penalty_by_leg_equals_hand_calculated_values(tiny):
    cordon = tiny.cordon
    occupancy = {
        GATE: 0.5,
        OUTFLOW: 0.25,
        EAST: 0.6,
        "north1": 0.1,
        "west1": 0.2,
        "r1c2-r1c1": 0.03,
        "r2c1-r1c1": 0.04,
    }
    state, weights = snapshot(cordon, leg_occupancy=by_leg(cordon, occupancy)), PenaltyWeights(cordon, "leg")
    assert (overload(20_000, 17_000, 750), overload(17_000, 17_000, 750), overload(0, 17_000, 750)) == (
        4,
        0,
        0,
    )
    assert penalised(np.array([3.0, 2, 1]), weights(state)[signal_number(cordon, "r1c2")], np.array([4])).tolist() == [
        1,
        1,
        1,
    ]
    # The corner's first phase lets the west gate in, and holds the leg that leaves northwards.
    assert weights(state)[signal_number(cordon, "r1c1")][0] == pytest.approx([0.2 + 0.04, 0.1 + 0.03, 0, 0])
    # With `ks: auto`, each of its PC phases still answers for the way out that it holds.
    paying = PenaltyWeights(cordon, "leg", pc_phases_pay=True)(state)
    assert paying[signal_number(cordon, "r1c1")][0] == pytest.approx([0.2 + 0.04, 0.1 + 0.03, 0.04, 0.03])
    assert paying[signal_number(cordon, "r1c2")].tolist() == weights(state)[signal_number(cordon, "r1c2")].tolist()


def test_the_penalty_by_movement_equals_hand_calculated_values(tiny):
    cordon = tiny.cordon
    occupancy = {
        (GATE, "r1c2-r2c2"): 0.3,
        (GATE, "r1c2-r1c3"): 0.1,
        (OUTFLOW, "north2-out"): 0.2,
        (OUTFLOW, "r1c2-r1c1"): 0.4,  # stays inside
        (EAST, "north2-out"): 0.05,
        (EAST, "r1c2-r1c1"): 0.5,  # stays inside
    }
    state = snapshot(cordon, movement_occupancy=by_movement(cordon, occupancy))
    (weights,) = PenaltyWeights(cordon, "movement")(state)[signal_number(cordon, "r1c2")]
    assert weights == pytest.approx([0.3 + 0.1 + 0.05, 0.2, 0])


def test_max_pressure_weighs_queues_against_those_downstream(tiny):
    cordon, number = tiny.cordon, signal_number(tiny.cordon, "r1c2")
    straight, lateral, left = (GATE, "r1c2-r2c2"), (EAST, "r1c2-r1c1"), (OUTFLOW, "r1c2-r1c1")
    own = by_movement(cordon, {straight: 10, lateral: 7, left: 3})
    downstream = by_movement(cordon, {straight: 8, lateral: 2, left: 2})
    state = snapshot(cordon, queues=Queues(None, own, downstream, None))
    assert MaxPressure(tiny).scores(state)[number].tolist() == [2 * 2 + 1, 2 * 5, 1]
    for margin, stage in ((4, 1), (5, 0)):
        scenario = prepared("tiny", {"control.max_pressure.switch_margin": margin})
        assert MaxPressure(scenario).phases(state)[number] == stage


def test_pi_follows_equation_1():
    assert pi_inflow(10_000, 18_000, 17_500, 17_000, Gains(kp=2, ki=0.5)) == 10_000 - 1000 - 500


@pytest.mark.parametrize(("calm_cycles", "set_point", "excess"), [(2, None, 200), (200, None, 200), (2, 1600, 100)])
def test_pi_does_not_wind_up_below_its_set_point(calm_cycles, set_point, excess):
    scenario = prepared("tiny", {"control.pi.set_point": set_point, "signals.max_red_s": None})
    controller, cordon = Pi(scenario), scenario.cordon
    passing = by_movement(cordon, {(GATE, "r1c2-r2c2"): 5})  # 3,600 veh/h
    for step in range(1, 14 * calm_cycles + 15):
        ttt = 1400 if step <= 14 * calm_cycles else 1700
        closed = controller.closed_movements(snapshot(cordon, time_s=5 * step, ttt=ttt, movement_passed=passing))
        assert not closed.any()
    assert controller.inflows_veh_h[0] == pytest.approx(3600 - 2 * 300 - 0.5 * excess)


@given(
    st.lists(st.tuples(st.integers(0, 5), st.floats(0, 9), st.floats(1, 30)), min_size=1, max_size=4),
    st.floats(0, 1),
)
def test_the_queue_split_equals_brute_force(gates, share):
    upper, waiting, storage = map(np.array, zip(*gates, strict=True))
    total, cycle_h = round(share * upper.sum()), 0.7

    def cost(q):
        return (((waiting - cycle_h * np.array(q)) / storage) ** 2 * storage / cycle_h).sum()

    split = split_by_queues(total, upper, waiting, storage, cycle_h)
    options = [q for q in itertools.product(*(range(most + 1) for most in upper)) if sum(q) == total]
    assert tuple(split) in options
    assert cost(split) == pytest.approx(min(map(cost, options)))


@pytest.mark.parametrize("name", ["fixed", "bang-bang", "pi", "pi-queue"])
def test_metering_holds_the_set_point_that_fixed_overshoots(name):
    changes = {"demand.scale": 1, "demand.period_s": 200, "simulation.time_limit_s": 800}
    changes |= {"control.critical_ttt": 3000, "control.bang_bang.threshold": 3000, "signals.max_red_s": None}
    series = run_episode(prepared("tiny", changes), controller_class(name), 1).series["network"]
    held = series["ttt"][series["time_s"] > 400].mean()
    assert held > 6000 if name == "fixed" else held == pytest.approx(3000, rel=0.15)


def test_auto_scales_the_overload_by_the_critical_ttt_and_the_penalty_by_the_mean_lead():
    penalty, weights = Penalty([1000], ks="auto", refresh_s=5), np.array([[0.5, 0.25, 0]])
    calm, busy = np.array([4.0, 1, 1]), np.array([0.0, 6, 0])  # leads of 2 and 4
    assert penalty("a", calm, weights, 0, [1000]) is calm
    assert penalty("a", busy, weights, 5, [1200]) == pytest.approx(busy - weights[0] * AUTO_GAIN * 3 * 0.2)


@given(st.floats(0.01, 100), st.floats(-100, 100), st.floats(1, 100), st.integers(0, 99))
def test_auto_chooses_alike_whatever_the_scale_of_the_scores_or_the_network(factor, shift, size, seed):
    random, (first, second) = np.random.default_rng(seed), (Penalty([ttt], "auto", 5) for ttt in (100, 100 * size))
    for step in range(10):
        scores, weights, ttt = random.normal(size=4), random.random((1, 4)), random.uniform(50, 200, 1)
        moved = second("a", scores * factor + shift, weights, 5 * step, ttt * size)
        assert moved == pytest.approx(first("a", scores, weights, 5 * step, ttt) * factor + shift)


@pytest.mark.parametrize(
    ("name", "ks", "critical_ttt", "factor"),
    [
        *(("tiny", "auto", 1500, 1), ("tiny", "auto", None, 2), ("tiny", 200, None, 1)),
        *(("town", "auto", 1500, 1.5), ("town", "auto", None, 3), ("town", 200, 1500, 1)),
    ],
)
def test_auto_starts_later_on_a_guess_and_where_queues_block_other_roads(name, ks, critical_ttt, factor):
    scenario = prepared(name, {"control.ks": ks, "control.critical_ttt": critical_ttt})
    assert scenario.penalty_ttt == factor * scenario.critical_ttt
