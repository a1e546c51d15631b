import pytest

from clusters import Autoscaling, log_of
from pc_rllib.policy.file import load_policy
from support import wait_for

SLOW = """
import pathlib, time, pc_rllib
GO = pathlib.Path(__file__).with_name("go")
class Slow(pc_rllib.GateController):
    def closed_gates(self, snapshot):
        while not GO.exists():
            time.sleep(0.1)
        return False
"""


@pytest.mark.slow
def test_an_autoscaling_cluster_grows_from_nothing_and_shrinks_before_the_sweep_ends(smoke_run):
    with Autoscaling() as cluster:
        assert cluster.worker_nodes() == 0
        words = ("tiny", "--out", "sweep", "--controllers", "fixed,tests_slowly:Slow", "--seeds", 1, "--workers", 2)
        (cluster.folder / "tests_slowly.py").write_text(SLOW)
        job = cluster.submit("jobs/evaluate.py", *words)
        wait_for(lambda: cluster.worker_nodes() == 2)
        wait_for(lambda: (list(cluster.runs.glob("sweep/rows/*.json")) and cluster.worker_nodes() == 1) or job.poll())
        assert job.poll() is None, job.communicate()[0]
        (cluster.folder / "go").touch()
        assert "The cluster has 0 CPUs, and is asked for 2" in log_of(job)
        wait_for(lambda: cluster.worker_nodes() == 0)
        log_of(cluster.submit("jobs/train.py", "smoke", "--out", "smoke", "--workers", 2))
        assert load_policy(cluster.runs / "smoke").fingerprint == load_policy(smoke_run).fingerprint
