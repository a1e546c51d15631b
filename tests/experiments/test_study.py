import itertools
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pc_rllib
from pc_rllib.control.baselines.simple import Fixed
from pc_rllib.control.registry import cards
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.store import MEASURES, Store
from pc_rllib.experiments.study.plan import FINALISTS, Plan, make_plan
from pc_rllib.inputs.settings import flatten
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.file import load_policy
from pc_rllib.report.figures import style
from pc_rllib.report.figures.cordon_map import draw_map
from pc_rllib.report.statistics.estimates import compare
from pc_rllib.report.statistics.judging import judge
from pc_rllib.report.statistics.verdict import study_verdict
from pc_rllib.sim.measures.totals import EpisodeResult
from pc_rllib.sim.watching import watch
from pc_rllib.storage import LocalFolder
from support import corner_city, files_of, grid_city, prepared

NORTH_WEST = {"r1c1", "r1c2", "r2c1", "r2c2"}


def test_the_proposed_region_is_the_congested_block_and_is_wholly_metered(tmp_path):
    text = pc_rllib.write_cordon(corner_city(tmp_path / "city"), tmp_path / "a.yaml", auto=True)
    scenario = prepared(tmp_path / "a.yaml")
    assert {end for link in scenario.cordon.protected_lanes for end in link.split("-")} == NORTH_WEST
    assert "Signals meter 100% of the trips" in text
    assert scenario.settings.control.ks == "auto"
    assert f"its critical TTT is {scenario.settings.control.critical_ttt:,.0f}" in text


def test_a_calm_city_is_told_at_what_demand_it_fills(tmp_path):
    text = pc_rllib.write_cordon(corner_city(tmp_path / "city", period_s=16), tmp_path / "a.yaml", auto=True)
    assert "The city is calm: the region fills at" in text


def test_watching_a_city_agrees_with_an_episodes_measures(tiny):
    watched, row = watch(tiny.settings, tiny.files, 1, lambda _: False), run_episode(tiny, Fixed, 1).row
    inside = {*tiny.cordon.protected_lanes, *(lane.rpartition("_")[0] for lane in tiny.cordon.junction_lanes)}
    totals = watched.network(inside)
    assert watched.departures.total() == pytest.approx(row["arrived"], rel=0.02)
    assert (totals["pn_ttt"][-1], totals["pn_ttd"][-1]) == pytest.approx((row["pn_ttt"], row["pn_ttd"]), rel=0.06)


def test_a_city_with_nothing_to_control_is_told_so_and_nothing_is_written(tmp_path, refused):
    def answers(routes, options=""):
        grid_city(tmp_path / "city", routes)
        sumocfg = tmp_path / "city" / "a.sumocfg"
        sumocfg.write_text(sumocfg.read_text().replace("</configuration>", f"{options}</configuration>"))
        return refused("cordon", sumocfg, "--auto", "--out", tmp_path / "a.yaml")

    one = '<trip id="a" depart="0" from="north2" to="south2-out"/>'
    assert "there is no traffic" in answers("")
    assert "no region is worth a cordon" in answers(one)
    assert "tls.all-off" in answers(one, '<tls.all-off value="true"/>')
    assert [path.name for path in tmp_path.iterdir()] == ["city"]


