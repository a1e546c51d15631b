import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import awkward_city
import pc_rllib
from pc_rllib.scenario.network import GREEN, OPEN
from pc_rllib.scenario.settings import Timing
from pc_rllib.scenario.signals.reader import read_network
from pc_rllib.sim.lights.stage_choice import Demand, StageChoice
from pc_rllib.sim.simulation import Simulation
from support import panel, prepared

ACTIONS = st.lists(st.integers(0, 11), min_size=10, max_size=60)
ORDERS = st.sampled_from(["own", "free"])


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    folder = tmp_path_factory.mktemp("timing")
    pc_rllib.write_cordon(awkward_city.build(folder / "city", 1), folder / "a.yaml", box=awkward_city.BOX)
    return prepared(folder / "a.yaml", {"signals.min_green_s": 10})


@pytest.fixture(scope="module")
def foes(tiny):
    """For each signal, the pairs of link indices whose paths cross or merge, by netconvert's own matrix."""
    net = read_network(tiny.files.network)
    return {
        signal.id: [pair for pair in itertools.combinations(range(16), 2) if net.getNode(signal.id).areFoes(*pair)]
        for signal in tiny.cordon.signals
    }


def shown_each_second(signal, actions, timing=None, waiting=False, kept=()):
    due_s = {stage: stage.cycle_s for stage in kept}
    timing = timing or Timing(order="free", step_s=5)
    choice, states, red_s = StageChoice(signal, timing, due_s), [], np.zeros(len(signal.phases[0].state))
    for step, action in enumerate(actions):
        calls = {(OPEN, index): (timing.max_red_s or math.inf) - red_s[index] for index in np.flatnonzero(red_s)}
        if 5 * step >= choice.timing.free_from_s:
            choice.request(action % len(signal.phases), 5 * step, Demand(calls, {}, []))
        for second in range(5 * step, 5 * step + 5):
            states.append(choice.timing.state_at(second))
            red_s = (red_s + waiting) * [light not in GREEN for light in states[-1]]
    return states


def runs(states, index):
    """One link's lights as (colour, seconds)."""
    lights = (state[index].replace("g", "G") for state in states)
    return [(light, len(list(run))) for light, run in itertools.groupby(lights)]


def assert_safe(states, indices):
    for index in indices:
        for (light, seconds), (following, _) in itertools.pairwise(runs(states, index)):
            if light == "G":
                assert seconds >= 10
                assert following == "y"
            if light == "y":
                assert seconds >= 3
                assert following == "r"


@given(ACTIONS)
def test_no_actions_give_a_conflict_a_short_green_or_a_missing_yellow(tiny, foes, actions):
    for signal in tiny.cordon.signals[:2]:
        states = shown_each_second(signal, actions)
        assert_safe(states, range(16))
        assert foes[signal.id]
        assert not any(state[a] == state[b] == "G" for state in set(states) for a, b in foes[signal.id])


def test_a_change_is_three_seconds_of_yellow_and_two_of_all_red(tiny):
    signal = tiny.cordon.configurations["edge"][0]
    states = shown_each_second(signal, [0, 1, 1, 0, 0, 0])
    gate, lateral = (next(move for move in signal.movements if move.leg == leg).indices[0] for leg in (0, 1))
    assert runs(states, gate) == [("G", 10), ("y", 3), ("r", 17)]
    assert runs(states, lateral) == [("r", 15), ("G", 10), ("y", 3), ("r", 2)]


@given(ACTIONS)
def test_real_junctions_change_safely_and_clear_their_crossings(city, actions):
    assert any(signal.crossings for signal in city.cordon.signals)
    for signal in city.cordon.signals:
        states = shown_each_second(signal, actions)
        driven = [index for move in signal.movements for index in move.indices]
        assert_safe(states, driven)
        for crossing in signal.crossings:
            for second in range(1, len(states)):
                if states[second - 1][crossing.indices[0]] in GREEN and states[second][crossing.indices[0]] == "r":
                    for state in states[second : second + int(crossing.length_m / 1.2)]:
                        assert not any(states[second][index] == "r" and state[index] in GREEN for index in driven)


