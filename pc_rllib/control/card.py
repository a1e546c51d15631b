"""What a built-in controller is made of: a local rule, and optionally a meter."""

import math
from collections import ChainMap
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

from pc_rllib.control.baselines.metering import Metering, Rationed
from pc_rllib.control.controller import Controller, Gated, PhaseController
from pc_rllib.control.penalty import PenaltySettings
from pc_rllib.control.scoring import Penalised, ScoringController
from pc_rllib.files.settings import Settings
from pc_rllib.scenario.prepared import PreparedScenario

LOAD_FACTOR = 1.3
GAIN_FACTOR = 3


@dataclass(frozen=True)
class Axis:
    """A setting that calibration multiplies and divides."""

    key: str
    start: float
    factor: float  # of the first step
    lowest: float = 0
    highest: float = math.inf
    is_load: bool = False  # it starts again from each new critical TTT


def axis(scenario: PreparedScenario, key: str, factor: float, if_unset: float = 0, is_load: bool = False) -> Axis:
    """For a key under `control`. It starts from the scenario's value, and keeps to the range of the setting."""
    section, _, name = key.rpartition(".")
    settings = getattr(scenario.settings.control, section) if section else scenario.settings.control
    limits = ChainMap(*map(asdict, type(settings).model_fields[name].metadata))
    start = getattr(settings, name) or if_unset
    return Axis(f"control.{key}", start, factor, limits.get("ge", 0), limits.get("le", math.inf), is_load)


@dataclass(frozen=True, kw_only=True)
class Part:
    """What rules and meters both declare."""

    settings: type[Settings] | None = None  # they get a section under `control`, named after the row
    axes: Callable[[PreparedScenario, str], list[Axis]] = lambda scenario, section: []  # what is tuned
    reads: tuple[str, ...] = ()  # keys and sections under `control`


@dataclass(frozen=True, kw_only=True)
class Rule(Part):
    """How each signal times itself. Unless `reads` says otherwise, it reads its own section."""

    name: str  # of the row that runs it with no meter
    in_words: str  # what an engineer would call it
    equipment: str  # what a signal needs to run it
    detection: str = ""  # for a signal's sheet, which fills in the names in braces
    kind: type[Controller] | None  # None for agents, which need a policy
    policy: str | None = None  # for agents that always run this shipped policy

    def changes(self, scenario: PreparedScenario) -> set[str]:
        """The signals at which it can differ from the own program."""
        if self.kind is None or issubclass(self.kind, PhaseController):
            return set(scenario.network.numbers)
        return set(self.kind(replace(scenario, cordon=scenario.network)).sumo_programs())


@dataclass(frozen=True, kw_only=True)
class Gating(Part):
    """A meter that holds gates at red, whatever the rule would like."""

    kind: Callable[[PreparedScenario, str], Controller]  # given the name of its section


@dataclass(frozen=True, kw_only=True)
class Penalising(Part):
    """A meter for a rule that gives scores: the penalty for overload comes off them."""

    penalty: Callable[[PreparedScenario], PenaltySettings]


def _section(name: str) -> str:
    return name.replace("-", "_")


@dataclass(frozen=True)
class Card:
    """A row of the table of controllers. Its section and its axes are those of the meter, or else of the rule."""

    name: str
    rule: Rule
    meter: Gating | Penalising | None
    colour: str
    summary: str  # for the report

    @property
    def section(self) -> str:
        return _section(self.name)

    @property
    def settings(self) -> type[Settings] | None:
        return (self.meter or self.rule).settings

    @property
    def meters(self) -> bool:
        return self.meter is not None

    @property
    def is_baseline(self) -> bool:
        """It uses no policy and no penalty."""
        return self.rule.kind is not None and not isinstance(self.meter, Penalising)

    @property
    def local_twin(self) -> str:
        """The same rule with no meter."""
        return self.rule.name

    @property
    def builds_on(self) -> str | None:
        """The controller that is tuned first, and whose settings it keeps."""
        return self.local_twin if self.meter and self.rule.settings else None

    @property
    def reads(self) -> tuple[str, ...]:
        """The keys and sections under `control` that can change its episodes."""
        of_rule = self.rule.reads or (_section(self.rule.name),)
        if self.meter is None:
            return of_rule
        return (*of_rule, *self.meter.reads, self.section, "critical_ttt", "ttt_window_s")

    def axes(self, scenario: PreparedScenario) -> list[Axis]:
        axes = (self.meter or self.rule).axes(scenario, self.section)
        if self.builds_on:  # over a tuned rule the set point decides most, so it gets the first trial
            axes.sort(key=lambda axis: not axis.is_load)
        return axes

    def __call__(self, scenario: PreparedScenario) -> Controller:
        """The controller for one episode. Agents need a policy too, so `policy.driving` makes those."""
        assert self.rule.kind is not None
        rule = self.rule.kind(scenario)
        if isinstance(self.meter, Gating):
            meter = self.meter.kind(scenario, self.section)
            if isinstance(rule, ScoringController):
                assert isinstance(meter, Metering)
                return Rationed(rule, meter)
            return Gated(rule, meter)
        if isinstance(self.meter, Penalising):
            assert isinstance(rule, ScoringController)
            return Penalised(rule, self.meter.penalty(scenario))
        return rule
