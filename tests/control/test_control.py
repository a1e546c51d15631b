import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pc_rllib.control.baselines.max_pressure import MaxPressure
from pc_rllib.control.baselines.pi import Gains, Pi, pi_inflow, split_by_queues
from pc_rllib.control.penalty import AUTO_GAIN, Penalty, PenaltyWeights, overload, penalised
from pc_rllib.control.registry import controller_class
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.inputs.by_leg import YellowCounter
from pc_rllib.policy.reward import PARTS, Pay, Reward
from pc_rllib.policy.settings import RewardSettings
from pc_rllib.sim.snapshot import Losses, Queues
from support import by_leg, by_movement, prepared, signal_number, snapshot

GATE, OUTFLOW, EAST, WEST = "north2", "r2c2-r1c2", "r1c3-r1c2", "r1c1-r1c2"  # the legs of signal r1c2


def test_rewards_equal_hand_calculated_values(tiny):
    cordon, reward = tiny.cordon, Reward(tiny.cordon, Pay())

    def paid(stopped_s, occupancy, yellows):
        state = snapshot(cordon, leg_stopped_s=by_leg(cordon, stopped_s), leg_occupancy=by_leg(cordon, occupancy))
        parts = reward.parts(state, np.full(8, yellows))[signal_number(cordon, "r1c2")]
        assert not parts[3:].any()
        return parts[:3].tolist()

    assert paid({GATE: 20, EAST: 10}, {GATE: 0.5, EAST: 0.6, WEST: 0.49}, 3) == [-1, -2, -1]
    assert paid({GATE: 29}, {GATE: 0.4}, 2) == [1, 0, 0]
    assert paid({WEST: 29, "west2": 0}, {"west2": 0.6}, 0) == [-1, 0, 0]


def test_added_reward_parts_equal_hand_calculated_values(tiny):
    cordon = tiny.cordon
    settings = RewardSettings(delay=0, queue=2, throughput=4, pressure=8, long_wait=1)
    straight = (GATE, "r1c2-r2c2")
    state = snapshot(
        cordon,
        leg_halted=by_leg(cordon, {GATE: 18, EAST: 2}),
        leg_red_s=by_leg(cordon, {EAST: 90, WEST: 50}),
        movement_passed=by_movement(cordon, {straight: 4}),
        queues=Queues(by_leg(cordon, {GATE: 40}), None, None, by_movement(cordon, {straight: 0.2})),
    )
    parts = Reward(cordon, Pay(settings)).parts(state, np.zeros(8))[signal_number(cordon, "r1c2")]
    assert parts[3:7] == pytest.approx([2 * -(3 + 1) / 4, 4 * 4 / 8, 8 * 4 * (0.8 - 0.3) / 8, -0.5])


def test_relief_and_crowding_equal_hand_calculated_values(tiny):
    cordon = tiny.cordon
    settings = RewardSettings(inside_relief=2, outside_relief=4, crowding=8)
    entering, circling = (GATE, "r1c2-r2c2"), (EAST, "r1c2-r1c1")
    ahead = by_movement(cordon, {entering: 0.2, circling: 0.6})
    state = snapshot(
        cordon,
        leg_occupancy=by_leg(cordon, {GATE: 0.5, EAST: 0.4}),
        movement_passed=by_movement(cordon, {entering: 4, circling: 3}),
        queues=Queues(by_leg(cordon, {GATE: 40, EAST: 30}), None, None, ahead),
    )
    parts = Reward(cordon, Pay(settings)).parts(state, np.zeros(8))[signal_number(cordon, "r1c2")]
    assert parts[7:10] == pytest.approx([2 * 3 * 0.6 / 8, 4 * 4 * 0.8 / 8, -8 * (4 * 0.3**2 + 3 * 0.9**2) / 8])


def test_time_loss_fullness_and_blocking_equal_hand_calculated_values(tiny):
    cordon, entering = tiny.cordon, (GATE, "r1c2-r2c2")
    settings = RewardSettings(time_loss=2, fullness=4, spill_relief=8, blocking=16)
    gate_room, room_ahead = 2 * 189.6 / 7.5 + 1, 2 * 129.2 / 7.5 + 1
    state = snapshot(
        cordon,
        leg_losing=by_leg(cordon, {GATE: 10, EAST: 2}),
        leg_occupancy=by_leg(cordon, {GATE: 1 / 3}),
        leg_halted=by_leg(cordon, {GATE: gate_room / 4}),
        movement_passed=by_movement(cordon, {entering: 4}),
        fronts=SimpleNamespace(halted_ahead=by_movement(cordon, {entering: room_ahead / 2})),
    )
    parts = Reward(cordon, Pay(settings)).parts(state, np.zeros(8))[signal_number(cordon, "r1c2")]
    assert parts[10:14] == pytest.approx([-2 * 12 / 8, -4 * 2 * 0.25 / 8, 8 * 4 * 0.25 / 8, -16 * 4 * 0.25 / 8])


