"""The monitor catches a breach of each rule in lights that are set by hand, and passes the same lights without it."""

import csv
import io

import pytest

import pc_rllib
import plain_city
from generated_programs import car, change, lit, nema, route, script
from pc_rllib.report import tables
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.sim.measures.checks.signal_watch import new_splits_s
from pc_rllib.sim.measures.monitor import Monitor
from plain_city import program
from support import ONE, prepared, running

LEAD, MAIN, EAST, WEST = lit(n="GGG"), lit(n="GGg", s="GGg"), lit(e="GGG"), lit(w="GGG")
TURN, FROM_EAST, FROM_SOUTH, FROM_WEST = 2, 4, 7, 10  # the left turn from the north, and straight on
WITH_CROSSINGS = ("--sidewalks.guess", "--crossings.guess")
FREE = {"signals.order": "free"}


def plan(*more, green_s=15, kind="static"):
    return program("B1", *script(*((green_s, state, *more) for state in (LEAD, MAIN, EAST, WEST))), kind=kind)


@pytest.fixture
def watched(tmp_path, monkeypatch):
    def row(plans, phases, routes="", changes=None, net=(), is_ours=True, retimed=""):
        """With `is_ours` false, the program runs for as long as the phases would. SUMO starts on a `retimed` one."""
        net = plain_city.network(*net, signals="B1")
        routes += f'<vehicle id="far" depart="{sum(phase[0] for phase in phases) + 9}"><route edges="A0A1"/></vehicle>'
        sumocfg = plain_city.write(tmp_path, routes, additional=plans, net=net).with_suffix(".sumocfg")
        scenario = prepared(sumocfg, changes)
        twin = retimed.replace('programID="', f'programID="{TWIN_PREFIX}')
        (tmp_path / "twin.xml").write_text(f"<additional>{twin}</additional>")
        files = f"{tmp_path / 'add.xml'},{tmp_path / 'twin.xml'}"
        with running(sumocfg, "--time-to-teleport", "-1", "-a", files) as sumo:
            monitor = Monitor(sumo, scenario)
            if retimed:  # setting the lights by hand takes the signal off that program
                splits_s = new_splits_s(sumo, scenario, "B1")
                monkeypatch.setattr("pc_rllib.sim.measures.monitor.new_splits_s", lambda *_: splits_s)
            for second, state in enumerate(state for seconds, state in phases for _ in range(seconds)):
                if is_ours:
                    sumo.trafficlight.setRedYellowGreenState("B1", state)
                sumo.simulationStep()
                monitor.watch(second, ["B1"] if is_ours else [])
            return monitor.row()

    return row


@pytest.fixture
def first(watched):
    return lambda *given, **named: watched(*given, **named)["first_violation"]


def test_a_stage_may_be_skipped_only_if_nobody_needs_it(first):
    skipping = script((10, MAIN), (10, WEST), (10, EAST))
    assert "link 4 was skipped in its round" in first(plan(), skipping, car(FROM_EAST))
    assert first(plan(), skipping, car(FROM_WEST)) == ""
    assert first(plan(), skipping, car(FROM_EAST), FREE) == ""
    assert first(plan(), skipping, car(FROM_EAST, at_s=10)) == ""  # it came once the change had begun


def test_a_stage_that_comes_twice_may_serve_a_call_the_second_time(first):
    twice = program("B1", *script((15, MAIN), (15, EAST), (15, WEST), (15, EAST), (15, LEAD)))
    assert first(twice, script((10, MAIN), (10, WEST), (10, EAST)), car(FROM_EAST)) == ""
    assert "was skipped" in first(twice, script((10, MAIN), (10, WEST), (10, LEAD), (10, EAST)), car(FROM_EAST))


def test_a_short_part_of_a_stage_is_no_step_in_the_order(first):
    west_turn = lit(w="Grr")

    def with_turn_for(seconds):
        plans = program("B1", *script((15, MAIN), (15, EAST), (15, WEST), (seconds, west_turn)))
        return first(plans, script((10, MAIN), (seconds, west_turn), (10, EAST)), car(FROM_EAST))

    assert with_turn_for(7) == ""
    assert "link 4 was skipped in its round" in with_turn_for(12)  # which is long enough to be a stage


