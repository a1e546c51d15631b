"""Main Street and its signals as a network with no traffic, and count sheets for it.

     an        bn        cn            A and C are crossroads, and C's westbound right turn takes a slip road.
     |         |         |             B is a T junction.
w -- A ------- B ------- C -- f -- e   With `dual`, Oak Avenue is a dual carriageway, which crosses at A and A2.
     |                   |
     as                  cs
"""

import functools
import itertools
import math
import xml.etree.ElementTree as ET

from pc_rllib.scenario.sumo_tools import tool_output

_NODES = {"w": (-150, 0), "A": (0, 0), "B": (200, 0), "C": (400, 0), "f": (450, 0), "e": (550, 0), "m": (400, 50)}
_NODES |= {"an": (0, 150), "as": (0, -150), "bn": (200, 150), "cn": (400, 150), "cs": (400, -150)}
_STREETS = {"Main Street": "w A B C f e", "Oak Avenue": "an A as", "Élm Road": "bn B", "Ash Lane": "cn m C cs"}

# Vehicles an hour. What leaves one junction along Main Street arrives at the next.
COUNTS = {
    "A": {"NBL": 40, "NBT": 60, "NBR": 100, "SBT": 80, "SBR": 20, "EBT": 300, "EBR": 40, "WBL": 60, "WBT": 140},
    "B": {"SBL": 20, "SBR": 40, "EBL": 220, "EBT": 180, "WBT": 160, "WBR": 280},
    "C": {"NBL": 200, "NBT": 40, "SBT": 60, "EBT": 120, "EBR": 80, "WBT": 240, "WBR": 100},
}
NAMES = {"A": "0412) Main St & N Oak Ave", "B": "ELM RD at MAIN ST", "C": "Main / Ash"}


@functools.cache
def network(turned_deg=0, named=True, dual=False):
    """`turned_deg` is clockwise."""
    points = _NODES | ({"A2": (20, 0), "an2": (20, 150), "as2": (20, -150)} if dual else {})
    sine, cosine = math.sin(math.radians(turned_deg)), math.cos(math.radians(turned_deg))
    nodes, edges = ET.Element("nodes"), ET.Element("edges")
    for name, (x, y) in points.items():
        kind = {"type": "traffic_light", "tl": f"signal-{name[0]}"} if name[0].isupper() else {}
        ET.SubElement(nodes, "node", kind, id=name, x=f"{x * cosine + y * sine}", y=f"{y * cosine - x * sine}")
    streets = [(street, stops.split()[::way]) for street, stops in _STREETS.items() for way in (1, -1)]
    if dual:
        main = ["w", "A", "A2", "B", "C", "f", "e"]
        streets[:4] = [
            ("Main Street", main),
            ("Main Street", main[::-1]),
            streets[2],
            ("Oak Avenue", ["as2", "A2", "an2"]),
        ]
    for street, stops in [*streets, ("", ["f", "m"])]:
        for start, end in itertools.pairwise(stops):
            ends = {"from": start, "to": end} | ({"name": street} if named and street else {})
            ET.SubElement(edges, "edge", ends, id=f"{start}-{end}", numLanes="2" if "Main" in street else "1")
    inputs = {"n": ET.tostring(nodes), "e": ET.tostring(edges)}
    inputs["x"] = b'<connections><delete from="f-C" to="C-m"/></connections>'
    options = "-n n -e e -x x -o out.xml --no-turnarounds --output.street-names"
    return ET.tostring(tool_output("netconvert", inputs, options.split(), "test")[0], encoding="unicode")


def sheet(names=None, profile=(1, 1, 1, 1), counts=COUNTS):
    """A quarter of an hour for each factor of `profile`, from 07:00."""
    movements = sorted({movement for turns in counts.values() for movement in turns})
    lines = [",".join(["junction", "time", *movements])]
    for junction, turns in counts.items():
        for number, factor in enumerate(profile):
            cells = [f"{factor * turns.get(movement, 0) / 4:g}" for movement in movements]
            time = f"{7 + number // 4}:{15 * (number % 4):02}"
            lines.append(",".join([(names or {}).get(junction, junction), time, *cells]))
    return "\n".join(lines)


def write(folder, text=None, **shape):
    """Returns the network's file, and the settings that give it the counts."""
    (folder / "main.net.xml").write_text(network(**shape))
    (folder / "counts.csv").write_text(text or sheet())
    return folder / "main.net.xml", {"traffic.counts": [folder / "counts.csv"]}
