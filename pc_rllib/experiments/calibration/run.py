"""Calibration: measure the MFD under `fixed`, then tune each controller on EN-TTT."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from pc_rllib.control.baselines.mpc import MpcSettings
from pc_rllib.control.card import LOAD_FACTOR, Axis
from pc_rllib.control.registry import cards, reads
from pc_rllib.errors import InputError
from pc_rllib.experiments.calibration.findings import described, findings, trials_of
from pc_rllib.experiments.calibration.harm import Changes, HarmSearch, trials_for
from pc_rllib.experiments.calibration.loads import critical_ttts, measure_mfds, planning_curves
from pc_rllib.experiments.calibration.mfd import START_SHARES, Mfd, earliest_starts, stalls
from pc_rllib.experiments.calibration.search import Point, Search
from pc_rllib.experiments.calibration.trials import Trial, Trials
from pc_rllib.experiments.cluster.connection import Resources
from pc_rllib.experiments.records.run_file import (
    read_run,
    refuse_changes,
    refuse_other_kinds,
    scenario_record,
    write_run,
)
from pc_rllib.experiments.records.scenario_file import SCENARIO_FILE, text_for
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.sweep import Sweep, Variants
from pc_rllib.inputs.seeds import FIRST_TUNING_SEED
from pc_rllib.past.keys import TODAYS_RULES, takes_later_trials
from pc_rllib.past.runs import as_of_today
from pc_rllib.progress import duration, say
from pc_rllib.scenario.city.survey import survey
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import GENERAL, OWN
from pc_rllib.sim.service import Service, rank
from pc_rllib.storage import Folder

FORMAT_VERSION = 1
_INSIDE = (OWN, "actuated", GENERAL)
_RESULT_FILE = "calibration.json"
# Rough: a mesoscopic run's vehicle-seconds fall short of a congested microscopic run's.
_SURVEYED_VEHICLE_SECONDS_PER_CPU_S = 40_000


@dataclass(frozen=True)
class Request:
    controllers: list[str]  # to tune
    budget: int
    seed_count: int
    keep_critical_ttt: bool
    exhaustive: bool = False  # every trial runs to its end, on every seed


@dataclass(frozen=True)
class Calibration:
    """`scenario`, `settings` and `summary` are the public part."""

    scenario: str  # where the calibrated scenario file is
    settings: dict[str, Any]  # what was set in it, by dotted key
    summary: str
    mfds: dict[str, Mfd]  # by the region's name

    @property
    def mfd(self) -> Mfd | None:
        return next(iter(self.mfds.values()), None)


def _agents_search(axes: list[Axis], scenario: PreparedScenario, mfds: list[Mfd], budget: int) -> Search:
    """A load from which a region does not recover can be held by a firm penalty there, or a soft one from below."""
    start = Axis("control.start_share", scenario.start_shares[0], LOAD_FACTOR, lowest=min(START_SHARES), highest=100)
    first, *others = earliest_starts(mfds)
    openings: list[Point] = [(first,)]
    if stalls(mfds) and scenario.settings.control.ks == "auto":
        openings.append((first, axes[0].start * axes[0].factor))
    return Search("marl", [start, *axes], budget, openings + [(share,) for share in sorted(others)])


def _search(controller: str, scenario: PreparedScenario, mfds: list[Mfd], budget: int, tries_starts: bool) -> Search:
    """Loads start from a newly measured critical TTT, not from those that were chosen around the old one."""
    axes_of = cards()[controller].axes
    assert axes_of is not None
    if mfds:
        loads = dict.fromkeys(axis.key for axis in axes_of(scenario) if axis.is_load)
        scenario = scenario.with_settings(scenario.settings.changed(critical_ttts(mfds, scenario) | loads))
    axes = axes_of(scenario)
    is_as_published = scenario.settings.grid is not None and scenario.settings.control.ks != "auto"
    if tries_starts and controller == "marl" and not is_as_published:  # where the trials are all for Ks
        return _agents_search(axes, scenario, mfds, budget)
    # The baselines get the same early starts, where a region locks before its top.
    if tries_starts and any(axis.is_load for axis in axes) and any(mfd.locks_early for mfd in mfds):
        axes.sort(key=lambda axis: not axis.is_load)
        return Search(controller, axes, budget, [(share * scenario.critical_ttt,) for share in earliest_starts(mfds)])
    return Search(controller, axes, budget)


def _best_inside(trials: Trials, scenario: PreparedScenario, shared: dict[str, Any]) -> dict[str, str]:
    """What a city's other signals are to run. Metering that only makes up for poor timing there is no gain."""
    drive, others = scenario.settings.drive, len(scenario.network.signals) - len(scenario.watched.signals)
    if scenario.settings.grid or drive.others != OWN or drive.by_signal or scenario.assignment.teams or not others:
        return {}
    say("Choosing what the signals off the cordon run")
    rows = trials.run([Trial("marl-local", shared | {"drive.others": name}) for name in _INSIDE])
    field = list(map(Service.of, rows))
    return {"drive.others": min(_INSIDE, key=lambda name: rank(field[_INSIDE.index(name)], field))}


