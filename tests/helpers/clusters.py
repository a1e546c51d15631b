"""Real Ray clusters on loopback, with token authentication on, driven by Ray's own commands."""

import contextlib
import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from support import ROOT, wait_for

BIN = Path(sys.executable).parent


def _free_ports(count):
    with contextlib.ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def log_of(job, succeeds=True):
    log = job.communicate(timeout=900)[0]
    assert (job.returncode == 0) == succeeds, log[-3000:]
    return log


def kill_family(process):
    """The process and all that it started, at once, as when a machine is pre-empted."""
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


class TwoNodes(contextlib.ExitStack):
    def _start(self, port):
        self._start_head(f"--port={port}")
        self.start_second_node()

    def _start_head(self, *options):
        dashboard = ("--dashboard-host=127.0.0.1", f"--dashboard-port={self._dashboard}")
        self.head = self._node("head", "--head", *dashboard, *options)
        wait_for(lambda: _is_listening(self._dashboard))

    def __enter__(self):
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True)))
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}")  # or Ray asks metadata services
        self.runs = self.folder / "pc-rllib-runs"
        port, self._dashboard = _free_ports(2)
        self._address = f"127.0.0.1:{port}"
        self._environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")} | {
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "HOME": str(self.folder),
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        try:
            self._start(port)
        except BaseException:
            self.close()
            raise
        return self

    def _node(self, name, *options):
        # Each node has a temporary folder of its own, as on separate machines.
        scratch = Path(tempfile.mkdtemp(prefix=name, dir=self.folder))
        # The switch that keeps Ray on loopback also forbids joining a cluster.
        joining = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1"} if name == "second" else {}
        (agent_port,) = _free_ports(1)
        options = (
            "--node-ip-address=127.0.0.1",
            "--num-cpus=1",
            f"--dashboard-agent-listen-port={agent_port}",
            *options,
        )
        with (scratch / "log").open("w") as log:
            node = subprocess.Popen(
                [BIN / "ray", "start", "--block", "--object-store-memory=200000000", f"--temp-dir={scratch}", *options],
                env=self._environment | {"TMPDIR": str(scratch), "PYTHONUNBUFFERED": "1"} | joining,
                stdout=log,
                stderr=log,
            )
        self.callback(kill_family, node)
        wait_for(lambda: "Ray runtime started" in (scratch / "log").read_text() or node.poll() is not None)
        assert node.poll() is None, (scratch / "log").read_text()
        return node

    def start_second_node(self):
        self.second = self._node("second", f"--address={self._address}")

    def job(self, verb, *words, cwd=ROOT, **environment):
        return subprocess.Popen(
            [BIN / "ray", "job", verb, "--address", f"http://127.0.0.1:{self._dashboard}", *map(str, words)],
            cwd=cwd,
            env=self._environment | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def submit(self, script, *words, name=None):
        """The documented line."""
        named = ["--submission-id", name] if name else []
        return self.job("submit", *named, "--runtime-env", "jobs/runtime_env.yaml", "--", "python", script, *words)

    def processes(self, node, title):
        found = []
        for process in psutil.Process(node.pid).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                if " ".join(process.cmdline()).startswith(title):
                    found.append(process)
        return found


class Autoscaling(TwoNodes):
    """A head with no CPU, on Ray's provider that starts its nodes on this machine."""

    def _start(self, _):
        worker = {"resources": {"CPU": 1, "object_store_memory": 200_000_000}, "min_workers": 0, "max_workers": 2}
        kinds = {"ray.head.default": {"resources": {"CPU": 0}, "max_workers": 0}, "sumo": worker}
        config = {
            "cluster_name": "test",
            "provider": {"type": "fake_multinode"}
            | dict.fromkeys(("use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check"), True),
            "available_node_types": {name: kind | {"node_config": {}} for name, kind in kinds.items()},
            "head_node_type": "ray.head.default",
            "max_workers": 2,
            "idle_timeout_minutes": 0.1,
            "upscaling_speed": 1.0,
            "file_mounts_sync_continuously": False,
        }
        config |= {key: {} for key in ("auth", "docker", "file_mounts")}
        config |= {key: [] for key in ("cluster_synced_files", "rsync_exclude", "rsync_filter")}
        steps = ("initialization", "setup", "head_setup", "worker_setup", "head_start_ray", "worker_start_ray")
        (self.folder / "nodes.json").write_text(json.dumps(config | {f"{step}_commands": [] for step in steps}))
        self._environment |= {"RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1"}
        self._environment["RAY_enable_autoscaler_v2"] = "0"
        # The provider assumes this port.
        self._start_head("--port=6379", "--num-cpus=0", f"--autoscaling-config={self.folder / 'nodes.json'}")

    def submit(self, script, *words):
        """With no upload: these nodes share one folder, and would unpack it over each other."""
        return self.job("submit", "--", "env", f"PYTHONPATH={self.folder}:{ROOT}", "python", ROOT / script, *words)

    def worker_nodes(self):
        names = []
        for process in psutil.Process(self.head.pid).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                names += [process.name()] * (process.status() != psutil.STATUS_ZOMBIE)
        return names.count("raylet") - 1
