"""What the general policy is spared from learning, and what a camera lets it see."""

import numpy as np
import pytest

from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.inputs.mask import PhaseMask
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Detection
from support import by_leg, grid_city, prepared, signal_number

FRONTS = Detection(queues=True, fronts=True)


def waiting_at_west(count, lanes=(0,)):
    """On a gate that is red for the first 35 s."""
    return "".join(
        f'<trip id="{lane}.{n}" depart="0" from="west2" to="east2-out" departLane="{lane}" departPos="{185 - 8 * n}"/>'
        for lane in lanes
        for n in range(count)
    )


def allowed_after_15_s(scenario):
    with Simulation(scenario, 1, detection=FRONTS) as simulation:
        state = [simulation.advance() for _ in range(3)][-1]
    number = signal_number(scenario.cordon, "r2c1")
    signal = scenario.cordon.signals[number]
    (straight,) = (m for m in signal.movements if m.to_link == "r2c1-r2c2" and m.flow == "inflow")
    return signal, straight, PhaseMask(scenario.cordon)(state)[scenario.cordon.phase_slices[number]]


def test_a_phase_that_serves_nobody_is_masked_but_the_gate_can_still_be_closed(tmp_path):
    signal, straight, allowed = allowed_after_15_s(grid_city(tmp_path, waiting_at_west(1)))
    assert list(allowed) == [straight.served_by(phase.state) or phase.is_pc for phase in signal.phases]
    assert not allowed.all()
    assert any(phase.is_pc for phase in signal.phases)


def test_nothing_is_masked_where_the_only_queue_has_no_room_ahead(tmp_path):
    blocked = "".join(
        f'<trip id="b{lane}" depart="0" from="r2c1-r2c2" to="east2-out" departLane="{lane}" departPos="6">'
        f'<stop lane="r2c1-r2c2_{lane}" endPos="7" duration="99"/></trip>'
        for lane in (0, 1)
    )
    assert allowed_after_15_s(grid_city(tmp_path, waiting_at_west(1) + blocked))[2].all()


def test_a_camera_sees_nine_in_ten_of_the_vehicles_within_100_m_and_no_routes(tmp_path):
    scenario = grid_city(tmp_path, waiting_at_west(20, (0, 1)), changes={"sensing": "camera"})
    leg = by_leg(scenario.cordon, {"west2": 1}).argmax()
    seen = []
    for seed in range(8):
        with Simulation(scenario, seed, detection=FRONTS) as simulation:
            for _ in range(6):
                true, sensed = simulation.advance(), simulation.attachment.sensed
                seen += [sensed.leg_vehicles[leg]] * (true.time_s > 15)
    on_leg = np.array(scenario.cordon.movement_legs) == leg
    assert true.leg_vehicles[leg] == 40
    assert np.mean(seen) == pytest.approx(0.9 * 2 * 14, abs=1)  # 7.5 m for each, from a metre before the line
    assert (np.count_nonzero(true.movement_vehicles[on_leg]), np.count_nonzero(sensed.movement_vehicles[on_leg])) == (
        1,
        3,
    )


def test_controllers_get_what_is_sensed_and_measures_what_is_true():
    def delays_s(controller):
        changes = ({"demand.period_s": 20, "sensing": sensing} for sensing in ("exact", "camera"))
        return {run_episode(prepared("tiny", own), controller, 1).row["delay_s"] for own in changes}

    assert (len(delays_s("fixed")), len(delays_s("greedy"))) == (1, 2)
