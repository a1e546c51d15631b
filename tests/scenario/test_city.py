import json
import shutil

import pytest

import awkward_city
import pc_rllib
from pc_rllib.control.baselines.simple import Fixed
from pc_rllib.policy.driving import run_episode
from pc_rllib.scenario.signals.reader import read_network
from pc_rllib.scenario.sumo_tools import run_tool
from support import REAL_CITIES, files_of, plain_sumo_time, prepared


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    """The configuration, the scenario file, and what `cordon` said."""
    folder = tmp_path_factory.mktemp("city")
    sumocfg = awkward_city.build(folder / "ma cité")
    return (
        sumocfg,
        folder / "city.yaml",
        pc_rllib.write_cordon(sumocfg, folder / "city.yaml", box=awkward_city.BOX),
    )


def test_cordon_reports_gates_and_unmetered_entries(city):
    _, scenario, summary = city
    assert "7 gates at 3 signals, in 3 configurations" in summary
    assert "1 entries have no signal" in summary
    # One of eight equal flows enters there.
    assert float(summary.split("se_D (")[1].split("%")[0]) == pytest.approx(12.5, abs=4)
    assert scenario.with_name("city.map.png").read_bytes().startswith(b"\x89PNG")
    assert 'sumocfg: "ma cité/city.sumocfg"' in scenario.read_text()


def test_real_junctions_are_read_as_they_are(city):
    scenario = prepared(city[1])
    a, b, c = scenario.cordon.signals
    legs = {leg.approach.links[0]: leg.approach for leg in scenario.cordon.legs}
    assert (len(a.legs), len(a.crossings)) == (5, 5)
    assert legs["w2_A"].links == ("w2_A", "w_w2")
    assert {"n2_B1", "n3_B2", "e_B2"} < {leg.approach.links[0] for leg in b.legs}
    assert [lane.id for lane in legs["e_B2"].lanes] == ["e_B2_1"]  # not the cycle lane
    assert [lane.id for lane in legs["n1_A"].lanes] == ["n1_A_1", "n1_A_2"]  # nor the pavement
    assert [phase.duration_s for phase in c.program][-2:] == [25, 4]
    assert (c.yellow_s, c.all_red_s) == (3, 4)
    assert scenario.settings.signals.max_red_s == 120
    for signal in (a, b, c):
        assert all(any(move.served_by(phase.state) for phase in signal.phases) for move in signal.movements)
        inflows = [move for move in signal.movements if move.flow == "inflow"]
        assert not any(move.served_by(phase.state) for phase in signal.phases if phase.is_pc for move in inflows)


def test_the_user_can_override_the_choices(city):
    cordon = prepared(
        city[1], {"cordon.exclude": ["B"], "region.remove_edges": ["C_D"], "cordon.phases.C": [0, 1, 0]}
    ).cordon
    assert [signal.id for signal in cordon.signals] == ["A", "C"]
    assert {"n2_B1", "se_D", "C_D"} < set(cordon.unmetered_entries)
    with pytest.raises(pc_rllib.InputError, match="would never be green"):
        prepared(city[1], {"cordon.phases.C": [0]})


@pytest.mark.parametrize(("step_length", "scale"), [(0.5, 1), (2, 1), (0.4, 1), (1, 2.5)])
def test_fixed_equals_plain_sumo(tmp_path, monkeypatch, step_length, scale):
    monkeypatch.setenv("SUMO_HOME", "/nowhere")
    sumocfg = awkward_city.build(tmp_path / "city", step_length)
    before = files_of(sumocfg.parent)
    (tmp_path / "a.yaml").write_text(f"sumocfg: city/city.sumocfg\nregion: {{box: [{awkward_city.BOX}]}}")
    row = run_episode(prepared(tmp_path / "a.yaml", {"demand.scale": scale, "simulation.drain": False}), Fixed, 5).row
    assert files_of(sumocfg.parent) == before
    assert row["status"] == "completed"
    assert row["en_ttt"] == pytest.approx(plain_sumo_time(sumocfg, 5, tmp_path, "--scale", str(scale)), rel=0.01)


