"""Every trip and signal of the input runs or is named, and what SUMO says of it reaches the user."""

import bz2

import pytest

import plain_city
from pc_rllib.errors import InputError
from pc_rllib.policy.driving import run_episode
from pc_rllib.scenario.city.survey import survey
from pc_rllib.scenario.notices import once, warnings_in
from pc_rllib.scenario.signals.configuration import configured
from pc_rllib.scenario.sumo_tools import output_elements
from plain_city import WEST_EAST, city, flows, program
from support import prepared

ENDS = 'from="left1A1" to="C1right1"'


def trips(*departures, prefix="t"):
    return "".join(f'<trip id="{prefix}{n}" depart="{depart}" {ENDS}/>' for n, depart in enumerate(departures))


def fixed(scenario):
    return run_episode(scenario, "fixed", 1).row


def test_every_kind_of_departure_runs_from_files_that_are_out_of_order(tmp_path):
    first = (
        trips(300, "0:04:10", 5)
        + f'<vType id="van" length="7"/><route id="east" edges="{WEST_EAST}"/>'
        + '<flow id="vans" type="van" route="east" begin="20" end="60" number="3"/>'
        + '<vehicle id="lift" route="east" depart="triggered"/>'
        + '<person id="rider" depart="10"><ride from="left1A1" to="C1right1" lines="lift"/></person>'
        + '<vehicle id="car" route="east" depart="30"/>'
        + '<person id="aboard" depart="triggered"><ride from="left1A1" to="C1right1" lines="car"/></person>'
        + '<interval begin="2" end="12"><flow id="pair" route="east" number="2"/></interval>'
        + '<include href="more.xml"/>'
    )
    files = {
        "more.xml": f"<routes>{trips(1, prefix='i')}</routes>",
        "b.xml": f'<routes xmlns="urn:a" xsi:noNamespaceSchemaLocation="a.xsd">{trips(9, 8, prefix="b")}</routes>',
    }
    scenario = city(tmp_path, routes=first, options={"route-files": "rou.xml,b.xml"}, files=files)
    result = run_episode(scenario, "fixed", 1)
    assert (result.row["arrived"], result.row["discarded"], result.row["notices"]) == (13, 0, "")
    modes = result.series["modes"]
    assert modes["trips"][modes["group"] == "passengers"].tolist() == [2]
    assert [notice.split()[0] for notice in scenario.notices] == ["rou.xml", "b.xml"]
    assert scenario.start.departures_s == (1, 300)


def test_a_file_that_sumo_reads_whole_is_left_as_it_is(tmp_path):
    """A line may come before earlier trips."""
    scenario = city(tmp_path, routes=f'<trip id="bus" line="7" depart="90" {ENDS}/> <!-- cars -->' + trips(3, 3, 8))
    assert scenario.files.contents["rou.xml"] == (tmp_path / "rou.xml").read_bytes()
    assert (scenario.notices, fixed(scenario)["arrived"]) == ([], 4)


def test_trips_outside_the_configurations_times_are_counted_in_a_notice(tmp_path):
    early, late = city(tmp_path, routes=trips(5, 9, 60, 500), options={"begin": "50", "end": "400"}).notices
    assert "`begin`, 50 s" in early and "2, such as 't0'" in early
    assert "`end`, 400 s" in late and "1, such as 't3'" in late


def test_a_window_keeps_the_flows_that_follow_one_with_no_begin(tmp_path):
    routes = f'<flow id="a" end="200" period="20" {ENDS}/><flow id="b" begin="10" end="200" period="20" {ENDS}/>'
    scenario = city(tmp_path, {"simulation.window_s": [95, 195]}, routes=routes)
    assert fixed(scenario)["vehicles"] == 10
    assert sorted(trip.depart_s for trip in survey(scenario).trips) == list(range(100, 200, 10))


