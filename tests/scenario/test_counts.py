"""From counts to traffic: where they are matched, when they run, and what SUMO then simulates."""

import itertools
import xml.etree.ElementTree as ET
from collections import Counter

import pytest
from python_calamine import CalamineWorkbook

import counted_corridor as corridor
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.errors import InputError
from pc_rllib.experiments.records.fingerprints import of_scenario
from pc_rllib.policy.driving import run_episode
from pc_rllib.scenario.counts.count import Ids
from pc_rllib.scenario.counts.junctions import ids_of, road_graph
from pc_rllib.scenario.counts.matching import Matcher
from pc_rllib.scenario.counts.period import busiest_start_s
from pc_rllib.scenario.counts.reading import read_counts
from pc_rllib.scenario.drawing import junction_name, street_names
from pc_rllib.scenario.signals.reader import read_network
from pc_rllib.scenario.sumo_tools import run_tool
from support import REAL_CITIES, ROOT, prepared

SOME_ROADS = {
    "A NB L": ("as-A", "A-w"),
    "A WB T": ("B-A", "A-w"),
    "B SB L": ("bn-B", "B-C"),
    "B WB R": ("C-B", "B-bn"),
    "C EB R": ("B-C", "C-cs"),
    "C WB R": ("e-f", "f-m", "m-cn"),
}


def matched(paths, network, match=None):
    net = read_network(network)
    counts, _ = read_counts(paths, ids_of(net))
    matcher = Matcher(net, road_graph(net), counts, "test")
    return {place.label: roads for place, roads in matcher.roads(match or {}).items()}, matcher.notices


def on_corridor(tmp_path, names=None, match=None, text=None, **shape):
    """By labels that have the junction's id in place of its name."""
    (tmp_path / "counts.csv").write_text(text or corridor.sheet(names))
    roads, notices = matched([tmp_path / "counts.csv"], corridor.network(**shape).encode(), match)
    for junction, name in (names or {}).items():
        roads = {label.replace(name, junction): way for label, way in roads.items()}
    return roads, notices


@pytest.mark.parametrize("turned_deg", [0, 38])
@pytest.mark.parametrize("names", [None, corridor.NAMES, {"A": "signal-A", "B": "Junction B"}])
def test_junctions_go_by_their_ids_or_their_streets_however_askew(names, turned_deg, tmp_path):
    roads, notices = on_corridor(tmp_path, names, turned_deg=turned_deg)
    assert roads.items() >= SOME_ROADS.items()
    assert not notices


@pytest.mark.parametrize("name", ["A", "signal-A", corridor.NAMES["A"]])
def test_a_turn_runs_through_all_the_nodes_of_a_joined_junction(name, tmp_path):
    roads, _ = on_corridor(tmp_path, {"A": name}, dual=True)
    assert roads["A NB L"] == ("as2-A2", "A2-A", "A-w")
    assert roads["A EB T"] == ("w-A", "A-A2", "A2-B")
    assert roads["A EB R"] == ("w-A", "A-as")


def test_where_the_network_has_no_names_the_flows_place_the_junctions(tmp_path):
    roads, (notice,) = on_corridor(tmp_path, corridor.NAMES, named=False)
    assert roads.items() >= SOME_ROADS.items()
    assert "0412) Main St & N Oak Ave is A; ELM RD at MAIN ST is B; Main / Ash is C" in notice


def test_a_junction_with_no_street_names_gets_that_of_its_count(tmp_path):
    network, settings = corridor.write(tmp_path, corridor.sheet(corridor.NAMES), named=False)
    streets = street_names(prepared(network, settings | {"traffic.demand_s": 900}).roads)
    assert streets["bn-B"] == "ELM RD at MAIN ST (SB)"
    assert junction_name(["A-B", "bn-B", "C-B"], streets) == "ELM RD at MAIN ST"


def test_a_junction_that_nothing_places_is_named_with_the_way_to_match_it(tmp_path):
    text = corridor.sheet(corridor.NAMES, counts={name: corridor.COUNTS[name] for name in "AC"})
    with pytest.raises(InputError, match=r"row 2: .* Oak Ave; Main / Ash\. Name each with --set 'traffic\.match\.0412"):
        on_corridor(tmp_path, text=text, named=False)
    roads, _ = on_corridor(tmp_path, corridor.NAMES, {"oak": "A", "Ash": "none"}, text, named=False)
    assert roads["A NB L"] == SOME_ROADS["A NB L"]
    assert not any(label.startswith("C") for label in roads)


