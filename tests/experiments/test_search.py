"""The search's decisions, on tables of made-up rows and with a made-up clock."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pc_rllib.control.card import Axis
from pc_rllib.experiments.calibration.findings import on_tunings, trials_of
from pc_rllib.experiments.calibration.steps import Calibrator
from pc_rllib.experiments.records.search_parts import Screening
from pc_rllib.experiments.search.candidate import Candidate
from pc_rllib.experiments.search.clock import Clock
from pc_rllib.experiments.search.outcomes import hand_backs
from pc_rllib.experiments.search.race import Budget, Racer
from pc_rllib.experiments.search.tuning import Tuning, tune
from pc_rllib.experiments.study.choosing import Chooser
from pc_rllib.experiments.study.scope import Scope
from pc_rllib.sim.service import ranking, score
from support import prepared

EPISODE_S = 10
LOCKED = {"status": "gridlock", "delay_s": 1}
A, B, C = (Candidate(name) for name in "abc")


def row(delay_s=100, **values):
    usual = {"status": "completed", "delay_s": delay_s, "en_ttt": delay_s, "arrived": 1000, "teleports": 0}
    return usual | values


class Table:
    """Stands in for the sweep and the store. `outcome` gives an episode's delay, or the values of its row."""

    def __init__(self, outcome, workers=1):
        self.outcome = outcome
        self.workers = workers
        self.rows = {}
        self.wall_s = {}
        self.ran = []
        self.now_s = 0
        self.folder = None

    def racer(self, deadline=math.inf, **more):
        return Racer(self, self, Clock(deadline, self.workers, EPISODE_S, lambda: self.now_s), **more)

    def start_workers(self):
        return self.workers

    def has(self, episode):
        return episode.key in self.rows

    def run(self, episodes):
        self.now_s += EPISODE_S * math.ceil(len(episodes) / self.workers)
        for episode in episodes:
            values = self.outcome(episode)
            self.rows[episode.key] = row(**values) if isinstance(values, dict) else row(values)
            self.rows[episode.key]["seed"] = episode.seed
            self.ran.append(episode)
        return [self.rows[episode.key] for episode in episodes]

    def columns(self, row, kind):
        lost_s = row.get("lost_s", {})
        if kind != "approaches" or not lost_s:
            return None
        losses = np.array([*lost_s.values()], float)
        return {"signal": np.array([*lost_s]), "lost_s": losses, "public_lost_s": 0 * losses}

    def series(self, row, kind):
        return None


def by_seed(workers=1, **outcomes):
    return Table(lambda episode: outcomes[episode.controller][episode.seed], workers)


def standings(results):
    return [(result.candidate.controller, len(result.rows)) for result in results]


@pytest.mark.parametrize(
    "cheat",
    [
        *({"arrived": 900}, {"arrived": 990, "discarded": 10}, {"ended_by_calibrators": 10}),
        *({"teleports": 80}, {"violations": 1}, {"status": "gridlock"}, {"status": "failed"}),
    ],
)
def test_a_tenth_of_the_delay_does_not_win_by_locking_losing_or_teleporting_vehicles_or_breaking_a_rule(cheat):
    assert ranking([score([row(10, **cheat)]), score([row(100)]), score([row(99)])]) == [2, 1, 0]


def test_a_few_teleports_are_paid_for():
    assert score([row(50, teleports=10), row(60, teleports=30)]).cost == 55 + 300 * 20 / 1000


@given(st.lists(st.builds(row, st.integers(1, 99), arrived=st.integers(900, 1000)), min_size=1))
def test_the_best_of_any_field_serves_nearly_as_much_as_any(rows):
    best = rows[ranking([score([each]) for each in rows])[0]]
    assert best["arrived"] >= 0.98 * max(each["arrived"] for each in rows)


def test_a_race_stops_losers_by_a_margin_that_shrinks_with_the_seeds():
    """10% behind is within 12% after one seed, and beyond 8.5% after two."""
    table = by_seed(a=[100] * 4, b=[110] * 4, c=[120] * 4, d=[99] * 4)
    results = table.racer().race([A, B, C, Candidate("d")], range(4), Budget())
    assert standings(results) == [("d", 4), ("a", 4), ("b", 2), ("c", 1)]
    assert len(table.ran) == 11


def test_nobody_is_stopped_in_an_exhaustive_race_or_while_the_one_to_beat_locks():
    table = by_seed(a=[100, 100, LOCKED], b=[150] * 3)
    assert standings(table.racer().race([A, B], range(3), Budget(is_exhaustive=True))) == [("b", 3), ("a", 3)]
    table.outcome = lambda _: 140
    assert standings(table.racer().race([A, C], range(3), Budget())) == [("c", 3), ("a", 3)]