@pytest.mark.slow
def test_a_city_is_trained_on_and_compared_without_being_written_to(city, smoke_run, tmp_path, refused):
    sumocfg, scenario, _ = city
    before = files_of(sumocfg.parent)
    assert "A, B, C" in refused("evaluate", scenario, "--policy", smoke_run, "--out", tmp_path / "no")
    changes = {
        "scenario": str(scenario),
        "episodes": 2,
        "observation.leg_queues": True,
        "observation.downstream": True,
    }
    policy = pc_rllib.train("smoke", tmp_path / "train", overrides=changes, resources=pc_rllib.Resources(workers=2))
    busy = {"demand.scale": 1.5, "control.critical_ttt": 350, "control.ks": 5, "simulation.drain": False}
    rows = {
        r["controller"]: r
        for r in pc_rllib.evaluate(
            scenario, tmp_path / "all", controllers="paper", seeds=[1], policy=policy, overrides=busy
        ).rows
    }
    assert [row["status"] for row in rows.values()] == ["completed"] * 8
    assert all(rows[name]["pn_ttt"] < rows["fixed"]["pn_ttt"] for name in ("bang-bang", "pi", "pi-queue"))
    # The others run the actuated program, whose own red can be longer.
    assert max(rows[name]["longest_red_s"] for name in ("marl", "marl-local", "max-pressure")) <= 120
    assert files_of(sumocfg.parent) == before


@pytest.mark.slow
def test_unmatched_signals_can_stay_on_their_own_programs(smoke_run, tmp_path):
    changes = {"cordon.exclude": ["r1c2"], "simulation.time_limit_s": 140}
    results = pc_rllib.evaluate(
        "tiny",
        tmp_path,
        controllers="marl",
        seeds=[1],
        policy=smoke_run,
        overrides=changes,
        allow_unmatched=True,
    )
    assert results.rows[0]["unmatched_signals"] == "r1c1,r1c3"
    gates = results.store.series(results.rows[0], "gates").group_by("gate").aggregate([("green_s", "sum")]).to_pydict()
    assert dict(zip(gates["gate"], gates["green_s_sum"], strict=True))["north1"] == 60
    assert "ran their own programs: r1c1,r1c3" in (tmp_path / "report.html").read_text()


@pytest.fixture(scope="module")
def spider(tmp_path_factory):
    """Six arms and three rings with a projection, from netgenerate. The region is the two inner rings."""
    folder = tmp_path_factory.mktemp("spider")
    options = (
        "--spider --spider.arm-number 6 --spider.circle-number 3 --default.junctions.type traffic_light -o net.xml"
    )
    run_tool("netgenerate", options.split(), folder, "test")
    network = (
        (folder / "net.xml").read_text().replace('projParameter="!"', 'projParameter="+proj=tmerc +lat_0=53 +lon_0=10"')
    )
    (folder / "net.xml").write_text(network)
    (folder / "a.sumocfg").write_text('<configuration><net-file value="net.xml"/></configuration>')
    return folder


def test_box_polygons_and_selections_give_the_same_region(spider):
    net = read_network((spider / "net.xml").read_bytes())
    x, y = net.getNode("A1").getCoord()
    corners = [(x + dx, y + dy) for dx, dy in ((-210, -210), (210, -210), (210, 210), (-210, 210), (-210, -210))]

    def region(setting):
        (spider / "a.yaml").write_text(f"sumocfg: a.sumocfg\nregion: {{{setting}}}")
        return prepared(spider / "a.yaml").cordon

    cordon = region(f"box: {[*corners[0], *corners[2]]}")
    assert (len(cordon.gates), len(cordon.protected_lanes)) == (6, 48)
    geometry = {"type": "Polygon", "coordinates": [[net.convertXY2LonLat(*corner) for corner in corners]]}
    files = {
        "polygon": [
            f'<additional><poly id="a" shape="{" ".join(f"{a},{b}" for a, b in corners)}"/></additional>',
            json.dumps({"type": "FeatureCollection", "features": [{"type": "Feature", "geometry": geometry}]}),
        ],
        "edges": [
            "".join(f"edge:{link}\r\n" for link in cordon.protected_lanes),
            "\n".join(cordon.protected_lanes),
        ],
    }
    for key, texts in files.items():
        for text, encoding in zip(texts, ("utf-16", "utf-8-sig"), strict=True):
            (spider / "ma région").write_bytes(text.encode(encoding))
            assert region(f"{key}: ma région") == cordon


