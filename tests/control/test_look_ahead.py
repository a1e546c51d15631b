"""The planner against cases worked by hand, and the controller on real SUMO."""

import math
from dataclasses import replace

import libsumo
import numpy as np
import pytest
import traci

import pc_rllib
import plain_city
from pc_rllib.control.look_ahead.planner import Planners
from pc_rllib.policy.driving import run_episode
from pc_rllib.scenario.sumo_tools import binary
from pc_rllib.sim.lights.stage_choice import moves_of
from pc_rllib.sim.sensing.lookout import Lookout, ways_of
from pc_rllib.sim.snapshot import SIGHTED, WAY, Outlook
from support import prepared, snapshot

ALL = {"drive.signals": "all"}


class Junction:
    """One of the middle row, with a green from the west. A change takes 5 s, and a green 7 s."""

    def __init__(self, scenario, name, west, south):
        self.number = scenario.network.numbers[name]
        signal = scenario.network.signals[self.number]
        self.ways = ways_of(signal)
        lanes = [way.lane for way in self.ways]
        self.way_from = {"west": lanes.index(west), "south": lanes.index(south)}
        self.actions = [move.action for move in moves_of(signal)]
        self.keep, self.change = (
            next(action for action in self.actions if signal.phases[action].state[self.ways[way].link] == "G")
            for way in self.way_from.values()
        )

    def outlook(self, *vehicles, room=math.inf, calls=(), rate=0):
        ways = np.zeros(len(self.ways), WAY)
        ways["limit_s"] = ways["room"] = math.inf
        ways["room"][self.way_from["west"]] = room
        ways["rate"][self.way_from["west"]] = rate
        ways["is_called"][[self.way_from[side] for side in calls]] = True
        sighted = np.array(
            [(due_s, self.way_from[side], riders, 10, 10, 0) for side, due_s, riders in vehicles], SIGHTED
        )
        return Outlook(self.actions.index(self.keep), [True] * len(self.actions), 20, sighted, ways)


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    return prepared(plain_city.write(tmp_path_factory.mktemp("city")), ALL | {"signals.all_red_s": 2})


def plans(planners, city, outlooks, time_s=0, actions=None):
    by_signal = np.array([outlooks.get(number) for number in range(9)])
    seen = snapshot(city.network, time_s=time_s, signal_outlook=by_signal, action=actions)
    return planners.plans(seen, range(9))


@pytest.fixture(scope="module")
def costs(city):
    """Of keeping the green from the west, and of changing to the south."""
    middle = Junction(city, "B1", "A1B1_0", "B0B1_0")

    def of(*vehicles, priority=1, **others):
        planners = Planners(city.network, city.settings.changed({"control.priority": priority}))
        found = plans(planners, city, {middle.number: middle.outlook(*vehicles, **others)})
        return found[middle.number].costs[[middle.keep, middle.change]].tolist()

    return of


def test_each_step_of_an_empty_green_costs_a_step_for_each_who_waits(costs):
    assert costs(("south", 0, 0), ("south", 0.5, 0), ("south", 1, 0)) == pytest.approx(
        [3 * 2 * 1.08, 0]
    )  # 4% for each other
    assert costs(calls=["south"]) == pytest.approx([2, 0])


def test_a_green_is_held_for_a_vehicle_that_is_nearly_there(costs):
    # Held for 2 s, the west's car leaves at 3 s, and the south's at 2 + 5 + 1 s. With 4 for a stop, that is 12.
    # Changed now, the south's leaves at 6 s. The next choice is at 12 s, so the west's leaves at 18 s, 15 s late.
    assert costs(("south", 0, 0), ("west", 3, 0)) == pytest.approx([0, (6 + 4) + (15 + 4) - 12])


def test_a_bus_counts_for_its_passengers(costs):
    bus_and_car = ("south", 0, 10), ("west", 3, 0)
    assert costs(*bus_and_car) == pytest.approx([11 * 2 - 19, 0])
    assert costs(*bus_and_car, priority=0) == pytest.approx([0, 17])


def test_it_does_not_hold_a_green_for_a_road_that_is_full(costs):
    queues = [(side, place / 2, 0) for place in range(4) for side in ("south", "west")]
    assert costs(*queues)[0] == 0
    assert costs(*queues, room=0)[1] == 0


