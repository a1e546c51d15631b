"""A grid of 3 x 3 signals from netgenerate as a user's scenario, and what plain SUMO makes of it."""

import functools
import tempfile
import xml.etree.ElementTree as ET
from pathlib import Path

from pc_rllib.scenario.sumo_tools import run_tool
from support import prepared

BOX = "50,50,450,450"
WEST_EAST = "left1A1 A1B1 B1C1 C1right1"
SOUTH_NORTH = "bottom1B0 B0B1 B1B2 B2top1"


@functools.cache
def network(*options, signals="A0,A1,A2,B0,B1,B2,C0,C1,C2"):
    with tempfile.TemporaryDirectory() as name:
        grid = "--grid --grid.number 3 --grid.length 150 --grid.attach-length 100 --no-turnarounds -o net.xml"
        run_tool("netgenerate", [*grid.split(), "--tls.set", signals, *options], Path(name), "test")
        return (Path(name) / "net.xml").read_text()


def flows(trips, end=200):
    """So many trips along each of two crossing roads."""
    return "".join(
        f'<flow id="{name}" begin="0" end="{end}" number="{trips}"><route edges="{edges}"/></flow>'
        for name, edges in (("east", WEST_EAST), ("north", SOUTH_NORTH))
    )


def write(folder, routes=None, options=None, additional=None, net=None, files=None):
    """Returns the scenario file."""
    folder.mkdir(exist_ok=True)
    contents = {"net.xml": net or network(), "rou.xml": f"<routes>{flows(10) if routes is None else routes}</routes>"}
    options = {"net-file": "net.xml", "route-files": "rou.xml"} | (options or {})
    if additional:
        contents["add.xml"], options["additional-files"] = f"<additional>{additional}</additional>", "add.xml"
    lines = "".join(f'<{name} value="{value}"/>' for name, value in options.items())
    contents |= {"a.sumocfg": f"<configuration>{lines}</configuration>"} | (files or {})
    for name, text in (contents | {"a.yaml": f"sumocfg: a.sumocfg\nregion: {{box: [{BOX}]}}\n"}).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return folder / "a.yaml"


def city(folder, changes=None, **parts):
    return prepared(write(folder, **parts), changes)


def plain_trips(folder, *arguments):
    """The trips that end in plain SUMO, on seed 1."""
    run_tool("sumo", ["-c", "a.sumocfg", "--seed", "1", "--tripinfo-output", "trips.xml", *arguments], folder, "test")
    return [trip.attrib for trip in ET.parse(folder / "trips.xml").iter("tripinfo")]


def program(signal, *phases, kind="static", name="mine"):
    """Each phase is its duration, its state, and any further attributes."""
    lines = "".join(
        f'<phase duration="{seconds}" state="{state}" {" ".join(more)}/>' for seconds, state, *more in phases
    )
    return f'<tlLogic id="{signal}" type="{kind}" programID="{name}" offset="0">{lines}</tlLogic>'


def timetable(first, at_s):
    """The signal B1 starts on the program `first`, and switches to `late`."""
    return (
        f'<WAUT id="day" refTime="0" startProg="{first}"><wautSwitch time="{at_s}" to="late"/></WAUT>'
        '<wautJunction wautID="day" junctionID="B1"/>'
    )
