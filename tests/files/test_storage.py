import io
import resource
import shutil
import signal
import threading

import numpy as np
import pyarrow.parquet as pq
import pytest

import pc_rllib
from pc_rllib.config.recipe import load_recipe
from pc_rllib.control.baselines.simple import Fixed
from pc_rllib.experiments.records.store import Store
from pc_rllib.files.locations import input_folder, output_folder
from pc_rllib.files.storage import open_folder
from pc_rllib.policy.driving import run_episode
from pc_rllib.policy.file import load_policy
from support import ONE, grid_city, prepared


@pytest.mark.slow
def test_training_resuming_and_sweeping_work_on_s3(smoke_run, bucket):
    two = pc_rllib.Resources(workers=2)
    pc_rllib.train("smoke", bucket("a"), overrides={"episodes": 2}, resources=two)
    assert pc_rllib.train("smoke", bucket("a"), resume=True, resources=two) == "s3://runs/a/policy"
    assert load_policy(bucket("a/policy-last")).fingerprint == load_policy(smoke_run / "policy-last").fingerprint
    short = {"simulation.time_limit_s": 100}
    pc_rllib.evaluate("tiny", bucket("b"), controllers="marl,pi", seeds=[1], policy=bucket("a"), overrides=short)
    out = open_folder(bucket("b"))
    assert pq.read_table(io.BytesIO(out.read("episodes.parquet")))["controller"].to_pylist() == ["marl", "pi"]
    assert b"<h1>" in out.read("report.html")


def test_a_live_lease_keeps_others_out_and_a_dead_one_does_not(bucket):
    folder = open_folder(bucket("a"))
    folder.write(".lock", b"left by a killed command")
    with (
        folder.locked(),
        pytest.raises(pc_rllib.InputError, match="another pc-rllib command"),
        folder.locked(),
    ):
        pass
    assert folder.read(".lock") is None


def test_a_write_that_runs_out_of_room_leaves_the_old_file(tmp_path):
    folder = open_folder(tmp_path)
    folder.write("policy", b"old")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, limits[1]))
    try:
        with pytest.raises(pc_rllib.RunError, match="cannot be written"):
            folder.write("policy", bytes(2_000_000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"policy": b"old"}


def test_in_a_job_a_relative_folder_goes_somewhere_that_lasts(tmp_path, monkeypatch):
    monkeypatch.setenv("PC_RLLIB_RUNS", str(tmp_path))
    assert str(output_folder("runs/a")) == "runs/a"
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    assert str(output_folder("runs/a")) == str(input_folder("runs/a")) == str(tmp_path / "runs/a")
    assert str(output_folder("/data/a")) == "/data/a"


def test_ctrl_c_during_a_write_to_s3_leaves_a_whole_file(bucket):
    folder, content, random = open_folder(bucket("a")), bytes(range(256)) * 4000, np.random.default_rng(0)
    before, older = signal.signal(signal.SIGALRM, signal.default_int_handler), threading.enumerate()
    try:
        for _ in range(30):
            folder.write("policy", b"old")
            with pytest.raises((KeyboardInterrupt, RuntimeError)) as raised:
                signal.setitimer(signal.ITIMER_REAL, 10 ** random.uniform(-5, -2))
                while True:
                    folder.write("policy", content)
            # Python's own locks raise the second while they handle an interrupt that came just as they were released.
            assert KeyboardInterrupt in (raised.type, type(raised.value.__context__))
            for thread in threading.enumerate():  # as Python does when it exits
                if thread.name.startswith("ThreadPoolExecutor") and thread.is_alive() and thread not in older:
                    thread.join()
            assert folder.read("policy") in (b"old", content)
    finally:
        signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize("on_s3", [False, True])
def test_a_calibrated_city_outlives_the_job_that_it_was_uploaded_with(
    ray_cluster, bucket, tmp_path, monkeypatch, on_s3
):
    upload, out = tmp_path / "working_dir_files" / "first", bucket("cal") if on_s3 else "runs/cal"
    upload.mkdir(parents=True)
    grid_city(upload / "my city", '<flow id="a" end="60" period="3" from="north2" to="south2-out"/>')
    monkeypatch.setenv("PC_RLLIB_RUNS", str(tmp_path / "lasting"))
    monkeypatch.chdir(upload)
    pc_rllib.calibrate("my city/a.yaml", out, budget=0, tuning_seeds=1, resources=ONE)
    (calibrated, *_) = Store(output_folder(out)).rows().values()

    (upload.parent / "second").mkdir()
    monkeypatch.chdir(upload.parent / "second")
    shutil.rmtree(upload)
    scenario = bucket("cal/scenario.yaml") if on_s3 else "runs/cal/scenario.yaml"
    start = bucket("x") if on_s3 else "runs/x"
    load_policy().save(output_folder(start))
    loaded = load_recipe("smoke", {"scenario": scenario, "start_from": start})
    assert "secret" not in loaded.recipe.model_dump_json()
    assert loaded.start_from == (bucket("x") if on_s3 else str(tmp_path / "lasting/runs/x"))
    again = prepared(scenario, {"demand.scale": float(calibrated["case"].partition("=")[2] or 1)})
    assert run_episode(again, Fixed, calibrated["seed"]).row["en_ttt"] == calibrated["en_ttt"]