def test_too_few_minutes_are_refused_with_the_least_that_would_do(tmp_path, refused):
    assert "the least is 1" in refused("study", "tiny", "--minutes", 0.5, "--out", tmp_path / "out")
    assert "--minutes: must be above 0" in refused("study", "tiny", "--minutes", "nan", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@given(st.floats(60, 1e6), st.integers(1, 200), st.floats(1, 600), st.booleans())
def test_a_plan_leaves_half_of_its_episodes_to_the_fresh_seeds(seconds, workers, episode_s, is_calm):
    plan = make_plan(seconds, workers, episode_s, is_calm)
    tuning = plan.trials * sum(cards()[name].axes is not None for name in plan.candidates)
    assert len(plan.candidates) + plan.final_seeds * FINALISTS + tuning + plan.fine_tuning <= plan.episodes / 2
    assert not plan.candidates or {"fixed", "marl"} < set(plan.candidates)
    assert not (is_calm and "pi" in plan.candidates)


def verdict_of(folder, choice, waits_s=None, **en_ttts):
    """A negative value stands for a gridlock. Ten vehicles come to each gate."""
    store = Store(LocalFolder(folder))
    for name, values in en_ttts.items():
        waits = (waits_s or {}).get(name, [0, 0])
        gates = {"time_s": [60, 60], "gate": ["a", "b"], "stopped_s": [10 * s for s in waits], "arrivals": [10, 10]}
        for seed, value in enumerate(values, 1):
            row = {"status": "completed" if value > 0 else "gridlock", "vehicles": 99, "arrived": 99, "teleports": 0}
            result = EpisodeResult(row | dict.fromkeys(MEASURES, abs(value)), {"gates": gates})
            store.save("city", Episode(name.replace("_", "-"), seed), result)
    return study_verdict(store, compare(store.rows().values()), choice)


def test_a_verdict_splits_the_gain_and_names_the_gates_that_pay(tmp_path):
    waits_s = {"fixed": [30, 20], "marl": [10, 45]}
    found = verdict_of(tmp_path, "marl", waits_s, fixed=[100] * 3, marl=[79, 80, 81], marl_local=[85] * 3)
    assert (found["controller"], found["verdict"]) == ("marl", "use")
    assert (found["gain_percent"], found["gain_ci95_percent"]) == pytest.approx((20, 4.3027 / math.sqrt(3)), rel=1e-4)
    assert (found["from_local_timing_percent"], found["from_metering_percent"]) == pytest.approx((15, 5))
    assert found["gates_that_pay"] == [{"gate": "b", "wait_before_s": 20, "wait_after_s": 45}]
    assert "b (20 to 45 s)" in found["text"][-1]


@pytest.mark.parametrize(
    ("choice", "fixed", "marl", "kind"),
    [
        ("marl", [100, 100, 100], [80, 105, 90], "too_few_seeds"),
        ("marl", [100], [50], "too_few_seeds"),
        ("marl", [100, 100, 100], [103, 104, 105], "keep"),
        ("marl", [100, 100, 100], [50, 50, -9], "too_few_seeds"),
        ("marl", [100] * 7, [-9] * 7, "keep"),
        ("fixed", [100, 100, 100], [79, 80, 81], "keep"),  # fresh seeds judge a choice, and never make one
        ("marl", [100, 100, -9], [99, 101, 100], "too_few_seeds"),  # one lock decides nothing
        ("marl", [-9] * 7, [100] * 7, "use"),
    ],
)
def test_only_a_clear_gain_is_recommended(tmp_path, choice, fixed, marl, kind):
    found = verdict_of(tmp_path, choice, fixed=fixed, marl=marl)
    assert (found["verdict"], found["controller"]) == (kind, "marl" if kind == "use" else "fixed")


def test_no_sentence_claims_what_no_seed_measured(tmp_path):
    (sentence,) = verdict_of(tmp_path, "marl", fixed=[-9, -9], marl=[-9, -9])["text"]
    assert "No seed has a finished run of both" in sentence


def kind_after(fixed, marl):
    rows = [
        {"controller": name, "variant": "", "case": "", "seed": seed, "status": status, "en_ttt": value}
        for name, episodes in (("fixed", fixed), ("marl", marl))
        for seed, (status, value) in enumerate(episodes)
    ]
    entries = {entry.controller: entry for entry in compare(rows)[0].entries}
    return judge(entries["marl"], entries["fixed"]).kind


def simulated_episodes(random, count, locks, mean=100):
    statuses = random.choice(["completed", "gridlock", "failed"], count, p=[0.95 - locks, locks, 0.05])
    return list(zip(statuses, random.normal(mean, 5, count), strict=True))


@pytest.mark.parametrize("locks", [0, 0.2, 0.5])
def test_equal_controllers_get_use_less_than_one_time_in_twenty_however_often_one_looks(locks):
    random, looks, false = np.random.default_rng(0), (3, 4, 6, 8, 12, 16, 24, 40), 0
    for _ in range(400):
        fixed, marl = (simulated_episodes(random, looks[-1], locks) for _ in range(2))
        false += any(kind_after(fixed[:seeds], marl[:seeds]) == "use" for seeds in looks)
    assert false < 0.05 * 400


def test_a_true_gain_of_a_fifth_is_mostly_found_with_six_seeds():
    random = np.random.default_rng(0)
    kinds = [kind_after(*(simulated_episodes(random, 6, 0, mean) for mean in (100, 80))) for _ in range(100)]
    assert kinds.count("use") > 70


def test_a_crashed_worker_is_evidence_of_nothing():
    fixed, marl = ([("completed", value + n) for n in range(4)] for value in (100, 80))
    assert kind_after([*fixed, ("completed", 100)], [*marl, ("failed", None)]) == kind_after(fixed, marl) == "use"


def test_map_labels_do_not_overlap(tiny):
    crowded = [{"id": f"a long name {n}", "position": [350 + n, 350]} for n in range(8)]
    with style.styled():
        figure = draw_map(tiny.map | {"signals": tiny.map["signals"] + crowded})
        figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].texts]
    assert len(boxes) > 22
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.slow
def test_a_study_gives_a_scenario_that_repeats_its_rows_and_then_resumes(ray_cluster, tmp_path, refused):
    sumocfg, out = corner_city(tmp_path / "city"), tmp_path / "out"
    results = pc_rllib.study(sumocfg, out, minutes=2)
    verdict = json.loads((out / "verdict.json").read_text())
    assert verdict == results.verdict
    assert verdict["text"][0].replace("'", "&#39;") in (out / "report.html").read_text()
    chosen_on = {row["seed"] for row in Store(LocalFolder(out / "choosing")).rows().values()}
    assert chosen_on and chosen_on.isdisjoint(row["seed"] for row in results.rows)

    (again,) = pc_rllib.evaluate(
        out / "scenario.yaml", tmp_path / "again", controllers=[verdict["candidate"]], seeds=[1]
    ).rows
    (row,) = (row for row in results.rows if (row["controller"], row["seed"]) == (again["controller"], 1))
    assert row["en_ttt"] == again["en_ttt"]

    before = files_of(out / "rows")
    assert pc_rllib.study(sumocfg, out, minutes=1).verdict == verdict
    assert files_of(out / "rows") == before
    (out / "scenario.yaml").write_text("edited")
    assert "has been edited" in refused("study", sumocfg, "--out", out)


@pytest.mark.slow
def test_a_larger_plan_fine_tunes_and_tunes_and_its_scenario_has_what_they_found(ray_cluster, tmp_path, monkeypatch):
    plan = Plan(episodes=30, fine_tuning=2, trials=3, candidates=["fixed", "marl", "greedy"], final_seeds=1)
    monkeypatch.setattr("pc_rllib.experiments.study.run.make_plan", lambda *_: plan)  # every step, but each short
    out = tmp_path / "out"
    pc_rllib.study(corner_city(tmp_path / "city"), out, minutes=1)
    before, after = (
        sum(row["en_ttt"] for row in Store(LocalFolder(out / "fine-tuning" / name)).rows().values())
        for name in ("before", "after")
    )
    better = out / "fine-tuning" / "training" if after < before else "general"
    assert load_policy(out / "policy").fingerprint == load_policy(better).fingerprint
    calibration = json.loads((out / "calibration" / "calibration.json").read_text())
    assert len(calibration["trials"]["greedy"]) == 3
    assert calibration["settings"].items() <= flatten(prepared(out / "scenario.yaml").settings.model_dump()).items()