@pytest.mark.parametrize(("taken", "due_s"), [("keep", [2, 6]), ("change", [2, 18, 22])])
def test_a_signal_expects_what_its_neighbour_is_about_to_send(city, taken, due_s):
    before, middle = Junction(city, "A1", "left1A1_0", "A0A1_0"), Junction(city, "B1", "A1B1_0", "B0B1_0")
    planners = Planners(city.network, city.settings)
    plans(planners, city, {before.number: before.outlook(*[("west", 0, 0)] * 3)})
    actions = np.full(9, getattr(before, taken))
    found = plans(planners, city, {middle.number: middle.outlook(rate=1e-9)}, time_s=2, actions=actions)
    expected = found[middle.number].vehicles[middle.keep]
    # Kept, they leave at 0, 2.2 and 4.4 s. Changed, the first goes at yellow, the green is back at 17 s, and the others
    # leave from 18 s. They take 3 s to cross, 2 s have gone by, and they come in groups of 4 s.
    assert expected["arrival_s"].tolist() == due_s
    assert expected["size"].sum() == pytest.approx(3 * 0.8 * 0.8)


@pytest.mark.parametrize("changes", [{}, {"signals.order": "free"}, {"sensing": "camera"}], ids=str)
def test_it_halves_the_delay_of_the_fixed_plans_within_the_rules(tmp_path, changes):
    scenario = plain_city.city(tmp_path, ALL | changes, routes=plain_city.flows(30))
    planned, fixed = (run_episode(scenario, name, 1).row for name in ("look-ahead", "fixed"))
    assert (planned["status"], planned["violations"], planned["teleports"]) == ("completed", 0, 0)
    assert planned["delay_s"] < fixed["delay_s"] / 2


def test_it_does_not_see_through_dead_detectors(tmp_path):
    routes = f'<vehicle id="a" depart="20"><route edges="{plain_city.WEST_EAST}"/></vehicle>'
    dead = {"events": [{"dead_detectors": ["A1B1"], "begin_s": 0, "end_s": 999}]}
    seeing, blind = (
        run_episode(plain_city.city(tmp_path, ALL | changes, routes=routes), "look-ahead", 1).row
        for changes in ({}, dead)
    )
    assert seeing["stops"] == 0 < blind["stops"]
    assert blind["arrived"] == 1


def test_the_penalty_meters_it():
    scenario = prepared("tiny", {"demand.period_s": 30, "simulation.time_limit_s": 150, "control.critical_ttt": 50})
    alone, metered = (run_episode(scenario, name, 1).row for name in ("look-ahead", "look-ahead-penalty"))
    assert metered["pn_ttt"] < alone["pn_ttt"] and metered["cordon_queue"] > alone["cordon_queue"]


def test_under_gating_it_is_itself_below_the_set_point_and_holds_the_load_down_above_it():
    def row(controller, set_point):
        changes = {"demand.period_s": 100, "simulation.time_limit_s": 400, "control.cycle_s": 30}
        changes["control.look_ahead_gating"] = {"set_point": set_point, "kp": 0, "ki": 10}
        changes["signals.max_red_s"] = None  # the limit lets in most of this light traffic
        return run_episode(prepared("tiny", changes), controller, 1).row

    alone, idle, gated = row("look-ahead", 0), row("look-ahead-gating", 1e6), row("look-ahead-gating", 100)
    assert idle["delay_s"] == alone["delay_s"]
    assert gated["pn_ttt"] < 0.4 * alone["pn_ttt"] and gated["cordon_queue"] > 2 * alone["cordon_queue"]
    assert gated["violations"] == 0


def test_gating_shuts_the_outer_gates_of_two_full_regions_but_lets_traffic_between_them():
    changes = {"simulation.time_limit_s": 480, "signals.max_red_s": None}
    changes["control.look_ahead_gating"] = {"set_point": 1000, "kp": 0, "ki": 1000, "coupling": 0}
    gates = run_episode(prepared("twin", changes), "look-ahead-gating", 1).series["gates"]

    def late_inflow(name):
        return np.sum(gates["inflow"], where=(np.array(gates["gate"]) == name) & (np.array(gates["time_s"]) > 300))

    assert late_inflow("west2") == 0
    assert late_inflow("r1c4-r1c3") > 10


@pytest.mark.parametrize("sumo", [libsumo, traci], ids=["libsumo", "traci"])
def test_attached_it_gives_the_episode_of_evaluate(tmp_path, sumo):
    sumocfg = plain_city.write(tmp_path, plain_city.flows(30)).with_suffix(".sumocfg")
    sumo.start([binary("sumo"), "-c", str(sumocfg), "--seed", "1", "--no-step-log"])
    try:
        control = pc_rllib.attach(sumo, sumocfg, "look-ahead")
        while sumo.simulation.getTime() < 100:
            sumo.simulationStep()
    finally:
        sumo.close()
    expected = run_episode(prepared(sumocfg, {"simulation.time_limit_s": 100}), "look-ahead", 1).row
    assert (control.row["en_ttt"], control.row["arrived"]) == (expected["en_ttt"], expected["arrived"])


