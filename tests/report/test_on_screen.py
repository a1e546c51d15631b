"""What people look at: the terminal, the report in a real browser, and sumo-gui."""

import contextlib
import os
import pty
import re
import shutil
import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
from matplotlib.image import imread

import pc_rllib
from pc_rllib.sim import overlay
from pc_rllib.sim.simulation import Simulation
from support import grid_city, panel

COUNTING = """
from pc_rllib.progress import Progress
with Progress(4, 1) as progress:
    progress.advance("one more")
"""


def test_a_terminal_gets_a_bar_and_a_log_gets_plain_lines():
    logged = subprocess.run([sys.executable, "-c", COUNTING], stderr=subprocess.PIPE, text=True).stderr
    assert re.fullmatch(r"\[2/4, about \d+ s left\] one more\n", logged)
    reading, writing = pty.openpty()
    import termios

    termios.tcsetwinsize(writing, (24, 80))
    subprocess.run([sys.executable, "-c", COUNTING], stderr=writing)
    shown = os.read(reading, 10_000).decode()
    assert re.search(r"\| 2/4 episodes, about \d+ s left", shown)
    assert "one more" in shown


@pytest.mark.slow
def test_the_map_moves_offline_and_ids_stay_text(ray_cluster, tmp_path):
    from playwright.sync_api import sync_playwright

    grid_city(tmp_path, '<flow id="a" end="200" period="2" from="north2" to="south2-out" departLane="best"/>')
    pc_rllib.evaluate(tmp_path / "a.yaml", tmp_path / "out", controllers="fixed,greedy,actuated", seeds=[1])
    nasty, drawing = "</script><img src=x onerror=alert(1)>", tmp_path / "out" / "map.json"
    drawing.write_text(drawing.read_text().replace('"east2-out"', f'"{nasty}"'))
    report = pc_rllib.write_report(tmp_path / "out").report
    (gates,) = tmp_path.glob("out/series/gates/fixed_*")
    (second,) = (r for r in pq.read_table(gates).to_pylist() if (r["gate"], r["time_s"]) == ("north2", 120))
    with sync_playwright() as playwright:
        page, trouble = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(), []
        page.on("pageerror", trouble.append)
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or trouble.append(request.url))
        page.goto(f"file://{report}")

        def titles(side):
            return page.locator(".map-panel").nth(side).locator("title").all_text_contents()

        page.locator("#map-time").fill("1")
        expected = (
            f"Gate north2: {second['stopped_s'] / 60:.0f} halted, green {second['green_s'] / 0.6:.0f}% of the time"
        )
        assert expected in titles(0)
        assert f"{nasty}: 0% full" in titles(0)
        assert "north2: 0% full" not in titles(0)
        assert titles(0) != titles(1)
        page.locator("select").nth(1).select_option(label="fixed")
        assert titles(0) == titles(1)
        page.locator("#map-play").click()
        page.get_by_text("Minute 2 to 3").wait_for()
        assert expected not in titles(0)
        assert not trouble


@contextlib.contextmanager
def virtual_screen():
    server = subprocess.Popen(["Xvfb", "-displayfd", "1", "-screen", "0", "1000x900x24"], stdout=subprocess.PIPE)
    try:
        yield f":{server.stdout.readline().decode().strip()}"
    finally:
        server.terminate()
        server.wait()


@pytest.mark.slow
def test_sumo_gui_shows_the_region_and_the_closed_gates(tiny, tmp_path, monkeypatch):
    def columns(simulation, closed):
        panel(simulation).close_gates(np.arange(12) < closed)
        simulation.advance()
        simulation.sumo.gui.screenshot("View #0", str(tmp_path / f"{closed}.png"))
        simulation.advance()
        picture = imread(tmp_path / f"{closed}.png")[..., :3] * 255
        colours = (overlay.REGION, overlay.OPEN, overlay.CLOSED)
        return [np.flatnonzero((np.abs(picture - colour[:3]).max(axis=2) < 3).any(axis=0)) for colour in colours]

    with virtual_screen() as display:
        monkeypatch.setenv("DISPLAY", display)
        with Simulation(tiny, 1, gui=True) as simulation:
            (region, all_open, none), (_, still_open, closed) = columns(simulation, 0), columns(simulation, 3)
    assert all_open.min() < region.min() < region.max() < all_open.max()
    assert not len(none)
    assert still_open.max() < closed.mean()  # the first three gates are the eastern ones
    assert closed.max() == all_open.max()
