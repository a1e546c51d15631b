"""Connect to a Ray cluster, or start an embedded one that calls no outside address and leaves nothing behind."""

import contextlib
import gc
import logging
import os
import secrets
import signal
import site
import socket
import sys
import tempfile
import threading
import traceback
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psutil

from pc_rllib.errors import InputError, RunError
from pc_rllib.files.locations import in_ray_job
from pc_rllib.progress import say
from pc_rllib.workers import ray_private

MAX_WORKERS = 10_000
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
_LONGEST_SOCKET_FOLDER = 25  # Ray adds 70 characters, and a socket's path holds 107


@dataclass(frozen=True)
class Resources:
    """Where a command runs, and how long it waits. None of this changes an episode.

    Attributes:
        workers: Episodes at a time. By default the CPUs that there are.
        address: "HOST:PORT", "auto" or "local". By default the job's cluster or RAY_ADDRESS, else an embedded one.
        hang_timeout_s: An episode runs again if one of its steps takes this long.
        cluster_timeout_s: It gives up after this long with no worker.
    """

    workers: int | None = None
    address: str | None = None
    hang_timeout_s: float = 300
    cluster_timeout_s: float = 900

    def __post_init__(self) -> None:
        if self.workers is not None and not 1 <= self.workers <= MAX_WORKERS:
            raise InputError(f"--workers: must be from 1 to {MAX_WORKERS:,}, not {self.workers}")
        for flag, seconds in (
            ("--hang-timeout", self.hang_timeout_s),
            ("--cluster-timeout", self.cluster_timeout_s),
        ):
            if not seconds >= 3:
                raise InputError(f"{flag}: must be at least 3 seconds, not {seconds}")

    def with_workers(self, workers: int) -> "Resources":
        return replace(self, workers=workers)

    @property
    def cluster_address(self) -> str | None:
        """None stands for an embedded cluster."""
        address = self.address or os.environ.get("RAY_ADDRESS") or ("auto" if in_ray_job() else None)
        return None if address == "local" else address

    @property
    def is_embedded(self) -> bool:
        """Whether a cluster would have to be started, as none is named or open."""
        return self.cluster_address is None and not _is_open()


@dataclass(frozen=True)
class Workers:
    wanted: int
    processes: int  # fewer, if this one machine has fewer CPUs


def _is_open() -> bool:
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


@contextlib.contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def _handling(handlers: Mapping[signal.Signals, Any]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        handlers = {}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def quieten_ray() -> None:
    for name in ("ray", "ray.rllib", ray_private.DEPRECATION_LOGGER):
        logging.getLogger(name).setLevel(logging.ERROR)


def _init(**options: Any) -> None:
    import ray

    # Ray installs a SIGTERM handler of its own. Ours must survive it.
    with _handling({signal.SIGTERM: signal.getsignal(signal.SIGTERM)}):
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)
    quieten_ray()


def _start_embedded(folder: str) -> None:
    try:
        _init(address="local", include_dashboard=False, **ray_private.embedded_options(folder))
    except Exception as error:  # Ray raises a bare Exception when a busy machine makes it time out
        raise RunError(f"Ray did not start, perhaps as the machine is too busy: {error}") from None