def test_a_turn_that_waited_through_its_permitted_green_is_owed_its_protected_one(first):
    oncoming = f'<flow id="on" end="60" period="1.5" departSpeed="max"><route edges="{route(FROM_SOUTH)}"/></flow>'
    timid = '<vType id="DEFAULT_VEHTYPE" jmTimegapMinor="20"/>'
    routes = timid + oncoming + car(TURN, at_s=12, back_m=40)
    net = ["--no-internal-links"]  # so that it waits at the line, and not in the junction
    denied = script((40, MAIN), (10, EAST), (10, MAIN))
    assert "link 2 was denied its protected green" in first(plan(), denied, routes, net=net)
    assert first(plan(), script((40, MAIN), (10, EAST), (10, LEAD), (10, MAIN)), routes, net=net) == ""
    assert first(plan(), denied, routes, FREE, net=net) == ""


def test_a_maximum_binds_while_somebody_else_waits(first):
    actuated = plan('minDur="5" maxDur="20"', kind="actuated")
    overlong = script((26, MAIN), (10, EAST))
    assert "outlasted its maximum of 20 s" in first(actuated, overlong, car(FROM_EAST))
    assert first(actuated, script((22, MAIN), (10, EAST)), car(FROM_EAST)) == ""  # a step late
    assert first(actuated, overlong) == ""
    assert first(actuated, overlong, car(FROM_EAST), FREE) == ""


def test_a_links_maximum_binds_over_its_stages(first):
    limited = plan('minDur="5" maxDur="40"', kind="actuated")
    limited = limited.replace("<phase", '<param key="linkMaxDur:1" value="25"/><phase', 1)
    long_green = script((15, LEAD), (20, MAIN), (10, EAST))
    assert "link 1 that began at 0 s outlasted its maximum of 25 s" in first(limited, long_green, car(FROM_EAST))
    assert first(limited, long_green) == ""


def test_a_yellow_trap_is_a_breach_unless_the_program_has_it(first):
    back_to_the_lead = script((10, MAIN), (10, LEAD))
    trap = "link 8 had yellow while the oncoming link 1 kept its green"
    assert trap in first(plan(), back_to_the_lead)
    assert trap in first(plan(), back_to_the_lead, changes=FREE)
    lagging = program("B1", *script((15, MAIN), (15, LEAD), (15, EAST), (15, WEST)))
    assert first(lagging, back_to_the_lead) == ""


LINK_MINIMUM = plan('minDur="5" maxDur="40"', kind="actuated").replace(
    "<phase", '<param key="linkMinDur:4" value="25"/><phase', 1
)


@pytest.mark.parametrize(
    ("plans", "changes", "least_s"),
    [
        (plan('minDur="12" maxDur="40"', kind="actuated"), None, 12),
        (LINK_MINIMUM, None, 25),
        (plan(), None, 7),
        (plan(green_s=5), None, 5),
        (plan(), {"signals.min_green_by_signal": {"B1": 11}}, 11),
    ],
    ids=["stated", "by-link", "assumed", "planned", "set"],
)
def test_each_kind_of_minimum(first, plans, changes, least_s):
    def with_green(seconds):
        return first(plans, script((12, MAIN), (seconds, EAST), (12, WEST)), car(FROM_EAST), changes)

    assert f"lasted {least_s - 1} s, and its minimum is {least_s} s" in with_green(least_s - 1)
    assert with_green(least_s) == ""


def test_the_limit_on_red_and_the_longest_wait(watched):
    late = watched(plan(), script((130, MAIN), (10, EAST)), car(FROM_EAST))
    assert (late["violations"], late["longest_red_s"]) == (1, pytest.approx(135, abs=2))
    assert "a vehicle has waited at the red of link 4" in late["first_violation"]
    assert watched(plan(), script((115, MAIN), (10, EAST)), car(FROM_EAST))["violations"] == 0
    unlimited = watched(plan(), script((130, MAIN), (10, EAST)), car(FROM_EAST), {"signals.max_red_s": None})
    assert (unlimited["violations"], unlimited["longest_red_s"]) == (0, late["longest_red_s"])


def test_a_limit_that_the_minimums_cannot_meet_allows_them_and_no_more(first):
    slow = plan('minDur="45" maxDur="60"', green_s=50, kind="actuated")
    assert first(slow, script((45, LEAD), (45, MAIN), (45, EAST), (45, WEST)), car(FROM_WEST)) == ""
    assert "over the limit" in first(slow, script((45, LEAD), (52, MAIN), (45, EAST), (45, WEST)), car(FROM_WEST))


