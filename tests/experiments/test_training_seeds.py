"""Several training seeds: trained as one unit, and compared as one method."""

import csv
import json
import math
import shutil
from statistics import fmean

import numpy as np
import pytest

import pc_rllib
from pc_rllib import Resources
from pc_rllib.policy.file import load_policy
from pc_rllib.report.figures.learning import learning_curves
from pc_rllib.report.statistics.estimates import compare, over_runs, paired_difference
from support import ONE, files_of

SHORT = {"episodes": 2, "episode_limit_s": 100, "learning.updates_per_episode": 5, "evaluation.every_episodes": 0}
LIGHT = {"demand.scale": 0.2, "demand.period_s": 20}


def rows_of(controller, delays_by_run):
    return [
        {
            "case": "",
            "controller": controller,
            "variant": variant,
            "seed": seed,
            "status": "completed",
            "delay_s": delay,
        }
        for variant, delays in delays_by_run.items()
        for seed, delay in enumerate(delays)
    ]


def test_the_interval_of_several_policies_is_as_worked_by_hand():
    ours = {"policy_run=a": [10, 20, 30], "policy_run=b": [13, 23, 33], "policy_run=c": [16, 26, 36]}
    (comparison,) = compare(rows_of("marl", ours) + rows_of("fixed", {"": [20, 30, 40]}))
    agents, fixed = sorted(comparison.entries, key=lambda entry: entry.controller != "marl")
    assert (agents.label, list(agents.runs)) == ("marl", ["a", "b", "c"])
    # The seeds' means have a variance of 100 and the policies' of 9. That gives 2.357 degrees of freedom.
    mean = agents.mean("delay_s")
    assert (mean.mean, mean.half_width) == (23, pytest.approx(3.735 * math.sqrt(109 / 3), rel=0.003))
    # Every seed shows the same gain of 7, so the seeds alone would claim an interval of nothing.
    gain = paired_difference(agents, fixed, "delay_s").absolute
    assert (gain.mean, gain.half_width) == (-7, pytest.approx(4.303 * math.sqrt(9 / 3), rel=0.001))


def test_two_methods_pair_up_by_training_seed_only_where_they_share_them():
    def gain(names):
        first = {"policy=A; policy_run=1": [10, 10], "policy=A; policy_run=2": [20, 20]}
        second = {f"policy=B; policy_run={names[0]}": [11, 11], f"policy=B; policy_run={names[1]}": [21, 21]}
        (comparison,) = compare(rows_of("marl", first | second))
        return paired_difference(*comparison.entries, "delay_s").absolute

    assert (gain("12").mean, gain("12").half_width) == (-1, 0)
    assert gain("34").half_width == pytest.approx(4.303 * math.sqrt(25 + 25), rel=0.001)


@pytest.mark.parametrize("of_policies", [0, 1, 5])
def test_the_interval_holds_the_true_mean_in_about_95_cases_of_100(of_policies):
    random = np.random.default_rng(1)
    held = 0
    for _ in range(600):
        delays = random.normal(0, of_policies, (3, 1)) + random.normal(0, 1, (1, 5)) + random.normal(0, 0.5, (3, 5))
        found = over_runs(delays.mean(axis=0).tolist(), delays.mean(axis=1).tolist())
        held += abs(found.mean) < found.half_width
    assert 0.91 < held / 600 < 0.995


def test_a_learning_curve_has_the_mean_and_a_gap_where_a_seed_did_not_finish():
    def curve(*delays_s):
        finished = [{"unfinished": 1} if delay is None else {"unfinished": 0, "delay_s": delay} for delay in delays_s]
        return [{"episode": number, "evaluation": means} for number, means in enumerate(finished, 1)]

    (axes,) = learning_curves({"": [curve(30, None, 10), curve(50, 5, 20)]}).axes
    np.testing.assert_equal(axes.lines[0].get_ydata(), [40, np.nan, 15])
    assert list(axes.lines[-1].get_xdata()) == [2]