@pytest.mark.parametrize(
    ("box", "expected"),
    [
        ("9000,9000,9100,9100", "lies outside the network"),
        ("50,-150,100,-100", "holds no junction"),
        ("230,-210,240,-190", "is empty"),
        ("230,-210,510,-190", "none of its 2 entries has a signal"),
        ("1,2,3", "needs the four numbers"),
    ],
)
def test_a_bad_region_is_refused(city, tmp_path, refused, box, expected):
    assert expected in refused("cordon", city[0], "--box", box, "--out", tmp_path / "a.yaml")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("file", "damage", "expected"),
    [
        ("net.xml.gz", lambda data: data[:2000], "net.xml.gz: the gzip data is damaged or truncated"),
        ("more.add.xml", lambda data: data[:200], "more.add.xml: is not valid XML, and may be truncated"),
        (
            "city.sumocfg",
            lambda data: data.replace(b"more.add", b"gone.add"),
            "additional-files: no such file",
        ),
        (
            "bus line.xml",
            lambda data: data.replace(b"C_D", b"nowhere"),
            "'nowhere' within the route 'line' is not known",
        ),
        (
            "bus line.xml",
            lambda data: data.replace(b"C_D ", b""),
            "No connection between edge 's_C' and edge 'D_se'",
        ),
    ],
)
def test_a_broken_city_is_refused_with_the_cause(city, tmp_path, refused, file, damage, expected):
    folder = shutil.copytree(city[0].parent, tmp_path / "city")
    (folder / file).write_bytes(damage((folder / file).read_bytes()))
    assert expected in refused(
        "cordon", folder / "city.sumocfg", "--box", awkward_city.BOX, "--out", tmp_path / "a.yaml"
    )


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_route_that_sumo_rejects_in_mid_run_is_bad_input(city, workers, tmp_path, refused):
    folder = shutil.copytree(city[0].parent.parent, tmp_path / "copy")
    line = folder / "ma cité" / "bus line.xml"
    line.write_text(line.read_text().replace("C_D ", ""))
    assert "No connection" in refused(
        "evaluate", folder / "city.yaml", "--controllers", "fixed", "--workers", workers, "--out", tmp_path / "out"
    )


def test_cordon_gives_a_bare_network_the_same_region_and_invented_traffic(city, tmp_path):
    pc_rllib.write_cordon(city[0].parent / "net.xml.gz", tmp_path / "a.yaml", box=awkward_city.BOX)
    bare = prepared(tmp_path / "a.yaml", {"traffic.demand_s": 120})
    assert bare.network.protected_lanes.keys() == prepared(city[1]).network.protected_lanes.keys()
    assert run_episode(bare, Fixed, 1).row["vehicles"] > 0


def test_cordon_does_not_overwrite_a_scenario(city, refused):
    assert "already exists" in refused("cordon", city[0], "--box", awkward_city.BOX, "--out", city[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sumocfg", "box"),
    [("bologna/run.sumocfg", "925,825,1945,1785"), ("hamburg/run_simulation.sumocfg", "1095,1075,2905,2715")],
)
def test_fixed_equals_plain_sumo_in_a_real_city(tmp_path, sumocfg, box):
    if not REAL_CITIES.exists():
        pytest.skip("set PC_RLLIB_CITIES to a folder with bologna and hamburg from DLR-TS/sumo-scenarios")
    before = files_of(REAL_CITIES)
    pc_rllib.write_cordon(REAL_CITIES / sumocfg, tmp_path / "a.yaml", box=box)
    row = run_episode(prepared(tmp_path / "a.yaml", {"simulation.drain": False}), Fixed, 1).row
    assert files_of(REAL_CITIES) == before
    copy = shutil.copytree(REAL_CITIES, tmp_path / "copy", copy_function=shutil.copyfile)
    (copy / sumocfg).parent.chmod(0o755)
    plain = plain_sumo_time(copy / sumocfg, 1, tmp_path)
    print(f"{sumocfg}: {row['en_ttt']:,.0f} veh·s against plain SUMO's {plain:,.0f}")
    assert row["en_ttt"] == pytest.approx(plain, rel=0.01)
