"""Every trip is accounted for, and nobody wins by losing vehicles."""

import csv

import pytest

import pc_rllib
import plain_city
from pc_rllib.control.baselines.simple import BangBang, Fixed
from pc_rllib.experiments import training as training
from pc_rllib.policy.driving import run_episode
from pc_rllib.report.statistics.estimates import compare
from pc_rllib.report.tables import text_table, verdict
from plain_city import WEST_EAST, city, flows, plain_trips
from support import ONE

AS_WRITTEN = {"simulation.drain": False}
METERED = AS_WRITTEN | {"control.critical_ttt": 30}
DRAINED = METERED | {"simulation.drain": True}
CALIBRATOR = f"""<route id="across" edges="{WEST_EAST}"/><calibrator id="source" edge="left1A1" pos="10">
    <flow begin="60" end="{{end}}" route="across" vehsPerHour="180" speed="13"/></calibrator>"""


def counts(scenario, controller=Fixed):
    row = run_episode(scenario, controller, 1).row
    assert row["status"] == "completed"
    assert row["vehicles"] == row["arrived"] + row["discarded"] + row["left_over"]
    return row["arrived"], row["discarded"], row["left_over"]


@pytest.mark.parametrize("longest_wait", ["0", "5", "0:00:20"])
def test_discarded_trips_are_those_that_plain_sumo_never_starts(tmp_path, longest_wait):
    scenario = city(tmp_path, AS_WRITTEN, routes=flows(140), options={"max-depart-delay": longest_wait})
    ended = len(plain_trips(tmp_path))
    assert ended < 200
    assert counts(scenario) == (ended, 280 - ended, 0)


def test_trips_left_at_the_end_are_those_due_less_those_that_ended(tmp_path):
    scenario = city(tmp_path, AS_WRITTEN, routes=flows(100, end=400), options={"end": 200})
    ended = len(plain_trips(tmp_path))
    assert counts(scenario) == (ended, 0, 100 - ended)


def test_demand_that_is_scaled_away_was_never_due(tmp_path):
    routes = "".join(f'<trip id="{n}" depart="{12 * n}" from="left1A1" to="C1right1"/>' for n in range(40))
    assert counts(
        city(tmp_path, AS_WRITTEN | {"demand.scale": 0.5}, routes=routes, options={"max-depart-delay": 60})
    ) == (20, 0, 0)


def test_a_vehicle_that_is_removed_for_being_stuck_has_not_arrived(tmp_path):
    options = {"time-to-teleport": 10, "time-to-teleport.remove": "true"}
    scenario = city(tmp_path, AS_WRITTEN, options=options)
    removed = sum(trip["vaporized"] == "teleport" for trip in plain_trips(tmp_path))
    assert removed > 0
    assert counts(scenario) == (20 - removed, removed, 0)
    assert counts(city(tmp_path, {"simulation.drain": True}, options=options)) == (20, 0, 0)
    assert run_episode(city(tmp_path, {"simulation.teleports": False}, options=options), Fixed, 1).row["teleports"] == 0


def test_trips_that_ended_before_a_saved_state_are_not_counted(tmp_path):
    plain_city.write(tmp_path)
    before = plain_trips(tmp_path, "--save-state.times", "150", "--save-state.files", "state.xml")
    later = sum(float(trip["arrival"]) >= 150 for trip in before)
    assert 0 < later < 20
    assert counts(city(tmp_path, options={"load-state": "state.xml"})) == (later, 0, 0)


def test_traffic_from_a_calibrator_is_waited_for(tmp_path):
    scenario = city(tmp_path, routes="", options={"end": 500}, additional=CALIBRATOR.format(end=260))
    assert counts(scenario) == (len(plain_trips(tmp_path)), 0, 0) == (10, 0, 0)