def test_several_policies_are_one_line_of_the_table_and_each_is_shown(smoke_run, tmp_path, refused):
    out = tmp_path / "out"
    options = {"controllers": "marl,fixed", "seeds": "1-2", "overrides": LIGHT, "resources": ONE}
    results = pc_rllib.evaluate("tiny", out, policy=[smoke_run, "shipped"], **options)
    delays_s = {(row["variant"], row["seed"]): row["delay_s"] for row in results.rows if row["controller"] == "marl"}
    assert (len(results.rows), len(set(delays_s.values()))) == (6, 4)
    line, _ = csv.DictReader((out / "tables" / "comparison.csv").open())
    assert (line["controller"], line["policy_runs"]) == ("marl", "2")
    assert float(line["delay_s_mean"]) == pytest.approx(fmean(delays_s.values()))
    table = (out / "tables" / "comparison.md").read_text()
    assert f"{fmean(delays_s['policy_run=shipped', seed] for seed in (1, 2)):.1f} ±" in table.split("each policy")[1]

    command = ["evaluate", "tiny", "--out", out, *(f"--set={key}={value}" for key, value in LIGHT.items())]
    assert "the policy has changed" in refused(*command, "--policy", "shipped")
    assert "is given twice" in refused(*command, "--policy", smoke_run, "--policy", smoke_run / "policy")


def test_bad_seeds_are_refused_before_ray_starts(smoke_run, tmp_path, refused):
    assert "only one of them" in refused("train", "smoke", "--seed", 3, "--seeds", "1-2", "--out", tmp_path)
    assert "limit of 100" in refused("train", "smoke", "--seeds", "1-101", "--out", tmp_path)
    assert "seed is 0 there and 'several' here" in refused("train", "smoke", "--seeds", 0, "--out", smoke_run)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_each_seed_is_the_training_that_it_would_be_alone_and_none_is_picked_or_dropped(ray_cluster, tmp_path, refused):
    out = tmp_path / "seeds"
    changes = SHORT | {"start_from": pc_rllib.train("smoke", tmp_path / "start", overrides=SHORT, resources=ONE)}
    assert pc_rllib.train("smoke", out, seeds=[1], overrides=changes, resources=ONE) == str(out)
    first = files_of(out / "seed-1" / "checkpoints")
    pc_rllib.train("smoke", out, seeds="2", resume=True, overrides=changes, resources=Resources(workers=1))
    assert files_of(out / "seed-1" / "checkpoints") == first
    alone = pc_rllib.train("smoke", tmp_path / "alone", seed=2, overrides=changes, resources=ONE)
    fingerprints = [load_policy(folder).fingerprint for folder in (out / "seed-1", out / "seed-2", alone)]
    assert fingerprints[0] != fingerprints[1] == fingerprints[2]
    assert len(json.loads((out / "training.json").read_text())["curves"][""]) == 2
    assert (out / "figures" / "learning.pdf").exists()

    results = pc_rllib.evaluate("tiny", out, controllers="marl", seeds=[1], policy=out, overrides=LIGHT, resources=ONE)
    assert [row["variant"] for row in results.rows] == ["policy_run=seed-1", "policy_run=seed-2"]
    assert "needs a single policy" in refused("calibrate", "tiny", "--policy", out, "--out", tmp_path / "other")
    assert "for each training seed, so name one" in refused("study", "tiny", "--policy", out, "--out", tmp_path / "x")
    shutil.rmtree(out / "seed-2")
    assert "seed-2 has no policy yet" in refused("evaluate", "tiny", "--policy", out, "--out", tmp_path / "other")


@pytest.mark.slow
def test_seeds_give_up_on_a_cluster_that_has_no_cpu_free(ray_cluster, tmp_path):
    import ray

    hog = ray.remote(type("Hog", (), {})).options(num_cpus=ray.cluster_resources()["CPU"]).remote()
    ray.get(hog.__ray_ready__.remote())
    with pytest.raises(pc_rllib.RunError, match="the cluster gave no worker for 3 s"):
        pc_rllib.train("smoke", tmp_path, seeds="1-2", resources=Resources(cluster_timeout_s=3))
    ray.kill(hog)
