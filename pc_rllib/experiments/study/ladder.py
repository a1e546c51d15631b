"""The options that a city can choose between, from new timings to adaptive control, and their runs on fresh seeds."""

from collections.abc import Iterable, Sequence

from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.search.candidate import Candidate
from pc_rllib.experiments.search.clock import Clock
from pc_rllib.experiments.search.race import Racer
from pc_rllib.scenario.prepared import PreparedScenario

# The cheapest first. The first two are named after their controllers, and every other controller is adaptive.
RETIMED, ACTUATED, ADAPTIVE = RUNGS = ("retimed", "actuated", "adaptive")
BESIDE = "beside"  # the folder of the other options' episodes
DEAD_DETECTION = f"{BESIDE}/dead-detection"  # and that of the adaptive option's, with one approach unseen
_MOST_SEEDS = 8
_SHARE_OF_THE_TEST = 0.3
_FOR_GOOD_S = 10**9


def rung_of(controllers: Iterable[str]) -> str:
    """The highest that any of them stands on."""
    rungs = [controller if controller in RUNGS else ADAPTIVE for controller in controllers]
    return max(rungs, key=RUNGS.index, default=RETIMED)


def busiest_adaptive_approach(store: Store, rows: Sequence[Row], plan: Candidate) -> str | None:
    """By the first of the `rows` that has the approaches' traffic."""
    signals = {signal for signal, controller in plan.runs.items() if rung_of([controller]) == ADAPTIVE}
    for row in sorted(rows, key=lambda row: row["seed"]):
        if table := store.series(row, "approaches"):
            approaches = [approach for approach in table.to_pylist() if approach["signal"] in signals]
            return str(max(approaches, key=lambda approach: approach["vehicles"])["link"])
    return None


def with_dead_detection(scenario: PreparedScenario, road: str) -> PreparedScenario:
    """For the whole run. Such an event leaves SUMO's files as they are."""
    settings = scenario.settings
    event = {"begin_s": 0, "end_s": _FOR_GOOD_S, "dead_detectors": [road]}
    return scenario.with_settings(settings.changed({"events": [*settings.model_dump()["events"], event]}))


def episodes_to_keep(clock: Clock, rungs: int) -> int:
    """From a long test of the plan, for the other rungs and the run with dead detection."""
    seeds = int(_SHARE_OF_THE_TEST * clock.left_s / clock.episode_s * clock.workers / max(rungs, 1))
    return rungs * min(max(seeds, 2), _MOST_SEEDS)


def run_beside(fields: Sequence[tuple[Racer, Sequence[Candidate]]], tested: Sequence[Row]) -> None:
    """On the first of the same fresh seeds. Each option gets one before any gets a second."""
    seeds = sorted(row["seed"] for row in tested)
    for count in (1, 2, _MOST_SEEDS):
        for racer, plans in fields:
            episodes = [plan.episode(seed) for seed in seeds[:count] for plan in plans]
            racer.run(episodes[: racer.affordable(episodes, racer.clock.deadline)])
