import xml.etree.ElementTree as ET

import pytest

from pc_rllib.control.baselines.max_pressure import MaxPressure
from pc_rllib.control.baselines.simple import BangBang, Fixed
from pc_rllib.errors import RunError
from pc_rllib.policy.driving import run_episode
from pc_rllib.sim.simulation import Simulation
from pc_rllib.sim.snapshot import Detection
from support import by_leg, by_movement, grid_city, panel, prepared


def without_cpu(result):
    return {key: value for key, value in result.row.items() if not key.endswith("cpu_seconds")}


@pytest.mark.parametrize("scale", [0.5, 2.6])
def test_measures_agree_with_sumos_own_outputs(tmp_path, scale):
    """At the higher demand the gates overflow, and CO2 is sampled."""
    scenario = prepared("tiny", {"demand.scale": scale, "demand.period_s": 75 if scale < 1 else 35})
    (tmp_path / "add.xml").write_text(
        '<additional><edgeData id="all" file="edges.xml" withInternal="true"/></additional>'
    )
    options = {"additional-files": tmp_path / "add.xml", "tripinfo-output": tmp_path / "trips.xml"}
    options |= {"device.emissions.probability": 1}
    with Simulation(scenario, 3, sumo_options={key: str(value) for key, value in options.items()}) as simulation:
        while simulation.status is None:
            simulation.advance()
        result = simulation.result()
    row, cordon = result.row, scenario.cordon
    trips = ET.parse(tmp_path / "trips.xml").getroot().findall("tripinfo")
    edges = {edge.get("id"): edge.attrib for edge in ET.parse(tmp_path / "edges.xml").iter("edge")}
    protected = [
        edges[name] for name in {*cordon.protected_lanes, *(lane.rpartition("_")[0] for lane in cordon.junction_lanes)}
    ]
    used = [edge for edge in protected if "density" in edge]
    # sampledSeconds counts a vehicle on every edge that it overlaps. The densities' ratio undoes that.
    time_s = sum(float(e["sampledSeconds"]) * float(e["density"]) / float(e["overlapDensity"]) for e in used)
    backlog_s = sum(float(trip.get("departDelay")) for trip in trips)

    assert (row["status"], row["vehicles"], row["arrived"], row["teleports"]) == (
        "completed",
        len(trips),
        len(trips),
        0,
    )
    assert row["pn_ttt"] == pytest.approx(time_s, rel=0.02)
    assert row["pn_ttd"] == pytest.approx(sum(float(edge["distance"]) for edge in used), rel=0.02)
    assert row["en_ttt"] == pytest.approx(sum(float(trip.get("duration")) for trip in trips) + backlog_s, rel=0.002)
    assert row["backlog_ttt"] == pytest.approx(backlog_s, rel=0.002)
    assert row["co2"] == pytest.approx(sum(float(trip[0].get("CO2_abs")) for trip in trips) / 1000, rel=0.02)
    assert row["cordon_queue"] == pytest.approx(
        sum(float(edges[gate.id]["waitingTime"]) for gate in cordon.gates), rel=0.02
    )
    assert result.series["gates"]["stopped_s"].sum() == row["cordon_queue"]
    if scale > 1:
        assert backlog_s > 0.03 * row["en_ttt"]
        assert result.series["network"]["running"].max() > 500


@pytest.mark.parametrize("controller", [MaxPressure, BangBang])
def test_the_same_seed_gives_the_same_episode_on_libsumo_and_traci(controller):
    changes = {"demand.period_s": 25, "control.critical_ttt": 600}
    first, other = (without_cpu(run_episode(prepared("tiny", changes), controller, seed)) for seed in (1, 2))
    beside = without_cpu(run_episode(prepared("tiny", changes | {"simulation.backend": "traci"}), controller, 1))
    assert first == beside
    assert first["en_ttt"] != other["en_ttt"]


def test_the_gates_are_measured_alike_when_no_controller_follows_vehicles():
    def gates(detection):
        with Simulation(prepared("tiny", {"simulation.time_limit_s": 120}), 1, detection=detection) as simulation:
            while simulation.status is None:
                simulation.advance()
            return {name: column.tolist() for name, column in simulation.result().series["gates"].items()}

    followed = gates(Detection())
    assert 0 < sum(followed["inflow"]) < sum(followed["arrivals"])
    assert gates(Detection(turns=False)) == followed


