"""Several regions, closures and surges, street maps, and the links that are measured."""

import gzip
import xml.etree.ElementTree as ET

import numpy as np
import pytest

import pc_rllib
import plain_city
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.config.writing import scenario_text
from pc_rllib.control.penalty import PenaltyWeights
from pc_rllib.errors import InputError
from pc_rllib.policy.driving import run_episode
from pc_rllib.scenario.places import Event
from pc_rllib.sim.measures.recovery import recovery_s
from pc_rllib.sim.simulation import Simulation
from support import ONE, by_movement, corner_city, prepared, snapshot

BRIEF = {"demand.period_s": 30, "events": None}
SHORT = {"demand.period_s": 30}


@pytest.fixture(scope="module")
def twin():
    thresholds = {"regions.west.critical_ttt": 1000, "regions.1.critical_ttt": 3000, "control.start_share": None}
    return prepared("twin", BRIEF | thresholds)


def test_each_region_has_its_own_thresholds(twin):
    assert (twin.critical_ttts, twin.penalty_ttts) == ([1000, 3000], [1500, 4500])  # each one's queues block the other
    shared = twin.with_settings(twin.settings.changed({"control.start_share": 0.5, "regions.east.start_share": 0.25}))
    assert shared.penalty_ttts == [500, 750]
    assert twin.like_first_region(1500) == [1500, 4500]


def test_a_signal_between_two_regions_meters_both_ways(twin):
    cordon, number = twin.cordon, twin.cordon.numbers["r2c3"]
    assert {(gate.id, gate.region) for gate in cordon.gates if gate.signal == number} >= {
        ("r2c2-r2c3", 1),
        ("r2c4-r2c3", 0),
    }
    eastwards, signal = ("r2c2-r2c3", "r2c3-r2c4"), cordon.signals[number]
    state = snapshot(cordon, movement_occupancy=by_movement(cordon, {eastwards: 0.4}))
    west, east = PenaltyWeights(cordon, "movement", pc_phases_pay=True)(state)[number]
    (move,) = (m for m in signal.movements if (signal.legs[m.leg].approach.links[0], m.to_link) == eastwards)
    serves = np.array([move.served_by(phase.state) for phase in signal.phases])
    assert east.tolist() == (0.4 * serves).tolist()  # it pays for what it lets in
    assert west.tolist() == (0.4 * ~serves).tolist()  # and for what it does not relieve


def test_closing_a_turn_into_the_other_region_holds_its_whole_leg(twin):
    cordon, number = twin.cordon, twin.cordon.numbers["r1c3"]
    signal, occupancy = cordon.signals[number], np.zeros(len(cordon.legs))
    (move,) = (
        m for m in signal.movements if (signal.legs[m.leg].approach.links[0], m.to_link) == ("r1c2-r1c3", "r1c3-r1c4")
    )
    occupancy[cordon.leg_slices[number].start + move.leg] = 0.4
    west, east = PenaltyWeights(cordon, "leg", pc_phases_pay=True)(snapshot(cordon, leg_occupancy=occupancy))[number]
    serves = np.array([move.served_by(phase.state) for phase in signal.phases])
    assert (east.tolist(), west.tolist()) == ((0.4 * serves).tolist(), (0.4 * ~serves).tolist())


def test_agents_with_no_penalty_run_beside_several_regions(twin):
    assert run_episode(twin, "marl-local", 1).row["vehicles"] > 0


@pytest.mark.renders
def test_the_regions_totals_add_up_and_each_has_its_mfd_in_the_report(tmp_path):
    results = pc_rllib.evaluate("twin", tmp_path, controllers="mpc", seeds=[1], overrides=BRIEF, resources=ONE)
    series = results.store.columns(results.rows[0], "network")
    for key in ("pn_ttt", "pn_ttd"):
        assert 0 < series[f"{key}_0"][-1] == pytest.approx(results.rows[0][key] - series[f"{key}_1"][-1])
    assert list(results.regions) == ["west", "east"]
    assert {link.get("region") for link in results.map["links"]} == {"west", "east", None}


def test_a_written_scenario_reads_back_the_same(tmp_path):
    settings = load_scenario("twin", {"regions.east.critical_ttt": 5})
    (tmp_path / "a.yaml").write_text(scenario_text(settings, {}, []))
    assert load_scenario(tmp_path / "a.yaml").model_dump() == settings.model_dump()


