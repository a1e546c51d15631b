import shutil
import signal
import socket

import psutil
import pyarrow.parquet as pq
import pytest

import pc_rllib
from pc_rllib import Resources
from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.experiments.episodes import plan_episodes
from pc_rllib.files.storage import open_folder
from pc_rllib.workers.connection import cluster
from support import ONE, ROOT, comparable_rows, files_of, start_command, wait_for

SHORT = {"demand.period_s": 25, "control.critical_ttt": 600}
SET_SHORT = [word for key, value in SHORT.items() for word in ("--set", f"{key}={value}")]


@pytest.fixture(scope="module")
def sweep(smoke_run, tmp_path_factory):
    out = tmp_path_factory.mktemp("sweep")
    changes = SHORT | {"signals.max_red_s": 60}
    pc_rllib.evaluate("tiny", out, controllers="paper", seeds="1-2", policy=smoke_run, overrides=changes)
    return out, changes


def test_all_eight_controllers_meet_the_same_demand(sweep):
    out, _ = sweep
    rows = comparable_rows(out)
    assert len({(row["controller"], row["seed"]) for row in rows}) == len(rows) == 16
    assert {(row["status"], row["max_red_s"], row["teleports"]) for row in rows} == {("completed", 60, 0)}
    assert len({(row["seed"], row["vehicles"]) for row in rows}) == 2
    assert len({row["en_ttt"] for row in rows}) >= 13
    last = pq.read_table(out / "series" / "network").group_by(["controller", "seed"]).aggregate([("en_ttt", "max")])
    assert sorted(last["en_ttt_max"].to_pylist()) == sorted(row["en_ttt"] for row in rows)
    assert len(list((out / "tensorboard" / "sweep").glob("*/events.*"))) == 8
    page = (out / "report.html").read_text()
    assert page.count("<img") == len(list((out / "figures").glob("*.pdf"))) == 10
    assert "The limit on red was on, at 60 s" in page


def test_only_what_is_missing_or_damaged_runs_again_and_one_worker_gives_the_same(sweep, smoke_run, tmp_path, capsys):
    out = shutil.copytree(sweep[0], tmp_path / "copy")
    (out / "episodes.parquet").write_bytes(b"cut short")
    next((out / "rows").glob("marl_*_1.json")).write_text('{"format_version": 1, "sta')
    next((out / "series" / "gates").glob("pi_*_2.parquet")).write_bytes(b"")
    kept = files_of(out / "rows")
    pc_rllib.evaluate(
        "tiny", out, controllers="paper", seeds="1-2", policy=smoke_run, overrides=sweep[1], resources=ONE
    )
    error = capsys.readouterr().err
    assert "14 of 16 episodes are already stored" in error
    assert error.count("is damaged") == 3
    assert sum(path.read_bytes() != content for path, content in kept.items()) == 2
    assert comparable_rows(out) == comparable_rows(sweep[0])


def test_changed_settings_never_join_old_rows(sweep, smoke_run, refused):
    out, _ = sweep
    before, command = (
        files_of(out),
        ("evaluate", "tiny", "--out", out, *SET_SHORT, "--set", "signals.max_red_s=60"),
    )
    assert "control.ks is 'auto' there and 5.0 here" in refused(
        *command, "--policy", smoke_run, "--set", "control.ks=5"
    )
    assert "holds another run: the policy has changed" in refused(*command)
    assert "another run (evaluation)" in refused("train", "smoke", "--out", out)
    with open_folder(out).locked():
        assert "another pc-rllib command is using this folder" in refused(*command, "--policy", smoke_run)
    assert files_of(out) == before


def test_a_swept_setting_reruns_only_the_controllers_that_read_it():
    episodes = plan_episodes(
        load_scenario("tiny"), ["marl", "pi", "fixed"], [1], {"control.ks": [250, 500.0, 500], "demand.scale": [1]}
    )
    assert [episode.label for episode in episodes] == [
        "marl (control.ks=250; demand.scale=1), seed 1",
        "pi (demand.scale=1), seed 1",
        "fixed (demand.scale=1), seed 1",
        "marl (control.ks=500; demand.scale=1), seed 1",
    ]


