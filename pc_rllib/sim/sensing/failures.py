"""The event `dead_detectors`: SUMO as seen through detection that reports nobody on some roads."""

from typing import Any

from pc_rllib.scenario.prepared import PreparedScenario

_NOBODY = {
    "getLastStepHaltingNumber": 0,
    "getLastStepOccupancy": 0.0,
    "getLastStepVehicleIDs": (),
    "getLastStepVehicleNumber": 0,
}
_LONG_AGO_S = 3600
_NO_OVERRIDE = -1


class _Lanes:
    def __init__(self, lanes: Any) -> None:
        self._lanes = lanes
        self.dead: set[str] = set()

    def __getattr__(self, name: str) -> Any:
        ask = getattr(self._lanes, name)
        if name not in _NOBODY:
            return ask
        return lambda lane: _NOBODY[name] if lane in self.dead else ask(lane)


def _lanes_of(sumo: Any, scenario: PreparedScenario, roads: tuple[str, ...]) -> set[str]:
    lanes = {f"{road}_{number}" for road in roads for number in range(sumo.edge.getLaneNumber(road))}
    for leg in scenario.network.legs:
        if leg.approach.links[0] in roads:
            lanes.update(lane.id for lane in leg.approach.lanes)
            lanes.update(leg.approach.inner_lanes)
    return lanes


class WithFailures:
    """It stands in for the connection."""

    def __init__(self, sumo: Any, scenario: PreparedScenario) -> None:
        self._sumo = sumo
        self.lane = _Lanes(sumo.lane)
        events = [event for event in scenario.settings.events if event.dead_detectors]
        self._failures = [(event, _lanes_of(sumo, scenario, event.dead_detectors)) for event in events]
        self.update()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sumo, name)

    def update(self) -> None:
        now_s = self._sumo.simulation.getTime()
        dead = {lane for event, lanes in self._failures if event.begin_s <= now_s < event.end_s for lane in lanes}
        changed = dead ^ self.lane.dead
        self.lane.dead = dead
        if not changed:
            return
        # The detectors of the programs that SUMO runs fail too.
        loops, areas = self._sumo.inductionloop, self._sumo.lanearea
        for loop in loops.getIDList():
            lane = loops.getLaneID(loop)
            if lane in changed:
                loops.overrideTimeSinceDetection(loop, _LONG_AGO_S if lane in dead else _NO_OVERRIDE)
        for area in areas.getIDList():
            lane = areas.getLaneID(area)
            if lane in changed:
                areas.overrideVehicleNumber(area, 0 if lane in dead else _NO_OVERRIDE)
