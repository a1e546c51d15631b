"""Controllers that misbehave on purpose. Each leaves its process id in the folder that names the scenario."""

import os
import signal
import time
from pathlib import Path

from pc_rllib import GateController


class _Faulty(GateController):
    def closed_gates(self, snapshot):
        if snapshot.time_s == 20:
            marks = Path(self.scenario.settings.name) / type(self).__name__
            tried_before = marks.exists()
            with marks.open("a") as file:
                print(os.getpid(), file=file)
            self.misbehave(tried_before)
        return False


class CrashesOnce(_Faulty):
    def misbehave(self, tried_before):
        if not tried_before:
            os.kill(os.getpid(), signal.SIGSEGV)


class FreezesOnce(_Faulty):
    def misbehave(self, tried_before):
        if not tried_before:
            time.sleep(1)  # lets the first heartbeat out
            os.kill(os.getpid(), signal.SIGSTOP)


class AlwaysRaises(_Faulty):
    def misbehave(self, tried_before):
        raise ValueError("no idea")
