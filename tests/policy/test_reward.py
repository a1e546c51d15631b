from types import SimpleNamespace

import numpy as np
import pytest

import pc_rllib
from pc_rllib.policy.inputs.by_leg import YellowCounter
from pc_rllib.policy.reward import PARTS, Pay, Reward, RewardSettings
from pc_rllib.sim.snapshot import Losses, Queues
from support import by_leg, by_movement, signal_number, snapshot

GATE, EAST, WEST = "north2", "r1c3-r1c2", "r1c1-r1c2"  # the legs of signal r1c2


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
    settings = RewardSettings(queue=2, throughput=4, pressure=8, long_wait=1)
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


def test_a_given_reward_is_the_whole_reward_and_none_is_the_papers():
    def paid(env):
        env.reset(seed=1)
        rewards = env.step(dict.fromkeys(env.agents, 0))[1]
        env.close()
        return set(rewards.values())

    # In the first 5 s nobody reaches a stop line, and Eq. 5 pays -1 as the stopped time has not fallen.
    assert paid(pc_rllib.parallel_env("tiny")) == {-1}
    assert paid(pc_rllib.parallel_env("tiny", reward={"throughput": 1})) == {0}
    assert paid(pc_rllib.PerimeterEnv({"scenario": "tiny", "reward": {"throughput": 1}})) == {0}


@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        ({}, "reward: has no term"),
        ({"delay": 0}, "reward: has no term"),
        ({"queue": 1, "spill_cost": 5}, "spill_cost: has no effect while lost_time is 0"),
        ({"queue": 1, "function": "math:sqrt"}, "queue: has no effect while function is math:sqrt"),
    ],
)
def test_a_reward_that_would_not_be_paid_as_written_is_refused(reward, expected):
    with pytest.raises(pc_rllib.InputError, match=expected):
        pc_rllib.parallel_env("tiny", reward=reward)
