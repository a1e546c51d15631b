"""A sweep with one worker on this machine starts no cluster, and survives what a cluster's worker survives."""

import json
import os
import subprocess
import sys

import psutil
import pytest

from pc_rllib.files.storage import open_folder
from support import COMMAND, ROOT

SHORT = ("--set", "demand.period_s=20", "--workers", "1", "--seeds", "1")


def run(*words, **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests" / "helpers")} | environment
    return subprocess.run([*COMMAND, *map(str, words)], capture_output=True, env=environment, encoding="utf-8")


@pytest.fixture(scope="module")
def faulty_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    names = ",".join(f"faulty:{name}" for name in ("CrashesOnce", "FreezesOnce", "AlwaysRaises"))
    words = ("--controllers", f"fixed,{names}", "--set", f"name={folder}", "--hang-timeout", 3, "--out", folder / "out")
    return folder, run("evaluate", "tiny", *SHORT, *words)


def test_a_crash_and_a_hang_cost_one_more_try_and_an_error_one_row(faulty_run):
    folder, done = faulty_run
    rows = {row["controller"]: row for row in (json.loads(p.read_text()) for p in (folder / "out/rows").iterdir())}
    assert rows["faulty:CrashesOnce"]["en_ttt"] == rows["faulty:FreezesOnce"]["en_ttt"] == rows["fixed"]["en_ttt"]
    assert "ValueError: no idea" in rows["faulty:AlwaysRaises"]["detail"]
    assert all(cause in done.stderr for cause in ("its worker process died", "it hung"))
    assert not any(psutil.pid_exists(int(pid)) for pid in (folder / "FreezesOnce").read_text().split())


@pytest.mark.slow
def test_a_learner_that_fails_to_start_starts_no_second_cluster(tmp_path):
    code = f"""
import gc, ray, pc_rllib
from pc_rllib.rl.dqn import DoubleDQNLearner

def build(self):
    raise ValueError("no learner")

DoubleDQNLearner.build = build
try:
    pc_rllib.train("smoke", {str(tmp_path)!r}, resources=pc_rllib.Resources(workers=1))
except ValueError as error:
    print(error)
gc.collect()
print(ray.is_initialized())
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=200)
    assert done.stdout.splitlines()[-2:] == ["no learner", "False"], done.stderr


def test_the_report_needs_no_locale(faulty_run):
    done = run("report", faulty_run[0] / "out", LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    assert "Traceback" not in done.stderr
    assert "faulty:CrashesOnce" in done.stdout


def test_a_report_is_refused_while_another_command_writes_there(faulty_run, refused):
    with open_folder(faulty_run[0] / "out").locked():
        assert "another pc-rllib command is using this folder" in refused("report", faulty_run[0] / "out")


def test_reading_results_leaves_no_thread_that_could_abort_the_exit(faulty_run):
    code = f"""
import pathlib, psutil
from pc_rllib.experiments.records.store import Store
from pc_rllib.files.storage import open_folder
before = psutil.Process().num_threads()
assert Store(open_folder(pathlib.Path({str(faulty_run[0] / "out")!r}))).rows()
print(psutil.Process().num_threads() - before)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "0\n"
