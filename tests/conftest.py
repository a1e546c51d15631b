import os

import pytest
from hypothesis import settings
from moto.server import ThreadedMotoServer
from pyarrow.fs import S3FileSystem

import pc_rllib
from pc_rllib.cli import main
from pc_rllib.workers.connection import Resources, cluster
from support import prepared

os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def tiny():
    return prepared("tiny")


@pytest.fixture(scope="module")
def ray_cluster():
    """One embedded cluster for a file's tests."""
    with cluster(Resources(address="local")):
        yield


@pytest.fixture(scope="session")
def smoke_run(tmp_path_factory):
    out = tmp_path_factory.mktemp("smoke")
    pc_rllib.train("smoke", out, resources=Resources(workers=2))
    return out


@pytest.fixture(autouse=True)
def unrendered_figures(request, monkeypatch):
    """A report's figures are still built, but turning them into files takes longer than most tests' episodes."""
    if not any(map(request.node.get_closest_marker, ("renders", "slow"))):
        monkeypatch.setattr("pc_rllib.report.page.writing.rendered", lambda figure, kind: b"")


@pytest.fixture
def refused(capsys):
    """Runs a command that must be refused, and returns its one line of message."""

    def run(*words):
        capsys.readouterr()
        assert main([str(word) for word in words]) == 2
        out, error = capsys.readouterr()
        assert out == ""
        assert error.count("pc-rllib: error: ") == 1
        return error.splitlines()[-1]

    return run


@pytest.fixture
def bucket(monkeypatch):
    """Makes URIs on a local S3-compatible server."""
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setattr("pc_rllib.files.storage._RENEW_S", 0.3)
    monkeypatch.setattr("pc_rllib.files.storage._LEASE_S", 3)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"127.0.0.1:{server.get_host_and_port()[1]}"
    options = {"endpoint_override": endpoint, "scheme": "http", "region": "us-east-1"}
    S3FileSystem(access_key="key", secret_key="secret", allow_bucket_creation=True, **options).create_dir("runs")
    yield (lambda name: f"s3://key:secret@runs/{name}?" + "&".join(f"{key}={value}" for key, value in options.items()))
    server.stop()
