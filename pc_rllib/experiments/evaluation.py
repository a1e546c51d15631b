"""An evaluation sweep: check it against what its folder holds, then run what is missing."""

import contextlib
import os
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

from pc_rllib.control.registry import cards, controller_class
from pc_rllib.errors import InputError
from pc_rllib.experiments.cluster.connection import Resources
from pc_rllib.experiments.episodes import Episode
from pc_rllib.experiments.records.run_file import (
    read_run,
    refuse_changes,
    refuse_other_kinds,
    scenario_record,
    write_run,
)
from pc_rllib.experiments.records.store import Row, Store, key_of
from pc_rllib.experiments.sweep import Sweep, Variants
from pc_rllib.experiments.training.run import save_curve
from pc_rllib.inputs.seeds import reserved_for
from pc_rllib.inputs.settings import parse_assignments
from pc_rllib.past.runs import as_of_today, is_outdated
from pc_rllib.policy.file import load_policy
from pc_rllib.policy.own import source_fingerprint
from pc_rllib.progress import say, warn
from pc_rllib.scenario.prepared import PreparedScenario
from pc_rllib.scenario.settings import GENERAL, OWN
from pc_rllib.storage import Folder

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


def updated_run(out: Folder, variants: Variants, episodes: Sequence[Episode]) -> dict[str, Any]:
    """The folder's `run.json` with these episodes added, unless they would not be comparable with its own."""
    run = read_run(out)
    refuse_other_kinds(out, run, ["calibration", *["study"] * ("choice" not in run.get("study", {}))])
    policy = variants.policy
    if "training" in run and "evaluation" not in run:
        own = (out / name for name in ("policy", "policy-last") if name in out.names())
        if policy is None or policy.fingerprint not in (load_policy(folder).fingerprint for folder in own):
            refuse_other_kinds(out, run, ["training"])
    stored = run.get("evaluation", {})
    controllers = list(dict.fromkeys(episode.controller for episode in episodes))
    fixed_facts = scenario_record(variants.base)
    # These bind the folder from the first time that they are used.
    later_facts = {
        f"code of {name}": source_fingerprint(controller_class(name)) for name in controllers if name not in cards()
    }
    if policy is not None:
        later_facts["policy"] = policy.fingerprint
    scenarios = {episode.variant: variants.as_asked(episode) for episode in episodes}.values()
    if any(team.controller == GENERAL for scenario in scenarios for team in scenario.assignment.teams):
        later_facts["inner_policy"] = load_policy(GENERAL).fingerprint
    if stored:
        used = {row["controller"] for row in Store(out).rows().values() if row["status"] != "failed"}
        binding = [
            key
            for key in later_facts
            if key in stored and (key in ("policy", "inner_policy") or key.removeprefix("code of ") in used)
        ]
        wanted = fixed_facts | {key: later_facts[key] for key in binding}
        refuse_changes(
            out,
            as_of_today(stored, variants.base.settings, variants.base.files),
            wanted,
            "Choose another --out, or vary a setting with --sweep",
        )
    planned: dict[str, Any] = {
        "controllers": list(dict.fromkeys([*stored.get("controllers", ()), *controllers])),
        "seeds": sorted({*stored.get("seeds", ()), *(episode.seed for episode in episodes)}),
        "episodes": sorted(
            {*map(tuple, stored.get("episodes", ())), *((e.controller, e.variant, e.seed) for e in episodes)}
        ),
        "critical_ttt": variants.base.critical_ttt or None,
        "regions": [
            {"name": region.name, "critical_ttt": ttt}
            for region, ttt in zip(variants.base.network.regions, variants.base.critical_ttts, strict=True)
        ],
        "drivers": _drivers(variants.base)
        if len({s.assignment.compared for s in (variants.base, *scenarios)}) == 1
        else {},
        "not_driven": variants.base.not_driven,
    }
    if policy is not None:
        planned["policy_source"] = policy.source
    return run | {"evaluation": stored | fixed_facts | later_facts | planned}


def record_evaluation(out: Folder, variants: Variants, episodes: Sequence[Episode]) -> None:
    run = updated_run(out, variants, episodes)
    write_run(out, run)
    if "study" not in run:  # whose map has the congestion too
        out.write_json(MAP_FILE, {"format_version": MAP_FORMAT_VERSION} | variants.base.map)
    if variants.policy is not None and "training" not in run:
        save_curve(out, variants.policy.description.training.get("curve", []))


def _episodes_of(rows: Sequence[Row], variants: Variants) -> list[Episode]:
    """Those that this command can run again. The report counts the rest as missing."""
    episodes = []
    for row in rows:
        with contextlib.suppress(InputError):
            settings = parse_assignments(filter(None, row["variant"].replace("=None", "=null").split("; ")))
            episode = Episode(row["controller"], row["seed"], tuple(settings.items()))
            if episode.key == key_of(row) and (variants.policy or not variants.learned_signals(episode)):
                variants.unmatched(episode)
                episodes.append(episode)
    return episodes


def run_evaluation(
    out: Folder, variants: Variants, episodes: Sequence[Episode], resources: Resources, gui: bool
) -> list[Row]:
    """Returns those of the episodes that failed. The caller holds the folder's lock."""
    from pc_rllib.experiments.records.tensorboard_log import log_sweep

    store = Store(out)
    rows, wanted = store.rows(), {episode.key for episode in episodes}
    if outdated := [row for row in rows.values() if is_outdated(row, variants.base.settings)]:
        if all(key in rows and store.is_whole(rows[key]) for key in wanted):
            say(f"These episodes are stored, from before a correction. Asking for more runs {len(outdated)} again")
            return []
        episodes = [*episodes, *(e for e in _episodes_of(outdated, variants) if e.key not in wanted)]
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
