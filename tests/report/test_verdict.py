"""A study's verdict, from rows that are made up so that the right answer is known."""

import math

import numpy as np
import pytest

from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.search_parts import Look, Option, Study
from pc_rllib.experiments.records.store import MEASURES, Store
from pc_rllib.experiments.search.candidate import Candidate
from pc_rllib.experiments.study.testing import LOOKS
from pc_rllib.files.storage import open_folder
from pc_rllib.report.statistics.estimates import compare
from pc_rllib.report.statistics.judging import judge
from pc_rllib.report.study.verdict import study_verdict
from pc_rllib.sim.measures.totals import EpisodeResult

AGENTS = Candidate("marl", {"A": "marl", "B": "marl"})
GENTLE = Candidate("actuated", {"A": "actuated"})
METERED = Candidate("marl", AGENTS.runs, {"control.start_share": 0.5}, meters=True)
LOCAL = Candidate("marl-local", dict.fromkeys("AB", "marl-local"))


def save(store, episode, delay_s, waits_s=(0, 0), bus_s=100, teleports=0, vehicles=(50, 50), arrived=900, **more):
    """A negative delay stands for a gridlock. There are 900 trips, and ten vehicles come to each gate."""
    row = {"status": "completed" if delay_s > 0 else "gridlock", "vehicles": 900, "arrived": arrived}
    row |= dict.fromkeys((*MEASURES, "delay_s"), abs(delay_s)) | {"delay_veh_h": delay_s / 4, "teleports": teleports}
    row |= more
    two = {"time_s": [60, 60]}
    series = {
        "gates": two | {"gate": ["a", "b"], "stopped_s": [10 * s for s in waits_s], "arrivals": [10, 10]},
        "modes": two | {"kind": ["class", "line"], "group": ["bus", "7"], "trips": [5, 5], "delay_s": [bus_s] * 2},
        "approaches": two | {"signal": ["A", "B"], "link": ["a", "b"], "vehicles": vehicles},
    }
    series["approaches"]["lost_s"] = np.multiply(vehicles, waits_s, dtype=float)
    store.save("city", episode, EpisodeResult(row, series))


def verdict_of(folder, fixed, marl, own=None, ours=None, chosen=AGENTS, beside=None, untried=(), drain=True, **study):
    store, others = Store(open_folder(folder)), Store(open_folder(folder / "beside"))
    for name, values, more in (("fixed", fixed, own), ("marl", marl, ours)):
        for seed, delay_s in enumerate(values, 1):
            save(store, Episode(name, seed), delay_s, **more or {})
    options = {"plan": Option(chosen), **dict(untried)}
    for role, (plan, delay_s, *more) in (beside or {}).items():
        options[role] = Option(plan)
        for seed in range(1, len(fixed) + 1):
            save(others, plan.episode(seed), delay_s, **dict(*more))
    scenario = {"sumocfg": "city.sumocfg", "simulation": {"drain": drain}}
    study = Study(scenario=scenario, options=options, look=Look([["a"]], {}, []), **study)
    return study_verdict(store, list(store.rows().values()), study, {"b": "Mill Lane"})


def test_a_verdict_gives_the_saving_splits_it_and_names_who_pays(tmp_path):
    waits = {"waits_s": (30, 20)}, {"waits_s": (10, 45)}
    found = verdict_of(tmp_path, [200] * 3, [158, 160, 162], *waits, METERED, {"unmetered": (LOCAL, 170)})
    assert (found["controller"], found["verdict"]) == ("marl", "use")
    assert (found["gain_percent"], found["gain_ci95_percent"]) == pytest.approx((20, 4.3027 / math.sqrt(3)), rel=1e-3)
    assert (found["saving_s"], found["saving_veh_h"]) == pytest.approx((40, 10))
    assert (found["from_local_timing_percent"], found["from_metering_percent"]) == pytest.approx((15, 5))
    assert found["gates_that_pay"] == [{"gate": "b", "wait_before_s": 20, "wait_after_s": 45}]
    assert [own["saving_veh_h"] * 3600 for own in found["signals"]] == pytest.approx([1000, -1250])
    text = " ".join(found["text"])
    assert "99% interval is 14.1% to 25.5%" in text  # 1 - 0.8 exp(± 9.925 x 2 / 160 / √3)
    assert text.count("interval") == 1
    assert "Mill Lane (20 to 45 s)" in text
    assert "approach is Mill Lane at signal B, where a vehicle loses 45 s in place of 20 s" in text


