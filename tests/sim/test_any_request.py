"""Whatever a controller asks for, on generated programs, the monitor finds nothing and nobody waits past the limit."""

import random

import numpy as np
import pytest

import plain_city
from generated_programs import EXITS, ORIGINS, lit, nema_program, route, script, stage_program, with_two_lanes
from pc_rllib.sim.simulation import Simulation
from support import panel

LIMIT_S = 120


def traffic(draw, has_walkers):
    """Some movements are busy, some rare and some empty."""
    flows = [
        f'<flow id="{index}" end="400" probability="{share}" departLane="best"><route edges="{route(index)}"/></flow>'
        for index in range(12)
        if (share := draw.choice([0, 0.01, 0.05, 0.15]))
    ]
    for leg in range(4 if has_walkers else 0):
        walk = f'<walk from="{ORIGINS[leg]}" to="{EXITS[(leg + 2) % 4]}" arrivalPos="10"/>'
        flows.append(f'<personFlow id="walker{leg}" end="400" probability="0.02" departPos="120">{walk}</personFlow>')
    return "".join(flows)


def generated_city(folder, seed):
    draw = random.Random(seed)
    is_nema, has_crossings = seed % 4 == 3, seed % 4 == 2
    plan = nema_program(draw) if is_nema else stage_program(draw, has_crossings)
    options = []
    if draw.random() < 0.7:
        options += ["--default.lanenumber", "2"]
        plan = with_two_lanes(plan)
    if has_crossings:
        options += ["--sidewalks.guess", "--crossings.guess"]
    changes = {
        "region.box": [200, 50, 450, 450],  # which makes a gate of the road from the west
        "signals.order": "free" if seed % 3 == 2 else "own",
        "signals.step_s": draw.choice([2, 2, 5]),
        "simulation.teleports": False,
        "simulation.time_limit_s": 400,
    }
    net = plain_city.network(*options, signals="B1")
    return plain_city.city(folder, changes, routes=traffic(draw, has_crossings), additional=plan, net=net)


def requests_for(scenario):
    """Only a program of phases can be metered while it runs."""
    stages = ["random", "stubborn", "farthest", "closed"]
    return stages if scenario.with_rings else [*stages, "metered"]


def row_under(scenario, request, seed):
    draw = random.Random(seed)
    (signal,) = scenario.watched.signals
    stages = [place for place, phase in enumerate(signal.phases) if not phase.is_pc]
    closed = [place for place, phase in enumerate(signal.phases) if phase.is_pc]
    favourite = draw.randrange(len(signal.phases))
    with Simulation(scenario, seed, detailed=False) as simulation:
        controls = panel(simulation)
        while simulation.status is None:
            wanted = {
                "random": draw.randrange(len(signal.phases)),
                "stubborn": favourite,
                "farthest": stages[simulation.snapshot.action[0] % len(stages) - 1],
                "closed": draw.choice(closed),
            }
            if request == "metered":
                controls.close_gates(np.full(len(scenario.watched.gates), draw.random() < 0.9))
            else:
                controls.request_phases({0: wanted[request]})
            simulation.advance()
        return simulation.result().row


# In 46 a gate is closed just after the program got its signal back. In 81 the program branches in a gate's green.
@pytest.mark.parametrize("seed", [*range(12), 46, 81])
def test_no_request_breaks_a_rule(tmp_path, seed):
    scenario = generated_city(tmp_path, seed)
    for request in requests_for(scenario):
        row = row_under(scenario, request, seed)
        assert row["first_violation"] == "", request
        assert row["arrived"] > 10
        if request != "metered":  # which cannot shorten the program's own reds
            assert 0 < row["longest_red_s"] <= LIMIT_S + scenario.settings.signals.step_s, request


def test_a_gates_own_yellow_does_not_cost_it_the_last_green_before_a_long_red(tmp_path):
    # The signal's yellow is 6 s. The gate's road has 2 s of it, and 1 s of red, between its two greens.
    gate, other, red = lit(w="GGG"), lit(n="GGG"), lit()
    greens = [(9, gate), (2, lit(w="yyy")), (1, red), (8, gate), (2, lit(w="yyy")), (2, red)]
    plan = plain_city.program("B1", *greens, (104, other), (6, lit(n="yyy")), (2, red))
    routes = f'<flow id="in" end="300" period="3" departPos="-1"><route edges="{route(10)}"/></flow>'
    changes = {"region.box": [200, 50, 450, 450], "simulation.teleports": False, "simulation.time_limit_s": 300}
    net = plain_city.network(signals="B1")
    scenario = plain_city.city(tmp_path, changes, routes=routes, additional=plan, net=net)
    with Simulation(scenario, 1, detailed=False) as simulation:
        panel(simulation).close_gates(np.ones(len(scenario.watched.gates), dtype=bool))
        while simulation.status is None:
            simulation.advance()
        row = simulation.result().row
    assert 100 < row["longest_red_s"] <= LIMIT_S
    assert row["first_violation"] == ""


@pytest.mark.parametrize("asked", ["random", "farthest"])
@pytest.mark.parametrize("has_timetable", [False, True])
def test_a_kept_stage_whose_greens_other_stages_give_too_keeps_its_place(tmp_path, asked, has_timetable):
    main = lit("rGrG", n="gGg", s="gGg")
    east, west = lit("rrrr", e="GGG"), lit("rrrr", w="GGG")
    side = lit("GrGr", e="gGg", w="gGg")
    plan = plain_city.program("B1", *script((20, main), (8, lit("GGGG")), (10, east), (20, side), (10, west)))
    if has_timetable:
        plan += plan.replace('"mine"', '"late"').replace('duration="20"', 'duration="25"')
        plan += plain_city.timetable("mine", 250)
    changes = {"region.box": [200, 50, 450, 450], "simulation.time_limit_s": 600}
    net = plain_city.network("--sidewalks.guess", "--crossings.guess", signals="B1")
    routes = "".join(
        f'<flow id="{index}" end="600" period="30"><route edges="{route(index)}"/></flow>' for index in (1, 4, 7, 10)
    )
    scenario = plain_city.city(tmp_path, changes, routes=routes, additional=plan, net=net)
    assert scenario.watched.signals[0].safety.kept["mine"]
    assert row_under(scenario, asked, 1)["first_violation"] == ""
