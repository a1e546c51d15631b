"""Start SUMO, in this process (libsumo) or beside it (TraCI). Both have the same interface."""

import contextlib
import ctypes
import io
import math
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from typing import Any

from pc_rllib.errors import RunError
from pc_rllib.scenario.sumo_files import CONFIGURATION, SumoFiles
from pc_rllib.scenario.sumo_tools import QUICKLY, as_arguments, binary, error_text, folder_with, sumo_environment

_PR_SET_PDEATHSIG = 1


class SumoError(Exception):
    """SUMO stopped on something in its input, such as a route that does not connect."""


def die_with_parent() -> None:
    """A SUMO that hangs would not notice its socket closing, and would outlive a killed worker."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def is_libsumo_taken() -> bool:
    """By us, or by any other code in this process."""
    return "libsumo" in sys.modules and bool(sys.modules["libsumo"].isLoaded())


class Connection(contextlib.ExitStack):
    """SUMO on a copy of the files. `stop` ends it, and `close` also removes the copy with its outputs."""

    sumo: Any = None

    def __init__(
        self, files: SumoFiles, backend: str, gui: bool = False, options: Mapping[str, str] | None = None
    ) -> None:
        super().__init__()
        os.environ.update(sumo_environment())
        self.folder = self.enter_context(folder_with(files.with_configuration))
        self._log = self.folder / "pc-rllib.log"
        self._process: subprocess.Popen[bytes] | None = None
        self.is_open = False
        self.callback(self.stop)
        arguments = ["-c", str(self.folder / CONFIGURATION), *QUICKLY, *as_arguments(options or {})]
        try:
            with self.reporting_errors():
                if gui or backend == "traci":
                    self._start_beside([binary("sumo-gui" if gui else "sumo"), *arguments], gui)
                else:  # the warnings then go to the log alone
                    self._start_in_process(["sumo", *arguments, "--no-warnings", "--error-log", str(self._log)])
        except BaseException:
            self.close()
            raise
        self.is_open = True
        self.begin_s: float = self.sumo.simulation.getTime()
        end_s = self.sumo.simulation.getEndTime()
        self.length_s: float = end_s - self.begin_s if end_s >= 0 else math.inf
        # SUMO does not count what a calibrator will add, and runs on to its end all the same.
        self.may_add_traffic = end_s >= 0 and self.sumo.calibrator.getIDCount() > 0

    @property
    def log(self) -> str:
        """SUMO's warnings and errors. They are complete once it has stopped."""
        return self._log.read_text(errors="replace") if self._log.exists() else ""

    def _start_in_process(self, command: list[str]) -> None:
        # A second libsumo.start would silently replace the first simulation.
        if is_libsumo_taken():
            raise RunError("libsumo runs one simulation a process: close the other, or use the traci backend")
        # The import prints a harmless warning about pyarrow's version.
        with contextlib.redirect_stdout(io.StringIO()):
            import libsumo

        self.sumo = libsumo
        try:
            libsumo.start(command)
        except Exception:
            with contextlib.suppress(Exception):  # a start that fails part-way leaves the network loaded
                libsumo.close()
            raise

    def _start_beside(self, command: list[str], gui: bool) -> None:
        import traci

        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        command.append(f"--remote-port={port}")
        if gui:
            command += ["--start", "--quit-on-end", "--delay=50"]
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log, preexec_fn=die_with_parent)
        while self.sumo is None:
            try:
                self.sumo = traci.connection.Connection("127.0.0.1", port, self._process, None, True)
            except OSError:
                if self._process.poll() is not None:
                    raise SumoError(error_text(self.log)) from None
                time.sleep(0.02)
        self.sumo.getVersion()

    @contextlib.contextmanager
    def reporting_errors(self) -> Iterator[None]:
        """Turn either library's exceptions into a `SumoError` with SUMO's own words."""
        try:
            yield
        except Exception as error:
            if type(error).__name__ not in ("FatalTraCIError", "TraCIException"):
                raise
            self.stop()
            if "Error:" in self.log:
                raise SumoError(error_text(self.log)) from None
            if self._process is None:
                raise SumoError(" ".join(str(error).split())) from None
            raise RunError(f"SUMO ended unexpectedly: {error}") from None

    def _is_ours(self) -> bool:
        if self._process is not None:
            return True
        return is_libsumo_taken() and bool(self.sumo.simulation.getOption("error-log") == str(self._log))

    def check_is_ours(self) -> None:
        if not self._is_ours():
            raise RunError("other code has closed or restarted libsumo: set simulation.backend to traci")

    def child_cpu_seconds(self) -> float:
        if self._process is None or self._process.poll() is not None:
            return 0.0
        import psutil

        return float(sum(psutil.Process(self._process.pid).cpu_times()[:2]))

    def stop(self) -> None:
        with contextlib.suppress(Exception):  # SUMO may be gone already
            if self.is_open and self._is_ours():
                self.sumo.close()
        self.is_open = False
        if self._process is not None:
            self._process.kill()
            self._process.wait()
