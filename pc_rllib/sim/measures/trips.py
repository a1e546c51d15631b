"""What became of every trip that was due: it arrived, SUMO discarded it, or it is left over."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from sumolib.miscutils import parseTime

from pc_rllib.sim.measures.delays import PUBLIC, Group, groups_of

PEOPLE_A_CAR = 1.25
USUAL_RIDERS = 10 / PEOPLE_A_CAR  # of a bus or tram, in carloads


def taken_off_the_road(marks: Counter[str], removes_teleported: bool) -> tuple[int, int]:
    """How many trips were lost, and how many a calibrator ended, which is the scenario's way to end a trip."""
    # A vehicle that is teleported past its destination has the same mark as one that is removed for being stuck.
    stuck = marks["teleport"] if removes_teleported else 0
    return marks["collision"] + marks["vaporizer"] + stuck, marks["calibrator"]


class Trips:
    """`demand_end_s`, in SUMO's time, is when the demand stops if the episode goes on."""

    def __init__(self, sumo: Any, demand_end_s: float, has_stops: bool) -> None:
        self._simulation = sumo.simulation
        self._vehicle = sumo.vehicle
        self._demand_end_s = demand_end_s
        self._demand_has_ended = False
        self.running = self._statistic("vehicles.running")
        self.waiting = 0
        self._has_stops = has_stops
        self.parked = set(filter(self._vehicle.isStoppedParking, self._vehicle.getIDList()))
        self.teleported: set[str] = set()  # in this step
        self.groups: dict[str, tuple[Group, ...]] = {}
        self.public: set[str] = set()  # the buses and trams
        self._note_groups(self._vehicle.getIDList())
        self.ended = self._discarded = self._teleports = 0
        # A saved state brings along the counts of trips that ended before it.
        self._not_ours = self._statistic("vehicles.inserted") - self.running
        self._teleports_before = self._statistic("teleports.total")
        self._expected = {name for name in self._vehicle.getLoadedIDList() if self._vehicle.getDeparture(name) < 0}
        self._made = {*self._simulation.getLoadedIDList(), *self._vehicle.getLoadedIDList()}
        self._gone_at_once: set[str] = set()
        # What goes in the second that it was made is otherwise demand that was scaled away, or a calibrator's try.
        longest_wait_s = parseTime(self._simulation.getOption("max-depart-delay"))
        self._can_discard_at_once = 0 <= longest_wait_s < 1 <= self._simulation.getScale()

    def _statistic(self, key: str) -> int:
        return int(self._simulation.getParameter("", f"stats.{key}"))

    def _exists(self, name: str) -> bool:
        try:
            self._vehicle.getTypeID(name)
        except Exception as error:
            if type(error).__name__ != "TraCIException":  # libsumo and traci each have their own
                raise
            return False
        return True

    def _note_groups(self, names: Iterable[str]) -> None:
        for name in filter(self._exists, names):
            self.groups[name] = groups_of(self._vehicle, name)
            if self.groups[name][0][1] in PUBLIC:
                self.public.add(name)

    def tick(self, sumo_time_s: float) -> None:
        made, departed = self._simulation.getLoadedIDList(), self._simulation.getDepartedIDList()
        self.groups |= dict.fromkeys(departed, ())  # one may end in the second that it set off
        self._note_groups(departed)
        self._made.update(made)
        for name in made:
            if self._can_discard_at_once or self._exists(name):
                self._expected.add(name)
            elif sumo_time_s <= self._demand_end_s and name not in departed:
                self._gone_at_once.add(name)
        if sumo_time_s >= self._demand_end_s:
            self._withdraw_late_trips(self._expected if not self._demand_has_ended else self._expected & set(made))
            if sumo_time_s > self._demand_end_s and not self._demand_has_ended:
                self._demand_has_ended = True
                self._simulation.setScale(0)
        self._expected.difference_update(departed)
        self.teleported.update(self._simulation.getStartingTeleportIDList())
        if self._has_stops:
            self.parked.update(self._simulation.getParkingStartingVehiclesIDList())
        if self.parked:
            self.parked -= {*self._simulation.getParkingEndingVehiclesIDList(), *self._simulation.getArrivedIDList()}
        self.running, self.waiting = self._statistic("vehicles.running"), self._statistic("vehicles.waiting")
        self.ended = self._statistic("vehicles.inserted") - self._not_ours - self.running

    def _withdraw_late_trips(self, names: set[str]) -> None:
        now_s, vehicle = self._simulation.getTime(), self._vehicle
        for name in sorted(filter(self._exists, names)):
            departure_s, delay_s = vehicle.getDeparture(name), vehicle.getDepartDelay(name)
            is_on_the_road = departure_s >= 0
            if (departure_s if is_on_the_road else now_s) - delay_s >= self._demand_end_s:
                vehicle.remove(name)
                self._expected.discard(name)
                self.groups.pop(name, None)
                self._not_ours += is_on_the_road

    @property
    def travelling(self) -> int:
        """On the road or waiting to get on it. Time in a parking place is not travel."""
        return self.running - len(self.parked) + self.waiting

    def riders(self, name: str) -> float:
        """A bus's or tram's passengers, in carloads. Most scenarios simulate none, so an empty one has the usual."""
        if name not in self.public:
            return 0.0
        return self._vehicle.getPersonNumber(name) / PEOPLE_A_CAR or USUAL_RIDERS

    def note_those_waiting(self) -> None:
        """At the end, so that `groups` has every trip that was due."""
        self._note_groups(self._simulation.getPendingVehicles())

    def never_run(self, due_s: Mapping[str, float], begin_s: float, until_s: float, log: str) -> set[str]:
        """The trips that `counts` lacks: SUMO never made them, or dropped a flow's at once with a warning."""
        due = {name for name, time_s in due_s.items() if begin_s <= time_s <= until_s - 1}
        warned_of = set(re.findall("[Vv]ehicle '(.*?)'", log)).difference(due_s)
        return (due - self._made) | (self._gone_at_once & warned_of)

    def take_stock(self) -> None:
        """Brings `counts` up to date, which then needs SUMO no more."""
        self._discarded = len(self._expected.difference(self._vehicle.getLoadedIDList())) if self._expected else 0
        self._teleports = self._statistic("teleports.total") - self._teleports_before

    def counts(self) -> dict[str, int]:
        discarded, left_over = self._discarded, self.running + self.waiting
        return {
            "vehicles": self.ended + discarded + left_over,
            "arrived": self.ended,
            "discarded": discarded,
            "left_over": left_over,
            "ended_by_calibrators": 0,
            "teleports": self._teleports,
        }