def test_a_junction_on_the_diagonal_needs_one_approach_to_be_named(tmp_path):
    text = corridor.sheet(counts={"A": corridor.COUNTS["A"]})
    with pytest.raises(InputError, match=r"so askew.*as-A heading 45°.*'traffic\.match\.A EB=ID'"):
        on_corridor(tmp_path, text=text, turned_deg=45)
    roads, _ = on_corridor(tmp_path, match={"A EB": "w-A"}, text=text, turned_deg=45)
    assert roads["A NB L"] == SOME_ROADS["A NB L"]


@pytest.mark.parametrize(
    "text, match, message",
    [
        (corridor.sheet({"A": "B", "B": "A"}), {}, "B is taken for junction B, but 45% of its vehicles have no way"),
        ("road,count\nw-A,5\nwA,90", {}, "row 3: the network has no such road or turn for cars: wA"),
        ("from,to,count\nA-w,B-C,5", {}, "no such road or turn for cars: A-w B-C"),
        (None, {"Birch": "A"}, "traffic.match: 'Birch' fits none of the counts' junctions: A; B; C"),
        (None, {"A": "Z"}, r"has no junction or signal 'Z'. Its signals are: A \(Main Street & Oak Avenue\)"),
    ],
)
def test_what_cannot_be_matched_is_named(text, match, message, tmp_path):
    with pytest.raises(InputError, match=message):
        on_corridor(tmp_path, match=match, text=text)


def test_roads_need_no_junction(tmp_path):
    text = "from,to,count\nas-A,left,5\nw-A,A-B,5\ne-f,m-cn,5\nbn-B,,5\nMain,,9"
    roads, _ = on_corridor(tmp_path, match={"Main": "B-C"}, text=text)
    assert list(roads.values()) == [("as-A", "A-w"), ("w-A", "A-B"), ("e-f", "f-m", "m-cn"), ("bn-B",), ("B-C",)]


def test_the_busiest_period_is_one_in_which_all_junctions_were_counted(tmp_path):
    (tmp_path / "all.csv").write_text(corridor.sheet(profile=(1, 1, 2, 2, 2, 2, 1)))
    (tmp_path / "one.csv").write_text("junction,time,EBT\nA,17:00-18:00,19000")
    counts, _ = read_counts([tmp_path / "all.csv", tmp_path / "one.csv"], Ids())
    assert busiest_start_s(counts, 3600) == 7.5 * 3600


@pytest.fixture(scope="module")
def counted(tmp_path_factory):
    """Half an hour from 07:15, in which the flow doubles. B has a few vehicles from a road that is not there."""
    folder = tmp_path_factory.mktemp("counted")
    counts = corridor.COUNTS | {"B": corridor.COUNTS["B"] | {"NBT": 8}}
    net, settings = corridor.write(folder, corridor.sheet(profile=(0.25, 0.5, 1, 0.25), counts=counts))
    return prepared(net, settings | {"traffic.demand_s": 1800})


def test_the_flows_of_the_route_file_are_the_counts_of_each_interval(counted):
    routes = ET.fromstring(counted.files.contents["counted-traffic.rou.xml"])
    veh_h = Counter()
    for flow in routes.iter("flow"):
        choice = routes.find(f"routeDistribution[@id='{flow.get('route')}']")
        rate = 3600 * float(flow.get("period")[4:-1]) / sum(float(route.get("probability")) for route in choice)
        for route in choice:
            for turn in itertools.pairwise(route.get("edges").split()):
                veh_h[int(flow.get("begin")), int(flow.get("end")), turn] += rate * float(route.get("probability"))
    for label, roads in SOME_ROADS.items():
        full = corridor.COUNTS[label[0]][label[2:].replace(" ", "")]
        assert veh_h[26100 - 600, 27000, roads[:2]] == pytest.approx(full / 2, abs=6)
        assert veh_h[27000, 27900, roads[:2]] == pytest.approx(full, abs=6)
    assert "from 07:15 to 07:45" in counted.notices[0]
    assert counted.notices[1].endswith("can give them a road: B NB T.")


