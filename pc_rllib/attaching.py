"""Drive signals from inside a user's own TraCI loop. Nothing here imports Ray."""

import math
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from traci.step import StepListener

from pc_rllib.control.controller import Controller
from pc_rllib.control.registry import parse_controllers
from pc_rllib.errors import InputError
from pc_rllib.policy.choice import default_policy, fitted, named_policy
from pc_rllib.policy.driving import Crew, learned_signals, teams_under
from pc_rllib.progress import warn
from pc_rllib.scenario.prepared import PreparedScenario, prepare
from pc_rllib.scenario.settings import load_scenario
from pc_rllib.sim.attachment import Attachment
from pc_rllib.sim.lights.installing import install
from pc_rllib.sim.lights.lights import is_fresh
from pc_rllib.sim.measures.trips import Trips

_SAME_LENGTH_M = 0.1


def _difference(sumo: Any, scenario: PreparedScenario) -> str | None:
    """The first way in which the running network is not the scenario's."""
    edges, lights, watched = set(sumo.edge.getIDList()), sumo.trafficlight, scenario.watched
    signals, lanes = set(lights.getIDList()), set(sumo.lane.getIDList())
    for kind, wanted, found in (
        ("signal", scenario.logics, signals),
        ("edge", [r["id"] for r in scenario.roads], edges),
    ):
        for name in sorted(set(wanted) - found):
            return f"it has no {kind} {name!r}"
    for lane in (lane for leg in watched.legs for lane in leg.approach.lanes):
        if lane.id not in lanes or abs(sumo.lane.getLength(lane.id) - lane.length_m) > _SAME_LENGTH_M:
            return f"lane {lane.id!r} is missing, or is not {lane.length_m:g} m long"
    for signal in watched.signals:
        links = {(link[0], index) for index, own in enumerate(lights.getControlledLinks(signal.id)) for link in own}
        if not links.issuperset(link for movement in signal.movements for link in movement.connections):
            return f"signal {signal.id!r} controls other lanes"
        shown = {phase.state for logic in lights.getAllProgramLogics(signal.id) for phase in logic.phases}
        if not shown.issuperset(phase.state for phase in signal.program):
            return f"signal {signal.id!r} lacks the scenario's program, so an additional file may be missing"
    return None


class Attached(StepListener):
    """What `attach` returns. `row` has the measures so far, and still has them once SUMO is closed."""

    def __init__(self, sumo: Any, scenario: PreparedScenario, crew: Crew) -> None:
        install(sumo.trafficlight, crew.programs, sumo.simulation.getTime() if is_fresh(sumo) else None)
        self._crew, self._attachment = (
            crew,
            Attachment(sumo, scenario, crew.detection, Trips(sumo, math.inf, has_stops=True)),
        )
        # libsumo keeps its listeners when it is closed, so this simulation gets a mark that the next will lack.
        self._mark = f"pc_rllib_{uuid.uuid4().hex}"
        sumo.simulation.setParameter("", self._mark, "attached")
        crew.act(self._attachment)
        self._attachment.set_lights()

    def step(self, _: float = 0) -> bool:
        attachment = self._attachment
        if not attachment.sumo.simulation.getParameter("", self._mark):
            return False
        if (now_s := attachment.sumo_time_s) < attachment.time_s:
            warn("attach: SUMO's time went back, so this controller has let go: attach again after loadState")
            return False
        if now_s < attachment.next_tick_s:
            attachment.trips.tick(attachment.begin_s + now_s)  # SUMO forgets who set off at its next step
            return True
        if now_s >= attachment.step_ends_s + attachment.scenario.settings.signals.step_s:
            warn("attach: the lights change only between calls of simulationStep, so call it with no time")
        attachment.tick()
        if attachment.time_s >= attachment.step_ends_s:
            attachment.close_step()
            attachment.trips.take_stock()
            self._crew.act(attachment)
        attachment.set_lights()
        return True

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
    prepared, chosen = prepare(load_scenario(scenario, overrides)), None if policy is None else named_policy(policy)
    if difference := _difference(traci, prepared):
        raise InputError(f"{prepared.settings.source}: the running network is not this scenario's: {difference}")
    if signals := learned_signals(teams_under(prepared, controller)):
        chosen = chosen or default_policy(prepared, signals)
        prepared = fitted(prepared, chosen, signals)[0]
    attached = Attached(traci, prepared, Crew.under(prepared, controller, chosen))
    traci.addStepListener(attached)
    return attached
