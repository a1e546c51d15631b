import pytest

from pc_rllib.cli import main
from support import comparable_rows


@pytest.mark.renders
def test_a_short_demo_trains_compares_and_reports(ray_cluster, tmp_path, capsys):
    short = ["scenario=tiny", "demand.period_s=15", "signals.max_red_s=60", "episodes=2", "evaluation.every_episodes=0"]
    short += ["learning.updates_per_episode=20"]
    assert main(["demo", "--out", str(tmp_path), *(word for change in short for word in ("--set", change))]) == 0
    assert f"Report: {tmp_path}/report.html" in capsys.readouterr().out
    rows = comparable_rows(tmp_path)
    assert {"marl", "fixed", "actuated", "greedy"} <= {row["controller"] for row in rows}
    assert {row["status"] for row in rows} == {"completed"}
    assert (tmp_path / "figures" / "rewards.png").read_bytes().startswith(b"\x89PNG")
    assert list((tmp_path / "tensorboard" / "training").glob("events.*"))