def test_a_race_gives_its_last_time_to_the_best_and_keeps_to_its_budget():
    table = by_seed(a=[100] * 9, b=[104] * 9, c=[98] * 9)
    results = table.racer().race([A, B, C], range(9), Budget(until=55))
    assert (standings(results), table.now_s) == ([("c", 2), ("a", 2), ("b", 1)], 50)
    table = by_seed(a=[100] * 9, b=[90] * 9, c=[80] * 9)
    assert standings(table.racer().race([A, B, C], range(9), Budget(until=0, least=2))) == [
        ("b", 1),
        ("a", 1),
        ("c", 0),
    ]


def test_idle_workers_run_ahead_and_change_no_decision():
    outcomes = {"a": [100] * 4, "b": [120, 1, 1, 1], "c": [99] * 4}
    alone, many = by_seed(**outcomes), by_seed(12, **outcomes)
    assert alone.racer().race([A, B, C], range(4), Budget()) == many.racer().race([A, B, C], range(4), Budget())
    assert (alone.now_s, many.now_s) == (90, 10)


def test_a_hopeless_episode_is_stopped_at_two_and_a_half_times_the_one_to_beat():
    table = by_seed(a=[100], b=[90])
    table.racer().race([A], range(1), Budget())
    table.racer().race([A, B], range(1), Budget())
    assert [episode.pace.most_en_ttt for episode in table.ran] == [math.inf, 250]


def test_the_recorded_rounds_give_the_same_race_whatever_time_is_left():
    table, rounds = by_seed(a=[100] * 9, b=[101, 50, *[1] * 7], c=[98] * 9), []
    first = table.racer(rounds=rounds).race([A, B, C], range(9), Budget(until=55))
    assert table.racer(rounds=rounds).race([A, B, C], range(9), Budget()) == first
    assert table.racer().race([A, B, C], range(9), Budget())[0].candidate == B


@pytest.mark.parametrize(("metered_s", "winner"), [(99, "a"), (97, "b")])
def test_metering_must_save_a_fiftieth(metered_s, winner):
    results = by_seed(a=[100], b=[metered_s]).racer().race([A, Candidate("b", meters=True)], range(1), Budget())
    assert results[0].candidate.controller == winner


def tuned(axes, trials, outcome, openings=()):
    tuning = Tuning(Candidate("pi", settings={axis.key: axis.start for axis in axes}), axes, trials, openings)
    tune(Table(lambda episode: outcome(**dict(episode.settings))).racer(), [tuning], range(1), Budget())
    return tuning, [tuple(tuning.values(result.candidate).values()) for result in tuning.tried]


@pytest.mark.parametrize("optimum", [30, 130, 2000])
def test_tuning_spends_its_budget_and_closes_in(optimum):
    tuning, tried = tuned([Axis("ks", 200, 3)], 9, lambda ks: 1 + abs(math.log(ks / optimum)))
    assert len(set(tried)) == 9
    assert tuning.best.candidate.settings["ks"] == pytest.approx(optimum, rel=0.2)


def test_tuning_takes_its_axes_in_turn_and_turns_back_after_a_gridlock():
    axes = [Axis("kp", 2, 3), Axis("set_point", 100, 2)]
    _, tried = tuned(axes, 5, lambda kp, set_point: LOCKED if set_point > 100 else 1 / kp)
    assert tried == [(2, 100), (6, 100), (6, 200), (18, 100), (18, 50)]


def test_tuning_tries_its_openings_first_and_goes_on_from_the_best():
    openings = [{"start": 0.5}, {"start": 0.5, "strength": 9}, {"start": 1.5}, {"start": 0.25}]
    axes = [Axis("start", 1.5, 1.3), Axis("strength", 1, 3)]
    _, tried = tuned(axes, 6, lambda start, strength: 100 + abs(start - 0.3), openings)
    assert tried == [(1.5, 1), (0.5, 1), (0.5, 9), (0.25, 1), (0.25, 3), (0.325, 1)]


@pytest.mark.parametrize(("trials", "open_ends"), [(1, []), (3, ["gain"]), (4, [])])
def test_tuning_says_where_its_best_value_is_the_last_one_tried(trials, open_ends):
    assert tuned([Axis("gain", 1, 2)], trials, lambda gain: 1 + abs(gain - 4))[0].open_ends == open_ends


def test_a_trial_that_loses_vehicles_is_marked_and_not_chosen():
    tuning, _ = tuned([Axis("kp", 1, 2)], 2, lambda kp: {"delay_s": 50, "arrived": 900} if kp == 1 else 100)
    assert tuning.best.candidate.settings == {"kp": 2}
    assert [trial["comparable"] for trial in trials_of(tuning, range(1))] == [False, True]


def test_signals_that_lose_are_handed_back_first_and_then_those_that_gain_next_to_nothing():
    after_s, before_s = {"a": 50, "b": 199, "c": 140, "d": 102}, {"a": 200, "b": 200, "c": 100, "d": 100}
    assert hand_backs("abcd", after_s, before_s) == (["c"], ["c", "d", "b"])  # 1% of all is 4.9