def test_the_documented_controller_runs_by_import_path_and_can_be_swept(ray_cluster, tmp_path, monkeypatch, refused):
    example = (ROOT / "docs/examples/short_queues_first.py").read_text()
    assert example in (ROOT / "docs/controllers.md").read_text()
    (tmp_path / "short_queues_first.py").write_text(example)
    monkeypatch.chdir(tmp_path)
    name, sweep = "short_queues_first:ShortQueuesFirst", {"control.custom.full": [0, 1]}
    rows = pc_rllib.evaluate("tiny", "out", controllers=f"fixed,{name}", seeds=[1], overrides=SHORT, sweep=sweep).rows
    queue = {row["variant"]: row["cordon_queue"] for row in rows}
    assert queue[""] == queue["control.custom.full=0"] < queue["control.custom.full=1"]
    (tmp_path / "short_queues_first.py").write_text(example.replace("0.4", "0.55"))
    assert f"holds another run: short_queues_first.py (code of {name}) has changed" in refused(
        "evaluate", "tiny", "--out", "out", "--controllers", name, *SET_SHORT
    )


@pytest.mark.slow
def test_crashes_and_hangs_run_again_and_a_lasting_failure_is_recorded(ray_cluster, tmp_path):
    names = "fixed,faulty:CrashesOnce,faulty:FreezesOnce,faulty:AlwaysRaises"
    changes, impatient = SHORT | {"name": str(tmp_path)}, Resources(hang_timeout_s=6)
    results = pc_rllib.evaluate(
        "tiny", tmp_path / "out", controllers=names, seeds=[1], overrides=changes, resources=impatient
    )
    rows = {row["controller"].removeprefix("faulty:"): row for row in results.rows}
    tries = {name: (tmp_path / name).read_text().split() for name in rows if name != "fixed"}
    assert {name: len(pids) for name, pids in tries.items()} == {
        "CrashesOnce": 2,
        "FreezesOnce": 2,
        "AlwaysRaises": 3,
    }
    assert rows["CrashesOnce"]["en_ttt"] == rows["FreezesOnce"]["en_ttt"] == rows["fixed"]["en_ttt"]
    assert rows["AlwaysRaises"]["status"] == "failed"
    assert rows["AlwaysRaises"]["detail"].startswith("ValueError: no idea")
    wait_for(lambda: not psutil.pid_exists(int(tries["FreezesOnce"][0])), 20)


def test_a_request_is_refused_only_above_a_known_ceiling(ray_cluster, tmp_path, refused, monkeypatch, capsys):
    with cluster(pc_rllib.Resources(workers=5000)) as workers:
        assert workers.processes == 5000
    assert "is asked for 5000. Work starts with the first worker" in capsys.readouterr().err
    monkeypatch.setattr("pc_rllib.workers.ray_private.autoscaler_ceiling", lambda: {"CPU": 4000})
    assert "can never have more than 4000" in refused("train", "smoke", "--workers", 5000, "--out", tmp_path)


def test_a_dead_address_is_refused(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        command = start_command(
            "train", "smoke", "--out", tmp_path, "--address", f"127.0.0.1:{closed.getsockname()[1]}"
        )
        assert "no Ray cluster at" in command.communicate()[1]
    assert command.returncode == 2


@pytest.mark.slow
def test_ctrl_c_leaves_no_process_and_the_same_command_finishes_the_sweep(sweep, tmp_path):
    words = (
        "evaluate",
        "tiny",
        "--out",
        tmp_path,
        "--controllers",
        "fixed,pi,pi-queue,max-pressure",
        "--seeds",
        "1-2",
    )
    words += (*SET_SHORT, "--set", "signals.max_red_s=60", "--workers", 1)
    command = start_command(*words, "--set", "simulation.backend=traci")
    wait_for(lambda: list(tmp_path.glob("rows/*.json")))
    family = wait_for(
        lambda: [found for found in [psutil.Process(command.pid).children(True)] if any(map(is_sumo, found))]
    )[0]
    command.send_signal(signal.SIGINT)
    error = command.communicate()[1]
    assert (command.returncode, "Traceback" in error) == (130, False)
    assert not [process for process in family if is_running(process)]
    done = files_of(tmp_path / "rows")
    assert 0 < len(done) < 8

    command = start_command(*words)
    assert "Lowest delay" in command.communicate()[0]
    assert done.items() <= files_of(tmp_path / "rows").items()
    rows = comparable_rows(tmp_path)
    assert len(rows) == 8
    assert all(row in comparable_rows(sweep[0]) for row in rows)


def is_sumo(process):
    return is_running(process) and process.name() == "sumo"


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