def test_a_call_that_dead_detectors_hide_may_be_skipped_but_not_for_over_three_minutes(first):
    dead = {"events": [{"dead_detectors": ["C1B1"], "begin_s": 0, "end_s": 999}]}
    assert first(plan(), script((80, MAIN), (85, WEST), (10, EAST)), car(FROM_EAST), dead) == ""
    assert "over the limit" in first(plan(), script((80, MAIN), (95, WEST), (10, EAST)), car(FROM_EAST), dead)
    assert "link 10" in first(plan(), script((130, MAIN), (10, WEST)), car(FROM_WEST), dead)


def test_the_limits_do_not_count_against_the_citys_own_program(watched):
    row = watched(plan(green_s=60), [(220, LEAD)], car(FROM_WEST), is_ours=False)
    assert (row["violations"], row["longest_red_s"]) == (0, pytest.approx(3 * 65, abs=2))


WALK_MAIN, WALK_SIDE = lit("rGrG", n="gGg", s="gGg"), lit("GrGr", e="gGg", w="gGg")
WALKER = '<person id="w" depart="0" departPos="130"><walk from="A1B1" to="B1C1" arrivalPos="5"/></person>'


@pytest.mark.parametrize(("own_green_s", "limit_s"), [(20, 60), (70, 90)])
def test_a_walker_waits_a_minute_at_most_or_what_the_program_asks(watched, own_green_s, limit_s):
    plans = program("B1", *script((own_green_s, WALK_MAIN), (20, WALK_SIDE)))

    def row(green_s):
        return watched(plans, script((green_s, WALK_MAIN), (20, WALK_SIDE)), WALKER, net=WITH_CROSSINGS)

    in_time, late = row(limit_s - 5), row(limit_s + 10)
    assert (in_time["violations"], in_time["longest_red_s"]) == (0, 0)
    assert limit_s - 10 < in_time["longest_walker_red_s"] <= limit_s + 2
    assert "a walker has waited" in late["first_violation"]


TURNS, THROUGH, SIDE = lit(n="rrG", s="rrG"), lit(n="GGg", s="GGg"), lit(e="GGg", w="GGg")
SIDE_TURNS = lit(e="rrG", w="rrG")
RINGS = nema({2: (10, 30, 4, 2), 6: (10, 30, 4, 2)})


def nema_script(*stages, yellow_s=4, all_red_s=2):
    phases = [stages[0]]
    for stage in stages[1:]:
        phases += [*change(phases[-1][1], stage[1], yellow_s, all_red_s), stage]
    return phases


@pytest.mark.parametrize(
    ("plans", "phases", "routes", "fault"),
    [
        (RINGS, nema_script((9, TURNS), (9, lit(n="GGG")), (10, THROUGH), (9, SIDE)), car(FROM_EAST), None),
        (RINGS, nema_script((9, TURNS), (12, lit(n="GGg", s="rrG"))), "", "green together"),
        (RINGS, nema_script((9, TURNS), (12, lit(n="rrG", e="rrG"))), "", "green together"),
        (RINGS, nema_script((9, SIDE), (9, THROUGH), (9, SIDE)), "", "lasted 9 s, and its minimum is 10 s"),
        (RINGS, nema_script((36, THROUGH), (9, SIDE)), car(FROM_EAST), "outlasted its maximum of 30 s"),
        (RINGS, nema_script((28, lit(s="GGG")), (10, THROUGH)), car(1), "outlasted its maximum of 20 s"),
        (RINGS, nema_script((12, THROUGH), (9, SIDE), yellow_s=3), "", "showed y for only 3 s"),
        (RINGS, nema_script((12, THROUGH), (9, SIDE), all_red_s=1), "", "5 s after link 0, not 6 s"),
        (RINGS, nema_script((12, THROUGH), (9, SIDE_TURNS), (9, TURNS)), car(FROM_EAST), "link 4 was skipped"),
        (nema(minRecall="4"), nema_script((12, THROUGH), (9, SIDE_TURNS), (9, TURNS)), "", "is on recall"),
        (nema(maxRecall="4"), nema_script((12, THROUGH), (15, SIDE), (9, TURNS)), "", "its minimum is 20 s"),
    ],
    ids=["sound", "ring", "barrier", "min", "max", "max-in-ring", "yellow", "red", "order", "recall", "max-recall"],
)
def test_nema(first, plans, phases, routes, fault):
    found = first(plans, phases, routes)
    assert fault in found if fault else found == ""


