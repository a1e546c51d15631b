import json
import shutil

import pytest

import awkward_city
import pc_rllib
from clusters import TwoNodes, kill_family, log_of
from pc_rllib.experiments.records.fingerprints import POLICY
from pc_rllib.experiments.records.record import read_record
from pc_rllib.files.storage import open_folder
from pc_rllib.policy.file import load_policy
from support import ROOT, comparable_rows, corner_city, files_of, wait_for

RUNNER, WORKER = "ray::PerimeterEnvRunner.apply", "ray::_Worker.apply"
LONGER = {"episodes": 24, "evaluation.every_episodes": 12}
SET_LONGER = [word for key, value in LONGER.items() for word in ("--set", f"{key}={value}")]


@pytest.fixture(scope="module")
def nodes():
    with TwoNodes() as cluster:
        yield cluster


def test_a_submitted_training_gives_the_policy_of_an_embedded_run_and_a_submitted_sweep_runs_it(nodes, smoke_run):
    log = log_of(nodes.submit("jobs/train.py", "smoke", "--out", "runs/smoke", "--workers", 2))
    assert "[4/4] reward" in log
    assert f"Policy: {nodes.runs}/runs/smoke/policy" in log
    fingerprint = load_policy(smoke_run).fingerprint
    assert load_policy(nodes.runs / "runs/smoke").fingerprint == fingerprint

    words = ("tiny", "--policy", "runs/smoke", "--controllers", "marl,fixed", "--seeds", "1-2", "--out", "runs/sweep")
    log = log_of(
        nodes.submit("jobs/evaluate.py", *words, "--set", "demand.period_s=20", "--set", "signals.max_red_s=60")
    )
    assert "Running on 2 workers" in log and "Lowest delay" in log
    assert [row["status"] for row in comparable_rows(nodes.runs / "runs/sweep")] == ["completed"] * 4
    assert read_record(open_folder(nodes.runs / "runs/sweep")).evaluation.fingerprints[POLICY] == fingerprint