def _tune(trials: Trials, searches: list[Search], shared: dict[str, Any], curves: dict[str, Any]) -> None:
    """The searches advance together, which keeps the workers busy. One that builds on another waits for it."""
    by_name = {search.controller: search for search in searches}
    bases = {name: by_name.get(cards()[name].builds_on or "") for name in by_name}

    def trial(search: Search, point: Point) -> Trial:
        base = bases[search.controller]
        settings = shared | (base.settings(base.best) if base else {}) | search.settings(point)
        settings |= {key: own for key, own in curves.items() if reads(search.controller, key)}
        return Trial(search.controller, settings, search.rows.get(search.best, ()))

    for is_later in (False, True):
        wave = [search for search in searches if (bases[search.controller] is not None) == is_later]
        while proposals := [(search, point) for search in wave if (point := search.proposal())]:
            say(f"Trying {len(proposals)} settings")
            for (search, point), rows in zip(proposals, trials.run([trial(*pair) for pair in proposals]), strict=True):
                search.record(point, rows)


def _do_no_harm(
    trials: Trials, store: Store, tuned: Changes, raised: dict[str, float], count: int, scenario: PreparedScenario
) -> HarmSearch:
    def run(changes: Changes, to_beat: Sequence[Row]) -> list[Row]:
        return trials.run([Trial("marl", tuned | raised | changes, to_beat)])[0]

    say("Checking that the agents do no harm")
    search = HarmSearch(run, store, trials.run([Trial("fixed", raised)])[0])
    search.search(count, [signal.id for signal in scenario.cordon.signals], scenario.settings.control.own_programs)
    return search


def as_begun(out: Folder, seed_count: int | None, exhaustive: bool) -> tuple[int, bool]:
    """A calibration goes on with its own seeds, and one from before trials were dropped stays exhaustive."""
    stored = read_run(out).get("calibration")
    exhaustive = exhaustive or bool(stored and stored.get("exhaustive", True))
    return seed_count or len((stored or {}).get("seeds") or ()) or 1 + exhaustive, exhaustive


def checked_record(out: Folder, variants: Variants) -> dict[str, Any]:
    """The calibration's part of `run.json`, unless the folder holds another run or the user's own edits."""
    run = read_run(out)
    refuse_other_kinds(out, run, ("training", "study", "evaluation"))
    record = scenario_record(variants.base) | {"policy": variants.policy and variants.policy.fingerprint}
    if "calibration" in run:
        # The first policy that is tuned for binds the folder.
        stored = as_of_today(run["calibration"], variants.base.settings, variants.base.files) | {
            "policy": run["calibration"].get("policy") or record["policy"]
        }
        record["policy"] = record["policy"] or stored["policy"]
        refuse_changes(out, stored, record, "Choose another --out")
        written, result = out.read(SCENARIO_FILE), out.read_json(_RESULT_FILE, FORMAT_VERSION) or {}
        if written is not None and written.decode(errors="replace") not in result.get("scenario_files", ()):
            raise InputError(f"{out / SCENARIO_FILE}: has been edited; move it away, or choose another --out")
    return record