IN_STEP = {"coordinate-mode": "true", "total-cycle-length": "106"}
THROUGHS = {2: (10, 30, 3, 2), 6: (10, 30, 3, 2)}
IN_STEP_TODAY = nema(THROUGHS, **IN_STEP | {"total-cycle-length": "110"})
# The throughs may add the 15 s that each of the ring's three other phases can leave: 26 + 45 s.
IN_STEP_NEW = nema(dict.fromkeys((2, 6), (10, 26, 3, 2)), **IN_STEP)
FIRST_CYCLE = ((9, SIDE), (80, THROUGH), (9, SIDE))
BY_THE_CLOCK = plan('minDur="5" maxDur="30" latestEnd="200"', kind="actuated")


@pytest.mark.parametrize(
    ("plans", "retimed", "phases", "fault"),
    [
        (RINGS, RINGS.replace('maxDur="30"', 'maxDur="45"'), [(44, THROUGH), (9, SIDE)], None),
        (RINGS, RINGS.replace('maxDur="30"', 'maxDur="15"'), [(26, THROUGH), (9, SIDE)], "its maximum of 15 s"),
        (RINGS, RINGS.replace('minDur="10"', 'minDur="5"'), [(9, SIDE), (9, THROUGH), (9, SIDE)], "minimum is 10 s"),
        (IN_STEP_TODAY, IN_STEP_NEW, [(9, SIDE), (3, THROUGH), (9, SIDE)], None),
        (IN_STEP_TODAY, IN_STEP_NEW, [(12, THROUGH), (3, SIDE), (12, THROUGH)], "minimum is 5 s"),
        (IN_STEP_TODAY, IN_STEP_NEW, [*FIRST_CYCLE, (9, THROUGH), (9, SIDE)], "minimum is 10 s"),
        (IN_STEP_TODAY, IN_STEP_NEW, [*FIRST_CYCLE, (70, THROUGH), (9, SIDE)], None),
        (IN_STEP_TODAY, IN_STEP_NEW, [*FIRST_CYCLE, (80, THROUGH), (9, SIDE)], "its maximum of 71 s"),
        (BY_THE_CLOCK, BY_THE_CLOCK.replace('"30"', '"45"'), [(44, MAIN), (9, EAST)], None),
        (BY_THE_CLOCK, BY_THE_CLOCK.replace('"30"', '"15"'), [(26, MAIN), (9, EAST)], "its maximum of 15 s"),
    ],
    ids=["longer", "max", "min", "settling", "side", "settled", "unused", "in-step-max", "clock", "clock-max"],
)
def test_a_retimed_program_keeps_its_new_maximums_and_the_citys_minimums(first, plans, retimed, phases, fault):
    routes = car(FROM_EAST)
    if len(phases) > len(FIRST_CYCLE):
        routes += car(FROM_EAST, at_s=130)
    found = first(plans, nema_script(*phases), routes, retimed=retimed)
    assert fault in found if fault else found == ""


def test_every_table_has_the_longest_wait_of_sumos_trips_and_the_notes_name_the_order(tmp_path):
    net = plain_city.network(signals="B1")
    scenario = plain_city.write(tmp_path / "city", car(FROM_WEST), additional=plan(), net=net).with_suffix(".sumocfg")
    (trip,) = plain_city.plain_trips(tmp_path / "city")
    results = pc_rllib.evaluate(scenario, tmp_path / "out", controllers="fixed,greedy", seeds=[1], resources=ONE)
    fixed = next(csv.DictReader(io.StringIO(tables.csv_table(results))))
    assert float(fixed["longest_red_s"]) == pytest.approx(float(trip["waitingTime"]), abs=1)
    page = (tmp_path / "out" / "report.html").read_text()
    for text in (tables.text_table(results), tables.markdown(results), tables.latex(results), page):
        assert "Longest wait at red" in text
        assert "signals.order: own" in text