def test_polygons_are_picked_by_name_and_merged_only_with_a_warning(tmp_path, capsys):
    shapes = {"left": "50,50 300,50 300,300 50,300", "right": "200,350 450,350 450,450 200,450"}
    polygons = "".join(f'<poly id="{name}" shape="{shape}"/>' for name, shape in shapes.items())
    file = plain_city.write(tmp_path, files={"two.xml": f"<additional>{polygons}</additional>"})
    file.write_text("sumocfg: a.sumocfg\nregions: [{name: left, polygon: two.xml}, {name: right, polygon: two.xml}]")
    assert [len(region.lanes) for region in prepared(file).network.regions] == [8, 2]
    assert "warning" not in capsys.readouterr().err
    file.write_text("sumocfg: a.sumocfg\nregion: {polygon: two.xml}")
    assert len(prepared(file).network.regions) == 1
    assert "its 2 polygons count as one region" in capsys.readouterr().err


def test_separate_centres_are_proposed_as_separate_regions(tmp_path):
    sumocfg = corner_city(tmp_path / "city")
    routes = ET.parse(tmp_path / "city" / "rou.xml").getroot()
    opposite = {"north": "south", "west": "east", "1": "5", "2": "4"}
    for flow in list(routes)[:4]:
        edges = flow[0].get("edges")
        for old, new in opposite.items():
            edges = edges.replace(old, new)
        ET.SubElement(ET.SubElement(routes, "flow", flow.attrib, id=f"far{flow.get('id')}"), "route", edges=edges)
    ET.ElementTree(routes).write(tmp_path / "city" / "rou.xml")
    pc_rllib.write_cordon(sumocfg, tmp_path / "a.yaml", auto=True)
    scenario = prepared(tmp_path / "a.yaml")
    blocks = {frozenset(end for link in own.lanes for end in link.split("-")) for own in scenario.network.regions}
    assert blocks == {frozenset(f"r{r}c{c}" for r in own for c in own) for own in ("12", "45")}
    assert scenario.is_measured


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"regions.east.remove_edges": []}, "regions: west and east overlap on 4 roads: r1c3-r2c3"),
        ({"regions.east.name": "west"}, "regions: two are named 'west'"),
        ({"regions.north.critical_ttt": 1}, "regions.north.critical_ttt: unknown key"),
        ({"regions.east.box": [5000, 0, 6000, 1]}, "regions.east.box: lies outside"),
        ({"events.0.to": "wets"}, "events.0.to: 'wets' is no region, and no road for cars; did you mean west"),
        ({"events.1.to": None}, "events.1.to: say where"),
        ({"events": [{"close": "r9c9", "begin_s": 0, "end_s": 9}]}, "events.0.close: the network has no road or lane"),
        ({"events.1": {"begin_s": 9000, "end_s": 9100}}, "events.1.begin_s: 9000 is outside the run"),
        ({"events.1.end_s": 10}, "events.1: end_s: must be after begin_s"),
        ({"events.1.close": "north1"}, "events.1: give one of"),
        ({"events.0.to": "north1"}, "events.0.to: no car can get there"),
    ],
)
def test_a_bad_region_or_event_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        prepared("twin", changes)


def test_a_region_with_no_gate_is_named(tmp_path):
    (tmp_path / "way-in.txt").write_text("north1")
    regions = [{"name": "edge", "edges": str(tmp_path / "way-in.txt")}]
    with pytest.raises(InputError, match=r"regions\.edge: no gate"):
        prepared("tiny", {"regions": regions})


def entered(scenario, lanes):
    """When each vehicle is first seen on one of the lanes, and the episode's row."""
    seen = {}
    with Simulation(scenario, 1) as simulation:
        while simulation.status is None:
            time_s = simulation.advance().time_s
            seen = {name: time_s for lane in lanes for name in simulation.sumo.lane.getLastStepVehicleIDs(lane)} | seen
        return seen, simulation.result().row


@pytest.mark.parametrize("closed", ["B1C1", "B1C1_0", "left1A1"])
def test_nobody_enters_a_closed_road_and_every_trip_is_served(tmp_path, closed):
    changes = {"events": [{"close": closed, "begin_s": 60, "end_s": 240}]}
    scenario = plain_city.city(tmp_path, changes, routes=plain_city.flows(30, end=400))
    seen, row = entered(scenario, [f"{closed.removesuffix('_0')}_0"])
    assert not [time_s for time_s in seen.values() if 70 < time_s < 240]
    assert max(seen.values()) > 240
    assert (row["status"], row["arrived"], row["teleports"]) == ("completed", 60, 0)
    assert row["recovery_s"] >= 0