def test_a_second_libsumo_run_does_not_silently_replace_the_first(tiny):
    with Simulation(tiny, 1), pytest.raises(RunError, match="one simulation a process"):
        Simulation(tiny, 2)


def test_the_time_limit_stops_an_episode():
    row = run_episode(prepared("tiny", {"simulation.time_limit_s": 100}), Fixed, 1).row
    assert (row["status"], row["end_time"]) == ("time_limit", 100)
    assert row["arrived"] < row["vehicles"]


def test_sensors_read_a_known_queue(tmp_path):
    routes = "".join(
        f'<trip id="{n}" depart="0" from="west2" to="{to}" departLane="{lane}" departPos="{180 - 10 * n}"/>'
        for n, (to, lane) in enumerate([("east2-out", 0), ("east2-out", 0), ("r2c1-r1c1", 1)])
    )
    scenario = grid_city(tmp_path, routes)
    cordon = scenario.cordon
    with Simulation(scenario, 1, detection=Detection(queues=True)) as simulation:
        waiting = [simulation.advance() for _ in range(6)][-1]  # the west gate is red for the first 35 s
        passed = sum(simulation.advance().movement_passed for _ in range(4))
    turns = by_movement(cordon, {("west2", "r2c1-r2c2"): 2, ("west2", "r2c1-r1c1"): 1})
    lane_m = 2 * 189.6
    assert waiting.leg_stopped_s == pytest.approx(by_leg(cordon, {"west2": 3 * 5}))
    assert waiting.leg_occupancy == pytest.approx(by_leg(cordon, {"west2": 3 * 5 / lane_m}))
    assert waiting.movement_occupancy == pytest.approx(turns * 5 / lane_m)
    assert waiting.queues.movement_queue == pytest.approx(turns)
    assert passed == pytest.approx(turns)


FAR_AWAY = '<flow id="far" begin="0" end="3000" period="10" from="west3" to="east3-out"/>'


def test_a_lock_in_one_corner_is_found_while_the_rest_moves(tmp_path):
    broken_down = "".join(
        f'<trip id="broken{lane}" depart="0" from="r1c1-r1c2" to="east1-out" departLane="{lane}">'
        f'<stop lane="r1c1-r1c2_{lane}" endPos="100" triggered="true" parking="false"/></trip>'
        for lane in (0, 1)
    )
    behind = '<flow id="stuck" begin="0" end="100" period="10" from="west1" to="east1-out"/>'
    row = run_episode(grid_city(tmp_path, broken_down + behind + FAR_AWAY), Fixed, 1).row
    assert row["status"] == "gridlock"
    assert "r1c1-r1c2" in row["detail"]
    assert 600 < row["end_time"] < 800
    assert row["arrived"] > 50


def test_a_ring_of_queues_is_a_gridlock(tmp_path):
    ring = ["r1c1-r1c2", "r1c2-r2c2", "r2c2-r2c1", "r2c1-r1c1"]
    circling = "".join(
        f'<flow id="{link}" begin="0" end="300" period="1" departLane="free" departPos="free">'
        f'<route edges="{" ".join((ring[place:] + ring[:place]) * 9)}"/></flow>'
        for place, link in enumerate(ring)
    )
    row = run_episode(grid_city(tmp_path, circling + FAR_AWAY), Fixed, 1).row
    assert row["status"] == "gridlock"
    assert "a ring of queues" in row["detail"]


@pytest.mark.parametrize("left", [10, 100])  # the gate holds about 50, so the rest wait to enter the network
def test_a_long_wait_at_a_closed_gate_is_no_gridlock_even_once_all_else_has_drained(tmp_path, left):
    held = f'<flow id="held" begin="0" end="100" number="{left}" from="north2" to="south2-out"/>'
    scenario = grid_city(tmp_path, held + FAR_AWAY.replace("3000", "1500"))
    with Simulation(scenario, 1) as simulation:
        panel(simulation).close_gates([gate.id == "north2" for gate in scenario.cordon.gates])
        while simulation.status is None:
            simulation.advance()
        row = simulation.result().row
    assert (row["status"], row["arrived"]) == ("stranded", 150)
    assert row["detail"] == f"{left} vehicles left at a red that never ends"
