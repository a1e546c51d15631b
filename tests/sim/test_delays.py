"""Delay by trip and by mode, what is not travel, and the scenario's own outputs."""

import gzip
import xml.etree.ElementTree as ET

import numpy as np
import pytest

import pc_rllib
import plain_city
from pc_rllib.policy.driving import run_episode
from pc_rllib.report.statistics.estimates import compare
from pc_rllib.report.tables import verdict
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Detection
from plain_city import SOUTH_NORTH, WEST_EAST, city, flows, plain_trips
from support import ONE, prepared

BUS_STOPS = '<busStop id="first" lane="bottom1B0_1" endPos="50"/><busStop id="last" lane="B2top1_1" endPos="50"/>'
MIXED = f"""<vType id="bus" vClass="bus"/>
    <person id="walker" depart="0"><walk from="left1A1" to="B1C1"/></person>
    <person id="rider" depart="0" departPos="45"><ride from="bottom1B0" busStop="last" lines="7 &amp; 8"/></person>
    {flows(60)}<flow id="bus" type="bus" begin="0" end="200" number="3" line="7 &amp; 8"><route edges="{SOUTH_NORTH}"/>
    <stop busStop="first" duration="10"/><stop busStop="last" duration="10"/></flow>""".replace("7 &amp; 8", "7&amp;8")


def delay_s(trip):
    return float(trip["timeLoss"]) + float(trip["departDelay"])


def mixed_city(folder):
    net = plain_city.network("--sidewalks.guess", "--crossings.guess")
    return plain_city.write(folder, MIXED, additional=BUS_STOPS, net=net)


def test_delays_are_those_of_plain_sumos_trip_output(tmp_path):
    result = run_episode(prepared(mixed_city(tmp_path)), "fixed", 1)
    trips = plain_trips(tmp_path)
    delays_s = [delay_s(trip) for trip in trips]
    expected = {
        "delay_s": np.mean(delays_s),
        "delay_p95_s": np.percentile(delays_s, 95),
        "delay_veh_h": sum(delays_s) / 3600,
        "entry_wait_s": np.mean([float(trip["departDelay"]) for trip in trips]),
        "stops": np.mean([int(trip["waitingCount"]) for trip in trips]),
        "trip_time_s": np.mean([float(trip["duration"]) for trip in trips]),
        "waiting_time_s": np.mean([float(trip["waitingTime"]) for trip in trips]),
    }
    assert expected["entry_wait_s"] > 1
    assert {key: result.row[key] for key in expected} == pytest.approx(expected)

    modes, output = result.series["modes"], ET.parse(tmp_path / "trips.xml")
    buses_s = np.mean([delay_s(trip) for trip in trips if trip["vType"] == "bus"])
    assert dict(zip(modes["group"], modes["delay_s"], strict=True)) == pytest.approx(
        {
            "passenger": np.mean([delay_s(trip) for trip in trips if trip["vType"] != "bus"]),
            "bus": buses_s,
            "7&8": buses_s,
            "pedestrians": float(output.find(".//walk").get("timeLoss")),
            "passengers": float(output.find(".//ride").get("timeLoss")),
        }
    )


def test_the_report_gives_each_mode_its_delay(tmp_path):
    scenario = mixed_city(tmp_path / "city")
    pc_rllib.evaluate(scenario, tmp_path / "out", controllers="fixed,greedy", seeds=[1], resources=ONE)
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(label in page for label in ("buses", "line 7&amp;8", "pedestrians", "passengers"))


def test_time_in_a_parking_place_is_not_travel(tmp_path):
    park = '<parkingArea id="park" lane="A1B1_0" startPos="10" endPos="100" roadsideCapacity="10"/>'
    routes = f'<flow id="p" begin="0" end="50" number="8"><route edges="{WEST_EAST}"/>'
    routes += '<stop parkingArea="park" duration="900"/></flow>'
    row = run_episode(city(tmp_path, routes=routes, additional=park), "fixed", 1).row
    on_road_s = sum(
        float(t["duration"]) + float(t["departDelay"]) - float(t["stopTime"]) for t in plain_trips(tmp_path)
    )
    assert (row["arrived"], row["en_ttt"]) == (8, pytest.approx(on_road_s, rel=0.02))


@pytest.mark.parametrize("idling", ["stop", "randomCircling"])
def test_idle_taxis_do_not_hold_a_drain_open(tmp_path, idling):
    taxi = '<vType id="taxi" vClass="taxi"><param key="has.taxi.device" value="true"/></vType>'
    taxi += '<vehicle id="cab" type="taxi" depart="0"><route edges="A1B1 B1B2"/></vehicle>'
    options = {"end": 200, "device.taxi.idle-algorithm": idling}
    row = run_episode(
        city(tmp_path, {"simulation.drain": True}, routes=taxi + flows(10), options=options), "fixed", 1
    ).row
    assert row["status"] == "completed"
    assert row["arrived"] >= 20
    assert row["end_time"] < 500


CLOSURE = """<rerouter id="works" edges="A1B1"><interval begin="20" end="1000">
    <closingReroute id="C1right1" disallow="all"/></interval></rerouter>"""
VAN = f'<vehicle id="van" depart="0"><route edges="{WEST_EAST}"/><stop lane="A1B1_0" duration="900"/></vehicle>'