def test_a_plan_says_that_it_meters_and_who_pays_though_time_ran_out_to_split_its_saving(tmp_path):
    waits = {"waits_s": (30, 20)}, {"waits_s": (10, 45)}
    twin = {"unmetered": Option(LOCAL)}
    found = verdict_of(tmp_path, [200] * 3, [158, 160, 162], *waits, METERED, untried=twin)
    text = " ".join(found["text"])
    assert found["from_metering_percent"] is None
    assert "a learned agent at 2 signals, with metering of the centre" in text
    assert "Mill Lane (20 to 45 s)" in text


def test_the_worst_hit_approach_goes_by_each_runs_own_vehicles(tmp_path):
    """Three times as many trips take `a`, and each of them gains."""
    own, ours = {"waits_s": (30, 20)}, {"waits_s": (25, 24), "vehicles": (150, 25)}
    worst = verdict_of(tmp_path, [200] * 3, [159, 160, 161], own, ours)["worst_approach"]
    assert (worst["link"], worst["before_s"], worst["after_s"]) == ("b", pytest.approx(20), pytest.approx(24))


@pytest.mark.parametrize(("drain", "cure"), [(False, "simulation.drain=true"), (True, "replace its calibrators")])
def test_unequal_traffic_is_put_down_to_its_true_cause(tmp_path, drain, cure):
    found = verdict_of(tmp_path, [200] * 3, [159, 160, 161], {"arrived": 800}, drain=drain)
    assert found["verdict"] == "not_comparable"
    assert cure in found["text"][0]


def test_metering_that_did_not_act_gets_no_credit(tmp_path):
    found = verdict_of(tmp_path, [200] * 3, [160] * 3, chosen=METERED, beside={"unmetered": (LOCAL, 160)})
    assert found["verdict"] == "use"
    assert not any(word in line for line in found["text"] for word in ("from metering", "gate"))


@pytest.mark.parametrize(
    ("beside", "words"),
    [({"gentle": (GENTLE, 180)}, "actuation at 1 signal, which saves 10%"), ({}, "only your present programs")],
)
def test_a_cost_to_public_transport_is_stated_with_the_best_plan_that_avoids_it(tmp_path, beside, words):
    text = " ".join(verdict_of(tmp_path, [200] * 3, [159, 160, 161], ours={"bus_s": 113}, beside=beside)["text"])
    assert "it delays public transport 13 s longer on each trip" in text
    assert "line 7 (100 to 113 s)" in text
    assert words in text


def test_a_saving_from_the_seeds_for_choosing_is_not_passed_off_as_tested(tmp_path):
    untried = {"retimed": Option(Candidate("retimed", {"A": "retimed"}), saving_percent=15)}
    found = verdict_of(tmp_path, [200] * 3, [159, 160, 161], beside={"actuated": (GENTLE, 180)}, untried=untried)
    line = "The options against today: retiming saves 15%, but had no time on fresh seeds; actuation saves 10%."
    assert line in found["text"]


def test_an_option_that_broke_a_rule_while_choosing_is_not_offered(tmp_path):
    untried = {"retimed": Option(Candidate("retimed", {"A": "retimed"}), saving_percent=15, breaks_rules=True)}
    found = verdict_of(tmp_path, [200] * 3, [159, 160, 161], beside={"actuated": (GENTLE, 180)}, untried=untried)
    assert "The options against today: retiming breaks a safety rule; actuation saves 10%." in found["text"]
    assert not found["options"]["retimed"]["saves_time"]


def test_a_loss_of_under_a_second_is_no_headline_and_a_longer_wait_at_red_is(tmp_path):
    own, ours = {"bus_s": 0.12, "longest_walker_red_s": 60}, {"bus_s": 1.02, "longest_walker_red_s": 117}
    found = verdict_of(tmp_path, [200] * 3, [159, 160, 161], own, ours)
    assert found["costs_s"] == {"public transport": pytest.approx(0.9)}
    assert not any(word in line for line in found["text"] for word in ("public transport", "line 7", "buses"))
    assert "The longest wait of a pedestrian at red grows from 60 s to 117 s." in found["text"]


def test_the_saving_has_no_interval_at_95_percent_that_is_wider_than_that_at_99(tmp_path):
    """Plain differences would give 59% ± 43%, which ends above all the delay that there is."""
    found = verdict_of(tmp_path, [1200, 2200, 1400, 1700], [600, 700, 650, 680])
    low, high = found["gain_interval_percent"]
    assert low < found["gain_percent"] - found["gain_ci95_percent"]
    assert found["gain_percent"] + found["gain_ci95_percent"] < high < 100