def test_a_surge_adds_just_its_trips_and_they_end_where_it_says():
    surge = {"events": [{"surge": 37, "to": ["r1c2-r2c2"], "begin_s": 20, "end_s": 80}]}
    seen, row = entered(prepared("tiny", SHORT | surge), ["r1c2-r2c2_0", "r1c2-r2c2_1"])
    assert sum(name.startswith("pc-rllib-event") for name in seen) == 37
    assert row["arrived"] == run_episode(prepared("tiny", SHORT), "fixed", 1).row["arrived"] + 37


def test_recovery_is_the_time_until_traffic_is_back_to_its_level_before():
    time_s, event = np.arange(100.0, 1001, 100), Event(begin_s=1300, end_s=1500, close=("a",))
    running = np.array([90, 100, 95, 200, 300, 250, 150, 120, 110, 50.0])
    network = {"time_s": time_s, "running": running, "backlog": 0 * running}
    assert recovery_s(network, [event], begin_s=1000) == 400  # 110 is within a tenth and three of 100
    assert recovery_s(network | {"backlog": 100 * (time_s > 300)}, [event], begin_s=1000) is None


def test_interior_links_are_all_that_the_load_counts():
    whole, interior = (prepared("tiny", SHORT | {"grid.measured_links": own}) for own in ("all", "interior"))
    assert interior.cordon.signals == whole.cordon.signals
    (region,) = interior.network.regions
    assert region.lanes.keys() - region.unmeasured == {link for link in region.lanes if "r2c2" in link}
    ours, theirs = (run_episode(own, "fixed", 1) for own in (interior, whole))
    links = theirs.series["links"]
    on_links = (links["vehicles"] * links["interval_s"])[np.char.find(links["link"], "r2c2") >= 0].sum()
    assert on_links < ours.row["pn_ttt"] < 1.15 * on_links  # the rest is inside their junction
    assert ours.row["en_ttt"] == theirs.row["en_ttt"]
    assert 0.2 < ours.row["pn_ttd"] / theirs.row["pn_ttd"] < 0.5
    (region,) = prepared("paper-1", {"grid.measured_links": "interior"}).network.regions
    assert len(region.lanes) - len(region.unmeasured) == 48


def test_a_street_map_becomes_a_network_with_its_signal_and_its_names(tmp_path):
    places = {1: (0, 0), 2: (0.003, 0), 3: (-0.003, 0), 4: (0, 0.004), 5: (0, -0.004)}
    nodes = "".join(
        f'<node id="{n}" lat="{50 + y}" lon="{7 + x}">{signal * (n == 1)}</node>'
        for signal in ['<tag k="highway" v="traffic_signals"/>']
        for n, (y, x) in places.items()
    )
    ways = "".join(
        f'<way id="{a}"><nd ref="{a}"/><nd ref="1"/><nd ref="{b}"/><tag k="highway" v="secondary"/>'
        f'<tag k="name" v="{name}"/></way>'
        for a, b, name in ((2, 3, "Große Straße"), (4, 5, "Mill &amp; Lane"))
    )
    (tmp_path / "my town.osm.gz").write_bytes(gzip.compress(f'<osm version="0.6">{nodes}{ways}</osm>'.encode()))
    scenario = prepared(tmp_path / "my town.osm.gz", {"traffic.demand_s": 100})
    assert (scenario.settings.name, len(scenario.network.signals)) == ("my town", 1)
    assert {road["name"] for road in scenario.roads} == {"Große Straße", "Mill & Lane"}
    assert run_episode(scenario, "greedy", 1).row["arrived"] > 10
    (tmp_path / "a.osm.pbf").write_bytes(b"\0")
    with pytest.raises(InputError, match="not PBF"):
        prepared(tmp_path / "a.osm.pbf")


@pytest.mark.slow
def test_calibration_measures_each_region_and_gives_mpc_its_curves(tmp_path):
    changes = {"events": None, "demand": {"period_s": 60, "scale": 1.3}, "simulation.time_limit_s": 500}
    options = {"controllers": "marl,mpc", "budget": 2, "resources": ONE}
    calibration = pc_rllib.calibrate("twin", tmp_path, overrides=changes, policy="general", **options)
    scenario = prepared(calibration.scenario)
    assert scenario.critical_ttts == pytest.approx([mfd.top_ttt for mfd in calibration.mfds.values()], rel=0.01)
    assert len(scenario.settings.control.mpc.mfds) == 2
    assert scenario.settings.control.start_share is not None