def leaving_s(city, sighted, busy_s=0, passed=0):
    """When each would leave, in the order of `sighted`, if the middle signal kept its green from west and east."""
    middle = Junction(city, "B1", "A1B1_0", "B0B1_0")
    ways = {(way.lane, way.movement.turn): number for number, way in enumerate(middle.ways)}
    rows = [(due_s, ways[way], 0, speed_m_s, 10, waits_for) for way, due_s, speed_m_s, waits_for in sighted]
    outlook = replace(middle.outlook(), vehicles=np.array(rows, SIGHTED))
    outlook.ways["busy_s"], outlook.ways["passed"] = busy_s, passed
    outlook.allowed[middle.actions.index(middle.change)] = False
    planned = plans(Planners(city.network, city.settings), city, {middle.number: outlook})[middle.number]
    vehicles = planned.vehicles[middle.keep]
    left = {way: iter(vehicles["leaves_s"][vehicles["way"] == way]) for way in ways.values()}
    return [next(left[ways[way]]) for way, *_ in sighted]


def test_a_turn_waits_for_the_oncoming_queue(city):
    turn = (("A1B1_0", "l"), 0, 10, 0)
    oncoming = [(("C1B1_0", "s"), 0, 10, 0)] * 4
    assert leaving_s(city, [turn]) == [0]
    *straight_s, turn_s = leaving_s(city, [*oncoming, turn])
    assert straight_s == pytest.approx([0, 2.2, 4.4, 6.6])
    assert turn_s == 7 + 2.5  # the last passes in the step that serves until 7 s


def test_a_lane_that_has_been_slow_is_taken_to_stay_so(city):
    queue = [(("A1B1_0", "s"), 0, 10, 0)] * 3
    # 10 vehicles in 64 s, beside 20 s at the usual 2.2 s each, make (64 + 20) / (22 + 20) of that headway.
    assert leaving_s(city, queue, busy_s=64, passed=10) == pytest.approx([0, 4.4, 8.8])


@pytest.mark.parametrize(("reaction_s", "headway_s"), [(1, 2), (3, 4)])
def test_the_headway_of_a_queue_is_measured(tmp_path, monkeypatch, reaction_s, headway_s):
    """A driver keeps the reaction time, and then 7.5 m at some 8 m/s."""
    west, south = (
        f'<flow id="{edges[:4]}" type="t" begin="0" number="60" period="1"><route edges="{edges}"/></flow>'
        for edges in ("A1B1 B1C1", "B0B1 B1B2")
    )
    routes = f'<vType id="t" tau="{reaction_s}"/>{west}{south}'
    outlooks = []
    read = Lookout.read
    monkeypatch.setattr(Lookout, "read", lambda *arguments: outlooks.append(read(*arguments)) or outlooks[-1])
    run_episode(plain_city.city(tmp_path, ALL | {"simulation.time_limit_s": 300}, routes=routes), "look-ahead", 1)
    busiest = max((way for outlook in filter(None, outlooks) for way in outlook.ways), key=lambda way: way["busy_s"])
    assert busiest["busy_s"] / busiest["passed"] == pytest.approx(headway_s, rel=0.25)


def test_a_recall_does_not_hide_a_call_on_the_same_lane(city):
    middle = Junction(city, "B1", "A1B1_0", "B0B1_0")
    first, second = [number for number, way in enumerate(middle.ways) if way.lane == "B0B1_0"][:2]
    outlook = middle.outlook()
    outlook.ways["is_recalled"][first] = outlook.ways["is_called"][second] = True
    found = plans(Planners(city.network, city.settings), city, {middle.number: outlook})[middle.number]
    assert found.costs[middle.keep] == pytest.approx(2)


def test_a_slow_vehicle_must_first_speed_up(city):
    straight = "A1B1_0", "s"
    # From a stand at 1.8 m/s², 10 m take 3.33 s. At 100 m it has lost half of the 5.56 s that it took to reach 10 m/s.
    assert leaving_s(city, [(straight, 1, 0, 0), (straight, 10, 0, 0)]) == pytest.approx([3.33, 12.78], abs=0.01)


def test_a_vehicle_waits_for_one_of_another_queue_that_stands_in_its_lane(city):
    first, second = (("A1B1_0", "s"), 6, 10, 0), (("C1B1_0", "s"), 0, 10, 1)
    first_s, second_s = leaving_s(city, [first, second])
    assert first_s == 6 <= second_s <= 8