@given(ACTIONS, st.integers(1, 30), st.sampled_from([45, 60, 90]), ORDERS)
def test_the_limit_on_red_holds_whatever_is_asked(tiny, actions, repeats, limit_s, order):
    timing = Timing(order=order, step_s=5, max_red_s=limit_s)
    for signal in tiny.cordon.signals[:2]:
        states = shown_each_second(signal, np.repeat(actions, repeats)[:80], timing, waiting=True)
        for index in range(16):
            not_green = "".join("G" if state[index] in GREEN else "-" for state in states)
            assert max(map(len, not_green.split("G"))) <= limit_s


@given(ACTIONS, st.integers(1, 30), ORDERS)
def test_the_limit_on_red_allows_for_the_stages_that_are_kept(city, actions, repeats, order):
    (signal,) = (signal for signal in city.cordon.signals if signal.id == "A")
    (kept,) = signal.safety.kept.values()
    assert kept
    timing = Timing(order=order, step_s=5, max_red_s=180)
    states = shown_each_second(signal, np.repeat(actions, repeats)[:120], timing, waiting=True, kept=kept)
    for index in range(len(states[0])):
        assert max(map(len, "".join("G" if state[index] in GREEN else "-" for state in states).split("G"))) <= 180


def test_without_a_limit_red_lasts_as_long_as_it_is_asked_for(tiny):
    states = shown_each_second(tiny.cordon.signals[0], [2] * 60, Timing(step_s=5, max_red_s=None), waiting=True)
    assert set(states) == {tiny.cordon.signals[0].phases[2].state}


def test_pedestrians_are_served_even_with_no_limit_on_red(city):
    number, signal = next((n, s) for n, s in enumerate(city.cordon.signals) if s.id == "A")
    scenario = city.with_settings(city.settings.changed({"signals.max_red_s": None}))
    for action in range(len(signal.phases)):
        with Simulation(scenario, 1, detailed=False) as simulation:
            longest_s = 0
            while simulation.snapshot.time_s < 200:
                panel(simulation).request_phases({number: action})
                simulation.advance()
                person = simulation.sumo.person
                longest_s = max([longest_s, *map(person.getWaitingTime, person.getIDList())])
        limit_s = max(signal.safety.walkers_limits_s.values())
        assert longest_s <= limit_s + 25  # one more turn, for a walker who switches crossings


def test_a_signal_on_its_own_program_tells_the_phase_that_it_shows(tiny):
    number, told = tiny.cordon.numbers["r1c2"], set()
    with Simulation(tiny, 1, detailed=False) as simulation:
        for _ in range(28):
            action = simulation.advance().action[number]
            if "G" in (state := simulation.sumo.trafficlight.getRedYellowGreenState("r1c2")):
                assert tiny.cordon.signals[number].phases[action].state == state
                told.add(action)
    assert told == {0, 1}


def record_lights(simulation, name):
    states, step = [], simulation.attachment._sensors.tick

    def tick(*arguments):
        states.append(simulation.sumo.trafficlight.getRedYellowGreenState(name))
        return step(*arguments)

    simulation.attachment._sensors.tick = tick
    return states


@pytest.mark.parametrize("seed", range(3))
def test_gates_close_and_open_safely_in_sumo(tiny, foes, seed):
    random = np.random.default_rng(seed)
    with Simulation(tiny, seed, detailed=False) as simulation:
        states = record_lights(simulation, "r1c1")
        for _ in range(150):
            if random.random() < 0.4:
                panel(simulation).close_gates(random.random(len(tiny.cordon.gates)) < 0.4)
            simulation.advance()
    assert_safe(states, range(16))
    assert not any(state[a] == state[b] == "G" for state in set(states) for a, b in foes["r1c1"])
    green_s = [sum(state[index] in GREEN for state in states) for index in range(16)]
    assert min(green_s) < 0.8 * max(green_s)
    assert max(green_s) == pytest.approx(750 * 30 / 70, abs=15)  # the program ran on meanwhile


@pytest.mark.parametrize("limit_s", [None, 120])
def test_closed_gates_admit_nobody_unless_red_is_limited(limit_s):
    scenario = prepared("tiny", {"signals.max_red_s": limit_s})
    with Simulation(scenario, 1) as simulation:
        panel(simulation).close_gates(np.ones(12, dtype=bool))
        for _ in range(60):
            simulation.advance()
        result = simulation.result()
    assert result.row["max_red_s"] == limit_s
    if limit_s is None:
        assert result.series["gates"]["inflow"].sum() == 0
        assert result.row["longest_red_s"] > 250
    else:
        assert result.series["gates"]["inflow"].sum() > 50
        assert result.row["longest_red_s"] <= limit_s
