"""The city's programs with new cycles, splits and offsets. It needs no new equipment."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from pydantic import Field

from pc_rllib.control.baselines.simple import Fixed
from pc_rllib.control.card import Rule
from pc_rllib.control.retiming.search import Outcome, Plans, Trial, find_plans, layouts_of, usual_day
from pc_rllib.errors import InputError
from pc_rllib.files.settings import Settings, suggest
from pc_rllib.files.user_code import digest
from pc_rllib.progress import say
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.signals.retiming import Layout, Plan, Times
from pc_rllib.sim.connection import is_libsumo_taken
from pc_rllib.sim.simulation import Simulation

_found: dict[str, Plans] = {}  # in this process, by `search_key`


class RetimedSettings(Settings):
    cycle_factor: float = Field(default=1, ge=0.3, le=3)
    """A factor on the cycles that the search tries beside today's, which run from 40 to 150 s."""
    plans: tuple[Plan, ...] | None = None
    """The timings to run, each a `signal` with its `greens_s` and its `offset_s`. By default a search finds them."""


def search_key(day: PreparedScenario, signals: frozenset[str]) -> str:
    """Of all that a search depends on."""
    settings = day.settings.model_dump_json(include={"demand", "signals", "simulation", "cordon"})
    parts = (day.files.fingerprint, settings, day.settings.control.retimed.cycle_factor, sorted(signals))
    return digest(repr(parts).encode())[:12]


def checked_plans(scenario: PreparedScenario, plans: Plans) -> dict[str, tuple[Layout, Times]]:
    """By signal. It refuses a plan that breaks a rule."""
    layouts = layouts_of(scenario) if plans else {}
    timings = {}
    try:
        for plan in plans:
            if plan.signal not in layouts:
                known = suggest(plan.signal, layouts)
                raise InputError(f"no signal {plan.signal[:80]!r} can be retimed; {known}")
            if plan.signal in timings:
                raise InputError(f"signal {plan.signal!r} has two")
            timings[plan.signal] = layouts[plan.signal], layouts[plan.signal].times(plan)
    except InputError as error:
        raise InputError(f"{scenario.settings.source}: control.retimed.plans: {error}") from None
    return timings


def _simulated(day: PreparedScenario, trial: Trial) -> Outcome:
    programs = {signal: [layout.program(times)] for signal, (layout, times) in checked_plans(day, trial.plans).items()}
    scenario = replace(day, pace=trial.pace)
    detection = Fixed(day).sumo_detection()
    with Simulation(scenario, trial.seed, detection=detection, beside=is_libsumo_taken(), programs=programs) as episode:
        while episode.status is None:
            episode.advance()
        result = episode.result()
    return Outcome(result.row, result.series["approaches"])


def new_timings(scenario: PreparedScenario, signals: Iterable[str]) -> dict[str, tuple[Layout, Times]]:
    """For those of `signals` that change. A command finds the plans beforehand, on all its workers."""
    signals = frozenset(signals)
    plans = scenario.settings.control.retimed.plans
    if plans is None:
        day = usual_day(scenario)
        key = search_key(day, signals)

        def run(trials: Sequence[Trial]) -> list[Outcome]:
            return [_simulated(day, trial) for trial in trials]

        if key not in _found:
            say("Searching for new timings, which takes about a dozen simulations")
            _found[key] = find_plans(day, signals, run)
        plans = _found[key]
    return {signal: timing for signal, timing in checked_plans(scenario, plans).items() if signal in signals}


class Retimed(Fixed):
    def __init__(self, scenario: PreparedScenario) -> None:
        super().__init__(scenario)
        self._timings = new_timings(scenario, self.cordon.numbers)

    def sumo_programs(self) -> dict[str, list[str]]:
        return {signal: [layout.program(times)] for signal, (layout, times) in self._timings.items()}

    def notices(self) -> list[str]:
        if self._timings:
            return []
        return ["`retimed` runs the own programs, as it has no new timings that clearly beat them."]


class _RetimedRule(Rule):
    def changes(self, scenario: PreparedScenario) -> set[str]:
        plans = scenario.settings.control.retimed.plans
        return set(layouts_of(scenario) if plans is None else checked_plans(scenario, plans))


RETIMED = _RetimedRule(
    name="retimed",
    in_words="new timings",
    equipment="no new equipment",
    detection="None beyond what it has.",
    kind=Retimed,
    settings=RetimedSettings,
)