@pytest.mark.parametrize("own_s", [90, 80])
def test_calibration_looks_for_harm_where_the_delay_grew_and_keeps_out_what_pays(tiny, own_s):
    def outcome(episode):
        if episode.controller == "fixed":
            return {"delay_s": own_s, "lost_s": {"r1c1": 10, "r1c2": 10, "r1c3": 10}}
        settings = dict(episode.settings)
        back = settings.get("control.own_programs", ())
        delay_s = 100 - 5 * ("control.penalty" in settings) - 8 * ("r1c2" in back) + 3 * ("r1c3" in back)
        return {"delay_s": delay_s, "lost_s": {"r1c1": 5, "r1c2": 30, "r1c3": 12}}

    calibrator = Calibrator(Table(outcome).racer(), tiny, range(1), is_exhaustive=False)
    calibrator.tune(["marl", "pi"], 7, [], ())
    found = calibrator.tunings["marl"].best.candidate.settings
    assert found["control.penalty"] == "none"
    assert set(found["control.own_programs"]) == ({"r1c2"} if own_s == 90 else tiny.network.cordon_ids)
    assert [len(tuning.tried) for tuning in calibrator.tunings.values()] == [7, 7]


@pytest.mark.parametrize("seeds", [1, 3])
def test_one_tuning_seed_is_called_too_few_where_the_agents_lock_with_no_penalty(tiny, seeds):
    table = Table(lambda episode: LOCKED if "control.penalty" in dict(episode.settings) else 90)
    calibrator = Calibrator(table.racer(), tiny, range(seeds), is_exhaustive=False)
    calibrator.tune(["marl"], 3, [], ())
    assert ("--tuning-seeds 3" in on_tunings(calibrator.tunings, {}, range(seeds))[-1]) == (seeds == 1)


@pytest.fixture(autouse=True)
def no_better_timings(monkeypatch):
    """The retimer fits a model to real episodes, and has tests of its own."""
    monkeypatch.setattr("pc_rllib.experiments.study.choosing.searched_plans", lambda *_: [])


def studied(changes=None, only=None):
    """The agents are best at r1c1, a well-tuned `greedy` at r1c2, `actuated` at r2c1, and nothing helps the rest."""
    scenario = prepared("tiny", changes)
    scope = Scope.of(scenario, only)

    def outcome(episode):
        settings = dict(episode.settings)
        runs = dict.fromkeys(settings.get("drive.signals", ()), episode.controller) | settings.get(
            "drive.by_signal", {}
        )
        lost_s = {signal: 120 if signal in runs else 100 for signal in scenario.network.numbers}
        if runs.get("r1c1") == "marl-local":
            lost_s["r1c1"] = 10
        if runs.get("r1c2") == "greedy":
            lost_s["r1c2"] = 20 if settings.get("control.greedy.switch_margin") == 10 else 60
        if runs.get("r2c1") == "actuated":
            lost_s["r2c1"] = 70
        return {"delay_s": sum(lost_s.values()), "lost_s": lost_s}

    chooser = Chooser(Table(outcome).racer(10_000), scenario, scope, Screening(2, None, 1, 0.55))
    return chooser.choose(scope.single_plans(scenario, agents_fit_all=True), [])


def test_a_study_tunes_its_rules_and_gives_each_signal_the_best():
    options = studied()
    plan = options["plan"]
    assert plan.candidate.runs == {"r1c1": "marl-local", "r1c2": "greedy", "r2c1": "actuated"}
    assert plan.candidate.settings == {"control.greedy.switch_margin": 10, "sensing": "camera"}
    assert plan.saving_percent == pytest.approx(100 * 200 / 900)
    assert options["adaptive"] == plan
    cheaper = options["actuated"]  # it too leaves alone the signals that it does not help, and needs no camera
    assert (cheaper.candidate.runs, cheaper.candidate.settings) == ({"r2c1": "actuated"}, {})
    assert cheaper.saving_percent == pytest.approx(100 * 30 / 900)


def test_a_study_of_one_rung_tries_no_other():
    options = studied(only="actuated")
    assert options["plan"].candidate.runs == {"r2c1": "actuated"}
    assert {rule for option in options.values() for rule in option.candidate.runs.values()} == {"actuated"}
    assert options.keys() & {"retimed", "actuated", "adaptive"} == {"actuated"}


def test_a_study_keeps_what_the_user_has_set():
    changes = {"control.greedy.switch_margin": 4.5, "drive.others": "actuated", "drive.by_signal": {"r1c1": "own"}}
    options = studied(changes)
    assert options["plan"].candidate.runs == {"r1c2": "greedy", "r2c1": "actuated", "r2c2": "actuated"}
    for option in options.values():
        assert option.candidate.runs["r2c2"] == "actuated"
        assert "control.greedy.switch_margin" not in option.candidate.settings
