"""The table of the built-in controllers, and controllers by name. A new rule is one file, and one row here."""

import inspect
from collections.abc import Iterable

from pc_rllib.control.agents import AGENTS, GENERAL_AGENTS, PENALTY, SLOW_PENALTY
from pc_rllib.control.baselines.actuated import ACTUATED
from pc_rllib.control.baselines.cyclic_pressure import CYCLIC_PRESSURE
from pc_rllib.control.baselines.greedy import GREEDY
from pc_rllib.control.baselines.max_pressure import MAX_PRESSURE, PRESSURE_PENALTY
from pc_rllib.control.baselines.mpc import MPC
from pc_rllib.control.baselines.pi import PI, PI_QUEUE
from pc_rllib.control.baselines.retimed import RETIMED
from pc_rllib.control.baselines.simple import BANG_BANG, FIXED
from pc_rllib.control.card import Card, Part, Penalising
from pc_rllib.control.controller import Controller
from pc_rllib.control.look_ahead.rule import LOOK_AHEAD
from pc_rllib.control.penalty import PenaltySettings
from pc_rllib.errors import InputError
from pc_rllib.files.settings import suggest
from pc_rllib.files.user_code import imported
from pc_rllib.progress import say
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import OWN, UNTOUCHED, Scenario, is_about_control

# fmt: off
_TABLE = (  # in the order of the report's tables
    Card("marl", AGENTS, PENALTY, "#d55e00",
         "Learned agents. A penalty for overload comes off their Q-values, so each gate meters at its own rate."),
    Card("marl-async", AGENTS, SLOW_PENALTY, "#e69f00",
         "The same, but told the network's load only once a cycle."),
    Card("marl-local", AGENTS, None, "#cc79a7",
         "The same agents with no penalty."),
    Card("fixed", FIXED, None, "#444444",
         "The network's own signal programs."),
    Card("max-pressure", MAX_PRESSURE, None, "#009e73",
         "Each signal serves the stage whose queues most exceed those downstream."),
    Card("bang-bang", FIXED, BANG_BANG, "#56b4e9",
         "The own programs, with every gate closed while the load is over a threshold."),
    Card("pi", FIXED, PI, "#0072b2",
         "Feedback sets the total inflow each cycle, split by the gates' saturation flows."),
    Card("pi-queue", FIXED, PI_QUEUE, "#6a3d9a",
         "The same feedback, split so that the gates' queues stay even."),
    Card("max-pressure-penalty", MAX_PRESSURE, PRESSURE_PENALTY, "#8c9900",
         "Max-pressure with the agents' penalty and no learning."),
    Card("actuated", ACTUATED, None, "#999999",
         "Each signal's own stages, with a green that lasts while vehicles keep coming."),
    Card("actuated-gating", ACTUATED, PI, "#1b2a6b",
         "The same actuation, with feedback that sets the total inflow each cycle."),
    Card("actuated-mpc", ACTUATED, MPC, "#5e1a38",
         "The same actuation, with the inflow planned over a rolling horizon."),
    Card("greedy", GREEDY, None, "#a6761d",
         "Each signal serves the stage with the most vehicles near its stop lines."),
    Card("max-pressure-cyclic", CYCLIC_PRESSURE, None, "#7fbf7b",
         "Stages in their own order, with splits that move towards the pressures once a cycle."),
    Card("mpc", FIXED, MPC, "#b03060",
         "Plans the flow through the gates over a rolling horizon, on each region's MFD."),
    Card("retimed", RETIMED, None, "#7f6a00",
         "The own programs, with new cycles, splits and offsets wherever those help."),
    Card("look-ahead", LOOK_AHEAD, None, "#00a0b0",
         "Each signal plays its next stages through, and takes the one that delays the people in sight least."),
    Card("look-ahead-penalty", LOOK_AHEAD, PENALTY, "#005f69",
         "The same planning, with the agents' penalty and no learning."),
    Card("look-ahead-gating", LOOK_AHEAD, PI, "#4f8fba",
         "The same planning, with feedback that sets the total inflow each cycle."),
    Card("general", GENERAL_AGENTS, None, "#e8a0c0",
         "Agents with the shipped general policy, whichever policy the others run, and no penalty."),
)
# fmt: on
_CARDS = {card.name: card for card in _TABLE}