@pytest.mark.parametrize("controller", [Fixed, BangBang])
@pytest.mark.parametrize(
    ("parts", "due"),
    [
        ({"routes": flows(100, end=400)}, 100),
        ({"routes": f'<flow id="a" begin="0" period="2.5"><route edges="{WEST_EAST}"/></flow>'}, 80),  # it has no end
        ({"routes": "".join(f'<trip id="{n}" depart="{n * 9.99}" from="left1A1" to="B1C1"/>' for n in range(70))}, 21),
    ],
    ids=["flows", "endless", "trips"],
)
def test_draining_serves_just_the_trips_that_were_due_by_the_end(tmp_path, controller, parts, due):
    scenario = city(tmp_path, DRAINED, options={"end": 200, "max-depart-delay": 5}, **parts)
    assert counts(scenario, controller) == (due, 0, 0)


def test_draining_stops_a_calibrator_at_the_end(tmp_path):
    calibrator = CALIBRATOR.format(end=260).replace("180", "540")
    scenario = city(tmp_path, {"simulation.drain": True}, options={"end": 230}, additional=calibrator)
    started = len(plain_trips(tmp_path, "--tripinfo-output.write-unfinished"))
    assert 20 < started < len(plain_trips(tmp_path, "--end", "900"))
    assert counts(scenario) == (started, 0, 0)


def test_draining_does_not_wait_for_a_car_that_has_parked(tmp_path):
    parked = '<trip id="p" depart="0" from="left1A1" to="B1C1"><stop lane="A1B1_0" parking="1" duration="9999"/></trip>'
    changes = {"simulation.drain": True, "simulation.gridlock_s": 60}
    assert counts(city(tmp_path, changes, routes=parked + flows(10), options={"end": 200})) == (20, 0, 1)


def test_losing_vehicles_wins_nothing_and_the_named_cure_works(tmp_path):
    scenario = plain_city.write(tmp_path / "city", flows(45), {"max-depart-delay": 5})
    options = {"controllers": "fixed,bang-bang", "seeds": [1], "resources": ONE}
    lossy = pc_rllib.evaluate(scenario, tmp_path / "lossy", overrides=METERED, **options)
    texts = [(tmp_path / "lossy" / name).read_text() for name in ("report.html", "tables/comparison.md")]
    for text in (text_table(lossy), *texts, (tmp_path / "lossy/tables/comparison.tex").read_text()):
        assert all(part in text for part in ("not comparable", "simulation.drain=true", "Trips not completed"))
        assert "Lowest" not in text
        assert "best baseline" not in text
    with (tmp_path / "lossy/tables/comparison.csv").open() as file:
        table = [(r["trips_not_completed"], r["comparable"], r["en_ttt_difference"]) for r in csv.DictReader(file)]
    assert sorted(table) == sorted((f"{row['discarded']}.0", "False", "") for row in lossy.rows)
    drained = pc_rllib.evaluate(scenario, tmp_path / "drained", overrides=DRAINED, **options)
    assert [row["arrived"] for row in drained.rows] == [90, 90]
    assert "Lowest delay: fixed" in text_table(drained)


def row(controller="fixed", seed=1, **values):
    usual = {"status": "completed", "variant": "", "case": "", "en_ttt": 100, "arrived": 1000, "teleports": 0}
    return usual | {"controller": controller, "seed": seed} | values


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({"arrived": 985}, "Lowest EN-TTT: pi"),
        ({"arrived": 970}, "simulation.drain=true"),
        ({"arrived": 990, "discarded": 10}, "simulation.drain=true"),
        ({"ended_by_calibrators": 10}, "its calibrators"),
        ({"teleports": 40}, "Lowest EN-TTT: pi"),
        ({"teleports": 60}, "simulation.teleports=false"),
        ({"arrived": 500, "seed": 2}, "(of those that ran the same 1 seed)"),  # another seed has another demand
        ({"arrived": 500, "status": "gridlock"}, "Lowest EN-TTT: fixed"),
    ],
)
def test_where_the_verdict_stops_naming_a_winner(values, expected):
    (comparison,) = compare([row(), row("pi", en_ttt=90, **values)])
    assert expected in verdict(comparison)
