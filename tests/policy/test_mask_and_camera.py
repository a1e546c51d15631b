"""What the general policy is spared from learning, and what a camera lets it see."""

from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import awkward_city
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.inputs.by_movement import MASKED, MovementObserver
from pc_rllib.policy.inputs.mask import PhaseMask
from pc_rllib.scenario.network import Phase
from pc_rllib.sim.sensing.camera import Camera
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Detection, Fronts
from support import by_leg, grid_city, prepared, signal_number, snapshot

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
    return signal, straight, PhaseMask(scenario.cordon, 5)(state)[scenario.cordon.phase_slices[number]]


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


@pytest.fixture(scope="module")
def town():
    return prepared("town", {"town.kind": "avenues", "town.seed": 3, "drive.signals": "all"}).network


class LeftTurn:
    """A turn that must give way in the phase that is shown and is protected in another, and a queue across it."""

    def __init__(self, network):
        self.network, self.mask = network, PhaseMask(network, 5)
        self.number, self.turn, self.shown = next(
            (number, move, place)
            for number, signal in enumerate(network.signals)
            for move in signal.movements
            for place, phase in enumerate(signal.phases)
            if move.served_by(phase.state) and not move.protected_in(phase.state) and move.turn == "l"
            if any(move.protected_in(other.state) for other in signal.phases if not other.is_pc)
        )
        signal = network.signals[self.number]
        self.greens = {place: phase.state for place, phase in enumerate(signal.phases) if not phase.is_pc}
        turning = [state for state in self.greens.values() if self.turn.served_by(state)]
        self.across = next(move for move in signal.movements if not any(map(move.served_by, turning)))

    def phases(self, holds):
        return {place for place, state in self.greens.items() if holds(state)}

    def allowed(self, passed=0, **turn):
        def by_movement(own, across=0, rest=0):
            values = {id(self.turn): own, id(self.across): across}
            return np.array([values.get(id(move), rest) for move in self.network.movements], dtype=float)

        values = {field.name: by_movement(turn.get(field.name, 0)) for field in fields(Fronts)}
        values |= {"near": by_movement(1, 1), "leading": by_movement(1, 1), "first_m": by_movement(0, 0, np.inf)}
        fronts = Fronts(**values | {"room_ahead_m": by_movement(99, 99, 99)})
        action = self.shown * (np.arange(len(self.network.signals)) == self.number)
        state = snapshot(self.network, action=action, fronts=fronts, movement_passed=by_movement(passed))
        return set(np.flatnonzero(self.mask(state)[self.network.phase_slices[self.number]])) & self.greens.keys()


def test_a_green_that_has_moved_nobody_for_10_s_is_no_reason_to_stay(town):
    left = LeftTurn(town)
    others = left.phases(left.turn.protected_in) | left.phases(left.across.served_by)
    assert left.shown in left.allowed(green_s=5) & left.allowed(green_s=10, passed=1)
    assert left.allowed(green_s=10) == others


def test_a_turn_that_finds_no_gap_in_a_minute_of_green_gets_its_protected_stage(town):
    left = LeftTurn(town)
    protected = left.phases(left.turn.protected_in)
    assert [left.allowed() == protected for _ in range(13)] == [False] * 11 + [True] * 2
    assert left.allowed(passed=1) > protected


def test_three_turners_are_not_left_inside_the_junction(town):
    left = LeftTurn(town)
    assert left.allowed(halted_inside=2) >= left.phases(left.across.served_by)
    assert left.allowed(halted_inside=3) == left.phases(left.turn.served_by)


def test_turners_that_are_stuck_inside_a_joined_signal_get_the_stage_that_lets_them_out(tmp_path):
    network = prepared(awkward_city.build(tmp_path / "city", 1)).network.of({"B"})
    (signal,) = network.signals
    turn = next(move for move in signal.movements if move.onward and not move.is_staged)
    later = {index for line in turn.onward for _, index in line}

    def phase(indices, light):
        return Phase("".join(light if n in indices else "r" for n in range(len(signal.phases[0].state))))

    network = replace(
        network, signals=(replace(signal, phases=(phase({*turn.indices, *later}, "g"), phase(later, "G"))),)
    )
    is_turn = np.array([move is turn for move in signal.movements], dtype=float)

    def allowed(**values):
        values |= {"near": 1, "leading": 1, "room_ahead_m": 99, "green_s": 10}
        fronts = Fronts(**{field.name: values.get(field.name, 0) * is_turn for field in fields(Fronts)})
        return PhaseMask(network, 5)(
            snapshot(network, fronts=fronts, movement_passed=values.get("passed", 0) * is_turn)
        )

    assert list(allowed(halted_inside=3, passed=1)) == [True, True]
    assert allowed(halted_inside=0)[0]
    assert list(allowed(halted_inside=3)) == [False, True]