LEARNED = tuple(card.name for card in _TABLE if card.rule is AGENTS)  # they run the policy that the user chooses
PAPER = ("marl", "marl-async", "marl-local", "fixed", "max-pressure", "bang-bang", "pi", "pi-queue")
_DEFAULT = (
    "marl",
    "marl-local",
    "fixed",
    "actuated",
    "greedy",
    "look-ahead",
    "max-pressure",
    "pi-queue",
    "actuated-gating",
)


def cards() -> dict[str, Card]:
    return _CARDS


def baselines() -> list[str]:
    return [card.name for card in _TABLE if card.is_baseline]


def local_rules() -> list[str]:
    """The rows with no meter that can take the place of the own programs."""
    return [card.name for card in _TABLE if not card.meters and card.rule is not FIXED and not card.rule.policy]


def penalty_settings(scenario: PreparedScenario, controller: str) -> PenaltySettings | None:
    """The arguments of `Penalty`, where the controller has one and there is a region to protect."""
    meter = _CARDS[controller].meter
    return meter.penalty(scenario) if isinstance(meter, Penalising) and scenario.network.regions else None


def reads(controller: str, key: str, scenario: Scenario | None = None) -> bool:
    """Whether the dotted `key` can change this controller's episodes.

    Given the `scenario`, that includes what is read by the controllers which its `drive` puts beside this one.
    """
    if scenario is not None and controller != UNTOUCHED:
        beside = {scenario.drive.others, scenario.inner.control, *scenario.drive.by_signal.values()} - {OWN}
        return any(reads(name, key) for name in (controller, *beside))
    if key == "policy":
        return controller in LEARNED
    if key == "signals.step_s":  # agents keep their policy's
        return controller not in _CARDS or _CARDS[controller].rule.kind is not None
    if key.startswith("drive."):
        return controller != UNTOUCHED
    if key.startswith("regions.") and is_about_control(key):
        key = f"control.{key.rpartition('.')[2]}"
    if not key.startswith("control.") or controller not in _CARDS:
        return True
    return any(f"{key}.".startswith(f"control.{name}.") for name in _CARDS[controller].reads)


def _group(name: str, members: Iterable[str], has_region: bool) -> list[str]:
    """With no region `marl` has no penalty, and so stands for all the agents."""
    if has_region:
        return list(members)
    idle = [member for member in members if member != "marl" and (_CARDS[member].meters or member in LEARNED)]
    if name != "default":
        say(f"With no region there is nothing to meter, so `{name}` leaves out {', '.join(idle)}")
    return [member for member in members if member not in idle]


def parse_controllers(controllers: str | Iterable[str], has_region: bool = True) -> list[str]:
    """Names, groups, or import paths like `my_module:MyController`, each once in the order given."""
    groups: dict[str, Iterable[str]] = {
        "default": _DEFAULT,
        "paper": PAPER,
        "baselines": baselines(),
        "all": [card.name for card in _TABLE if card.rule.policy is None],  # `general` is `marl-local` once more
    }
    words = controllers.split(",") if isinstance(controllers, str) else controllers
    names: list[str] = []
    for name in map(str.strip, words):
        if name in groups:
            names += _group(name, groups[name], has_region)
        elif name in _CARDS or ":" in name:
            controller_class(name)
            names.append(name)
        else:
            known = suggest(name, (*_CARDS, *groups, "or MODULE:CLASS for your own"))
            raise InputError(f"--controllers: unknown controller {name!r}; {known}")
    if not names:
        raise InputError("--controllers: no controller given")
    return list(dict.fromkeys(names))


def parse_tuned(controllers: str | Iterable[str], has_region: bool = True) -> list[str]:
    """Those of the controllers that have settings to tune."""
    names = parse_controllers(controllers, has_region)
    for name in names:
        if name not in _CARDS:
            raise InputError(f"--controllers: {name} is your own, so tune it with evaluate --sweep on the tuning seeds")
    wanted = {"marl" if name == "marl-async" else name for name in names}  # the two share their settings
    return [card.name for card in _TABLE if card.name in wanted and (card.meter or card.rule).axes is not Part.axes]


def controller_class(name: str) -> Card | type[Controller]:
    """What makes the controller when it is called with a scenario: a row of the table, or a user's class."""
    if name in _CARDS:
        return _CARDS[name]
    kind = imported(name, "--controllers")
    if not (inspect.isclass(kind) and issubclass(kind, Controller)) or inspect.isabstract(kind):
        raise InputError(
            f"--controllers: {name} must subclass GateController and define closed_gates,"
            " PhaseController and define phases, or PolicyController and define decide"
        )
    return kind