@pytest.mark.parametrize("parts", [{"additional": CLOSURE}, {"routes": VAN + flows(10)}], ids=["closure", "long-stop"])
def test_a_wait_that_will_end_is_not_gridlock(tmp_path, parts):
    options = {"time-to-teleport": -1, "ignore-route-errors": "true"}
    row = run_episode(city(tmp_path, options=options, **parts), "fixed", 1).row
    trips = plain_trips(tmp_path)
    assert max(float(trip["waitingTime"]) for trip in trips) > 700
    assert (row["status"], row["arrived"]) == ("completed", len(trips))


def test_a_city_that_runs_for_a_day_has_time_to_drain(tmp_path):
    late = '<trip id="late" depart="86340" from="left1A1" to="C1right1"/>'
    changes = {"simulation.drain": True, "signals.step_s": 60}
    changes |= {"control.async_refresh_s": 60, "control.ttt_window_s": 60}
    row = run_episode(city(tmp_path, changes, routes=late, options={"end": 86400, "step-length": 60}), "fixed", 1).row
    assert (row["status"], row["arrived"]) == ("completed", 1)
    assert row["end_time"] > 86400


def test_the_scenarios_own_outputs_are_kept_for_each_episode_as_plain_sumo_writes_them(tmp_path):
    loop = '<inductionLoop id="loop" lane="A1B1_0" pos="50" period="60" file="counts/loop.xml"/>'
    options = {"tripinfo-output": "my trips.xml.gz", "summary-output": "summary.xml", "end": 120}
    scenario = plain_city.write(tmp_path / "city", options=options, additional=loop, files={"counts/.keep": ""})
    before = set(scenario.parent.rglob("*"))
    kept = {"simulation.keep_outputs": True, "simulation.drain": False}
    pc_rllib.evaluate(scenario, tmp_path / "out", controllers="fixed,greedy", seeds=[1], overrides=kept, resources=ONE)
    assert set(scenario.parent.rglob("*")) == before
    fixed, greedy = sorted((tmp_path / "out" / "outputs").iterdir())
    assert {path.name for path in greedy.iterdir()} == {"loop.xml", "my trips.xml.gz", "summary.xml"}
    trips = ET.fromstring(gzip.decompress((fixed / "my trips.xml.gz").read_bytes()))
    assert [trip.attrib for trip in trips] == plain_trips(tmp_path / "city")
    ours, plain = (ET.parse(path).getroot() for path in (fixed / "loop.xml", tmp_path / "city/counts/loop.xml"))
    assert [interval.attrib for interval in ours] == [interval.attrib for interval in plain]


def passed_at(scenario, signal):
    with Simulation(scenario, 1, detection=Detection()) as simulation:
        total, moves = 0, scenario.watched.movement_slices[scenario.watched.numbers[signal]]
        while simulation.status is None:
            total += simulation.advance().movement_passed[moves].sum()
        return total, simulation.result().row["teleports"]


def test_a_teleport_is_no_throughput(tmp_path):
    red = plain_city.program(
        "B1", (9000, "GGgrrrGGgrrr"), (3, "yyyrrryyyrrr"), (9, "rrrGGgrrrGGg"), (3, "rrryyyrrryyy")
    )
    routes = f'<flow id="a" begin="0" end="50" number="4"><route edges="{WEST_EAST}"/></flow>'
    scenario = city(tmp_path, {"drive.signals": "all"}, routes=routes, additional=red, options={"time-to-teleport": 50})
    assert passed_at(scenario, "B1") == (0, 4)


def test_a_vehicle_that_crosses_a_short_leg_within_a_step_is_counted(tmp_path):
    net = plain_city.network().replace('length="135.60"', 'length="20"')
    assert passed_at(city(tmp_path, {"drive.signals": "all"}, net=net), "B1") == (20, 0)


@pytest.mark.parametrize("number", [1, 7, 20])
def test_a_towns_trips_start_where_its_roads_do_and_not_on_a_turning_pocket(number):
    files = prepared("town", {"town.seed": number, "town.demand_s": 300}).files.contents
    net, routes = (ET.fromstring(next(v for k, v in files.items() if kind in k)) for kind in (".net.", ".rou."))
    pockets = {edge.get("id") for edge in net.iter("edge") if "pocket" in edge.get("from", "")}
    starts = {
        trip.get("from") or trip.get("edges").split()[0] for trip in routes.iter() if {"from", "edges"} & {*trip.attrib}
    }
    assert pockets and starts
    assert pockets.isdisjoint(starts)


def row(controller, seed, delay_s, violations=0):
    usual = {"status": "completed", "variant": "", "case": "", "arrived": 99, "teleports": 0, "en_ttt": 100 * delay_s}
    return usual | {"controller": controller, "seed": seed, "delay_s": delay_s, "violations": violations}


def test_the_line_about_the_winner_agrees_with_a_table_of_unequal_seeds():
    rows = [
        row(name, seed, s)
        for name, own in (("marl", (9, 12, 12)), ("actuated", (10, 10, 10)))
        for seed, s in enumerate(own)
    ]
    assert verdict(*compare([*rows, row("greedy", 0, 20)])).startswith("Lowest delay: actuated")


def test_a_controller_with_more_violations_than_the_own_programs_wins_nothing():
    rows = [row("fixed", 1, 30, violations=2), row("greedy", 1, 20, violations=2), row("marl", 1, 10, violations=3)]
    assert verdict(*compare(rows)).startswith("Lowest delay: greedy (of those that kept the safety rules)")
