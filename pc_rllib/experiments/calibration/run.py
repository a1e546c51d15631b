"""A calibration from its request to its files."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pc_rllib.control.registry import cards
from pc_rllib.errors import InputError
from pc_rllib.experiments.calibration import findings
from pc_rllib.experiments.calibration.steps import Calibrator
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records import search_parts
from pc_rllib.experiments.records.scenario_file import SCENARIO_FILE, resumed, save_part, write_scenario
from pc_rllib.experiments.records.store import Store
from pc_rllib.experiments.search.candidate import Changes
from pc_rllib.experiments.search.mfd import Mfd
from pc_rllib.experiments.search.race import Racer
from pc_rllib.experiments.sweep import Sweep
from pc_rllib.experiments.variants import Variants
from pc_rllib.files.seeds import FIRST_TUNING_SEED
from pc_rllib.files.settings import flatten
from pc_rllib.files.storage import Folder
from pc_rllib.progress import duration, say
from pc_rllib.scenario.city.survey import survey
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import UNTOUCHED, Scenario
from pc_rllib.workers.connection import Resources

FORMAT_VERSION = 1
_RESULT_FILE = "calibration.json"
# Rough: a mesoscopic run's vehicle-seconds fall short of a congested microscopic run's.
_SURVEYED_VEHICLE_SECONDS_PER_CPU_S = 40_000


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `pc_rllib.calibrate`."""

    controllers: list[str]  # to tune
    policy: str | Path | None
    allow_unmatched: bool
    budget: int
    tuning_seeds: int | None
    keep_critical_ttt: bool
    exhaustive: bool
    overrides: Changes


@dataclass(frozen=True)
class Calibration:
    """`scenario`, `settings` and `summary` are the public part."""

    scenario: str  # where the calibrated scenario file is
    settings: dict[str, Any]  # what was set in it, by dotted key
    summary: str
    mfds: dict[str, Mfd]  # by the region's name


def _variants(settings: Scenario, request: Request) -> Variants:
    kinds = [Episode(name, 0) for name in request.controllers]
    variants = Variants.for_episodes(settings, kinds, request.policy, request.allow_unmatched)
    try:
        variants.unmatched(Episode("marl", 0))
    except InputError:
        if request.policy is not None:
            raise
        variants.policy = None  # the baselines can be calibrated before any training
    return variants


def _refuse_what_is_measured(scenario: PreparedScenario, request: Request) -> None:
    loads = [axis.key for name in request.controllers for axis in cards()[name].axes(scenario) if axis.is_load]
    for key, value in flatten(request.overrides).items():
        if value and (key in loads or key.endswith((".critical_ttt", ".mfds"))):
            raise InputError(f"--set {key}: calibrate measures this anew; to start from yours, add --keep-critical-ttt")


def calibrate(out: Folder, settings: Scenario, request: Request, resources: Resources) -> Calibration:
    variants = _variants(settings, request)
    if not request.keep_critical_ttt:
        _refuse_what_is_measured(variants.base, request)
    wanted = search_parts.Calibration(
        scenario=settings.model_dump(mode="json"),
        fingerprints=variants.fingerprints(Episode("marl" if variants.policy else UNTOUCHED, 0)),
        notices=variants.base.notices,
    )
    resumed(out, "calibration", wanted)  # before the lock leaves a file in somebody else's folder
    with out.locked():
        part = resumed(out, "calibration", wanted)
        part.is_exhaustive |= request.exhaustive
        usual_count = 2 if part.is_exhaustive else 1
        part.seed_count = request.tuning_seeds or part.seed_count or usual_count
        return _run(out, variants, request, part, resources)


def _run(
    out: Folder, variants: Variants, request: Request, part: search_parts.Calibration, resources: Resources
) -> Calibration:
    scenario = variants.base
    regions = scenario.network.regions
    seeds = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + part.seed_count)
    tuned = [name for name in request.controllers if request.budget and (name != "marl" or variants.policy)]
    measures_mfds = bool(regions) and not request.keep_critical_ttt
    traffic = survey(scenario)
    count = len(seeds) * (measures_mfds + request.budget * len(tuned))
    cpu_s = count * (traffic.vehicle_seconds / _SURVEYED_VEHICLE_SECONDS_PER_CPU_S + 1)
    say(
        f"Expected cost: {count} episodes, roughly {duration(cpu_s)} of CPU shared by the workers"
        + ("" if part.is_exhaustive or not tuned else ", less what is dropped early")
        + ("; more if the demand must be raised" if measures_mfds else "")
    )
    save_part(out, "calibration", part)
    store = Store(out)
    with Sweep(store, variants, resources) as sweep:
        calibrator = Calibrator(Racer(sweep, store), scenario, seeds, part.is_exhaustive)
        if measures_mfds:
            calibrator.measure_mfds()
        calibrator.tune(tuned, request.budget, traffic.trips, flatten(request.overrides))

    found = dict(calibrator.shared)
    for tuning in calibrator.tunings.values():
        found |= tuning.best.candidate.settings
    if "control.auto_strength" in found:
        found["control.ks"] = "auto"  # programs look for the agents' setting under this key
    mfds = {region.name: mfd for region, mfd in zip(regions, calibrator.mfds, strict=False)}
    lines = findings.on_loads(mfds, calibrator.raised, seeds, bool(regions))
    lines += findings.on_tunings(calibrator.tunings, found, seeds)
    if request.budget and tuned != request.controllers:
        lines.append("Ks is not tuned, as no shipped policy has this step: train, and calibrate with --policy.")
    fits = {name: asdict(mfd) | {"saturates": mfd.saturates} for name, mfd in mfds.items()}
    content = {
        "format_version": FORMAT_VERSION,
        "settings": found,
        "mfd": next(iter(fits.values()), None),
        "mfds": fits,
        "trials": {name: findings.trials_of(tuning, seeds) for name, tuning in calibrator.tunings.items()},
    }
    out.write_json(_RESULT_FILE, content)
    write_scenario(out, "calibration", part, scenario.with_settings(scenario.settings.changed(found)), lines)
    location = str(out / SCENARIO_FILE)
    return Calibration(location, found, "\n".join([*lines, f"Scenario: {location}"]), mfds)
