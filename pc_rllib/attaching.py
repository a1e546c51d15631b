"""Drive signals from inside a user's own TraCI loop. Nothing here imports Ray."""

import contextlib
import math
import uuid
import xml.etree.ElementTree as ET
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from traci.step import StepListener

from pc_rllib.config.scenario_file import load_scenario
from pc_rllib.control.controller import Controller
from pc_rllib.control.registry import parse_controllers
from pc_rllib.errors import InputError
from pc_rllib.policy.choice import default_policy, fitted, named_policy
from pc_rllib.policy.driving import Crew, at_agents_step, learned_signals, teams_under
from pc_rllib.progress import warn
from pc_rllib.scenario.prepared import PreparedScenario, prepare
from pc_rllib.scenario.signals.actuation import TWIN_PREFIX
from pc_rllib.sim.attachment import Attachment
from pc_rllib.sim.lights.fallback import Fallbacks, patience_s
from pc_rllib.sim.lights.installing import Programs, install
from pc_rllib.sim.lights.lights import Lights, is_fresh
from pc_rllib.sim.measures.trips import Trips

_SAME_LENGTH_M = 0.1
# libsumo keeps its listeners when it is closed. So a simulation bears the mark of the last `attach` to it,
# in a parameter that the next simulation will lack.
_MARK = "pc_rllib_attached"
_BY_MARK: WeakValueDictionary[str, "Attached"] = WeakValueDictionary()


def _difference(sumo: Any, scenario: PreparedScenario) -> str | None:
    """The first way in which the running network is not the scenario's."""
    lights, watched = sumo.trafficlight, scenario.watched
    for name in sorted(scenario.logics.keys() - lights.getIDList()):
        return f"it has no signal {name!r}"
    for name in sorted({road["id"] for road in scenario.roads}.difference(sumo.edge.getIDList())):
        return f"it has no edge {name!r}"
    lanes = set(sumo.lane.getIDList())
    for lane in (lane for leg in watched.legs for lane in leg.approach.lanes):
        if lane.id not in lanes or abs(sumo.lane.getLength(lane.id) - lane.length_m) > _SAME_LENGTH_M:
            return f"lane {lane.id!r} is missing, or is not {lane.length_m:g} m long"
    for signal in watched.signals:
        by_index = enumerate(lights.getControlledLinks(signal.id))
        links = {(lane, index) for index, connections in by_index for lane, *_ in connections}
        if not links.issuperset(link for movement in signal.movements for link in movement.connections):
            return f"signal {signal.id!r} controls other lanes"
        shown = {phase.state for logic in lights.getAllProgramLogics(signal.id) for phase in logic.phases}
        rings = scenario.logics[signal.id].rings
        if not shown.issuperset(phase.state for phase in (rings.phases if rings else signal.program)):
            return f"signal {signal.id!r} lacks the scenario's program, so an additional file may be missing"
    return None


def _programs_to_install(lights: Any, scenario: PreparedScenario, programs: Programs, is_first: bool) -> Programs:
    """New timings that SUMO has loaded from a file are left running, as they would lose their offsets."""
    wanted = {}
    for signal, texts in programs.items():
        logic = scenario.logics[signal]
        is_running = lights.getProgram(signal) == TWIN_PREFIX + logic.name
        if logic.rings or logic.has_own_rules:
            if not is_running:
                raise InputError(
                    f"attach: SUMO takes new timings for signal {signal!r} only from a file: start it with the"
                    " programs.add.xml that `evaluate --controllers retimed` or `study` writes"
                )
        elif not (is_running and is_first and ET.fromstring(texts[0]).get("type", "static") == "static"):
            wanted[signal] = texts
    return wanted


