"""Whatever a user's loop does, no signal is left stuck. The judge is SUMO's own log of the lights."""

import contextlib
import itertools

import pytest
import traci

import pc_rllib
import plain_city
from light_log import LOGGED, states_in, straight_to_red
from pc_rllib.scenario.sumo_tools import binary
from support import running

NORTH, EAST = "GGgrrrGGgrrr", "rrrGGgrrrGGg"
PHASES = ((20, NORTH), (3, "yyyrrryyyrrr"), (2, "r" * 12), (20, EAST), (3, "rrryyyrrryyy"), (2, "r" * 12))
PLAN = plain_city.program("B1", *PHASES)
TIMETABLE = plain_city.program("B1", *PHASES, name="late") + plain_city.timetable("mine", 25)


class Restless(pc_rllib.PhaseController):
    def phases(self, snapshot):
        return [1 - min(stage, 1) for stage in snapshot.action]


class Stubborn(pc_rllib.PhaseController):
    def phases(self, snapshot):
        return [0] * len(snapshot.action)


class Shut(pc_rllib.GateController):
    def closed_gates(self, snapshot):
        return True


class Faulty(Restless):
    def phases(self, snapshot):
        return super().phases(snapshot) if snapshot.time_s < 30 else 1 / 0


class Loop:
    def __init__(self, folder, backend, plans=PLAN):
        self.folder, self.backend = folder, backend
        self.seen = []  # SUMO's log ends when a state is loaded, so it is also asked after each step
        self.sumocfg = plain_city.write(folder, additional=plans + LOGGED).with_suffix(".sumocfg")

    @contextlib.contextmanager
    def running(self):
        if self.backend == "libsumo":
            with running(self.sumocfg) as self.sumo:
                yield self.sumo
            return
        traci.start([binary("sumo"), "-c", str(self.sumocfg), "--no-warnings", "--no-step-log"])
        self.sumo = traci
        try:
            yield traci
        finally:
            traci.close()

    def attach(self, controller=Restless, **changes):
        overrides = {"drive.signals": ["B1"], "signals.step_s": 5, "signals.min_green_s": 10} | changes
        return pc_rllib.attach(self.sumo, self.sumocfg, controller, overrides=overrides)

    def step(self, seconds):
        for _ in range(seconds):
            self.sumo.simulationStep()
            self.seen.append(self.sumo.trafficlight.getRedYellowGreenState("B1"))

    def step_into_yellow(self):
        self.step(30)
        while "y" not in self.sumo.trafficlight.getRedYellowGreenState("B1"):
            self.step(1)

    def save(self, name):
        self.sumo.simulation.saveState(str(self.folder / name))
        return str(self.folder / name)

    def shown(self):
        return states_in((self.folder / "lights.xml").read_text())


def greens_s(states):
    """Of the stages that began and ended in the last 100 s: 20 s under the own program, and 10 s if restless."""
    runs = [(state, len(list(run))) for state, run in itertools.groupby(states[-100:])][1:-1]
    return {seconds for state, seconds in runs if state in (NORTH, EAST)}


def assert_safe(states):
    assert straight_to_red(states) == 0
    runs = [(state, len(list(run))) for state, run in itertools.groupby(states)]
    assert min(seconds for state, seconds in runs[1:-1] if "y" in state) >= 3
    for (before, _), (after, _) in itertools.pairwise(runs):
        assert not (
            "y" in before and any(a + b == "rG" for a, b in zip(before, after, strict=True))
        )  # the all-red is kept


@pytest.fixture(params=["libsumo", "traci"])
def loop(request, tmp_path):
    return Loop(tmp_path, request.param)


@pytest.mark.parametrize(
    ("target", "backend"), [("before the attach", "libsumo"), ("earlier", "traci"), ("later", "libsumo")]
)
def test_after_a_state_is_loaded_the_programs_take_over_until_the_next_attach(tmp_path, target, backend):
    loop = Loop(tmp_path, backend)
    with loop.running() as sumo:
        loop.step(5)
        states = {"before the attach": loop.save("a.xml")}
        loop.attach()
        loop.step_into_yellow()
        states["earlier"] = loop.save("b.xml")
        loop.step_into_yellow()
        states["later"] = loop.save("c.xml")
        sumo.simulation.loadState(states["earlier"])
        loop.attach()
        loop.step(15)
        sumo.simulation.loadState(states[target])
        loop.step(150)
        assert sumo.trafficlight.getProgram("B1") == "mine"
        loop.attach()
        loop.step(150)
    assert_safe(loop.seen[-300:])
    assert (greens_s(loop.seen[:-150]), greens_s(loop.seen)) == ({20}, {10})