@pytest.mark.parametrize("backend", ["libsumo", "traci"])
def test_trips_that_sumo_drops_count_as_not_completed_and_its_reason_is_told_once(tmp_path, backend):
    routes = flows(5) + f'<flow id="bad" begin="6" end="60" number="4" departLane="7" {ENDS}/>'
    row = fixed(city(tmp_path, {"simulation.backend": backend}, routes=routes, options={"ignore-route-errors": "true"}))
    assert (row["vehicles"], row["arrived"], row["discarded"]) == (14, 10, 4)
    assert row["notices"].count("SUMO warns") == 1
    assert "SUMO warns (4 like this): Invalid departLane definition for vehicle 'bad.0'" in row["notices"]


def test_a_warning_at_loading_is_not_told_again_by_the_episode(tmp_path):
    scenario = city(tmp_path, additional=program("B1", (20, "GGgrrrGGgrrr"), (20, "rrrGGgrrrGGg")))
    (notice,) = scenario.notices
    assert "Missing yellow phase in tlLogic 'B1'" in notice
    (notice,) = fixed(scenario)["notices"].splitlines()
    assert "emergency stop" in notice and "red traffic light" in notice


def test_warnings_are_of_one_kind_if_only_their_names_and_numbers_differ():
    log = "Warning: No route for 'a', time=3.00.\nWarning: Teleporting 'a'.\nWarning: No route for 'b', time=14.00."
    assert warnings_in(log) == ["SUMO warns (2 like this): No route for 'a', time=3.00."]
    assert once(warnings_in(log) + warnings_in("Warning: No route for 'z', time=1.50.")) == warnings_in(log)


@pytest.mark.parametrize(
    ("options", "param"),
    [
        ({"device.tripinfo.probability": "0.2", "precision": "0", "human-readable-time": "true"}, ""),
        ({"device.tripinfo.explicit": "east.0"}, ""),
        ({}, '<param key="has.tripinfo.device" value="false"/>'),
        ({}, '<param key="device.tripinfo.probability" value="0.3"/>'),
    ],
)
def test_nothing_thins_or_rounds_the_delays(tmp_path, options, param):
    routes = f'<vType id="DEFAULT_VEHTYPE">{param}</vType>{flows(10)}'
    row = fixed(city(tmp_path / "a", {"simulation.keep_outputs": True}, routes=routes, options=options))
    plain_city.write(tmp_path / "b")
    losses_s = [float(trip["timeLoss"]) + float(trip["departDelay"]) for trip in plain_city.plain_trips(tmp_path / "b")]
    assert row["delay_veh_h"] == pytest.approx(sum(losses_s) / 3600)


@pytest.mark.parametrize("closed", ["C1right1", "C1right1_0", "left1A1"])
def test_with_no_way_round_a_queue_waits_out_a_long_closure(tmp_path, closed):
    """Forty cars fill more than the road before it."""
    changes = {"events": [{"close": closed, "begin_s": 0, "end_s": 700}]}
    result = run_episode(city(tmp_path, changes, routes=f'<flow id="a" end="100" number="40" {ENDS}/>'), "fixed", 1)
    network = result.series["network"]
    assert (result.row["arrived"], result.row["teleports"]) == (40, 0)
    assert not network["arrived"][network["time_s"] <= 700].any()


def test_every_file_that_reaches_the_copy_has_its_origin(tmp_path):
    files = {"PHEMlight/car.veh": "1", "steps.xml": '<additional><step time="5" speed="9"/></additional>'}
    sign = '<variableSpeedSign id="v" lanes="A1B1_0"><include href="steps.xml"/></variableSpeedSign>'
    changes = {"events": [{"close": "A0B0", "begin_s": 0, "end_s": 9}]}
    origins = city(tmp_path, changes, additional=sign, files=files).files.origins
    assert {path.name for path in origins.values()} == {"net.xml", "rou.xml", "add.xml", "car.veh", "steps.xml"}


@pytest.mark.parametrize("name", ["A <-> B", 'the "fast" one', "R&D; east", "a > b"])
def test_a_name_that_sumo_writes_unescaped_is_read_back(tmp_path, name):
    (tmp_path / "out.xml").write_text(f'<routes>\n<vehicle id="" line="{name}" via="x&amp;y"/>\n</routes>')
    found = [dict(element.attrib) for element in output_elements(tmp_path / "out.xml", ["vehicle"])]
    assert found == [{"id": "", "line": name, "via": "x&y"}]