class Attached(StepListener):
    """What `attach` returns. `row` has the measures so far, and still has them once SUMO is closed."""

    def __init__(self, sumo: Any, scenario: PreparedScenario, crew: Crew) -> None:
        self._sumo = sumo
        self._crew = crew
        self._fallbacks = Fallbacks(sumo.trafficlight)
        earlier = _BY_MARK.get(sumo.simulation.getParameter("", _MARK))
        if earlier:
            self._fallbacks = earlier._fallbacks
            earlier.detach()
        self._programs = _programs_to_install(sumo.trafficlight, scenario, crew.programs, is_first=earlier is None)
        self._fallbacks.add(scenario, crew.signals, self._programs)
        self._attachment = Attachment(sumo, scenario, crew.detection, Trips(sumo, math.inf, has_stops=True))
        self._time_s = sumo.simulation.getTime()
        self._is_attached = True
        self._is_driving = False  # it waits until every signal is on its own program
        self._mark = uuid.uuid4().hex
        _BY_MARK[self._mark] = self
        sumo.simulation.setParameter("", _MARK, self._mark)
        sumo.addStepListener(self)
        with self._detaching_on_error():
            self._drive(is_new_step=True)

    def detach(self) -> None:
        """Let go. Each signal goes safely back to its own program while your loop goes on."""
        was_attached = self._is_attached
        self._is_attached = False
        if was_attached and self._is_current():
            self._fallbacks.let_go(self._attachment.lights, is_fresh(self._sumo))

    def _is_current(self) -> bool:
        """SUMO has not been closed, loaded anew, or attached to again."""
        try:
            return bool(self._sumo.simulation.getParameter("", _MARK) == self._mark)
        except Exception:  # libsumo and traci each have their own errors for a simulation that is closed
            return False

    @contextlib.contextmanager
    def _detaching_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.detach()
            raise

    def step(self, asked_s: float = 0) -> bool:
        """SUMO calls it after each `simulationStep(asked_s)`, until it returns False."""
        if not self._is_current():
            return False
        if self._is_attached and (cause := self._break_in_the_run(asked_s)):
            warn(f"attach: {cause}, so the signals go back to their own programs until you attach again")
            self.detach()
        if not self._is_attached:
            self._fallbacks.hand_back(is_fresh(self._sumo))
            return True
        with self._detaching_on_error():
            self._follow()
        return True

    def _break_in_the_run(self, asked_s: float) -> str | None:
        before_s = self._time_s
        self._time_s = self._sumo.simulation.getTime()
        elapsed_s = round(self._time_s - before_s, 3)
        one_step_s = self._sumo.simulation.getDeltaT()
        if elapsed_s < 0 or (not asked_s and elapsed_s != one_step_s):
            return "a state was loaded"
        if elapsed_s > max(patience_s(self._attachment.scenario.settings.signals), one_step_s):
            return "SUMO ran on for too long in one call of simulationStep"
        if self._fallbacks.have_lost_a_signal():
            return "a state was loaded, or your own code set a signal's program"
        if elapsed_s > max(one_step_s, 1):
            warn("attach: the lights change only between calls of simulationStep, so call it with no time")
        return None

    def _follow(self) -> None:
        attachment = self._attachment
        if attachment.sumo_time_s < attachment.next_tick_s:
            attachment.trips.tick(self._time_s)  # SUMO forgets who set off at its next step
            return
        self._fallbacks.disarm()
        attachment.tick()
        is_new_step = attachment.time_s >= attachment.step_ends_s
        if is_new_step:
            attachment.close_step()
            attachment.trips.take_stock()
        self._drive(is_new_step)

    def _drive(self, is_new_step: bool) -> None:
        sumo, attachment = self._sumo, self._attachment
        if not self._is_driving:
            if not self._fallbacks.hand_back(is_fresh(sumo)):
                return
            self._is_driving = True
            install(sumo.trafficlight, self._programs, self._time_s if is_fresh(sumo) else None)
            attachment.lights = Lights(sumo, attachment.scenario)
        if is_new_step:
            self._crew.act(attachment)
        attachment.set_lights()
        self._fallbacks.arm(attachment.lights)

    @property
    def row(self) -> dict[str, Any]:
        return self._attachment.row()


def attach(
    traci: Any,
    scenario: str | Path,
    controller: str | type[Controller] = "marl",
    policy: str | Path | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
) -> Attached:
    """Drive the signals of a SUMO that you have started, until you close it. Your loop stays as it is.

    It takes the place of any earlier `attach` to this simulation. Call `detach` on the result to let go.

    Args:
        traci: The module `traci` or `libsumo` after its `start`, or a TraCI connection.
        scenario: The scenario file or SUMO configuration of the network that is running. Its `drive` says which
            signals to take.
        controller: A name as for `evaluate`, or a controller class of your own.
        policy: For agents: a policy folder, "general" or "shipped". By default the one that `evaluate` would take.
        overrides: Changes to the scenario, by dotted key.

    Raises:
        InputError: If the input is bad, or the running network is not the scenario's.
    """
    if not getattr(traci, "isLoaded", lambda: True)():
        raise InputError("attach: no simulation is running: call traci.start or libsumo.start first")
    if isinstance(controller, str) and parse_controllers(controller) != [controller]:
        raise InputError(f"attach: controller: give one name, not {controller!r}")
    prepared = prepare(load_scenario(scenario, overrides))
    chosen = None if policy is None else named_policy(policy)
    if difference := _difference(traci, prepared):
        raise InputError(f"{prepared.settings.source}: the running network is not this scenario's: {difference}")
    if signals := learned_signals(teams_under(prepared, controller)):
        chosen = chosen or default_policy(prepared, signals)
        prepared = fitted(prepared, chosen, signals)[0]
    prepared = at_agents_step(prepared, controller, chosen)
    crew = Crew.under(prepared, controller, chosen)
    for notice in prepared.notices + crew.notices:
        warn(notice)
    return Attached(traci, prepared, crew)
