"""A small city with much that real ones have, built with netconvert.

   n1      n2   n3        A: five legs, crossings, an actuated program with protected turns
    \\      |    |         B1 and B2: one signal over two junctions
w - w2 - A - B1-B2 - e    C: three legs and a bus lane; its active program, from an additional file,
   /     |     |             has no yellow
  sw     C --- D - se     D: no signal
         |                The road from w is split into short edges at w2. The road from n3 is one-way.
         s

Movements that always share a light share a link index.
"""

import gzip
import xml.etree.ElementTree as ET

from pc_rllib.scenario.sumo_tools import run_tool

BOX = "-30,-230,260,30"
BEGIN_S = 3600

_NODES = {
    "A": (0, 0, 'type="traffic_light" tlType="actuated"'),
    "B1": (200, 0, 'type="traffic_light" tl="B"'),
    "B2": (235, 0, 'type="traffic_light" tl="B"'),
    "C": (0, -200, 'type="traffic_light"'),
    "D": (235, -200, 'type="priority"'),
    "w": (-300, 0, ""),
    "w2": (-28, 0, ""),
    "n1": (0, 250, ""),
    "sw": (-200, -160, ""),
    "n2": (200, 250, ""),
    "n3": (235, 250, ""),
    "e": (500, 0, ""),
    "s": (0, -450, ""),
    "se": (500, -200, ""),
}
_ROADS = [
    "w w2",
    "w2 A",
    "n1 A",
    "sw A",
    "A B1",
    "B1 B2",
    "n2 B1",
    "e B2",
    "A C",
    "B2 D",
    "C D",
    "s C",
    "se D",
]
_FLOWS = [
    "w_w2 B2_e",
    "n1_A C_s",
    "sw_A D_se",
    "n2_B1 w2_w",
    "n3_B2 C_s",
    "e_B2 A_sw",
    "s_C B1_n2",
    "se_D A_n1",
]


def _network(folder):
    nodes = "".join(f'<node id="{name}" x="{x}" y="{y}" {rest}/>' for name, (x, y, rest) in _NODES.items())
    edges = '<edge id="n3_B2" from="n3" to="B2" speed="13.9"/>'
    special = {"s_C": '<lane index="0" allow="bus"/>', "e_B2": '<lane index="0" allow="bicycle"/>'}
    for ends in map(str.split, _ROADS):
        for start, end in (ends, ends[::-1]):
            name, pavement = f"{start}_{end}", 'sidewalkWidth="2"' if "A" in ends else ""
            edges += (
                f'<edge id="{name}" from="{start}" to="{end}" numLanes="2" speed="13.9" disallow="pedestrian"'
                f" {pavement}>{special.get(name, '')}</edge>"
            )
    (folder / "nod.xml").write_text(f"<nodes>{nodes}</nodes>")
    (folder / "edg.xml").write_text(f"<edges>{edges}</edges>")
    options = "-n nod.xml -e edg.xml -o net.xml --crossings.guess --no-turnarounds --tls.group-signals"
    run_tool("netconvert", [*options.split(), "--offset.disable-normalization"], folder, "test")
    network = (folder / "net.xml").read_bytes()
    (folder / "net.xml.gz").write_bytes(gzip.compress(network))
    (folder / "net.xml").unlink()
    return ET.fromstring(network)


def build(folder, step_length=0.5):
    """Returns the configuration's path."""
    folder.mkdir(parents=True)
    own_program = _network(folder).find("tlLogic[@id='C']")
    greens = [phase.get("state") for phase in own_program if "y" not in phase.get("state")]
    phases = "".join(f'<phase duration="25" state="{state}"/>' for state in greens)
    phases += f'<phase duration="4" state="{"r" * len(greens[0])}"/>'
    (folder / "more.add.xml").write_text(
        f"""<additional>
        <tlLogic id="C" programID="abrupt" type="static" offset="0">{phases}</tlLogic>
        <inductionLoop id="loop" lane="A_B1_1" pos="20" period="60" file="loop.out.xml"/>
        <laneAreaDetector id="area" lane="A_C_1" pos="0" endPos="50" period="60" file="{folder}/area.out.xml"/>
        <edgeData id="edges" file="edges.out.xml"/>
        <include href="bus line.xml"/>
        </additional>"""
    )
    (folder / "bus line.xml").write_text(
        f"""<additional><vType id="bus" vClass="bus"/><route id="line" edges="s_C C_D D_se"/>
        <vehicle id="bus" type="bus" route="line" depart="{BEGIN_S + 30}"/></additional>"""
    )
    span = f'begin="{BEGIN_S}" end="{BEGIN_S + 300}"'
    flows = "".join(
        f'<flow id="{start}" {span} probability="0.09" from="{start}" to="{end}" departLane="best"/>'
        for start, end in map(str.split, _FLOWS)
    )
    walk = '<walk from="n1_A" to="A_B1" arrivalPos="20"/>'
    walkers = f'<personFlow id="p" {span} period="25" departPos="-20">{walk}</personFlow>'
    (folder / "démande.rou.xml.gz").write_bytes(gzip.compress(f"<routes>{flows}{walkers}</routes>".encode()))
    (folder / "city.sumocfg").write_text(
        f"""<configuration>
        <input><net-file value="net.xml.gz"/><route-files value="démande.rou.xml.gz"/>
        <additional-files value="more.add.xml"/></input>
        <output><tripinfo-output value="trips.out.xml"/></output>
        <time><begin value="{BEGIN_S}"/><end value="{BEGIN_S + 500}"/><step-length value="{step_length}"/></time>
        <report><log value="log.txt"/><verbose value="true"/></report>
        <time-to-teleport value="200"/><seed value="7"/>
        </configuration>"""
    )
    return folder / "city.sumocfg"