@contextlib.contextmanager
def _embedded() -> Iterator[None]:
    # Read when Ray is imported. It keeps Ray on loopback instead of probing for an outward-facing address.
    with environment({"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}):
        import ray

    parent = None if len(tempfile.gettempdir()) <= _LONGEST_SOCKET_FOLDER else "/tmp"
    older_children = set(psutil.Process().children(recursive=True))
    with tempfile.TemporaryDirectory(prefix="pc", dir=parent, ignore_cleanup_errors=True) as home:
        # Without this file in its home, Ray asks cloud metadata services where it is running.
        (Path(home) / "ray_bootstrap_config.yaml").write_text("{}\n")
        private = _ONE_THREAD | {
            "HOME": home,
            "TMPDIR": home,
            # These two are otherwise looked for in the home folder.
            "PYTHONUSERBASE": site.getuserbase(),
            "XAUTHORITY": os.environ.get("XAUTHORITY", str(Path.home() / ".Xauthority")),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
            # At Ray's own low priority, any other busy program all but stops the episodes.
            "RAY_worker_niceness": os.environ.get("RAY_worker_niceness", "0"),  # noqa: SIM112
        }
        try:
            with environment({"RAY_AUTH_TOKEN": secrets.token_hex(32)}):
                ray_private.forget_token()
                with environment(private):
                    _start_embedded(home)
                yield
        finally:
            with _handling(dict.fromkeys((signal.SIGINT, signal.SIGTERM), signal.SIG_IGN)):
                started = set(psutil.Process().children(recursive=True)) - older_children
                ray.shutdown()
                ray_private.forget_token()
                for process in started:
                    with contextlib.suppress(psutil.Error):
                        process.kill()
                psutil.wait_procs(list(started), timeout=2)


def _check_reachable(address: str) -> None:
    """Ray would keep trying a dead address for many minutes."""
    if "://" in address:
        raise InputError(f"--address: give the cluster's HOST:PORT or `auto`, not {address}; or use `ray job submit`")
    if address == "auto":
        return
    try:
        parts = urlsplit(f"//{address}")
        if parts.hostname is None or parts.port is None:
            raise ValueError("expected HOST:PORT")
        socket.create_connection((parts.hostname, parts.port), timeout=10).close()
    except (OSError, ValueError) as error:
        raise InputError(f"--address: no Ray cluster at {address}: {error}") from None


@contextlib.contextmanager
def _connected(address: str) -> Iterator[None]:
    _check_reachable(address)
    import ray

    try:
        _init(address=address)
    except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
        raise InputError(f"--address: cannot use the Ray cluster at {address}: {error}") from None
    try:
        yield
    finally:
        ray.shutdown()


def _check_can_be_met(needs: Mapping[str, tuple[str, float]], can_grow: bool) -> None:
    """An unknown ceiling is no refusal: nodes may join, and an autoscaler need not say how many it can add."""
    import ray

    growth = ray_private.autoscaler_ceiling() if can_grow else {}
    for resource, (key, amount) in needs.items():
        present = ray.cluster_resources().get(resource, 0)
        if growth is not None and amount > (ceiling := max(present, growth.get(resource, 0))):
            raise InputError(
                f"{key}: needs {amount:g} {resource}s, but the cluster can never have more than {ceiling:g}"
            )


def _wait_for_gpu(gpus: float, timeout_s: float) -> None:
    """RLlib would wait for its learner for ever."""
    import ray

    probe = ray.remote(lambda: None).options(num_cpus=0, num_gpus=gpus).remote()
    if not ray.wait([probe], timeout=5)[0]:
        say(f"Waiting up to {timeout_s:.0f} s for a node with {gpus:g} GPUs")
        if not ray.wait([probe], timeout=timeout_s)[0]:
            ray.cancel(probe)
            raise RunError(f"learning.gpus: the cluster gave no GPU for {timeout_s:.0f} s")


@contextlib.contextmanager
def cluster(resources: Resources, gpus: float = 0) -> Iterator[Workers]:
    """Ray, for the length of the block. A connection that the caller already has is used and left open."""
    address, embedded = resources.cluster_address, resources.is_embedded
    with contextlib.ExitStack() as stack:
        if embedded:
            stack.enter_context(_embedded())
        elif address is not None and not _is_open():
            stack.enter_context(_connected(address))
        import ray

        cpus = int(ray.cluster_resources().get("CPU", 0))
        wanted = processes = resources.workers or max(cpus, 1)
        if embedded and wanted > cpus:
            say(f"--workers {wanted}: this machine has {cpus} CPUs, so the episodes take turns")
            processes = max(cpus, 1)
        needs = {"CPU": ("--workers", processes), "GPU": ("learning.gpus", gpus)}
        _check_can_be_met(needs, can_grow=not embedded)
        if processes > cpus:
            say(
                f"The cluster has {cpus} CPUs, and is asked for {processes}. Work starts with the first worker,"
                f" and gives up after {resources.cluster_timeout_s:.0f} s with none"
            )
        if gpus:
            _wait_for_gpu(gpus, resources.cluster_timeout_s)
        try:
            yield Workers(wanted, processes)
        except BaseException as error:
            # What RLlib had half built calls Ray when it is collected. So collect it while the cluster is there.
            traceback.clear_frames(error.__traceback__)
            gc.collect()
            ray_private.stop_auto_connect()
            if isinstance(error, ray.exceptions.RayError):
                raise RunError(f"Ray failed: {str(error).strip().splitlines()[-1]}") from None
            raise


def likely_workers(resources: Resources) -> int:
    """Before Ray starts. Only the cluster itself can say for certain."""
    here = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(resources.workers or here, MAX_WORKERS if resources.cluster_address else here)
