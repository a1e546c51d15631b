"""The figures by movement, against hand calculation and SUMO's own outputs."""

from dataclasses import replace

import numpy as np
import pytest

import plain_city
from pc_rllib.policy.driving import run_episode

CARS = '<vType id="DEFAULT_VEHTYPE" sigma="0" speedDev="0"/>'
NORTH_SOUTH, WEST_EAST = "GGgrrrGGgrrr", "rrrGGgrrrGGg"
PROGRAM = (60, NORTH_SOUTH), (3, "yyyrrryyyrrr"), (24, WEST_EAST), (3, "rrryyyrrryyy")


def measured(folder, routes, signals="B1"):
    """The episode, and the rows of the movements that had traffic, by their two roads."""
    programs = "".join(plain_city.program(signal, *PROGRAM) for signal in signals.split(","))
    net = plain_city.network(signals=signals)
    plain_city.write(folder, CARS + routes, additional=programs, net=net)
    scenario = plain_city.prepared(folder / "a.sumocfg")
    result = run_episode(replace(scenario, checks_movements=True), "fixed", 1)
    columns = result.series["movements"]
    rows = [{key: values[place] for key, values in columns.items()} for place in np.flatnonzero(columns["vehicles"])]
    return scenario, result, {(row["link"], row["to_link"]): row for row in rows}


def flow(name, edges, number, begin=0):
    end = begin + 3 * number
    return f'<flow id="{name}" begin="{begin}" end="{end}" number="{number}"><route edges="{edges}"/></flow>'


def test_a_queue_at_red_has_its_length_wait_and_delay_and_the_greens_are_the_programs(tmp_path):
    """Five cars go straight on and a sixth turns right. The next cycle has a car, so that its green is seen whole."""
    routes = flow("straight", "A1B1 B1C1", 5) + flow("right", "A1B1 B1B0", 1, 15) + flow("late", "B2B1 B1B0", 1, 160)
    scenario, result, found = measured(tmp_path, routes)
    straight, right = found["A1B1", "B1C1"], found["A1B1", "B1B0"]
    assert (straight["vehicles"], right["vehicles"], straight["turn"], right["turn"]) == (5, 1, "s", "r")
    # The first stands 1 m before the line. Each is 5 m long, and 2.5 m behind the one in front.
    assert straight["queue_p95_m"] == pytest.approx(1 + 5 * 7.5 - 2.5, abs=0.5)
    assert right["queue_p95_m"] == pytest.approx(1 + 6 * 7.5 - 2.5, abs=0.5)
    trips = [trip for trip in plain_city.plain_trips(tmp_path) if trip["id"].startswith("straight")]
    assert straight["longest_wait_s"] == pytest.approx(max(float(trip["waitingTime"]) for trip in trips), abs=2)
    # A car loses some 2 s more beyond the junction, as it gathers speed.
    assert straight["lost_s"] / 5 == pytest.approx(np.mean([float(trip["timeLoss"]) for trip in trips]) - 1, abs=2)
    assert (straight["greens"], straight["shortest_s"], straight["longest_s"]) == (2, 24, 24)
    stages = result.series["stages"]
    assert dict(zip(stages["state"], stages["longest_s"], strict=True)) == {NORTH_SOUTH: 60, WEST_EAST: 24}

    plain = run_episode(scenario, "fixed", 1)
    assert "movements" not in plain.series
    assert plain.row["delay_s"] == result.row["delay_s"]


def test_each_signal_on_a_route_gets_its_own_part_of_the_delay_and_the_first_gets_the_wait_to_enter(tmp_path):
    _, result, found = measured(tmp_path, flow("a", "left1A1 A1B1 B1B2", 40), signals="A1,B1")
    assert {ends: row["vehicles"] for ends, row in found.items()} == {("left1A1", "A1B1"): 40, ("A1B1", "B1B2"): 40}
    assert found["left1A1", "A1B1"]["lost_s"] / 40 > result.row["entry_wait_s"] > 20
    assert sum(row["lost_s"] for row in found.values()) / 40 == pytest.approx(result.row["delay_s"], abs=3)
