"""An evaluation sweep: check it against what its folder holds, then run what is missing."""

import contextlib
import os
import sys
from collections import Counter
from collections.abc import Sequence

from pc_rllib.errors import InputError
from pc_rllib.experiments.episodes import Episode, one_of_each_kind
from pc_rllib.experiments.records.parts import Evaluation
from pc_rllib.experiments.records.record import Kind, Record, check_may_go_on, read_record, refuse_if_closed
from pc_rllib.experiments.records.store import Row, Store
from pc_rllib.experiments.sweep import Sweep
from pc_rllib.experiments.training import CURVE_FILE, CURVE_FORMAT_VERSION, save_curve
from pc_rllib.experiments.variants import Variants
from pc_rllib.files.seeds import reserved_for
from pc_rllib.files.storage import Folder
from pc_rllib.policy.file import SEED_FOLDER, load_policy
from pc_rllib.progress import say, warn
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import OWN
from pc_rllib.workers.connection import Resources

MAP_FILE = "map.json"
MAP_FORMAT_VERSION = 1


def check_display() -> None:
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        raise InputError("--gui: sumo-gui needs a display, and DISPLAY is not set")


def _drivers(scenario: PreparedScenario) -> dict[str, int]:
    """How many signals each controller has. The compared one has the empty name."""
    counts = Counter({"": len(scenario.assignment.compared)})
    for team in scenario.assignment.teams:
        counts[team.controller] += len(team.signals)
    return dict(counts + Counter({OWN: len(scenario.network.signals) - counts.total()}))


def _kinds_beside(out: Folder, record: Record, variants: Variants) -> list[Kind]:
    """A study's folder takes the test of its plan, and a training's that of its own policy."""
    kinds: list[Kind] = []
    if record.study is not None and record.study.options:
        kinds.append("study")
    if record.training is not None and variants.policy is not None:
        names = ["policy", "policy-last", *(f"{SEED_FOLDER}{seed}" for seed in record.training.seeds)]
        trained = [load_policy(out / name).fingerprint for name in names if name in out.names()]
        if variants.policy.fingerprint in trained:
            kinds.append("training")
    return kinds


def _without_untried_code(out: Folder, stored: Evaluation) -> dict[str, str]:
    """The fingerprints that bind. A controller that has only ever failed may be mended, and run again."""
    ran = {row["controller"] for row in Store(out).rows().values() if row["status"] != "failed"}
    untried = tuple(f"(code of {controller})" for controller, _, _ in stored.episodes if controller not in ran)
    return {name: value for name, value in stored.fingerprints.items() if not name.endswith(untried)}


def updated_record(out: Folder, variants: Variants, episodes: Sequence[Episode]) -> Record:
    """The folder's record with these episodes added, unless they would not be comparable with its own."""
    record, base = read_record(out), variants.base
    kinds = one_of_each_kind(episodes)
    scenarios = [base, *map(variants.as_asked, kinds)]
    all_drive_the_same = len({scenario.assignment.compared for scenario in scenarios}) == 1
    wanted = Evaluation(
        scenario=base.settings.model_dump(mode="json"),
        fingerprints={name: value for episode in kinds for name, value in variants.fingerprints(episode).items()},
        notices=list(dict.fromkeys(notice for scenario in scenarios for notice in scenario.notices)),
        episodes=[(episode.controller, episode.variant, episode.seed) for episode in episodes],
        critical_ttts=dict(zip((region.name for region in base.network.regions), base.critical_ttts, strict=True)),
        drivers=_drivers(base) if all_drive_the_same else {},
        not_driven=base.not_driven,
        policy_source=variants.policy.source if variants.policy else None,
    )
    if stored := record.evaluation:
        stored.fingerprints = _without_untried_code(out, stored)
    check_may_go_on(out, record, "evaluation", wanted, _kinds_beside(out, record, variants))
    refuse_if_closed(out, record.study)
    if stored:
        wanted.notices = list(dict.fromkeys([*stored.notices, *wanted.notices]))
        wanted.fingerprints = stored.fingerprints | wanted.fingerprints
        wanted.episodes = sorted({*stored.episodes, *wanted.episodes})
        wanted.policy_source = wanted.policy_source or stored.policy_source
    record.evaluation = wanted
    return record


def _save_curves(out: Folder, variants: Variants, episodes: Sequence[Episode]) -> None:
    """Those of the command's lone policy, and those of each method that is swept or has several."""
    stored = {}
    with contextlib.suppress(InputError):  # a damaged file is written anew
        stored = out.read_json(CURVE_FILE, CURVE_FORMAT_VERSION) or {}
    curve = stored.get("curve", [])
    curves = stored.get("curves", {})
    for episode in one_of_each_kind(episodes):
        of_runs = [policy.description.training.get("curve", []) for policy in variants.policies_of(episode).values()]
        if of_runs and (episode.swept_policy or episode.policy_run):
            curves[episode.swept_policy] = of_runs
        elif of_runs:
            (curve,) = of_runs
    if curve or curves:
        save_curve(out, curve, curves)


def record_evaluation(out: Folder, variants: Variants, episodes: Sequence[Episode]) -> None:
    record = updated_record(out, variants, episodes)
    record.write(out)
    if record.study is None:  # whose map has the congestion too
        out.write_json(MAP_FILE, {"format_version": MAP_FORMAT_VERSION} | variants.base.map)
    if record.training is None:
        _save_curves(out, variants, episodes)


def run_evaluation(
    out: Folder, variants: Variants, episodes: Sequence[Episode], resources: Resources, gui: bool
) -> list[Row]:
    """Returns those of the episodes that failed. The caller holds the folder's lock."""
    from pc_rllib.experiments.records.tensorboard_log import log_sweep

    store = Store(out)
    record_evaluation(out, variants, episodes)
    for purpose in sorted({reserved_for(episode.seed) or "" for episode in episodes} - {""}):
        warn(f"some of these seeds are kept for {purpose}, so results on them may flatter a controller")
    if not variants.base.is_measured:
        guesses = " and ".join(f"{ttt:,.0f}" for ttt in variants.base.critical_ttts)
        say(f"The critical TTT is a guess of {guesses} veh·s: `pc-rllib calibrate` measures it")
    with Sweep(store, variants, resources, gui) as sweep:
        ran = sweep.run(episodes, is_all=True)
    log_sweep(out, sweep.rows.values())
    return [row for row in ran if row["status"] == "failed"]
