"""A town's own programs, timed for its mean traffic as an engineer would, and the traffic that they can carry."""

import re
import xml.etree.ElementTree as ET
from collections import defaultdict

import numpy as np
from sumolib.net import Net
from sumolib.net.edge import Edge

from pc_rllib.scenario.signals import roads

_SATURATION_VEH_H = 1700
_GIVING_WAY = 0.45  # of the saturation flow, for a turn that waits for gaps
_SHORTEST_S = 6
_ACTUATED_BOUNDS_S = ("5", "50")  # netconvert's

Loads = dict[str, dict[int, float]]  # by lane, then by link index: the share of all trips


def lane_loads(net: Net, turn_shares: dict[tuple[str, str], float]) -> dict[str, Loads]:
    """By signal. A turn's traffic is spread evenly over its lanes."""
    loads: dict[str, Loads] = defaultdict(lambda: defaultdict(dict))
    for (origin, destination), share in turn_shares.items():
        links = net.getEdge(origin).getOutgoing()[net.getEdge(destination)]
        links = [link for link in links if link.getFromLane() in roads.car_lanes(link.getFrom())]
        for link in filter(lambda link: link.getTLSID(), links):
            loads[link.getTLSID()][link.getFromLane().getID()][link.getTLLinkIndex()] = share / len(links)
    return loads


def pass_rates(states: list[str]) -> np.ndarray:
    """By state and link index, the share of the saturation flow that passes."""
    return np.array(
        [[{"G": 1, "g": _GIVING_WAY, "s": _GIVING_WAY}.get(light, 0) for light in state] for state in states]
    )


def saturations(rates: np.ndarray, durations_s: np.ndarray, loads: Loads) -> np.ndarray:
    """Each lane's flow over its capacity, were there one trip an hour in the whole town."""
    capacities = np.maximum(_SATURATION_VEH_H * durations_s @ rates / durations_s.sum(), 1).tolist()
    return np.array([sum(share / capacities[index] for index, share in lane.items()) for lane in loads.values()])


def give_eight_phases(program: ET.Element, net: Net, random: np.random.Generator) -> None:
    """At a crossroads: on each axis both throughs, both lefts, then each leg alone. Right turns may be free."""
    turns: dict[int, tuple[Edge, str]] = {}
    for lane, target, index in net.getTLS(program.attrib["id"]).getConnections():
        turns[index] = lane.getEdge(), lane.getEdge().getOutgoing()[target.getEdge()][0].getDirection().lower()
    legs = sorted({edge for edge, _ in turns.values()}, key=roads.heading_deg)
    if len(legs) != 4 or any((edge, turn) not in turns.values() for edge in legs for turn in "sl"):
        return
    free, all_red_s = random.choice(["g", "s", ""]), random.choice([0, 2])
    stages = [(axis, turn) for axis in (legs[::2], legs[1::2]) for turn in ("sr", "l")] + [
        ([leg], "srl") for leg in legs
    ]
    program[:] = []
    for served, kinds in stages:
        green = "".join(
            free if turn == "r" and free else "G" if edge in served and turn in kinds else "r"
            for edge, turn in (turns[index] for index in range(len(turns)))
        )
        for seconds, state in ((10, green), (3, green.replace("G", "y")), (all_red_s, green.replace("G", "r"))):
            if seconds:
                ET.SubElement(program, "phase", duration=str(seconds), state=state)


def add_safety_rules(program: ET.Element, random: np.random.Generator) -> None:
    """As some real programs have: a stage for pedestrians who are not simulated, or long minimum greens."""
    phases, draw = program.findall("phase"), random.random()
    if draw < 0.06 and "G" not in phases[-1].attrib["state"].upper():
        state = re.sub("[^s]", "r", phases[-1].attrib["state"])
        ET.SubElement(program, "phase", duration=str(random.integers(7, 18)), state=state)
    elif draw < 0.2:
        for phase in phases:
            if (planned_s := float(phase.attrib["duration"])) > 14 and "y" not in phase.attrib["state"]:
                phase.set("minDur", f"{min(planned_s * random.uniform(0.4, 0.9), 30):.0f}")
                phase.set("maxDur", f"{max(planned_s * 1.5, 50):.0f}")


def retime(program: ET.Element, loads: Loads, is_actuated: bool, random: np.random.Generator) -> float:
    """Even out the lanes' saturations within a random cycle. Returns the highest, for one trip an hour."""
    phases = program.findall("phase")
    states = [phase.attrib["state"] for phase in phases]
    durations_s = np.array([float(phase.attrib["duration"]) for phase in phases])
    stages = [place for place, state in enumerate(states) if "y" not in state and durations_s[place] >= _SHORTEST_S]
    if not loads or not stages:
        return 0.0
    spare_s = max(
        random.uniform(35, 60) + 10 * len(stages) - durations_s.sum() + durations_s[stages].sum(), 10 * len(stages)
    )
    durations_s[stages] = spare_s / len(stages)

    rates = pass_rates(states)

    def strain(trial_s: np.ndarray) -> float:
        return float(np.sum(saturations(rates, trial_s, loads) ** 4))

    for _ in range(40):  # move two seconds of green at a time, while that helps
        trials = [durations_s]
        for giver in (stage for stage in stages if durations_s[stage] >= _SHORTEST_S + 2):
            for taker in set(stages) - {giver}:
                trials.append(durations_s.copy())
                trials[-1][[giver, taker]] += (-2, 2)
        if (best_s := min(trials, key=strain)) is durations_s:
            break
        durations_s = best_s
    # Counts go out of date, so no plan fits its traffic exactly.
    durations_s[stages] = np.maximum(durations_s[stages] * random.lognormal(0, 0.1, len(stages)), _SHORTEST_S).round()
    for stage in stages:
        phases[stage].set("duration", f"{durations_s[stage]:.0f}")
        if is_actuated:
            phases[stage].attrib |= dict(zip(("minDur", "maxDur"), _ACTUATED_BOUNDS_S, strict=True))
    program.attrib |= {"type": "actuated" if is_actuated else "static", "offset": str(random.integers(60))}
    return float(saturations(rates, durations_s, loads).max())