@pytest.mark.parametrize(
    ("other", "is_said"), [((150,), True), ((170,), False), ((150, {"violations": 1}), False), ((-150,), False)]
)
def test_the_verdict_says_so_if_another_option_fairly_beat_the_plan(tmp_path, other, is_said):
    found = verdict_of(tmp_path, [200] * 3, [159, 160, 161], beside={"actuated": (GENTLE, *other)})
    said = (
        "Another option beat the plan on the fresh seeds: actuation, which is vehicle actuation at 1 signal."
        " On the 3 seeds that both ran, it delays a trip 10.0 s less than the plan."
    )
    assert [line for line in found["text"] if "Another option" in line] == ([said] if is_said else [])
    assert found["options"]["actuated"]["saves_time"] == (other in ((150,), (170,)))


@pytest.mark.parametrize(("own", "ours", "kind"), [(300, 100, "use"), (100, 300, "keep")])
def test_teleports_that_favour_the_own_programs_make_the_saving_a_lower_bound(tmp_path, own, ours, kind):
    found = verdict_of(tmp_path, [200] * 3, [159, 160, 161], {"teleports": own}, {"teleports": ours})
    assert found["verdict"] == kind
    assert found["is_lower_bound"] == ("lower bound" in found["text"][-1]) == (kind == "use")


@pytest.mark.parametrize(
    ("fixed", "marl", "kind"),
    [
        ([100, 100, 100], [80, 105, 90], "too_few_seeds"),
        ([100], [50], "too_few_seeds"),
        ([1200, 2200, 1400, 1700], [600, 700, 650, 680], "use"),  # the differences alone: 968 ± 1,154
        ([], [], "too_few_seeds"),
        ([100, 100, 100], [103, 104, 105], "keep"),
        ([100, 100, 100], [99, 99, 99.1], "keep"),  # a clear gain, but not worth a change
        ([100, 100, 100], [50, 50, -9], "too_few_seeds"),
        ([100] * 7, [-9] * 7, "keep"),
        ([100, 100, -9], [99, 101, 100], "too_few_seeds"),  # one lock decides nothing
        ([-9] * 7, [100] * 7, "use"),
    ],
)
def test_only_a_clear_gain_is_recommended(tmp_path, fixed, marl, kind):
    found = verdict_of(tmp_path, fixed, marl)
    assert (found["verdict"], found["controller"]) == (kind, "marl" if kind == "use" else "fixed")


def test_an_unclear_verdict_says_how_many_minutes_would_decide(tmp_path):
    """90 against 100, with a deviation of 10, is clear on 12 seeds: 3.106 x 10 / 90 / √12 is under ln(100 / 90)."""
    found = verdict_of(tmp_path, [100] * 3, [80, 90, 100], workers=2, episode_s=27, spent_s=590, minutes=10)
    assert found["minutes_needed"] == 10 + 9 * 27 / 0.45 / 60 + 1


def test_no_sentence_claims_what_no_seed_measured(tmp_path):
    first, advice, on_the_model = verdict_of(tmp_path, [-9, -9], [-9, -9])["text"]
    assert on_the_model.startswith("The model jams")
    assert "No seed has a finished run of both" in first
    assert advice.startswith("Keep your programs for now")


def kind_after(fixed, marl):
    rows = [
        {"controller": name, "variant": "", "case": "", "seed": seed, "status": status, "en_ttt": value}
        for name, episodes in (("fixed", fixed), ("marl", marl))
        for seed, (status, value) in enumerate(episodes)
    ]
    entries = {entry.controller: entry for entry in compare(rows)[0].entries}
    return judge(entries["marl"], entries["fixed"]).kind


def simulated_episodes(random, count, locks, mean=100, scatter=0.05):
    statuses = random.choice(["completed", "gridlock", "failed"], count, p=[0.95 - locks, locks, 0.05])
    return list(zip(statuses, mean * random.lognormal(-(scatter**2) / 2, scatter, count), strict=True))


@pytest.mark.parametrize(("locks", "scatter"), [(0, 0.05), (0.2, 0.4), (0.5, 0.05)])
def test_equal_controllers_get_use_less_than_one_time_in_twenty_however_often_one_looks(locks, scatter):
    random, looks, false = np.random.default_rng(0), LOOKS, 0
    for _ in range(400):
        fixed, marl = (simulated_episodes(random, looks[-1], locks, scatter=scatter) for _ in range(2))
        false += any(kind_after(fixed[:seeds], marl[:seeds]) == "use" for seeds in looks)
    assert false < 0.05 * 400


def test_a_true_gain_of_a_fifth_is_mostly_found_with_six_seeds():
    random = np.random.default_rng(0)
    kinds = [kind_after(*(simulated_episodes(random, 6, 0, mean) for mean in (100, 80))) for _ in range(100)]
    assert kinds.count("use") > 70


def test_a_crashed_worker_is_evidence_of_nothing():
    fixed, marl = ([("completed", value + n) for n in range(4)] for value in (100, 80))
    assert kind_after([*fixed, ("completed", 100)], [*marl, ("failed", None)]) == kind_after(fixed, marl) == "use"