def run_calibration(out: Folder, variants: Variants, request: Request, resources: Resources) -> Calibration:
    """The caller holds the folder's lock."""
    scenario, store, budget = variants.base, Store(out), request.budget
    seeds, record = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + request.seed_count), checked_record(out, variants)
    tuned = [name for name in request.controllers if budget and (name != "marl" or variants.policy is not None)]
    count = len(seeds) * ((not request.keep_critical_ttt) + budget * len(tuned))
    traffic, stored = survey(scenario), read_run(out).get("calibration")
    tries_starts = bool(stored.get("tries_starts")) if stored else takes_later_trials(scenario.settings)
    cpu_s = count * (traffic.vehicle_seconds / _SURVEYED_VEHICLE_SECONDS_PER_CPU_S + 1)
    say(
        f"Expected cost: {count} episodes, roughly {duration(cpu_s)} of CPU shared by the workers"
        + ("" if request.exhaustive or not tuned else ", less what is dropped early")
        + ("" if request.keep_critical_ttt else "; more if the demand must be raised")
    )
    record |= {"seeds": list(seeds), "budget": budget, "exhaustive": request.exhaustive, "tries_starts": tries_starts}
    write_run(out, read_run(out) | {"calibration": record})
    mfds, harm, raised, found = list[Mfd](), None, dict[str, float](), dict[str, Any]()
    with Sweep(store, variants, resources) as sweep:
        if not request.keep_critical_ttt and scenario.network.regions:
            mfds, raised = measure_mfds(sweep, store, scenario, seeds)
            found |= critical_ttts(mfds, scenario)
        # Where the network never saturates there is nothing to meter, but local timing still counts.
        is_calm = not scenario.network.regions or (bool(mfds) and not any(mfd.saturates for mfd in mfds))
        useful = [name for name in tuned if not (is_calm and cards()[name].meters)]
        checks_harm = "marl" in tuned and takes_later_trials(scenario.settings)
        harm_trials = trials_for(budget, tries_starts and stalls(mfds)) if checks_harm else 0
        searches = [_search(n, scenario, mfds, budget - harm_trials * (n == "marl"), tries_starts) for n in useful]
        demand = {} if is_calm else raised
        trials = Trials(sweep, store, seeds, request.exhaustive)
        if tries_starts and "marl" in useful:
            found |= _best_inside(trials, scenario, found | demand)
        planners = [name for name in useful if cards()[name].settings is MpcSettings and mfds]
        curves = {
            f"control.{cards()[n].section}.mfds": planning_curves(mfds, scenario, traffic.trips) for n in planners
        }
        _tune(trials, searches, found | demand, curves)
        if harm_trials:
            agents = found | {k: v for s in searches if s.controller == "marl" for k, v in s.settings(s.best).items()}
            harm = _do_no_harm(trials, store, agents, demand, harm_trials, scenario)
    for search in searches:
        found |= search.settings(search.best)
    found |= curves | (harm.best if harm else {})
    if "control.auto_strength" in found:
        found["control.ks"] = "auto"  # programs look for the agents' setting under this key
    names = [region.name for region in scenario.network.regions]
    lines = findings(dict(zip(names, mfds, strict=False)), raised, searches, seeds, bool(names))
    if found.get("drive.others", OWN) != OWN:
        lines.append(f"The signals off the cordon do best under `{found['drive.others']}`, so all was tuned over that.")
    lines += harm.findings() if harm else []
    fits = {name: asdict(mfd) | {"saturates": mfd.saturates} for name, mfd in zip(names, mfds, strict=False)}
    if searches and tuned != request.controllers:
        lines.append("Ks is not tuned, as no shipped policy has this step: train, and calibrate with --policy.")
    result: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "settings": found,
        "mfd": next(iter(fits.values()), None),
    } | ({"mfds": fits} if len(fits) > 1 else {})
    result["trials"] = {search.controller: trials_of(search, seeds) for search in searches}
    if harm:
        result["trials"].setdefault("marl", []).extend(described(harm.trials, seeds))
    text = text_for(out, scenario, scenario.settings.changed(found | {"rules": TODAYS_RULES}), lines)
    before = out.read(SCENARIO_FILE)
    result["scenario_files"] = [text, *([before.decode()] if before else [])]  # what counts as unedited
    out.write_json(_RESULT_FILE, result)
    out.write(SCENARIO_FILE, text.encode())
    location = str(out / SCENARIO_FILE)
    return Calibration(
        location, found, "\n".join([*lines, f"Scenario: {location}"]), dict(zip(names, mfds, strict=False))
    )