def test_the_simulated_flow_at_a_count_is_what_plain_sumo_counts_there(counted, tmp_path):
    flows = run_episode(counted, "fixed", 1).series["counts"]
    simulated = dict(zip(flows["place"], flows["simulated_veh_h"], strict=True))
    (tmp_path / "count.xml").write_text(
        '<additional><edgeData id="a" begin="26100" end="27900" file="e.xml"/></additional>'
    )
    run_tool("sumo", ["-c", str(counted.export(1, tmp_path)), "-a", "count.xml"], tmp_path, "test")
    left = {edge.get("id"): int(edge.get("left")) for edge in ET.parse(tmp_path / "e.xml").iter("edge")}
    for approach, road in (("A NB", "as-A"), ("B WB", "C-B"), ("C EB", "B-C")):
        assert sum(flow for label, flow in simulated.items() if label.startswith(approach)) == 2 * left[road] > 100
    assert dict(zip(flows["place"], flows["counted_veh_h"], strict=True))["A EB T"] == 0.75 * 300
    assert simulated["B NB T"] == 0


def test_a_city_that_has_traffic_keeps_it_and_is_only_checked(tmp_path):
    _, settings = corridor.write(tmp_path, "road,time,count\nw-A,0:00-0:10,20\nw-A,0:10-0:20,90\nan-A,0:10-0:20,9")
    (tmp_path / "rou.xml").write_text('<routes><flow id="a" end="600" number="10" from="w-A" to="A-as"/></routes>')
    (tmp_path / "a.sumocfg").write_text('<configuration><n value="main.net.xml"/><r value="rou.xml"/></configuration>')
    scenario = prepared(tmp_path / "a.sumocfg", settings)
    flows = run_episode(scenario, "fixed", 1).series["counts"]
    assert (flows["counted_veh_h"].tolist(), flows["simulated_veh_h"].tolist()) == ([120], [60])
    assert scenario.notices[-1].endswith("not counted in that period, and are left out: an-A.")

    before = of_scenario(scenario.settings, scenario.files)
    (tmp_path / "counts.csv").write_text("road,count\nw-A,5")
    changed = before.items() - of_scenario(scenario.settings, scenario.files).items()
    assert [name for name, _ in changed] == ["counts.csv (traffic.counts.0)"]


def test_a_map_takes_counts_and_a_scenario_file_names_them_beside_itself(tmp_path):
    (tmp_path / "peak.csv").write_text("NBT,WBL\n100,50")
    (tmp_path / "a.yaml").write_text(f"net: {ROOT / 'tests/helpers/crossroads.osm'}\ntraffic: {{counts: peak.csv}}")
    scenario = prepared(tmp_path / "a.yaml")
    assert {target[1:] for target in scenario.files.counts.places} == {
        (("-10#1", "-10#0"), 100),
        (("11#0", "10#1"), 50),
    }
    assert scenario.start.departures_s == (0, 4200)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"traffic.start": "9:00"}, "no vehicle was counted from 09:00 to 10:00. The counts begin at 07:00"),
        ({"traffic.start": "5pm"}, "traffic.start: should be a time such as 07:30"),
        ({"traffic.counts": "missing.csv"}, "missing.csv: cannot be read"),
    ],
)
def test_settings_that_the_counts_cannot_meet_are_refused(settings, message, tmp_path):
    net, counts = corridor.write(tmp_path)
    with pytest.raises(InputError, match=message):
        prepared(net, counts | settings)
    with pytest.raises(InputError, match="traffic: goes with `net`"):
        load_scenario("tiny", counts)


def test_two_counts_of_one_movement_that_are_unlike_are_refused(tmp_path):
    net, counts = corridor.write(tmp_path, "junction,EBT,WBT\nA,300,100\nMain & Oak,30,100")
    with pytest.raises(InputError, match=r"row 3: Main & Oak EB T is on the same roads as A EB T in .*row 2"):
        prepared(net, counts)


@pytest.mark.skipif(not REAL_CITIES.is_dir(), reason="the real cities are not here")
def test_a_vendors_workbooks_land_on_the_roads_that_the_citys_modellers_gave_them():
    city = REAL_CITIES / "chattanooga"
    roads, _ = matched(sorted(city.glob("*.xls")), (city / "chatt.net.xml").read_bytes())
    theirs, site = {}, ""
    for row in CalamineWorkbook.from_path(city / "MatchupTable.xlsx").get_sheet_by_index(0).to_python()[2:]:
        site = row[8] or site
        if movement := row[9]:
            theirs[f"{site} {movement[:2]} {movement[2]}"] = tuple(f"-{int(road)}" for road in row[3:5])
    ours = {label: way for label, way in roads.items() if way}
    assert len(ours) == 73
    assert ours.items() <= theirs.items()