def test_a_state_of_the_same_time_is_noticed_if_it_is_from_another_run(loop):
    with loop.running() as sumo:
        start = loop.save("a.xml")
        loop.step(40)
        state = loop.save("b.xml")
        sumo.simulation.loadState(start)
        loop.attach()
        loop.step(40)
        sumo.simulation.loadState(loop.save("c.xml"))
        loop.step(120)
        sumo.simulation.loadState(start)
        loop.attach()
        loop.step(40)
        sumo.simulation.loadState(state)
        loop.step(120)
    assert (greens_s(loop.seen[:-160]), greens_s(loop.seen)) == ({10}, {20})


def test_a_state_saved_in_mid_change_runs_on_with_no_controller_here_or_elsewhere(loop):
    with loop.running() as sumo:
        control = loop.attach()
        loop.step_into_yellow()
        state = loop.save("a.xml")
        control.detach()
        loop.step(40)
        sumo.simulation.loadState(state)
        loop.step(150)
    assert_safe(loop.seen[-150:])
    assert greens_s(loop.seen) == {20}
    with loop.running() as sumo:
        sumo.simulation.loadState(state)
        loop.step(150)
        loop.attach()
        loop.step(150)
    assert (greens_s(loop.seen[:-150]), greens_s(loop.seen)) == ({20}, {10})


def test_it_lets_go_of_a_simulation_that_is_loaded_anew(loop):
    with loop.running() as sumo:
        loop.attach()
        loop.step_into_yellow()
        sumo.load(["-c", str(loop.sumocfg), "--no-step-log"])
        loop.step(120)
        loop.attach()
        loop.step(150)
    assert (greens_s(loop.shown()[:120]), greens_s(loop.shown())) == ({20}, {10})


@pytest.mark.parametrize("plans", [PLAN, PLAN + TIMETABLE], ids=["plain", "timetabled"])
@pytest.mark.parametrize(
    ("first", "second", "green_s"),
    [(Stubborn, Restless, 10), (Restless, "fixed", 20), ("actuated", "fixed", 20), (Restless, "actuated", 10)],
)
def test_a_second_attach_replaces_the_first(tmp_path, plans, first, second, green_s):
    loop = Loop(tmp_path, "libsumo", plans)
    with loop.running():
        replaced = loop.attach(first)
        loop.step(30) if first is Stubborn else loop.step_into_yellow()
        control, row = loop.attach(second), replaced.row
        loop.step(400)
    assert_safe(loop.shown())
    assert greens_s(loop.shown()) == {green_s}
    assert (replaced.row, control.row["violations"]) == (row, 0)


def test_two_attaches_before_the_first_step_give_the_episode_of_the_second(tmp_path):
    loop, logs = Loop(tmp_path, "libsumo"), []
    for controllers in ([Stubborn, "actuated", "greedy"], ["greedy"]):
        with loop.running():
            for controller in controllers:
                loop.attach(controller)
            loop.step(150)
        logs.append(loop.shown())
    assert logs[0] == logs[1]


def test_programs_that_sumo_cannot_replace_are_refused(tmp_path):
    loop = Loop(tmp_path, "libsumo")
    with loop.running():
        loop.attach("actuated")
        with pytest.raises(pc_rllib.InputError, match="an earlier attach gave signal 'B1' other programs"):
            loop.attach("actuated", **{"control.actuated.gap_factor": 2})


def test_an_exception_reaches_the_user_and_the_programs_take_over(loop):
    with loop.running() as sumo:
        loop.attach(Faulty)
        with pytest.raises(ZeroDivisionError):
            loop.step(60)
        loop.step(150)
        assert sumo.trafficlight.getProgram("B1") == "mine"
    assert_safe(loop.shown())
    assert greens_s(loop.shown()) == {20}


@pytest.mark.parametrize(
    ("plans", "backend"), [(PLAN, "traci"), (PLAN + TIMETABLE, "libsumo")], ids=["plain", "timetabled"]
)
def test_in_a_long_step_the_signal_falls_back_by_itself(tmp_path, plans, backend):
    loop = Loop(tmp_path, backend, plans)
    with loop.running() as sumo:
        loop.attach()
        loop.step_into_yellow()
        sumo.simulationStep(sumo.simulation.getTime() + 150)
        loop.step(30)
        assert sumo.trafficlight.getProgram("B1") in ("mine", "late")
        loop.attach()
        loop.step(150)
    assert_safe(loop.shown())
    assert (greens_s(loop.shown()[:-180]), greens_s(loop.shown())) == ({20}, {10})


def test_detach_opens_the_gates_and_leaves_the_lights_to_the_users_code(tmp_path):
    loop = Loop(tmp_path, "libsumo")
    with loop.running() as sumo:
        control = loop.attach(Shut, **{"region.box": [200, 200, 450, 450], "signals.max_red_s": None})
        loop.step(110)
        control.detach()
        loop.step(150)
        sumo.trafficlight.setRedYellowGreenState("B1", "o" * 12)
        loop.step(60)
    control.detach()
    states = loop.shown()
    assert_safe(states[:-60])
    assert (greens_s(states[:110]), greens_s(states[:-60]), set(states[-60:])) == (set(), {20}, {"o" * 12})