def tags(**values):
    return "".join(f'<tag k="{key}" v="{value}"/>' for key, value in values.items())


def street_map(heads=(1,), road_tags="", order="nodes ways", mirror=1):
    """A crossroads at node 1. Nodes 2 to 5 are 14 m up its arms, which end at 6 to 9. Node 10 is mid-block."""
    arms = ((1, 0), (0, 1), (-1, 0), (0, -1))
    points = [(0, 0), *((x * reach_m, y * reach_m) for reach_m in (14, 300) for x, y in arms), (150, 0)]
    nodes = [
        f'<node id="{n}" lat="{y / 111_000:.7f}" lon="{9 + mirror * x / 111_000:.7f}">'
        for n, (x, y) in enumerate(points, 1)
    ]
    ways = ""
    for number, (references, lanes) in enumerate((((8, 4, 1, 2, 10), 4), ((10, 6), 4), ((9, 5, 1), 2), ((1, 3, 7), 2))):
        road = tags(highway="secondary", lanes=lanes, oneway="yes" if number == 3 else "no") + road_tags
        ways += f'<way id="{number + 1}">' + "".join(f'<nd ref="{n}"/>' for n in references) + f"{road}</way>"
    parts = {
        "nodes": "".join(
            f"{node}{tags(highway='traffic_signals') if n in heads else ''}</node>" for n, node in enumerate(nodes, 1)
        ),
        "bare": "".join(f"{node}</node>" for node in nodes),
        "ways": ways,
    }
    return f'<osm version="0.6">{"".join(parts[part] for part in order.split())}</osm>'.encode()


def from_map(path, content, **changes):
    path.write_bytes(content)
    return prepared(path, {"traffic.demand_s": 60} | changes)


def test_a_map_gives_the_same_actuated_network_in_any_order_and_under_any_name(tmp_path):
    usual = from_map(tmp_path / "a.osm", street_map())
    other = from_map(tmp_path / "map.xml", bz2.compress(street_map(order="ways nodes bare")))
    assert usual.files.contents == other.files.contents
    assert [logic.kind for logic in usual.logics.values()] == ["actuated"]
    assert usual.notices[0].startswith("Traffic keeps right")


def test_a_junction_with_a_head_missing_keeps_its_signal_and_a_lost_one_is_named(tmp_path):
    scenario = from_map(tmp_path / "a.osm", street_map(heads=(2, 4, 10)))
    assert [len(signal.legs) for signal in scenario.network.signals] == [3]
    assert "1 of the map's 3 traffic_signals nodes" in scenario.notices[1]
    assert "node 10 at" in scenario.notices[1]


def test_the_mirror_image_of_a_map_that_keeps_left_reads_the_same_to_a_policy(tmp_path):
    right = from_map(tmp_path / "a.osm", street_map(road_tags=tags(driving_side="left")), driving_side="right")
    left = from_map(tmp_path / "b.osm", street_map(road_tags=tags(**{"maxspeed:type": "GB:urban"}), mirror=-1))
    assert left.notices[0].startswith("Traffic keeps left, as the map's tags place it in GB")
    ours, theirs = (configured(scenario.network.signals[0], ()) for scenario in (right, left))
    assert ours.configuration == theirs.configuration
    assert [(m.leg, m.turn, m.to_link) for m in ours.movements] == [
        (m.leg, m.turn, m.to_link) for m in theirs.movements
    ]
    assert {(m.turn, m.true_turn) for m in theirs.movements} == {("l", "r"), ("r", "l"), ("s", "s")}


def test_a_driving_side_that_is_in_doubt_or_has_no_effect_is_refused(tmp_path):
    content = street_map().replace(b"</way>", tags(driving_side="left").encode() + b"</way>", 1)
    with pytest.raises(InputError, match="set driving_side"):
        from_map(tmp_path / "a.osm", content)
    with pytest.raises(InputError, match="driving_side: goes with an OpenStreetMap file"):
        from_map(tmp_path / "a.net.xml", plain_city.network().encode(), driving_side="left")
