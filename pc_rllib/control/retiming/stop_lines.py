"""One signal's stop lines: which lanes its traffic takes, and how much each can pass."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from sumolib.net.connection import Connection

from pc_rllib.scenario.signals.retiming import RED, RIGHT_OF_WAY, STOP_FIRST, Layout, Seconds, Times
from pc_rllib.sim.snapshot import Floats

# These were fitted to SUMO's delays by road, in generated towns.
_STRAIGHT_HEADWAY_S = 1.7
_TURNING_HEADWAY_S = 2.2
_GAP_S = 5  # each opposing vehicle a second cuts the flow of a turn that gives way by exp(-this)
_LEAVING_LATE = 2  # vehicles of such a turn that wait in the junction, and leave as their green ends
_AFTER_STOPPING = 0.5  # of a lane's flow, where each vehicle must stop first
_SLIPPING_BY = 0.05  # of a lane's flow, that still goes once a vehicle at red holds it up
_LANE_CHOICE = 6  # a lane's share of a turn falls with this power of its load


class Turn(NamedTuple):
    signal: str
    ways: tuple[Connection, ...]  # one for each lane that it can use


class Feed(NamedTuple):
    """What one signal sends to the lanes of another."""

    veh_s: Floats  # by the lane that it joins, and the lane that it leaves
    travel_s: Floats  # by the lane that it joins


def _not_held_up(going: Floats, veh_s: Floats) -> Floats:
    """By plan, second and lane: the chance that no vehicle at red has come to the front since its lights last changed.

    `going` is the share of the lane's traffic that has no red. So a longer green does little for a lane that is shared
    with a turn of another stage.
    """
    has_changed = np.tile(going != np.roll(going, 1, 1), (1, 2, 1))  # two cycles, as a green may span their border
    risks = np.tile((1 - going) * veh_s, (1, 2, 1))
    so_far = risks.cumsum(1) - risks
    at_last_change = np.maximum.accumulate(has_changed * so_far, 1)
    return np.asarray(np.maximum(np.exp(at_last_change - so_far)[:, going.shape[1] :], _SLIPPING_BY))


@dataclass
class Flows:
    """Of one signal. A way is a lane's connection that has traffic."""

    lanes: list[str]
    roads: list[str]  # by lane
    links: list[int]  # by way, its place in the signal's states
    veh_s: Floats  # by way and lane
    headways_s: Floats  # by way
    gives_way: Floats  # 1 where a way (column) yields to another (row)
    room: Floats  # by lane, the vehicles that can queue before they block another signal
    feeds: dict[str, Feed] = field(default_factory=dict)  # by the signal upstream

    def capacity(self, layout: Layout, durations_s: Seconds, offsets_s: Seconds) -> Floats:
        """In vehicles, by plan, lane and second. The plans have one cycle."""
        cycle_s = max(round(layout.cycle_s(Times(durations_s[0], 0))), 1)
        rights = layout.rights(durations_s, offsets_s, cycle_s)[..., self.links]
        is_green = rights > STOP_FIRST
        green_s = np.maximum(is_green.sum(1, keepdims=True), 0.05 * cycle_s)
        at_green_veh_s = is_green * self.veh_s.sum(1) * cycle_s / green_s
        gaps = np.exp(-_GAP_S * at_green_veh_s @ self.gives_way)
        giving_way = np.minimum(gaps + _LEAVING_LATE * self.headways_s / green_s, 1)
        share = np.where(rights == RIGHT_OF_WAY, 1, np.where(is_green, giving_way, gaps * _AFTER_STOPPING))
        mix = self.veh_s / self.veh_s.sum(0)
        going = (rights != RED) @ mix
        veh_s = going / np.maximum(((rights != RED) * self.headways_s / share) @ mix, 1e-9)
        veh_s = (veh_s * _not_held_up(going, veh_s)).swapaxes(1, 2)
        # A queue starts 2 s into its green, and goes on for 1 s of its yellow.
        return np.asarray(np.minimum(np.roll(veh_s, 1, -1), np.roll(veh_s, 2, -1)))

    def loads(self, layout: Layout | None) -> Floats:
        """By lane, its flow over its capacity today. With no layout all lanes are taken to be alike."""
        if layout is None:
            return np.asarray(self.veh_s.sum(0))
        capacity = self.capacity(layout, layout.today.durations_s[None], np.zeros(1))[0]
        return np.asarray(self.veh_s.sum(0) / np.maximum(capacity.mean(1), 1e-4))


def at_stop_lines(turns: dict[Turn, float], layout: Layout | None) -> tuple[Flows, dict[Turn, Floats]]:
    """Also each turn's shares by lane. Drivers shun a lane that is slow, such as one where others wait to turn."""
    ways = [way for turn in turns for way in turn.ways]
    lanes = list(dict.fromkeys(way.getFromLane() for way in ways))
    in_lane = np.array([[way.getFromLane() is lane for lane in lanes] for way in ways], float)
    of_turn = np.array([[way in turn.ways for way in ways] for turn in turns], float)
    turns_veh_s = np.array(list(turns.values()))
    gives_way = [
        [first.getJunction() is way.getJunction() and way.getJunction().forbids(first, way) for way in ways]
        for first in ways
    ]
    flows = Flows(
        lanes=[lane.getID() for lane in lanes],
        roads=[lane.getEdge().getID() for lane in lanes],
        links=[way.getTLLinkIndex() for way in ways],
        veh_s=in_lane,
        headways_s=np.array([_STRAIGHT_HEADWAY_S if way.getDirection() == "s" else _TURNING_HEADWAY_S for way in ways]),
        gives_way=np.array(gives_way, float),
        room=np.full(len(lanes), np.inf),
    )
    appeal = np.ones(len(ways))
    for _ in range(20):
        flows.veh_s = (appeal * ((turns_veh_s / (of_turn @ appeal)) @ of_turn))[:, None] * in_lane
        # A small step each time, or all would flock to one lane and back.
        appeal = appeal**0.85 * (in_lane @ flows.loads(layout)) ** (-0.15 * _LANE_CHOICE)
    return flows, dict(zip(turns, of_turn @ flows.veh_s / turns_veh_s[:, None], strict=True))
