import io
import resource
import signal

import pyarrow.parquet as pq
import pytest
from moto.server import ThreadedMotoServer
from pyarrow.fs import S3FileSystem

import pc_rllib
from pc_rllib.inputs.locations import input_folder, output_folder
from pc_rllib.rl.policy_file import load_policy
from pc_rllib.storage import LocalFolder, RemoteFolder, open_folder


@pytest.fixture
def bucket(monkeypatch):
    """Makes URIs on a local S3-compatible server."""
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr(RemoteFolder, "_RENEW_S", 0.3)
    monkeypatch.setattr(RemoteFolder, "_LEASE_S", 3)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"endpoint_override": endpoint, "scheme": "http", "region": "us-east-1"}
    S3FileSystem(access_key="key", secret_key="secret", allow_bucket_creation=True, **options).create_dir("runs")
    yield (lambda name: f"s3://key:secret@runs/{name}?" + "&".join(f"{key}={value}" for key, value in options.items()))
    server.stop()


def test_training_resuming_and_sweeping_work_on_s3(smoke_run, bucket):
    two = pc_rllib.Resources(workers=2)
    pc_rllib.train("smoke", bucket("a"), overrides={"episodes": 2}, resources=two)
    assert pc_rllib.train("smoke", bucket("a"), resume=True, resources=two) == "s3://runs/a/policy"
    assert load_policy(bucket("a")).fingerprint == load_policy(smoke_run).fingerprint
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
    folder = LocalFolder(tmp_path)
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