def test_lost_time_counts_cars_riders_and_jammed_lanes(tiny):
    cordon, entering = tiny.cordon, (GATE, "r1c2-r2c2")
    state = snapshot(
        cordon,
        time_s=165,
        leg_halted=by_leg(cordon, {GATE: 1000}),
        leg_losing=by_leg(cordon, {GATE: 10, EAST: 2}),
        leg_red_s=by_leg(cordon, {GATE: 15, EAST: 90}),
        losses=Losses(by_leg(cordon, {EAST: 7}), by_leg(cordon, {GATE: 0.25}), by_movement(cordon, {entering: 0.75})),
        fronts=SimpleNamespace(halted_inside=by_movement(cordon, {entering: 1})),
    )
    parts = Reward(cordon, Pay(RewardSettings(lost_time=2, spill_cost=15))).parts(state, np.zeros(8))
    jam_age = 1 - np.exp(-1)  # full for as long as the memory
    jammed_lanes = 2 * 0.25 * (1 + 15 / 30 + 8 * jam_age) + 2 / 3 * 0.75  # three movements share the two lanes ahead
    paid = parts[:, PARTS.index("lost_time")]
    assert paid[signal_number(cordon, "r1c2")] == pytest.approx(2 * (1 - (1 + 12 + 7 + 1 + 15 * jammed_lanes) ** 0.5))
    assert np.count_nonzero(paid) == 1


@pytest.mark.parametrize(("losing", "saturation"), [(0, 0), (8, 0.25), (99, 1)])
def test_a_change_pays_for_the_flow_that_it_stops_at_a_saturated_junction(tiny, losing, saturation):
    cordon, entering, number = tiny.cordon, (GATE, "r1c2-r2c2"), signal_number(tiny.cordon, "r1c2")
    signal, reward = cordon.signals[number], Reward(tiny.cordon, Pay(RewardSettings(cut_flow=2)))
    (move,) = (m for m in signal.movements if (signal.legs[m.leg].approach.links[0], m.to_link) == entering)
    serving, stopping = ([move.served_by(phase.state) for phase in signal.phases].index(own) for own in (True, False))

    def paid(action, passed, leading):
        fronts = SimpleNamespace(leading=by_movement(cordon, {entering: leading}))
        flows = {"movement_passed": by_movement(cordon, {entering: passed}), "fronts": fronts}
        flows["leg_losing"] = by_leg(cordon, {EAST: losing})
        state = snapshot(cordon, action=action * (np.arange(8) == number), **flows)
        return reward.parts(state, np.zeros(8))[number, PARTS.index("cut_flow")]

    assert [paid(serving, 4, 9), paid(serving, 4, 3)] == [0, 0]
    assert paid(stopping, 0, 3) == pytest.approx(-2 * 3 * saturation / 8**0.5)  # three to come, at eight lanes
    assert [paid(serving, 4, 0), paid(stopping, 0, 0)] == [0, 0]


def test_yellows_are_counted_over_the_last_ten_actions(tiny):
    counter = YellowCounter(10)
    counts = [counter.count(snapshot(tiny.cordon, changed=np.full(8, step in (0, 3))))[0] for step in range(14)]
    assert counts == [1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 1, 1, 1, 0]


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
    assert MaxPressure(tiny).phases(state)[number] == 1
    assert MaxPressure(prepared("tiny", {"control.max_pressure.switch_margin": 5})).phases(state)[number] == 0


def test_pi_follows_equation_1():
    assert pi_inflow(10_000, 18_000, 17_500, 17_000, Gains(kp=2, ki=0.5)) == 10_000 - 1000 - 500


@pytest.mark.parametrize(("calm_cycles", "set_point", "excess"), [(2, None, 200), (200, None, 200), (2, 1600, 100)])
def test_pi_does_not_wind_up_below_its_set_point(calm_cycles, set_point, excess):
    scenario = prepared("tiny", {"control.pi.set_point": set_point})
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
    changes |= {"control.critical_ttt": 3000, "control.bang_bang.threshold": 3000}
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
