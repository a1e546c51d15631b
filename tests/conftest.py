import os

import pytest
from hypothesis import settings

import pc_rllib
from pc_rllib.cli import main
from pc_rllib.experiments.cluster.connection import Resources, cluster
from support import prepared

os.environ.setdefault("OMP_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def tiny():
    return prepared("tiny")


@pytest.fixture(scope="session")
def ray_cluster():
    """One embedded cluster for all tests that call the package's functions."""
    with cluster(Resources(address="local")):
        yield


@pytest.fixture(scope="session")
def smoke_run(ray_cluster, tmp_path_factory):
    out = tmp_path_factory.mktemp("smoke")
    pc_rllib.train("smoke", out, resources=Resources(workers=2))
    return out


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