@pytest.mark.slow
def test_from_a_users_folder_one_job_trains_three_seeds_with_own_hooks_and_a_second_compares_them(nodes, tmp_path):
    folder = shutil.copytree(ROOT / "docs" / "examples", tmp_path / "mine")
    command = ("--working-dir", ".", "--", "python", "-m", "pc_rllib")
    scenario = ("--set=control.penalty_function=own_penalty:squared", "--set=demand.period_s=20")
    hooks = ("observation.function=own_observation:with_waits", "network.function=own_network:normed")
    recipe = (f"--set={change}" for change in (*hooks, "reward.own_term=own_reward_term:fairness"))
    training = ("train", "smoke", "--seeds=1-3", *scenario, *recipe, "--out=runs/own")
    log = log_of(nodes.job("submit", *command, *training, cwd=folder))
    assert "3 seeds of 4 episodes, 2 at a time" in log and "[12/12] seed" in log

    evaluation = ("evaluate", "tiny", "--policy=runs/own", "--controllers=marl,fixed", "--seeds=1-2", *scenario)
    log = log_of(nodes.job("submit", *command, *evaluation, "--out=runs/own-table", cwd=folder))
    assert "each policy alone" in log and "seed-3" in log
    out = nodes.runs / "runs" / "own-table"
    rows = comparable_rows(out)
    assert (len(rows), {row["status"] for row in rows}) == (8, {"completed"})
    curves = json.loads((out / "training.json").read_text())["curves"][""]
    assert len({curve[-1]["reward_parts"]["own_term"] for curve in curves}) == 3
    assert (out / "figures" / "learning.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_a_job_needs_the_token_and_a_refused_run_fails_the_job(nodes):
    assert "uthenticat" in log_of(nodes.job("list", RAY_AUTH_TOKEN="0" * 64), succeeds=False)
    log = log_of(nodes.submit("jobs/train.py", "smoke", "--out", "runs/no", "--workers", 0), succeeds=False)
    assert "--workers: must be from 1" in log


@pytest.mark.slow
def test_a_gpu_that_never_comes_is_waited_for_until_the_timeout(nodes):
    words = ("smoke", "--out", "runs/gpu", "--set", "learning.gpus=1", "--cluster-timeout", 3)
    assert "the cluster gave no GPU for 3 s" in log_of(nodes.submit("jobs/train.py", *words), succeeds=False)


@pytest.mark.slow
@pytest.mark.parametrize("on_s3", [False, True])
def test_three_jobs_chain_with_no_shared_disk(nodes, bucket, on_s3):
    place = bucket if on_s3 else "chain/{}".format
    log_of(nodes.submit("jobs/train.py", "smoke", "--out", place("training")))
    policy = ("--policy", place("training"), "--controllers", "marl")
    log_of(
        nodes.submit("jobs/calibrate.py", "tiny", *policy, "--budget", 2, "--tuning-seeds", 1, "--out", place("cal"))
    )
    log_of(nodes.submit("jobs/evaluate.py", place("cal/scenario.yaml"), *policy, "--seeds", 1, "--out", place("sweep")))
    stored = open_folder if on_s3 else lambda name: open_folder(nodes.runs / name)
    evaluation = read_record(stored(place("sweep"))).evaluation
    found = stored(place("cal")).read_json("calibration.json", 2)["settings"]
    assert evaluation.critical_ttts[""] == found["control.critical_ttt"]
    assert evaluation.fingerprints[POLICY] == load_policy(stored(place("training"))).fingerprint


@pytest.mark.slow
def test_a_study_runs_as_a_job_whose_scenario_the_next_job_takes(nodes, bucket, tmp_path):
    city = corner_city(tmp_path / "city")
    log = log_of(nodes.submit("jobs/study.py", city, "--minutes", 1, "--workers", 2, "--out", bucket("study")))
    assert "Testing the plan against the own programs" in log and "\r" not in log
    shutil.rmtree(city.parent)
    verdict = open_folder(bucket("study")).read_json("verdict.json", 1)
    words = ("--controllers", verdict["controller"], "--seeds", 99, "--out", tmp_path / "sweep")
    log_of(nodes.submit("jobs/evaluate.py", bucket("study/scenario.yaml"), *words))
    assert [row["status"] for row in comparable_rows(tmp_path / "sweep")] == ["completed"]


@pytest.mark.slow
def test_stock_ppo_beats_fixed(nodes, tmp_path):
    log_of(nodes.submit("jobs/train_ppo.py", "small", "--out", tmp_path))
    rows = comparable_rows(tmp_path / "sweep")
    ppo, fixed = ([row["en_ttt"] for row in rows if row["controller"] == name] for name in ("__main__:Ppo", "fixed"))
    assert {row["status"] for row in rows} == {"completed"}
    assert sum(ppo) < sum(fixed)


def disturbed(nodes, title, submit, progress):
    """Kill a worker, the second node and the driver in turn, stop the job once, and then let it finish."""

    def wait_for_more():
        before = progress()
        wait_for(lambda: progress() != before, 300)

    job = submit(None)
    wait_for_more()
    wait_for(lambda: nodes.processes(nodes.head, title))[0].kill()
    wait_for_more()
    wait_for(lambda: nodes.processes(nodes.second, title))
    kill_family(nodes.second)
    wait_for_more()
    wait_for_more()
    (driver,) = nodes.processes(nodes.head, "python jobs/")
    driver.kill()
    assert "it will run again" in log_of(job, succeeds=False)

    nodes.start_second_node()
    job = submit(title.strip("ray:_").partition(".")[0])
    wait_for_more()
    log_of(nodes.job("stop", title.strip("ray:_").partition(".")[0]))
    job.communicate()
    wait_for(lambda: not nodes.processes(nodes.head, title) and not nodes.processes(nodes.second, title), 30)
    return log_of(submit(None))


@pytest.mark.slow
def test_training_survives_every_fault_with_the_same_policy(nodes, ray_cluster, tmp_path):
    pc_rllib.train("smoke", tmp_path, overrides=LONGER, resources=pc_rllib.Resources(workers=2))
    out, words = (
        nodes.runs / "faults",
        ("smoke", "--out", "faults", *SET_LONGER, "--workers", 2, "--resume"),
    )
    disturbed(
        nodes,
        RUNNER,
        lambda name: nodes.submit("jobs/train.py", *words, name=name),
        lambda: max(out.glob("checkpoints/episode-*"), default=None),
    )
    for name in ("policy", "policy-last"):
        assert load_policy(out / name).fingerprint == load_policy(tmp_path / name).fingerprint


@pytest.mark.slow
def test_a_sweep_survives_every_fault_with_every_row_once(nodes, ray_cluster, tmp_path):
    pc_rllib.evaluate("tiny", tmp_path, controllers="marl,pi", seeds="1-12")
    out, words = (
        nodes.runs / "sweep",
        ("tiny", "--out", "sweep", "--controllers", "marl,pi", "--seeds", "1-12"),
    )
    disturbed(
        nodes,
        WORKER,
        lambda name: nodes.submit("jobs/evaluate.py", *words, name=name),
        lambda: len(list(out.glob("rows/*.json"))),
    )
    assert len(comparable_rows(out)) == 24
    assert comparable_rows(out) == comparable_rows(tmp_path)


@pytest.mark.slow
def test_workers_get_a_city_through_ray_and_not_from_its_folder(nodes, tmp_path):
    sumocfg = awkward_city.build(tmp_path / "city")
    pc_rllib.write_cordon(sumocfg, tmp_path / "a.yaml", box=awkward_city.BOX)
    before = files_of(sumocfg.parent)
    job = nodes.submit(
        "jobs/evaluate.py", tmp_path / "a.yaml", "--out", "city", "--controllers", "pi", "--seeds", "1-8"
    )
    wait_for((nodes.runs / "city" / "run.json").exists)
    assert files_of(sumocfg.parent) == before
    sumocfg.parent.rename(tmp_path / "gone")
    log_of(job)
    assert [row["status"] for row in comparable_rows(nodes.runs / "city")] == ["completed"] * 8