@given(st.integers(0, 1000))
def test_in_any_traffic_each_signal_has_a_phase_that_closes_its_gates(town, seed):
    random, mask, count = np.random.default_rng(seed), PhaseMask(town, 30), len(town.movements)
    for _ in range(4):
        fronts = Fronts(**{field.name: random.choice([0, 0, 3, 20], count) for field in fields(Fronts)})
        action = random.integers([len(signal.phases) for signal in town.signals])
        allowed = mask(snapshot(town, action=action, fronts=fronts))
        for signal, phases in zip(town.signals, town.phase_slices, strict=True):
            states = [
                phase.state for phase, is_allowed in zip(signal.phases, allowed[phases], strict=True) if is_allowed
            ]
            inflows = [move for move in signal.movements if move.flow == "inflow"]
            assert any(not any(move.enters_in(state) for move in inflows) for state in states)


def test_vehicles_are_due_by_their_distance_and_speed(tmp_path):
    """The north gate is green. At 5 s these are about 30, 90 and 125 m from its line, at 13.9 m/s."""
    trips = "".join(
        f'<trip id="{at}" depart="0" from="north2" to="south2-out" departPos="{at}" departSpeed="max"/>'
        for at in (104, 44, 9)
    )
    scenario = grid_city(tmp_path, trips)
    with Simulation(scenario, 1, detection=FRONTS) as simulation:
        fronts = simulation.advance().fronts
    assert (fronts.due_in_5_s.sum(), fronts.due_in_10_s.sum()) == (1, 2)  # the third is beyond a queue's 100 m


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


def test_to_a_camera_a_leg_is_backed_up_once_its_queue_reaches_out_of_sight(tmp_path):
    """28 cars stand on two lanes of 200 m."""
    trips, shares = waiting_at_west(14, (0, 1)), {}
    for sensing in ("exact", "camera"):
        (folder := tmp_path / sensing).mkdir()
        scenario = grid_city(folder, trips, changes={"sensing": sensing})
        with Simulation(scenario, 1, detection=FRONTS) as simulation:
            for _ in range(6):
                simulation.advance()
            sensed = simulation.attachment.sensed
        observer = MovementObserver(scenario.cordon, scenario.settings, MASKED)
        (seen,) = observer.observe(sensed, None, [signal_number(scenario.cordon, "r2c1")])
        shares[sensing] = MASKED.unpack(seen, np.array([0])).movements[:, MASKED.movement.index("leg_backed_up")].max()
    assert shares["exact"] == pytest.approx(28 * 7.5 / 400, abs=0.05)
    assert shares["camera"] == pytest.approx(0.9 * 28 * 7.5 / 200, abs=0.15)


def test_a_camera_sees_nine_in_ten_of_those_halted_inside_the_junction(tmp_path):
    scenario = grid_city(tmp_path, waiting_at_west(1))
    with Simulation(scenario, 1, detection=FRONTS) as simulation:
        true = simulation.advance()
        inside = replace(true.fronts, halted_inside=np.full(len(scenario.cordon.movements), 10.0))
        sensed = Camera(simulation.sumo, scenario.cordon).sense(replace(true, fronts=inside))
    assert sensed.fronts.halted_inside.mean() == pytest.approx(9, abs=0.3)


def test_controllers_get_what_is_sensed_and_measures_what_is_true():
    def delays_s(controller):
        changes = ({"demand.period_s": 20, "sensing": sensing} for sensing in ("exact", "camera"))
        return {run_episode(prepared("tiny", own), controller, 1).row["delay_s"] for own in changes}

    assert (len(delays_s("fixed")), len(delays_s("greedy"))) == (1, 2)
